"""The shaped sampler's moves that need no gradient."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.factor import OPTIMAL_STEP
from gibbskit.proposals.shape.shape import Shape
from gibbskit.rules.weights import log_sum_exp
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.moves import hopped
from gibbskit.sampling.shaped.walkers import Move, ShapedMove, Walkers

_WALK_HIT_RATE, _BLOCK_HIT_RATE = 0.44, 0.55  # long steps and large blocks, against accepted ones
_FIRST_ALLOWANCE = 1.0  # at which about half of the blocks are accepted
_HOPELESS = 3.0  # a coordinate with a larger misfit only walks
_STRAY_WALKS = 2  # of other coordinates in a sweep, which reach tails that the shape lacks


@state_type
class Blocks(ShapedMove):
    """A sweep that draws z anew in blocks, whose `misfits` sum to about the `allowance`.

    That sum bounds the variance of the block's log weight. A coordinate that would fill a block
    also takes a step of its own.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.misfits, self.steps = np.full(shape.widths.size, math.inf), np.ones(shape.widths.size)
        self.allowance = _FIRST_ALLOWANCE

    def adopt(self, shape: Shape, places: Array, slopes: Array) -> None:
        # A fit to few points flatters itself.
        self.shape = shape
        self.misfits = shape.misfits(places, slopes).mean(axis=0) + 1 / len(places)
        self.allowance = max(self.allowance, _FIRST_ALLOWANCE / 2)  # it made up for a poorer shape
        pulls = shape.pull(shape.locate(places), slopes).std(axis=0)
        self.steps, self.tunings = OPTIMAL_STEP / np.fmax(pulls, 0.1), min(self.tunings, 2)

    def begin(self, walkers: Walkers, rows: Counts) -> None:
        super().begin(walkers, rows)
        order, self.tunings = walkers.rng.permutation(self.steps.size), self.tunings + 1
        is_alone = self.misfits[order] > min(self.allowance / 2, _HOPELESS)
        alone, shared = order[is_alone], order[~is_alone]
        numbers = np.cumsum(self.misfits[shared]) // self.allowance
        blocks = np.split(shared, 1 + np.flatnonzero(np.diff(numbers))) if shared.size else []
        self.blocks = [*blocks, *alone[self.misfits[alone] < _HOPELESS, None]]
        self.walks = [*alone.tolist(), *shared[:_STRAY_WALKS].tolist()]
        self.rates: list[float] = []
        self.block_rates: list[float] = []

    def propose(self) -> Array:
        walkers, rows, rng = self.walkers, self.rows, self.walkers.rng
        here = self.shape.locate(walkers.places()[rows])
        z = here.z.copy()
        if self.blocks:
            old = z[:, self.blocks[-1]]
            z[:, self.blocks[-1]] = new = rng.standard_normal(old.shape)
            ratios = np.sum(new**2 - old**2, axis=1) / 2
        else:
            z[:, self.walks[-1]] += self.steps[self.walks[-1]] * rng.standard_normal(rows.size)
            ratios = 0
        there = self.shape.place(z)
        self.ratios = (
            ratios + there.log_volumes - here.log_volumes - walkers.states.log_density[rows]
        )
        return walkers.moved_to(rows, there.x)

    def learn(self, offers: States) -> None:
        gains, gain = offers.log_density + self.ratios, self.is_learning / math.sqrt(self.tunings)
        rate = float(self.walkers.judge(self.rows, offers, gains, self.owner).mean())
        if not self.blocks:
            self.steps[self.walks.pop()] *= math.exp(3 * gain * (rate - _WALK_HIT_RATE))
        elif self.blocks.pop().size > 1:
            self.block_rates.append(rate)
        self.rates.append(rate)
        self.finished, self.hit_rate = not (self.blocks or self.walks), float(np.mean(self.rates))
        if self.finished:  # with no block of several, it may have fallen too far
            self.allowance *= math.exp(
                2 * gain * (np.mean(self.block_rates or 1) - _BLOCK_HIT_RATE)
            )
            self.allowance = min(self.allowance, 2 * _HOPELESS)


