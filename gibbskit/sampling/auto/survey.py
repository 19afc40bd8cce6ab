"""Counting how often small whole numbers take each value, so that their steps can be levelled.

A smooth proposal loses a share of its offers at every step in the density, so with many
indicators it loses nearly all. `graded` coordinates have no step in any marginal.
"""

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Counts
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.learned.rounds import Round
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.sampling.modes.search import ModeSearch
from gibbskit.targets.transform import Transform, graded, whole_limits

_MOST_VALUES = 16  # more would need a longer survey, and have lower steps
_LEAST_COUNT = 3  # of such parameters; a mixture fits the steps of fewer
_WALKERS, _STEPS_PER_DIM = 8, 40  # evaluations, against the noise of the shares
_SETTLING = 0.25  # the share of the steps that is not counted
_SPARE = 0.02  # spread evenly over the values: acceptance, against one that the survey missed


def few_valued(transform: Transform) -> Counts:
    """Return the coordinates that are worth a survey."""
    whole, low, high = whole_limits(transform)
    few = whole[high - low < _MOST_VALUES]
    return few if few.size >= _LEAST_COUNT else few[:0]


@state_type
class Survey(Round):
    """Walkers start from the modes, and make local moves only."""

    def __init__(self, search: ModeSearch, rng: np.random.Generator) -> None:
        modes, transform, self.search = search.modes, search.transform, search
        chains = Chains.start(States.joined([mode.best for mode in modes]), _WALKERS, rng)
        density = ModeDensity.plain(Transport.gaussian(modes[0].mean, modes[0].factor))
        sweeps = Sweeps(TransportMixture.of(density), local_moves(transform), chains, rng)
        super().__init__(sweeps, 1, _STEPS_PER_DIM * transform.free.size)

    def stop(self) -> None:
        """Move the search to coordinates that are graded by the shares seen."""
        transform, path = self.search.transform, np.concatenate(self.trail)
        points = States.joined(self.states).point[path[int(_SETTLING * len(path)) :].ravel()]
        few, shares = few_valued(transform), {}
        for k, low, high in zip(*whole_limits(transform), strict=True):
            if k in few:
                seen = points[:, transform.free[k], None] == np.arange(low, high + 1)
                shares[int(k)] = seen.mean(axis=0) + _SPARE / seen.shape[1]
        self.search.level(graded(transform, shares), few)
