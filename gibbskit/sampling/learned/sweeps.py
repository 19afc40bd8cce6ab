"""A learned proposal under the Metropolis rule."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gibbskit._compile import kernel
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.transport.proposal import TransportMixture
from gibbskit.rules.weights import log_importance_weights
from gibbskit.sampling.chains import Chains, States, metropolis_step
from gibbskit.sampling.learned.moves import Ends, Move
from gibbskit.sampling.learned.paths import Paths
from gibbskit.sampling.recorder import Trace, record_step

# Independent offers for each local move, over the odds of their efficiency, and the most steps in
# a sweep. Those offers mix faster than local moves, but only if they are accepted.
_OFFERS_PER_ODDS, _LONGEST_SWEEP = 32, 64
INDEPENDENT, ON_A_PATH = -1, -2


def sweep_length(efficiency: float) -> int:
    """Choose the steps per local move, given the effective draws per independent offer."""
    return int(min(2 + _OFFERS_PER_ODDS * efficiency / max(1 - efficiency, 1e-9), _LONGEST_SWEEP))


class Sweep(NamedTuple):
    """What one sweep did. Offers are numbered step by step."""

    offers: States
    kinds: Counts  # of each offer: `INDEPENDENT`, `ON_A_PATH`, or the index of a local move
    log_weights: Array  # of target / proposal at each offer
    gaps: Array  # the same, or less where a network expects more of the target
    modes: Counts  # the one of the proposal's densities that is most responsible for each
    path: Counts  # (step, chain): the offer that the chain is at, or −1 if it has not moved


@kernel
def _settle(
    chains: Chains,
    offers: States,
    local_ratios: Array,
    log_proposals: Array,
    held: Array,
    path: Counts,
    trace: Trace,
    keep: bool,
) -> None:
    steps, count = path.shape
    for step in range(steps):
        for chain in range(count):
            i = step * count + chain
            ratio = held[chain] - log_proposals[i] if step else local_ratios[chain]
            path[step, chain] = path[step - 1, chain] if step else -1
            if ratio < math.inf and metropolis_step(chains, chain, offers, i, ratio):
                path[step, chain], held[chain] = i, log_proposals[i]
        if keep:
            record_step(trace, chains.current.point, chains.current.row)


@state_type
class Sweeps:
    """In a sweep, each chain makes one of the local `moves`, and then tries independent offers.

    Or all its offers come from one of the `paths`: one for each chain, unless it must fill a batch.
    None of a sweep's offers depends on another's value, so they are evaluated together.
    The independent ones follow Tierney (1994).
    """

    def __init__(
        self,
        proposal: TransportMixture,
        moves: list[Move],
        chains: Chains,
        rng: np.random.Generator,
        paths: Sequence[Paths] = (),
        log_mass: float = 0.0,
        fills_batches: bool = False,
    ) -> None:
        self.paths, self.log_mass, self.fills_batches = list(paths), log_mass, fills_batches
        self.travelled: tuple[Array, Array] | None = None  # a network's densities, here and there
        self.proposal, self.moves, self.chains, self.rng = proposal, moves, chains, rng
        self.here = proposal.locate(chains.current.position)
        self.edges = np.cumsum([move.share for move in moves])[:-1]
        self.picks = np.zeros(len(chains.accepted), dtype=np.int64)  # each chain's move

    def _picked(self) -> list[tuple[Move, Counts]]:
        picked = [(move, np.flatnonzero(self.picks == k)) for k, move in enumerate(self.moves)]
        return [(move, rows) for move, rows in picked if rows.size]

    def propose(self, length: int) -> Array:
        """Return the positions of a sweep of up to `length` steps."""
        current, rng, self.travelled = self.chains.current, self.rng, None
        if self.paths:
            steps, shares = length if self.fills_batches else 1, [own.share for own in self.paths]
            odds = np.cumsum([*shares, (len(shares) - sum(shares)) * steps / length])
            if (chosen := np.searchsorted(odds, rng.random() * odds[-1])) < len(shares):
                positions, here, there = self.paths[chosen].offer(current.position, steps)
                self.travelled = here, there
                return positions
        self.picks = np.searchsorted(self.edges, rng.random(self.picks.size))
        local = np.empty_like(current.position)
        for move, rows in self._picked():
            here = Ends(current.take(rows), self.here.take(rows))
            local[rows] = move.offer(here, self.proposal, rng)
        return np.vstack([local, self.proposal.draw((length - 1) * len(local), rng)])

    def settle(self, offers: States, trace: Trace | None = None) -> Sweep:
        """Put the evaluated offers to the Metropolis rule, and record each step in `trace`."""
        chains, here, there = self.chains, self.here, self.proposal.locate(offers.position)
        count, kinds = self.picks.size, np.full(len(offers.point), INDEPENDENT)
        if self.travelled:
            (held, log_proposals), kinds[:] = self.travelled, ON_A_PATH
            ratios = held - log_proposals[:count]
        else:
            held = here.log_density.copy()
            log_proposals = there.log_density
            ratios = np.empty(count)
            for move, rows in self._picked():
                start = Ends(chains.current.take(rows), here.take(rows))
                ratios[rows] = move.log_ratio(start, Ends(offers.take(rows), there.take(rows)))
            kinds[:count] = self.picks
        path = np.empty((len(offers.point) // count, count), dtype=np.int64)
        store = _NO_TRACE if trace is None else trace
        _settle(chains, offers, ratios, log_proposals, held, path, store, trace is not None)
        moved = np.flatnonzero(path[-1] >= 0)
        for ours, theirs in zip(here, there, strict=True):
            ours[moved] = theirs[path[-1, moved]]
        log_weights = log_importance_weights(offers.log_density, there.log_density)
        gaps = self.gaps(offers, log_weights)
        return Sweep(offers, kinds, log_weights, gaps, self.proposal.modes_of(there), path)

    def gaps(self, states: States, log_weights: Array) -> Array:
        """Return the least of the log weights under the proposal and under each network."""
        for paths in self.paths:
            log_weights = np.fmin(log_weights, paths.excess(states) + self.log_mass)
        return log_weights

    def tune(self, sweep: Sweep, rate: float) -> None:
        """Tune each move on the chains that made it, and teach each network."""
        for paths in self.paths:
            paths.learn(sweep.offers, self.chains.current.take(sweep.path[-1] >= 0))
        for move, rows in [] if self.travelled else self._picked():
            move.tune(sweep.path[0, rows] >= 0, rate / self.picks.size)


_NO_TRACE = Trace(np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.zeros(3, dtype=np.int64))
