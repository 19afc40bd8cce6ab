"""Warm-up in one mode: rounds of turns, and after each a new shape, for as long as that pays."""

import math
from contextlib import suppress

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.shape.shape import Shape, evenly
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.search import guess_scales
from gibbskit.sampling.shaped.glide import Glide
from gibbskit.sampling.shaped.moves import Blocks, Measure, WholeSteps
from gibbskit.sampling.shaped.walkers import Move, ShapedMove, Turn, Walkers
from gibbskit.sampling.stage import Relay

_FIRST_ROUND, _GROWTH = 3.0, 1.35  # turns; short rounds refit sooner, and cost our own time
_LONGEST_ROUND = 500  # turns; longer ones would take more memory
_LAST_ROUND = 14  # turns under the last shape, which tune the steps and weigh the mode
_ROUNDS_FITTED = 3  # older ones add points, but were made further from the mass
# A fit takes so many points, or fewer so that it handles so many numbers: noise, against our time.
_MOST_POINTS, _MOST_NUMBERS = 1500, 1_500_000
_LEAST_DRAWS = 50  # effective, in the rounds fitted; fewer may not have reached the mass
_WORTH = 0.2  # the share of drawing's cost that learning is worth


@state_type
class Tuning(Relay):
    """Learns a `move` for drawing an ESS of `ess`. If a number of `turns` is given, it makes those.

    `cost` is then the evaluations for each effective draw, and `weights` the log of the target's
    density over the shape's, along the walkers' last round. It may begin `like` another mode.
    """

    def __init__(
        self,
        walkers: Walkers,
        hit_rate: float,
        ess: float,
        turns: int | None,
        like: Shape | None = None,
    ) -> None:
        self.walkers, self.ess, self.turns_left = walkers, ess, math.inf if turns is None else turns
        self.is_counted, self.is_last, self.size = turns is not None, False, _FIRST_ROUND
        guesses = guess_scales(walkers.problem.space, walkers.transform, walkers.states)
        shape = like or Shape.diagonal(walkers.places().mean(axis=0), guesses[walkers.real])
        self.is_blind = like is None  # until the first gradient
        self.is_complete, self.turn_cost = False, 1.0  # the first: whether it ended by itself
        self.move: ShapedMove = Glide(shape, hit_rate) if walkers.gradient else Blocks(shape)
        self.whole = [WholeSteps(guesses)] * (walkers.real.size < guesses.size)
        self.rounds: list[tuple[Array, Array]] = []  # what the move saw, and the walkers' positions
        self.trail: list[States] = []
        self.level, self.cost, self.weights, self.began = -math.inf, math.inf, np.zeros(1), 0
        self.stage = Turn(walkers, [(Measure(self.move), walkers.all)])

    def resume(self, walkers: Walkers, cost: float) -> None:
        """Go on with these walkers, since each effective draw turned out to `cost` so much."""
        self.walkers, self.finished, self.is_last, self.trail = walkers, False, False, []
        if self.is_complete:  # and so it ended too soon
            worth = _WORTH * self.ess * cost / self.turn_cost
            self.size = max(2 * self.size, worth / _ROUNDS_FITTED)
        self.move.is_learning, self.began = True, self.spent
        self._begin_turn()

    def _begin_turn(self) -> None:
        moves: list[Move] = [self.move, *self.whole]
        moves += [Measure(self.move)] * (not (self.walkers.gradient or self.is_last))
        self.stage = Turn(self.walkers, [(move, self.walkers.all) for move in moves])

    def _review(self) -> None:
        if not self.stage.finished:
            return
        walkers, move = self.walkers, self.move
        self.turns_left -= bool(self.trail or self.rounds)
        if self.is_blind:  # a steep slope shows a narrow coordinate
            pulls = abs(np.nan_to_num(move.seen[0][:, -walkers.real.size :])).mean(axis=0)
            widths = move.shape.widths / np.sqrt(np.maximum(pulls * move.shape.widths, 1))
            move.shape, self.is_blind = Shape.diagonal(move.shape.linear.mean, widths), False
        self.trail.append(walkers.states.take(walkers.all))
        last = _LAST_ROUND if self.is_last else min(self.size, _LONGEST_ROUND)
        if len(move.seen) * walkers.all.size > 2 * _MOST_POINTS:
            move.seen = move.seen[::2]
        is_over = len(self.trail) > last
        if self.turns_left <= 0 or (is_over and self.is_last and not self.is_counted):
            self.is_complete = True
            self.stop()
            return
        if not self.is_last and (is_over or self.turns_left == _LAST_ROUND):
            self._refit()
        self._begin_turn()

    def _refit(self) -> None:
        walkers, move, dim = self.walkers, self.move, self.walkers.real.size
        trail = np.array([states.position for states in self.trail])
        levels = np.array([states.log_density for states in self.trail])
        level = float(np.median(levels[len(levels) // 2 :]))
        # Far below the mass, the density has other scales. A Gaussian's level has an sd of √(d/2).
        is_rising, self.level = level - self.level > 3 * math.sqrt(dim) + dim / 2, level
        seen = np.vstack(move.seen)
        self.rounds = [] if is_rising else self.rounds[1 - _ROUNDS_FITTED :]
        self.rounds.append((_some(seen[np.isfinite(seen).all(axis=1)], dim), trail))
        seen, window = (np.concatenate(own) for own in zip(*self.rounds, strict=True))
        variances = window.var(axis=(0, 1))
        jumps = np.mean(np.diff(trail, axis=0) ** 2, axis=(0, 1)) / (2 * variances)
        jump = float(np.clip(np.nan_to_num(jumps[walkers.real]).min(), 1e-9, 1))
        efficiency, turns = jump / (2 - jump), len(trail) - 1
        measuring = 0 if walkers.gradient else (dim + 1) * walkers.all.size
        self.turn_cost = max((self.spent - self.began) / turns - measuring, 1)
        self.cost = self.turn_cost / walkers.all.size / efficiency
        is_settled = efficiency * len(window) * walkers.all.size > _LEAST_DRAWS and not is_rising
        self.is_last = is_settled and self.spent > _WORTH * self.ess * self.cost
        self.is_last = self.turns_left <= _LAST_ROUND if self.is_counted else self.is_last
        self._adopt(_some(seen, dim), not is_rising)
        for whole in self.whole:
            whole.sds = np.maximum(np.sqrt(variances), whole.sds / 2)
        self._gather(levels)
        self.size, self.began, move.seen = _GROWTH * self.size, self.spent, []
        self.trail = [walkers.states.take(walkers.all)]

    def _adopt(self, seen: Array, may_stretch: bool) -> None:
        (places, slopes), move = np.split(seen[:, 1:], 2, axis=1), self.move
        if len(np.unique(places[:, 0])) > 2:
            with suppress(np.linalg.LinAlgError):  # a direction has run away, as the verdict says
                shape = move.shape.refitted(places, slopes, seen[:, 0].astype(int), may_stretch)
                if np.isfinite(shape.log_density(self.walkers.places())).all():
                    move.adopt(shape, places, slopes)

    def _gather(self, levels: Array) -> None:
        """Bring each walker that never moved in this round to one that did."""
        walkers, is_stuck = self.walkers, np.ptp(levels, axis=0) == 0
        if not is_stuck.all():
            others = walkers.rng.choice(np.flatnonzero(~is_stuck), is_stuck.sum())
            for values in walkers.states:
                values[is_stuck] = values[others]

    def stop(self) -> None:
        states = States.joined([*self.trail, self.walkers.states])
        self.weights = states.log_density - self.move.shape.log_density(self.walkers.places(states))
        self.finished, self.move.is_learning, self.move.seen = True, False, []

    @property
    def log_mass(self) -> float:
        """A guess at the mode's, which is right if the weights are log-normal."""
        return float(self.weights.mean() - self.weights.var() / 2)

    def holds(self, walkers: Walkers) -> bool:
        """Tell whether other walkers are, for the most part, in this mode."""
        weights = walkers.states.log_density - self.move.shape.log_density(walkers.places())
        return bool(np.median(abs(weights - self.weights.mean())) < 3 * (1 + self.weights.std()))


def _some(rows: Array, dim: int) -> Array:
    """Return no more rows than a fit takes, evenly spaced."""
    return evenly(rows, min(_MOST_POINTS, _MOST_NUMBERS // dim))
