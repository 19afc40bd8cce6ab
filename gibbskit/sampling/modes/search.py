"""Finding the modes: one full climb, then more from dispersed starts, by a stopping rule."""

import math
from collections.abc import Sequence

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.cutting import cut_clear_of, uncut
from gibbskit.sampling.modes.approach import NEGLIGIBLE, Approach, Approaches, outfit
from gibbskit.sampling.modes.census import Seeds, starts_wanted, surprises
from gibbskit.sampling.modes.frames import Frame
from gibbskit.sampling.modes.mode import Known, Mode
from gibbskit.sampling.modes.probe import Probe
from gibbskit.sampling.modes.prospect import SAME_LEVEL, Prospect
from gibbskit.sampling.modes.seeds import dispersed
from gibbskit.sampling.optimum import guessed_factor
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage
from gibbskit.surrogates.quadratic import coefficient_count
from gibbskit.targets.kinds import INTEGER, PERIODIC
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space
from gibbskit.targets.transform import (
    Transform,
    intervals,
    is_stretched,
    step_sizes,
    to_positions,
    unrolled,
)

_FIRST_CLIMB_SHARE = 0.25  # of the budget, and no more than a quadratic model should need:
_FIRST_CLIMB, _FIRST_CLIMB_PER_COEFFICIENT = 3000, 20
_LEAST_CLIMB, _AMPLE_CLIMB = 10, 120  # evaluations per dimension, for a later climb
# Beyond this dimension climbs are dear, and a single peak's search ends after so many evaluations.
_DEAR_DIM, _FOR_ONE_PEAK = 12, 700
_RUNAWAY, _STRETCHED_RUNAWAY = 1e8, 100.0  # spreads that show an improper target
# A first climb that ends this far from an angle's middle, in turns, may have been stopped by the
# cut. It goes on under another, so many times at most.
_NEAR_THE_CUT, _RECUTS = 0.35, 3
# The search's share of the budget: as a rule, and if the user says which basins must be found.
_SHARE, _SHARE_IF_ASKED = 0.3, 0.9
_PROSPECT_SHARE, _PROSPECT_PER_DIM = 0.85, 3000  # a prospect's part of that, and its evaluations
# Seeds in a box or prior, and more for each further mode; or for each mode in the open. A basin
# with none stays unknown.
_SEEDS_IN_A_BOX, _SEEDS_PER_MODE, _SEEDS_IN_THE_OPEN, _EVALS_PER_SEED = 300, 2000, 24, 50
_MOST_SEEDS = 5000
_STARTS_FOR_AN_HEIR = 2  # after an earlier run's search: evaluations, against a mode that has risen
NOTABLE = 7.0  # a mode this far below the largest in log mass is a trap, and calls for less search
# Modes with no Gaussian shape may be patches of one ridge. After so many, they are learned first.
_ROUGH_MODES = {True: 3, False: 2}  # in a box or prior, and in the open
MOST_MODES = 32  # each takes a learner, and slows every evaluation of the proposal


