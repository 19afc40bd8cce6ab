"""One mode's density: a transport map (compare Parno and Marzouk, 2018), then a mixture."""

import math
from contextlib import suppress

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.fitting import MapLoss, Scored
from gibbskit.proposals.transport.growth import GOOD_FIT, grow_map
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import Mixture, fit_mixture
from gibbskit.proposals.transport.proposal import ModeDensity
from gibbskit.proposals.transport.recentring import recentred
from gibbskit.rules.weights import ess_per_weight, thin_out
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.learner import Fit
from gibbskit.sampling.learned.rounds import Sample, Score
from gibbskit.sampling.modes.mode import Mode

# Short rounds refit sooner; long ones measure better and spend less time on fitting.
_FIRST_ROUND, _FIRST_ROUND_PER_DIM, _GROWTH = 120.0, 10, 1.3
_FADING = 0.7  # for each round of a sample's age
_LEAST_PER_COEFFICIENT = 1.6  # points for a fit: an early one, or a stable one
_MIXTURE_POINTS = 4000  # fitting time, against noise
_GROWTHS_PER_ROUND = 2  # layers: our own time, against rounds under a poor map
# Positions lag behind a map that the values have settled, so its base keeps up to this share of
# the mixture. The share fades as the misfit passes the second number.
_MOST_TRUST, _TRUSTED_MISFIT = 0.7, 0.3
_EXACT_MISFIT = 0.005  # a map that is this close has the target's own form, and holds everywhere
# Above this dimension a full fit takes minutes, and rarely beats the curvature at the peak.
# So a Gaussian is only moved and scaled, unless fewer than this share of its draws are accepted.
_MOST_RESHAPED, _HOPELESS = 40, 0.02


@state_type
class MapFit(Fit):
    """Begins as the `mode`'s Gaussian or an earlier `density`. Spreads past `widest` ran away."""

    def __init__(
        self,
        mode: Mode,
        rng: np.random.Generator,
        density: ModeDensity | None = None,
        widest: Array | float = math.inf,
    ) -> None:
        self.density = density or ModeDensity.plain(Transport.gaussian(mode.mean, mode.factor))
        self.size = self.usual_size = _FIRST_ROUND + _FIRST_ROUND_PER_DIM * mode.mean.size
        self.rng, self.widest, self.failures, self.pause = rng, widest, 0, 0

    @property
    def runaways(self) -> Array:
        return np.asarray(np.abs(self.density.transport.linear_part()[1]).max(axis=1) / self.widest)

    def cover(self, states: States, modes: list[Mode]) -> None:
        self.failures = self.pause = 0

    def refit(self, samples: list[Sample], alpha: float, score: Score) -> None:
        transport, states = self.density.transport, States.joined([s.states for s in samples])
        self.size = self.usual_size = _GROWTH * self.usual_size
        is_large = transport.dim > _MOST_RESHAPED and len(transport.layers) == 1
        lacking = _LEAST_PER_COEFFICIENT * transport.size + 10 - len(states.point)
        with suppress(np.linalg.LinAlgError):  # a direction has run away; the verdict says which
            if is_large and (score.hit_rate > _HOPELESS or len(samples) < 3):
                states = States.joined([sample.states for sample in samples[-3:]])
                transport = recentred(transport, states.position, states.log_density)
                self.density = ModeDensity.plain(transport)
            elif lacking > 0:
                self.size = max(self.size, 1.1 * lacking)  # some offers will have no density
            else:
                self._fit_in_full(samples, states, score)

    def _fit_in_full(self, samples: list[Sample], states: States, score: Score) -> None:
        transport, dim, rng = self.density.transport, states.position.shape[1], self.rng
        ages = np.repeat(np.arange(len(samples))[::-1], [len(s.visits) for s in samples])
        recency = _FADING**ages
        worths = recency * np.concatenate([sample.weights(1.0) for sample in samples])
        # The values of recent points are of interest even if they count for nothing as draws.
        interest = worths / (worths.sum() or 1) + recency / recency.sum()
        chosen, chances = thin_out(interest, _map_points(transport.size, dim), rng)
        if (weights := worths[chosen] / chances).any():
            weights *= min(1.0, ess_per_weight(weights))
        fitted = states.take(chosen)
        loss = MapLoss(fitted.position, fitted.log_density, weights, transport, score.walled)
        scored = self._grown(loss, loss.improve(loss.judge(transport)), score)
        transport, misfit = scored.transport, math.hypot(scored.misfit, score.walled)
        self.extrapolates = bool(transport.ridges) and _EXACT_MISFIT < misfit < _TRUSTED_MISFIT

        chosen, chances = thin_out(worths * recency, _MIXTURE_POINTS, rng)
        z = transport.forward(states.position[chosen])[0]
        tame = np.abs(z).max(axis=1, initial=0) < 1e6  # or it would wreck the covariances
        weights = ((worths * recency)[chosen] / chances)[tame]
        # Whole walkers are held out, since one walker's steps are alike.
        held = (np.concatenate([s.walkers for s in samples]) + ages)[chosen][tame] % 2 == 0
        fixed, count = Mixture.standard(dim, transport.dof), self.density.mixture.learned
        mixture = fit_mixture(fixed, z[tame], weights, held, count, rng)
        trust = _MOST_TRUST * math.exp(-((misfit / _TRUSTED_MISFIT) ** 2))
        mixture = mixture.with_least_shares(trust / (1 - trust) * (1 - mixture.shares[0]), 0)
        self.density = ModeDensity(transport, mixture)

    def _grown(self, loss: MapLoss, scored: Scored, score: Score) -> Scored:
        """Look for more layers, which is slow: so ever more rarely while that fails."""
        self.pause -= 1
        if self.pause < 0 and (score.hit_rate < 0.7 or score.excess > 2):
            scored, growths = grow_map(loss, scored, self.rng, _GROWTHS_PER_ROUND)
            if growths < _GROWTHS_PER_ROUND:
                self.failures += scored.misfit >= GOOD_FIT
                self.pause = self.failures // 2
        return scored


def _map_points(coefficients: int, dim: int) -> int:
    """Return how many points a map is fitted to: fitting time, against noise."""
    return max(min(3 * coefficients + 100 * dim + 200, 3000), 3 * coefficients + 30 * dim)
