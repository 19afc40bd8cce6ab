"""Weights kept as logarithms, for every method that weighs points rather than accepts them."""

import math

import numpy as np
from scipy import optimize, special

from gibbskit._log_sum import log_sum_exp as log_sum_exp
from gibbskit._log_sum import shifted_exp
from gibbskit._types import Array, Counts


def log_importance_weights(log_target: Array, log_proposal: Array) -> Array:
    """Return log(target / proposal), with no weight where either has overflowed or is zero."""
    log_weights = log_target - log_proposal
    return np.where(np.isfinite(log_weights), log_weights, -math.inf)


def ess_per_weight(weights: Array) -> float:
    """Return Kish's effective sample size over the sum of the weights."""
    return weights.sum() / (weights @ weights)


def bridged(offered: Array, drawn: Array, ess: float) -> tuple[float, float]:
    """Return the log of the target's mass and its standard error (Meng and Wong, 1996).

    It takes the log weights of the proposal's draws and of the target's, which are worth `ess`.
    Unlike their mean, it has a finite variance however poorly the proposal covers the target.
    """
    odds = math.log(ess / offered.size)

    def terms(log_mass: float) -> tuple[Array, Array]:
        return special.expit(offered - log_mass + odds), special.expit(log_mass - drawn - odds)

    def surplus(log_mass: float) -> float:
        ours, theirs = terms(log_mass)
        return float(ours.sum() - ess * theirs.mean())

    log_mass = optimize.brentq(surplus, offered.max() - 100, offered.max() + 100)
    variances = [own.var() / own.mean() ** 2 for own in terms(log_mass)]
    return log_mass, math.sqrt(variances[0] / offered.size + variances[1] / ess)


def thin_out(weights: Array, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Array]:
    """Choose about `count` rows, the heavier the likelier. Return them and their chances."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights), np.ones(np.count_nonzero(weights))
    chances = weights
    for _ in range(4):
        chances = np.minimum(chances * count / chances.sum(), 1)
    chosen = np.flatnonzero(np.diff(np.floor(rng.random() + np.cumsum(chances)), prepend=0))
    return chosen, chances[chosen]


class Weights:
    """Unnormalised log weights. NaN counts as no weight, and some weight must be left.

    Attributes
    ----------
    normalised : numpy.ndarray
        The weights, summing to one.
    log_mean : float
        The log of the mean unnormalised weight.
    """

    def __init__(self, log_weights: Array) -> None:
        log_weights = np.fmax(log_weights, -math.inf)
        if not math.isfinite(largest := log_weights.max(initial=-math.inf)):
            raise ValueError("a weight is infinite" if largest > 0 else "every weight is zero")
        top, scaled = shifted_exp(log_weights)
        self.normalised: Array = scaled / scaled.sum()
        self.log_mean = float(top) + math.log(scaled.mean())

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return float(1 / np.sum(self.normalised**2))

    @property
    def log_mean_se(self) -> float:
        """The standard error of `log_mean` for independent weights, by the delta method."""
        count = self.normalised.size
        return math.sqrt(count * self.normalised.var(ddof=1)) if count > 1 else math.inf

    def mean(self, values: Array) -> Array:
        """Average along the first axis. Values without weight may be anything, even NaN."""
        weighted = self.normalised > 0
        return np.tensordot(self.normalised[weighted], values[weighted], axes=1)

    def resample(self, count: int, rng: np.random.Generator) -> Counts:
        """Choose `count` indices systematically: each as often as expected, to within one."""
        weighted = np.flatnonzero(self.normalised)
        edges = np.cumsum(self.normalised[weighted])[:-1]
        return weighted[np.searchsorted(edges, (rng.random() + np.arange(count)) / count, "right")]
