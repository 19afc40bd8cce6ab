"""One round of warm-up: walkers run under a fixed proposal, and what they saw is weighed."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.transport.mixture import BASE
from gibbskit.rules.pareto import smoothed
from gibbskit.rules.weights import Weights, ess_per_weight
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.learned.shares import reward
from gibbskit.sampling.learned.sweeps import INDEPENDENT, Sweeps
from gibbskit.sampling.modes.mode import bulk_depth
from gibbskit.sampling.stage import Stage

_TUNING_RATE = 1.5  # of the local steps at a round's start: quick to adapt, against noisy
# Visits are truncated at √(steps / hit rate) over this (compare Ionides, 2008), so that a walker
# that stuck does not drown out the rest. A lower cap steadies the fit, but hides a lost tail.
_CAP_DIVISOR = 3
_LOST = 3.0  # below the mean log weight, where an offer counts as lost


@state_type
class Score(NamedTuple):
    """How a proposal did in a round."""

    efficiency: float  # effective draws per step, judged from one step to the next
    hit_rate: float  # of the independent offers
    log_mass: float  # the importance-sampling estimate
    excess: float  # the log of the largest importance weight over the mean
    walled: float  # the share of independent offers that met zero density
    # The largest share of a coordinate's variance that the fit puts where there is next to no mass.
    # Where it has lost a thin ridge no offer lands on it, so no weight is large; but those fail.
    lost: float


@state_type
class Sample(NamedTuple):
    """A round's states that have some density, with two ways to weigh them as draws."""

    states: States
    log_weights: Array  # of target / proposal, and −inf for all but the independent offers
    log_ratios: Array  # of target / reference, which α scales
    visits: Array  # by the walkers, summing to the independent draws that they are worth
    walkers: Counts  # which one each was offered to

    def log_weights_at(self, alpha: float) -> Array:
        """Return the raw log weights for reference^(1−α) · target^α."""
        return self.log_weights - (1 - alpha) * self.log_ratios

    def weights(self, alpha: float) -> Array:
        """Return weights that sum to the independent draws they are worth.

        Importance weights use every offer and serve any α. Visits carry on where those collapse,
        and reach ground that is never offered.
        """
        if not (self.log_weights > -math.inf).any():
            return self.visits
        weights = Weights(smoothed(self.log_weights_at(alpha))[0])
        offered = weights.normalised * weights.ess
        return (offered + self.visits) / 2 if self.visits.any() else offered


@state_type
class Round(Stage):
    """Runs sweeps of up to `length` steps until it has made `steps`, and tunes the moves."""

    def __init__(self, sweeps: Sweeps, length: int, steps: int) -> None:
        self.sweeps, self.length, self.steps = sweeps, length, steps
        current = sweeps.chains.current
        self.ledger, self.done, self.tunings = Ledger(current), 0, 0
        walkers = np.arange(len(current.point))
        log_weights = current.log_density - sweeps.here.log_density
        self.states = [current.take(walkers)]
        self.entries = [(0 * walkers, log_weights, sweeps.gaps(current, log_weights))]
        self.trail = [walkers[None]]  # indices into all the states so far

    def propose(self) -> Array:
        return self.sweeps.propose(self.length)

    def learn(self, offers: States) -> None:
        sweep = self.sweeps.settle(offers)
        self.sweeps.tune(sweep, _TUNING_RATE / math.sqrt(1 + self.tunings))
        self.ledger.enter(sweep)
        first = sweep.path.shape[1] * (1 + self.done)
        self.trail.append(np.where(sweep.path < 0, self.trail[-1][-1], first + sweep.path))
        self.states.append(offers)
        self.entries.append((sweep.kinds, sweep.log_weights, sweep.gaps))
        self.done = self.done + len(sweep.path)
        self.tunings = self.tunings + int(sweep.kinds[0] >= 0)
        self.finished = self.done >= self.steps

    def stragglers(self) -> np.ndarray:
        """Flag the walkers that have lately kept far below all the places of another."""
        trail = np.concatenate(self.trail)[self.done // 2 :]
        levels = States.joined(self.states).log_density[trail]
        dim = self.states[0].position.shape[1]
        return np.asarray(levels.max(axis=0) < levels.min(axis=0).max() - bulk_depth(dim))

    def weigh(self) -> tuple[Sample, Score]:
        """Sum the round up, and give each move the share that it has earned."""
        states, path = States.joined(self.states), np.concatenate(self.trail)
        kinds, log_weights, gaps = map(np.concatenate, zip(*self.entries, strict=True))
        walkers, is_independent = np.arange(kinds.size) % path.shape[1], kinds == INDEPENDENT
        visits = np.bincount(path[1:].ravel(), minlength=kinds.size).astype(float)
        trace = states.position[path]
        jumps = np.nan_to_num(np.diff(trace, axis=0) ** 2 / (2 * trace.var(axis=(0, 1))))
        jumps = jumps.reshape(-1, trace.shape[2])
        reward(self.sweeps, kinds[path.shape[1] :], jumps)
        jump = min(1.0, float(jumps.mean(axis=0).min()))  # one minus the lag-one correlation
        efficiency = min(jump / (2 - jump), ess_per_weight(visits))

        weighed = self.ledger.weigh()
        log_mass = weighed[0].log_mean if weighed else -math.inf
        excess = float(np.fmax.reduce(gaps[is_independent | (visits > 0)])) - log_mass
        is_own = is_independent & np.isfinite(log_weights)
        walled = 1 - float(is_own.sum() / max(is_independent.sum(), 1))
        hit_rate = float(np.count_nonzero(visits[is_independent]) / max(is_independent.sum(), 1))
        is_own &= self.sweeps.proposal.locate(states.position).terms.argmax(axis=1) == BASE
        lost = _lost(states.position[is_own], log_weights[is_own] < log_mass - _LOST, trace)
        score = Score(efficiency, hit_rate, log_mass, excess, walled, lost)

        visits = np.minimum(
            visits, math.sqrt(visits.sum() / max(self.ledger.hit_rate, 0.1)) / _CAP_DIVISOR
        )
        visits *= min(jump / (2 - jump), ess_per_weight(visits))
        rows = np.flatnonzero(states.log_density > -math.inf)
        log_weights = np.where(is_independent, log_weights, -math.inf)[rows]
        sample = states.take(rows), log_weights, np.zeros(rows.size), visits[rows], walkers[rows]
        return Sample(*sample), score


def _lost(offers: Array, is_lost: np.ndarray, trace: Array) -> float:
    """Return the most variance that the lost offers hold in any coordinate, over the trace's."""
    squares = np.minimum((offers - trace.mean(axis=(0, 1))) ** 2 / trace.var(axis=(0, 1)), 64)
    unseen = 3 * squares.max(axis=0, initial=0)  # the rule of three: a short round may hold none
    return float(
        np.nan_to_num((squares[is_lost].sum(axis=0) + unseen).max() / max(len(squares), 1))
    )
