"""Pareto smoothing of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np
from scipy.special import exprel, softmax

from gibbskit._types import Array

MAX_PARETO_K = 0.7  # above it, estimates made with the weights are unreliable
_HARMLESS = 4.0  # times the mean weight: below it, the shape of the weights' tail does not matter
_MIN_WEIGHTS, _LEAST_TAIL = 30, 5  # the tail is at most a fifth of the weights
_PRIOR_POINTS = 10  # at a shape of 1/2, which steady a short tail
_EQUAL_LOG_RATIO = 1e-6  # weights within one part in a million differ by little but rounding


def smoothed(log_weights: Array) -> tuple[Array, float]:
    """Replace the largest weights by the quantiles of a tail fitted to them, and give its shape k.

    Where there is no tail to fit, the weights come back as they are. Then k is NaN for too few
    weights, −inf if the largest are equal, and inf if a few dwarf the rest or nearly all tie.
    """
    order = np.argsort(log_weights)[np.count_nonzero(log_weights == -math.inf) :]
    if order.size < _MIN_WEIGHTS:
        return log_weights, math.nan
    top, size = log_weights[order[-1]], min(order.size / 5, 3 * math.sqrt(order.size))
    with np.errstate(all="ignore"):
        values = log_weights[order] - top
        if values[-int(size)] > -_EQUAL_LOG_RATIO:
            return log_weights, -math.inf
        cutoff = values[-math.ceil(size) - 1]
        excesses = np.exp(values[values > cutoff]) - math.exp(cutoff)
        if excesses.size < _LEAST_TAIL or values[-int(size)] < math.log(np.finfo(float).tiny):
            return log_weights, math.inf
        shape, scale = _fitted_tail(excesses)
        if math.isnan(shape):
            return log_weights, math.inf
        depths = -np.log1p(-(np.arange(excesses.size) + 0.5) / excesses.size)
        quantiles = math.exp(cutoff) + scale * depths * exprel(shape * depths)
        result = log_weights.copy()
        result[order[-excesses.size :]] = top + np.minimum(np.log(quantiles), 0)
    return result, shape


def _fitted_tail(excesses: Array) -> tuple[float, float]:
    """Fit a generalised Pareto distribution to sorted values, as Zhang and Stephens (2009) do."""
    count = excesses.size
    nodes = 30 + math.isqrt(count)
    spacing = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
    rates = 1 / excesses[-1] + spacing / (3 * excesses[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(rates, excesses)).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excesses).mean())
    return (count * shape + _PRIOR_POINTS / 2) / (count + _PRIOR_POINTS), float(-shape / rate)


def is_heavy(weights: Array, shape: float) -> bool:
    """Tell whether smoothed weights with this Pareto k are unreliable."""
    return bool(not shape <= MAX_PARETO_K and weights.max() > _HARMLESS * weights.mean())