@state_type
class Measure(Move):
    """Stays put, and shows a `move` the gradient there."""

    def __init__(self, move: ShapedMove) -> None:
        self.move = move

    def propose(self) -> Array:
        return self.walkers.spread(self.walkers.states.position[self.rows], self.move.shape.widths)

    def learn(self, offers: States) -> None:
        states, slopes = self.walkers.read(offers)
        self.walkers.judge(
            self.rows, states, np.where(states.log_density > -math.inf, 0, -math.inf), None
        )
        self.move.seen.append(np.column_stack([self.rows, self.walkers.places(states), slopes]))
        self.finished = True


@state_type
class WholeSteps(Move):
    """A hop and a longer step for each whole number. `sds` are those of all the positions."""

    def __init__(self, sds: Array) -> None:
        self.sds = sds

    def begin(self, walkers: Walkers, rows: Counts) -> None:
        super().begin(walkers, rows)
        self.left = np.repeat(np.delete(np.arange(self.sds.size), walkers.real), 2)

    def propose(self) -> Array:
        states, rng = self.walkers.states.take(self.rows), self.walkers.rng
        if self.left.size % 2:
            return hopped(self.walkers.transform, states, rng)
        noise = rng.standard_normal(self.rows.size) * rng.lognormal(size=self.rows.size)
        states.position[:, self.left[0]] += self.sds[self.left[0]] * noise
        return states.position

    def learn(self, offers: States) -> None:
        states = self.walkers.states.take(self.rows)
        is_hop = self.left.size % 2  # which is symmetric in the user's units
        gains = (
            offers.row[:, 0] - states.row[:, 0]
            if is_hop
            else offers.log_density - states.log_density
        )
        self.walkers.judge(self.rows, offers, gains, None)
        self.left, self.finished = self.left[1:], self.left.size == 1


@state_type
class Offers(Move):
    """An independent draw from the shapes. The log `weights` of both ends give the evidence."""

    def __init__(self) -> None:
        self.weights: list[Array] = []

    def propose(self) -> Array:
        walkers, rng = self.walkers, self.walkers.rng
        picks = rng.choice(len(walkers.shapes), self.rows.size, p=np.exp(walkers.log_shares))
        z = rng.standard_normal((self.rows.size, walkers.real.size))
        return walkers.moved_to(self.rows, _placed(walkers, z, picks))

    def learn(self, offers: States) -> None:
        walkers = self.walkers
        there, here = (
            np.fmax(
                own.log_density - log_sum_exp(walkers.log_densities(walkers.places(own))), -math.inf
            )
            for own in (offers, walkers.states.take(self.rows))
        )
        self.weights.append(np.array([there, here]))
        walkers.judge(self.rows, offers, there - here, None)
        self.finished = True


@state_type
class Jumps(Move):
    """Goes to the same z in another shape. A misfit that the two share then cancels."""

    def propose(self) -> Array:
        walkers, count = self.walkers, len(self.walkers.shapes)
        places, rows = walkers.places()[self.rows], np.arange(self.rows.size)
        self.here = walkers.owners(places)
        self.there = (self.here + walkers.rng.integers(1, count, rows.size)) % count
        z = np.array([shape.locate(places).z for shape in walkers.shapes])[self.here, rows]
        return walkers.moved_to(self.rows, _placed(walkers, z, self.there))

    def learn(self, offers: States) -> None:
        walkers, rows = self.walkers, np.arange(self.rows.size)
        there, here = (
            own.log_density
            - (walkers.log_densities(walkers.places(own)) - walkers.log_shares)[rows, k]
            for own, k in ((offers, self.there), (walkers.states.take(self.rows), self.here))
        )
        walkers.judge(self.rows, offers, there - here, self.there)
        self.finished = True


def _placed(walkers: Walkers, z: Array, picks: Counts) -> Array:
    places = np.array([shape.place(z).x for shape in walkers.shapes])
    return np.asarray(places[picks, np.arange(len(z))])
