"""Moving resampled particles at one α, until they have forgotten where they were."""

from copy import copy

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import fit_mixture
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.moves import Move
from gibbskit.sampling.learned.sweeps import Sweeps

# Columns of a particle's row: its annealed log density, log(target / reference), and from OWN
# on, the function's own row.
ANNEALED, RATIO, OWN = range(3)
_FORGOTTEN = 0.2  # a rank correlation
_WORTH_TRYING = 0.03  # an acceptance rate of independent draws
_RETRY_EVERY = 4  # sweeps, for independent draws that were not worth trying
_TUNING_RATE = 2.0  # of the local steps: quick to follow α, against noisy


def fit_proposal(
    positions: Array, weights: Array, hint: int, rng: np.random.Generator
) -> TransportMixture:
    """Fit about `hint` components. `weights` sum to the independent draws they are worth."""
    count, dim = positions.shape
    mean = weights @ positions / weights.sum()
    spread = (positions - mean) * np.sqrt(weights / weights.sum())[:, None]
    # A QR factor keeps thin directions that a covariance would round away.
    sds = np.maximum(np.linalg.norm(spread, axis=0), 1e-15 * np.abs(mean) + 1e-150)
    floor = np.diag(sds) * (1e-9 if weights.sum() > 2 * dim else 0.3)
    factor = np.transpose(np.linalg.qr(np.vstack([spread, floor]), mode="r"))
    transport = Transport.gaussian(mean, factor)
    # Copies of a particle lie side by side, so a block is held out rather than every other row.
    held = np.arange(count) < count // 2
    z = transport.forward(positions)[0]
    mixture = fit_mixture(ModeDensity.plain(transport).mixture, z, weights, held, hint, rng)
    return TransportMixture.of(ModeDensity(transport, mixture))


@state_type
class Moves:
    """Sweeps each group of particles under its own proposal, at most `limit` times."""

    def __init__(
        self,
        groups: list[States],
        proposals: list[TransportMixture],
        moves: list[Move],
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self.sweeps = [
            Sweeps(
                proposal, list(map(copy, moves)), Chains.start(group, len(group.point), rng), rng
            )
            for group, proposal in zip(groups, proposals, strict=True)
        ]
        self.origins = self._ranks()
        self.limit, self.done, self.length = limit, 0, 2
        self.memory, self.hit_rate = 1.0, 0.0

    @property
    def particles(self) -> States:
        return States.joined([sweeps.chains.current for sweeps in self.sweeps])

    @property
    def finished(self) -> bool:
        return self.memory < _FORGOTTEN or self.done >= self.limit

    def propose(self) -> Array:
        """Return the positions of one sweep of every group."""
        return np.vstack([sweeps.propose(self.length) for sweeps in self.sweeps])

    def learn(self, offers: States) -> None:
        """Settle the sweep, and measure how much of their origins the particles remember."""
        hits, shares = [], np.split(np.arange(len(offers.point)), len(self.sweeps))
        for sweeps, own in zip(self.sweeps, shares, strict=True):
            sweep = sweeps.settle(offers.take(own))
            sweeps.tune(sweep, _TUNING_RATE)
            hits.append(np.mean(sweep.path[-1] != sweep.path[0]))
        if self.length > 1:
            self.hit_rate = float(np.mean(hits))
        self.done += 1
        self.length = 2 if self.hit_rate > _WORTH_TRYING or self.done % _RETRY_EVERY == 0 else 1
        self.memory = float(np.mean(self.origins * self._ranks(), axis=0).max())

    def _ranks(self) -> Array:
        """Standardise the ranks of each coordinate, and of the ratio that sets the weights."""
        particles = self.particles
        # Rounding error in a constant ratio must not be ranked.
        ratios = np.round(particles.row[:, RATIO], 8)
        from scipy.stats import rankdata  # slow to import

        ranks = rankdata(np.column_stack([particles.position, ratios]), axis=0)
        return np.nan_to_num((ranks - ranks.mean(axis=0)) / ranks.std(axis=0))
