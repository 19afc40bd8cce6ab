"""Weighing the offers of Metropolis chains (Rudolf and Sprungk, 2020).

Given the past, each weight target / q(offer | state) has the evidence as its mean, however q has
adapted. So the weights are uncorrelated, and the usual standard errors hold.
"""

import math
from typing import Any, cast

import numpy as np

from gibbskit._checks import in_words
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.protocol import Weighable
from gibbskit.proposals.walks import RandomWalk
from gibbskit.sampling.chains import States
from gibbskit.sampling.importance.findings import SHORT_STEP, SLOW_START, WALKS_DISAGREE
from gibbskit.sampling.importance.result import ImportanceResult
from gibbskit.sampling.importance.sources import Source
from gibbskit.sampling.metropolis.walk import Walkers, decide, first_scales, make_offers
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import off_the_bounds, to_points, to_positions, unbounded_transform

# Standard errors by which some of the offers must differ from the rest to be reported. Fewer would
# catch smaller faults, but many stretches and parameters are tried, and would differ by chance.
_EARLY_SCORE, _APART_SCORE = 3.0, 5.0
# The least loss in log_evidence that is reported, in its standard errors. Less would flag sound
# runs; more would let the errors understate.
_LEAST_LOSS = 1.0
_PAIRS = 4000  # of draws, to measure the step's reach: more see a smaller loss, but take longer


@state_type
class Walking(Source):
    """One chain from each start. They step together, and the proposal never stops adapting."""

    def __init__(self, walk: RandomWalk, problem: Problem) -> None:
        assert problem.given_starts is not None
        self.transform = transform = unbounded_transform(problem.space)
        walk._check(transform.free.size)
        self.starts = points = off_the_bounds(transform, problem.given_starts)
        self.first = States.at_points(transform, points, np.zeros((len(points), 1)))
        scales = first_scales(problem, transform, self.first)
        self.proposal = cast(Weighable, walk._start(scales, len(points)))
        self.words, self.notes = in_words(walk), []
        self.walkers: Walkers | None = None
        self.told = 0  # chains whose offers in this step have values

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.walkers is None:
            self.walkers = Walkers.start(self.first, len(self.first.point), self.transform, rng)
        make_offers(self.walkers, self.proposal)
        current, offers = self.walkers.chains.current, self.walkers.offers
        with np.errstate(all="ignore"):
            log_q = self.proposal.log_density(current.position, offers.position)
            log_q -= offers.log_jacobian
        lost = ~np.isfinite(log_q)  # it overflowed, or rounded onto a bound
        points = np.where(lost[:, None], current.point, offers.point)
        due = slice(self.told, self.told + count)
        return points[due], np.where(lost, math.inf, log_q)[due]

    def tell(self, log_prob: Array) -> None:
        if self.walkers is None:
            self.first.row[:, 0], self.starts = log_prob, None
            return
        values = self.walkers.offers.row[:, 0]
        values[self.told : self.told + len(log_prob)] = log_prob
        self.told = (self.told + len(log_prob)) % len(values)
        if not self.told:
            decide(self.walkers, self.proposal, True)

    def describe(self) -> dict[str, str]:
        return {"proposal": self.words}

    def externals(self) -> dict[str, Any]:
        return {}

    def doubts(self, result: ImportanceResult) -> list[str]:
        if not result.ess:
            return []
        chains = len(self.first.point)
        return _slow_start(result) + _disagreement(result, chains) + self._short_reach(result)

    def _short_reach(self, result: ImportanceResult) -> list[str]:
        """Report mass that lies so far from a typical state that no offer has stood for it.

        Pareto k often misses this. Pairs of resampled draws stand for a state and for the mass.
        """
        chains, rng = len(self.first.point), np.random.default_rng(0)
        shape = (2, math.ceil(_PAIRS / chains), chains)
        centres, ends = rng.choice(len(result.draws), shape, p=result.weights)
        positions = to_positions(self.transform, result.draws[np.append(centres, ends)])
        log_jacobians = to_points(self.transform, positions[centres.size :])[1]
        with np.errstate(all="ignore"):
            log_q = np.ravel(list(map(self.proposal.log_density, *positions.reshape(*shape, -1))))
            log_weights = result.log_prob[ends.ravel()] + log_jacobians - log_q
        missed = np.mean(log_weights > result.log_weights.max())
        return [SHORT_STEP(missed=missed)] if missed > _LEAST_LOSS * result.log_evidence_se else []


def _slow_start(result: ImportanceResult) -> list[str]:
    """Report early offers that weigh too little.

    Until a chain has found the mass, its weights owe their mean to offers too rare to be seen.
    """
    weights = result.weights
    count, early = weights.size, np.arange(1, weights.size)
    later_mean = np.cumsum(weights[::-1])[-2::-1] / (count - early)
    deficits = early / count - np.cumsum(weights)[:-1]
    # A sum of non-negative terms falls short no more often than a Gaussian with their mean square.
    errors = np.sqrt(early * (1 - early / count) / count / result.ess)
    deficits[deficits < _EARLY_SCORE * errors] = 0.0
    if deficits.max(initial=0.0) <= _LEAST_LOSS * result.log_evidence_se:
        return []
    worst = int(deficits.argmax())
    later = result.log_evidence + math.log(count * later_mean[worst])
    return [SLOW_START(count=early[worst], later=later)]


def _disagreement(result: ImportanceResult, chains: int) -> list[str]:
    """Report chains, or halves of one, whose weighted means differ, as they do in two modes."""
    kept = np.flatnonzero(weights := result.weights)
    groups = 2 * (kept % chains) + (2 * kept >= weights.size)
    for k in result._space.free:
        values = result.draws[kept, k]
        terms = weights[kept] * (values - weights[kept] @ values)
        sums, squares = np.bincount(groups, terms), np.bincount(groups, terms**2)
        if (sums**2 > _APART_SCORE**2 * squares).any():
            return [WALKS_DISAGREE(name=result.names[k])]
    return []
