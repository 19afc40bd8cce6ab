"""A weighted pool of draws from the surrogate, and the check of it against true values.

The pool comes from a proposal with heavier tails than the surrogate. A few of its points are
evaluated, each with a known chance. The difference estimator of survey sampling (Särndal, Swensson
and Wretman, 1992, section 6.3) then gives the moments that true values everywhere would have given.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.rules.weights import Weights, log_importance_weights, thin_out
from gibbskit.sampling.chains import States
from gibbskit.sampling.surrogate.density import caution

# Shares of the evaluations that go where the surrogate says it errs, to its own draws, to a copy of
# it at this power, and to the proposal's draws. The first learn most; the rest do not trust it.
_DOUBTED, _OWN, _WIDENED, _PROPOSED, _POWER = 0.6, 0.15, 0.15, 0.1, 0.4
_FARTHEST = 10.0  # sds, beyond which a point's pull on a variance draws no more evaluations
_BY_CHANCE = 2.0  # standard errors by which two pools may differ
_LARGEST_ERROR = 2.0  # that draws evaluations: more explores further from the mass


@state_type
class Errors:
    """How far means and sds may be off, in sds, as rows for the two and a column per parameter.

    `corrected` is the estimate of the true moments, relative to the surrogate's.
    """

    def __init__(self, corrected: Array, noise: Array, log_mass: float, log_mass_se: float) -> None:
        self.corrected, self.noise = corrected, noise
        self.log_mass, self.log_mass_se = log_mass, log_mass_se

    @property
    def total(self) -> Array:
        return np.hypot(self.corrected, self.noise)

    def pooled(self, other: "Errors", share: Array | float | None = None) -> "Errors":
        """Combine two independent estimates, giving this one a `share`, or else by precision."""
        if share is None:
            share = np.nan_to_num(other.noise**2 / (self.noise**2 + other.noise**2), nan=1.0)
        corrected = share * self.corrected + (1 - share) * other.corrected
        noise = np.hypot(share * self.noise, (1 - share) * other.noise)
        return Errors(corrected, noise, self.log_mass, self.log_mass_se)

    def bound(self, sds: float) -> float:
        """Return the largest error that is within so many standard errors."""
        return float(np.nan_to_num(np.abs(self.corrected) + sds * self.noise, nan=math.inf).max())


@state_type
class Pool:
    """Draws from a proposal, weighed by the surrogate. `values` are the parameters to report."""

    def __init__(self, states: States, log_proposals: Array, errors: Array, values: Array) -> None:
        self.states, self.log_proposals, self.errors = states, log_proposals, errors
        self.predicted = predicted = states.log_density
        weights = Weights(log_importance_weights(predicted, log_proposals))
        self.weights, self.ess, self.log_mass = weights.normalised, weights.ess, weights.log_mean
        self.log_mass_se, self.error = weights.log_mean_se, float(weights.mean(errors))
        self.means = weights.mean(values)
        offsets = np.where(states.usable[:, None], values - self.means, 0)
        sizes = np.maximum(np.abs(offsets[self.weights > 1e-9]).max(axis=0), np.finfo(float).tiny)
        offsets /= sizes
        sds = np.sqrt(weights.mean(offsets**2))
        self.sds = sds * sizes
        self.scores = np.divide(offsets, sds, out=np.zeros(offsets.shape), where=sds > 0)
        self.chosen, self.chances = np.empty(0, dtype=np.int64), np.empty(0)

    def _doubts(self) -> Array:
        """Return the density's interquantile range (Järvenpää et al., 2021), where it matters."""
        errors = np.minimum(self.errors, _LARGEST_ERROR)
        doubts = self.weights * np.exp(caution(errors)) * np.sinh(errors + 1e-9)
        doubts *= 1 + np.minimum(np.max(self.scores**2, axis=1), _FARTHEST**2) / 2
        return np.asarray(doubts / doubts.sum())

    def doubtful(self, count: int, rng: np.random.Generator) -> Array:
        """Return up to `count` positions at which the surrogate is unsure."""
        chosen = thin_out(self._doubts(), count, rng)[0] if count else np.arange(0)
        return self.states.position[chosen[:count]]

    def choose(self, count: int, rng: np.random.Generator) -> Array:
        """Return up to `count` positions for the next `check`."""
        wide = Weights(log_importance_weights(_POWER * self.predicted, self.log_proposals))
        is_allowed = self.predicted > -math.inf
        odds = _DOUBTED * self._doubts() + _OWN * self.weights + _WIDENED * wide.normalised
        odds += _PROPOSED * is_allowed / is_allowed.sum()
        chosen, chances = thin_out(odds, count, rng)
        self.chosen, self.chances = chosen[:count], chances[:count]
        return self.states.position[self.chosen]

    def check(self, log_densities: Array, is_noisy: bool) -> Errors:
        """Compare the true values at the chosen points with the surrogate's.

        With noise the target is the mean log density, so the weights are taken to first order.
        """
        own = self.weights[self.chosen]
        true = self._weights_of(log_densities, self.chosen)
        if is_noisy:
            gaps = np.fmax(log_densities - self.predicted[self.chosen], -1 / np.finfo(float).eps)
            true = own * (1 + np.where(log_densities > -math.inf, gaps, -1))
        terms = (true - own) / self.chances
        ratio = max(1 + terms.sum(), np.finfo(float).eps)
        scores = self.scores[self.chosen]
        moments = np.stack([scores, (scores**2 - 1) / 2 * self.scores.any(axis=0)])
        parts = moments * terms[:, None] / ratio
        noise = np.sqrt(np.einsum("k,ikj->ij", 1 - self.chances, parts**2))
        return Errors(
            parts.sum(axis=1),
            noise,
            self.log_mass + math.log(ratio),
            math.sqrt(terms @ terms) / ratio,
        )

    def moments_under(self, log_densities: Array) -> Array:
        """Return how far another density's means and sds are from the surrogate's, in sds."""
        log_weights = log_importance_weights(log_densities, self.log_proposals)
        if not log_weights.max() > -math.inf:
            return np.full((2, self.scores.shape[1]), math.inf)
        weights = Weights(log_weights)
        squares = weights.mean(self.scores**2)
        return np.stack([weights.mean(self.scores), (squares - 1) / 2 * self.scores.any(axis=0)])

    def drift_from(self, earlier: "Pool", by_chance: float = _BY_CHANCE) -> float:
        """Return how far means and sds, in sds, and the log mass have moved, beyond chance."""
        varies = self.sds > 0
        moves = (
            np.abs([self.means - earlier.means, self.sds - earlier.sds])[:, varies]
            / self.sds[varies]
        )
        moves -= by_chance * np.hypot(self._own_errors(), earlier._own_errors())[:, varies]
        gain = abs(self.log_mass - earlier.log_mass)
        gain -= by_chance * math.hypot(self.log_mass_se, earlier.log_mass_se)
        return float(max(moves.max(initial=0), gain))

    def _own_errors(self) -> Array:
        """Return the standard errors of the pool's means and sds, in sds."""
        terms = np.stack([self.scores, (self.scores**2 - 1) / 2])
        return np.asarray(np.sqrt(self.weights**2 @ terms**2))

    def _weights_of(self, log_densities: Array, indices: Counts) -> Array:
        logs = log_densities - self.log_proposals[indices] - self.log_mass
        return np.asarray(np.exp(np.minimum(logs, 100.0)) / len(self.weights))