@state_type
class ModeSearch(Stage):
    """Probes the best start and climbs from it, evaluates dispersed `seeds`, and climbs from those.

    `stage` is None while the seeds are evaluated. `exhaustive` says that the stopping rule was
    met. The `transform` changes on the way, to keep each angle's cut off the modes.
    """

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        total: int,
        basin: float | None,
        rng: np.random.Generator,
    ) -> None:
        space = problem.space
        self.angles, self.recuts = space.kinds[space.free] == PERIODIC, 0
        if self.angles.any():
            transform = cut_clear_of(space, starts.point[[np.argmax(starts.row[:, 0])]])
            starts = _recut(starts, transform)
        self.problem, self.space, self.transform = problem, space, transform
        self.rng, self.total, self.basin = rng, total, basin
        starts = starts.take(np.argsort(-starts.log_density))
        self.first = starts.take(np.arange(1))
        # Starts that the user gave, or that were drawn in a box, are always climbed from.
        self.promised = starts.take(np.flatnonzero((starts.position != self.first.position).any(1)))
        self.guesses = guess_scales(space, transform, self.first)
        axes = guessed_factor(problem, transform, self.first.position[0], self.first.point[0])
        self.is_informed = axes is not None
        axes = np.diag(self.guesses) if axes is None else axes
        self.stage: Probe | Approaches | Prospect | None = Probe(self.first, axes)
        self.widest = _widest(transform, self.guesses)
        self.census = Seeds(starts.none)
        self.found: list[Mode] = []
        self.trails = self.census.states  # of the climbs from afar, as clues to mass they passed by
        self.spent = self.first_cost = 0
        self.exhaustive = self.is_paused = self.has_prospected = False
        self.known: Known | None = None  # what was learned during a pause
        self.handed = self.merged = self.rough = 0  # of the modes found
        self.is_smooth = not (space.kinds[space.free] == INTEGER).any()
        self.inherited: Array | None = None  # points, until they have become the `heirs`
        self.heirs: States | None = None
        self.is_searched = False

    @property
    def modes(self) -> list[Mode]:
        """The modes that may matter, largest first. A climb that was cut short counts."""
        found, stage = list(self.found), self.stage
        if isinstance(stage, Approaches) and not stage.finished:
            found.append(stage.members[0].mode)
        if not found:
            factor = stage.axes * stage.steps if isinstance(stage, Probe) else np.diag(self.guesses)
            found.append(Mode(self.first.position[0], factor, 0.0, self.first))
        found.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in found if mode.log_mass >= found[0].log_mass - NEGLIGIBLE]

    def adopt(self, mode: Mode, transform: Transform, returns: int) -> None:
        """Begin with a mode that was found in `transform`, and to which so many climbs led."""
        self.found = [mode.recut(transform, self.transform, self.angles)]
        self.stage, self.census.credited = None, returns

    def inherit(self, seeds: Array, factor: Array | None, is_searched: bool) -> None:
        """Take the first seeds, and a shape. If it `is_searched`, one mode calls for no others."""
        self.inherited, self.is_searched = seeds, is_searched
        if factor is not None:
            self.stage = Probe(self.first, factor)

    def hand_over(self) -> list[Mode]:
        """Return those of the `modes` that have not been handed over before."""
        earlier = {id(mode) for mode in self.found[: self.handed]}
        fresh = [mode for mode in self.modes if id(mode) not in earlier]
        self.handed = max(len(self.found), 1)
        return fresh

    def resume(self, known: Known, separate: int, others: Sequence[Mode] = ()) -> None:
        """Go on, now that the modes so far are `known` to be so many `separate` ones."""
        self.merged = 0
        self.known, self.merged = known, max(self._tally()[0] - separate, 0)
        if others:
            self.found, self.census.fruitless = [*self.found, *others], 0
        self.finished, self.is_paused, self.rough = False, False, 0
        self._climb_again()

    def propose(self) -> Array:
        if self.stage is None and self.inherited is not None:
            return to_positions(self.transform, self.inherited, self.rng)
        return self._disperse() if self.stage is None else self.stage.propose()

    def learn(self, offers: States) -> None:
        stage, dim = self.stage, self.guesses.size
        self.spent += len(offers.point)
        if stage is None:
            self.census.add(offers)
            if self.inherited is not None:
                self.heirs, self.inherited = offers, None
            if self.problem.prior is not None and self.problem.given_starts is None:
                # Starts from the prior are no better than its other draws.
                self.census.add(self.promised)
                self.promised = self.promised.none
            self._climb_again()
            return
        if not stage.finished:  # a start may lie in a known mode
            stage.learn(offers)
        if not stage.finished:
            return
        if isinstance(stage, Prospect):
            self._follow(stage)
            return
        if isinstance(stage, Probe):
            spreads = np.abs(stage.axes * stage.steps).max(axis=1)
            self.widest = _widest(self.transform, np.maximum(spreads, self.guesses))
            if self.is_informed and (factor := stage.peak_factor()) is not None:
                self.found.append(Mode.at_peak(self.first, factor))
                self.first_cost, self.stage = self.spent, None
                return
            ample = _FIRST_CLIMB + _FIRST_CLIMB_PER_COEFFICIENT * coefficient_count(dim)
            limit = min(int(_FIRST_CLIMB_SHARE * self.total), ample)
            frame = Frame(self.first, stage.measured_factor())
            self._approach([(frame, stage.first_factor())], limit)
            return
        earlier = len(self.found)
        for member in stage.members:
            if not any(mode.holds(member.mode.best) for mode in self.found[earlier:]):
                self._note(member)
        if self.census.drawn:
            self._climb_again()
        elif self._recut_first():
            mode, left = self.found.pop(), member.limit - member.spent
            self._approach([(Frame(mode.best, mode.factor), mode.factor)], left)
        else:
            self.first_cost, self.stage = self.spent, None

    @property
    def summit(self) -> float:
        """The highest value that a prospect could still improve on, or inf if none can be made."""
        if INTEGER in self.space.kinds or not intervals(self.transform)[0].all():
            return math.inf
        return max(float(state.row[0, 0]) for state in [self.first, *(m.best for m in self.found)])

    def prospect(self, start: States, limit: int) -> None:
        """Descend from a point, and then from others in up to `limit` evaluations."""
        shifts, self.has_prospected, self.finished = intervals(self.transform)[2], True, False
        self.stage = Prospect(start, shifts, limit, self.problem.batch, self.rng)

    def _follow(self, prospect: Prospect) -> None:
        """Treat a point that is above all the modes as the first start was treated."""
        self.census.states = States.joined([self.census.states, prospect.rivals])
        if prospect.best.row[0, 0] < self.summit + SAME_LEVEL:
            self._climb_again()
            return
        self.first, self.is_informed, self.is_smooth, self.rough = prospect.best, False, True, 0
        self.is_paused, self.known, self.census.fruitless = False, None, 0
        self.stage = Probe(self.first, np.diag(self.guesses))

    def keep_trail(self, approach: Approach) -> None:
        """Remember the way that a climb took, unless it was the first."""
        if approach.known:
            self.trails = States.joined([self.trails, *approach.trail])

    def _note(self, approach: Approach) -> None:
        self.keep_trail(approach)
        best = max((mode.log_mass for mode in self.found), default=-math.inf)
        is_new = not approach.is_known and approach.mode.log_mass >= best - NEGLIGIBLE
        self.is_smooth &= approach.slopes_serve or bool(self.census.drawn)
        # Even a negligible mode shows that the landscape has traps.
        if is_new or (approach.settled and not approach.is_known):
            self.found.append(approach.mode)
            self.census.fruitless = 0
            self.rough += is_new and approach.is_rough

    def _approach(self, starts: list[tuple[Frame, Array]], limit: int) -> None:
        """Set out from starts that each have a frame to climb in, and a population's shape."""
        batch = max(self.problem.batch // len(starts), 1)
        shared = list(self.found), self.known, limit, self.problem.is_enclosed, batch, self.rng
        gradient = Gradient.of(self.problem, self.transform)
        self.stage = Approaches(
            [
                Approach(frame.start, frame if self.is_smooth else None, factor, *shared, gradient)
                for frame, factor in starts
            ]
        )

    def _recut_first(self) -> bool:
        """Cut opposite the first mode, and tell whether the old cut may have been in its way."""
        if not self.angles.any():
            return False
        space, free, before = self.space, self.transform.free, self.transform
        places = unrolled(before, self.found[0].best.point)[0, free] - before.table[:, 0]
        turns = places[self.angles] / (space.high - space.low)[free[self.angles]]
        self._cut_clear_of(self.found)
        first = _recut(self.first, self.transform)
        self.first = first if len(first.point) else self.found[0].best
        self.recuts += 1
        return self.recuts <= _RECUTS and bool((np.abs(turns - 0.5) > _NEAR_THE_CUT).any())

    def _cut_clear_of(self, modes: list[Mode]) -> None:
        points = np.vstack([mode.best.point for mode in modes])
        weights = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
        old, self.transform = self.transform, cut_clear_of(self.space, points, weights)
        self.census.states = _recut(self.census.states, self.transform)
        self.promised, self.census.fruitless = _recut(self.promised, self.transform), 0
        self.found = [mode.recut(old, self.transform, self.angles) for mode in modes]

    def stop(self) -> None:
        if self.angles.any() and not self.handed and len(modes := self.modes) > 1:
            self._cut_clear_of(modes)
            self.stage = None
        self.finished = True

    def level(self, transform: Transform, graded: np.ndarray) -> None:
        """Go over to a `transform` in which these coordinates are `graded`."""
        self.found = [mode.levelled(transform, graded) for mode in self.modes]
        self.transform, self.stage = transform, None

    def close_circles(self) -> Array:
        """Go over to coordinates in which angles are not cut. Return each one's period, or 0."""
        old, self.transform = self.transform, uncut(self.space, self.transform)
        self.found = [mode.recut(old, self.transform, self.angles) for mode in self.modes]
        self.stage = None
        return np.where(self.angles, (self.space.high - self.space.low)[old.free], 0)

    def _tally(self) -> tuple[int, float, int]:
        """Return the number of notable modes, and the starts and the seeds that they call for."""
        top = max(mode.log_mass for mode in self.found)
        modes = sum(mode.log_mass >= top - NOTABLE for mode in self.found)
        traps, modes = len(self.found) - modes, max(modes - self.merged, 1)
        starts = starts_wanted(modes, 0 if self.has_prospected else traps, self.basin)
        if self.is_searched and modes == 1 and not self.basin:
            return modes, _STARTS_FOR_AN_HEIR, 0
        seeds = modes * _SEEDS_IN_THE_OPEN
        if self.problem.is_enclosed:
            seeds = _SEEDS_IN_A_BOX + _SEEDS_PER_MODE * (modes - 1)
        return (
            modes,
            starts,
            max(min(seeds, _MOST_SEEDS, self.total // _EVALS_PER_SEED), math.ceil(starts)),
        )

    def _disperse(self) -> Array:
        return self.scatter(max(self._tally()[2] - self.census.drawn, _SEEDS_IN_THE_OPEN // 2))

    def scatter(self, count: int) -> Array:
        """Return positions that cover the box or prior, or else the surroundings of the start."""
        where = self.first.position[0], self.found[0], self.guesses
        return dispersed(self.problem, self.transform, *where, count, self.rng)

    def _climb_again(self) -> None:
        census, dim, spent = self.census, self.guesses.size, self.spent - self.first_cost
        if not census.fruitless or census.surprises.size != len(census.states.point):
            census.judge(surprises(census.states, self.found, self.space, self.transform))
        modes, starts, seeds = self._tally()
        left = int(self.total * (_SHARE_IF_ASKED if self.basin else _SHARE)) - spent
        if len(self.found) == 1 and dim > _DEAR_DIM and spent > _FOR_ONE_PEAK and not self.basin:
            starts = 1
        is_promised = len(self.promised.point) > 0
        self.exhaustive = census.is_enough(starts) and census.drawn >= seeds and not is_promised
        if self.exhaustive or left < _LEAST_CLIMB * dim or modes > MOST_MODES:
            self.finished = True
            return
        has_traps = self.rough or modes + self.merged < len(self.found)
        if has_traps and not (self.has_prospected or self.is_searched) and self.summit < math.inf:
            best = max((mode.best for mode in self.found), key=lambda state: state.row[0, 0])
            self.prospect(best, min(int(_PROSPECT_SHARE * left), _PROSPECT_PER_DIM * dim))
            return
        may_pause = not (self.basin or INTEGER in self.space.kinds)
        if may_pause and self.rough >= _ROUGH_MODES[self.problem.is_enclosed]:
            self.finished = self.is_paused = True
            return
        together = max(self.problem.batch // (dim + 1), 1)
        if is_promised:
            is_next = np.arange(len(self.promised.point)) < together
            chosen = [self.promised.take(np.array([row])) for row in np.flatnonzero(is_next)]
            self.promised = self.promised.take(~is_next)
        elif census.drawn < seeds or not census.unexplained.size:
            self.stage, self.finished = None, census.drawn > self.total  # seeds may all be unusable
            return
        else:
            chosen = [census.pick() for _ in range(min(together, census.unexplained.size))]
        limit = min(left // len(chosen), max(2 * self.first_cost, _AMPLE_CLIMB * dim))
        self._approach([outfit(start, self.found, self.transform) for start in chosen], limit)


def _widest(transform: Transform, sizes: Array) -> Array:
    """Return the spread beyond which a coordinate has run away."""
    return np.where(is_stretched(transform), _STRETCHED_RUNAWAY, _RUNAWAY * sizes)


def _recut(states: States, transform: Transform) -> States:
    """Describe the states in other coordinates, without any that lie on a cut."""
    moved = states.under(transform)
    return moved.take(moved.usable)


def guess_scales(space: Space, transform: Transform, start: States) -> Array:
    """Take the user's `scale`, or else the start's own magnitude, as each coordinate's size."""
    free, position = transform.free, start.position[0]
    sizes = np.where(space.log_scaled[free], 1.0, np.abs(start.point[0, free]))
    sizes = np.where(space.kinds[free] == PERIODIC, (space.high - space.low)[free] / 4, sizes)
    sizes = np.where(
        np.isnan(space.scale[free]), np.where(sizes > 0, sizes, 1.0), space.scale[free]
    )
    return step_sizes(transform, position, sizes)
