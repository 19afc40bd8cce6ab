"""The chain that annealing cools: any proposal under the Metropolis rule, a stage at a time."""

import math
from typing import NamedTuple

from gibbskit._compile import copy_into, inlined
from gibbskit._random import Stream, normal, uniform
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.optimize.serial import GO_ON
from gibbskit.proposals.protocol import Proposal, adapt, propose
from gibbskit.rules.metropolis import accepts

# Entries of `Chain.levels`. SIZE multiplies the proposal's step. The last four describe the
# stage: the chain's extreme values, and sums of α (f − ORIGIN) and its square.
ALPHA, SIZE, LOSS, BEST, LOG_RATIO, ORIGIN, LOW, HIGH, SUM, SQUARES = range(10)
# Entries of `Chain.counts`: evaluations left in the stage, the proposal's candidates, accepted
# ones, and whether the candidate is a leap instead.
LEFT, TRIED, HITS, LEAPING = range(4)
STAGE_OVER = 1
# In a corner of a box nearly every candidate is outside, so at length one is projected.
MOST_TRIES = 100
_SHORTEST_LEAP = 1 / 30  # of the first step


@state_type
class Chain(NamedTuple):
    """A random walk on exp(−α f) inside the box from `low` to `high`."""

    proposal: Proposal
    stream: Stream
    position: Array
    best: Array
    mean: Array  # of the latest accepted points
    zeros: Array
    spreads: Array
    low: Array
    high: Array
    levels: Array
    counts: Counts
    leaps: float

    def offer(self, out: Array) -> None:
        for tries in range(1, MOST_TRIES + 1):
            size, inside = _draw_step(self, out), True
            for i in range(out.size):
                out[i] = self.position[i] + size * out[i]
                inside &= self.low[i] <= out[i] <= self.high[i]
            if inside or tries == MOST_TRIES:
                return
            _record(self, False)

    def settle(self, position: Array, loss: float) -> int:
        levels = self.levels
        accepted = accepts(levels[ALPHA] * (levels[LOSS] - loss) + levels[LOG_RATIO], self.stream)
        if accepted:
            levels[LOSS] = loss
            copy_into(self.position, position)
            for i in range(position.size):
                self.mean[i] += (position[i] - self.mean[i]) / (10 * position.size)
        if loss < levels[BEST]:
            levels[BEST] = loss
            copy_into(self.best, position)
        _record(self, accepted)
        self.counts[LEFT] -= 1
        return GO_ON if self.counts[LEFT] > 0 else STAGE_OVER

    def open_stage(self, evals: int) -> None:
        """Clear the stage's records."""
        self.levels[ORIGIN : HIGH + 1], self.levels[SUM:] = self.levels[LOSS], 0.0
        self.counts[:] = evals, 0, 0, 0

    def variance(self) -> float:
        """Return the variance of α f over the stage."""
        tried = max(1, int(self.counts[TRIED]))
        mean, square = (float(total) / tried for total in self.levels[SUM:])
        return square - mean * mean if square < math.inf else math.inf


@inlined
def _draw_step(chain: Chain, out: Array) -> float:
    """Write a step to `out`, and return the size to take it at."""
    chain.counts[LEAPING] = uniform(chain.stream) <= chain.leaps
    if not chain.counts[LEAPING]:
        # A step from zero keeps its precision, however small SIZE becomes.
        chain.levels[LOG_RATIO] = propose(chain.proposal, 0, chain.zeros, chain.stream, out)
        return float(chain.levels[SIZE])
    # A step tuned to one basin would never reach the next.
    for i in range(out.size):
        out[i] = chain.spreads[i] * normal(chain.stream)
    chain.levels[LOG_RATIO] = 0.0
    return math.pow(_SHORTEST_LEAP, uniform(chain.stream))


@inlined
def _record(chain: Chain, accepted: bool) -> None:
    levels, loss = chain.levels, chain.levels[LOSS]
    levels[LOW], levels[HIGH] = min(levels[LOW], loss), max(levels[HIGH], loss)
    if chain.counts[LEAPING]:
        return
    adapt(chain.proposal, 0, chain.position, accepted)
    chain.counts[TRIED] += 1
    chain.counts[HITS] += accepted
    energy = levels[ALPHA] * (loss - levels[ORIGIN])
    levels[SUM] += energy
    levels[SQUARES] += energy * energy
