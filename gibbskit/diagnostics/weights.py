"""Whether importance weights can be trusted."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from gibbskit._types import Array
from gibbskit.diagnostics import _arviz
from gibbskit.diagnostics._draws import as_real

_MIN_WEIGHTS, _LEAST_TAIL = 30, 5  # the tail is at most a fifth of the weights
_PRIOR_POINTS = 10  # at a shape of 1/2, which steady a short tail (Vehtari and others, 2024)
_EQUAL_LOG_RATIO = 1e-6  # weights within one part in a million differ by little but rounding


def pareto_k(log_weights: ArrayLike) -> float:
    """Estimate the Pareto shape k of the largest importance weights, with ArviZ.

    The weights have finite moments of order below 1/k. Above 0.7, estimates made with them are
    unreliable (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

    Parameters
    ----------
    log_weights : array_like
        Logarithms of the weights, normalised or not, pooled over all axes. Zero weights (-inf)
        say nothing about the tail and are left out.

    Returns
    -------
    float
        The estimate; -inf if the largest weights are equal to one part in a million; inf if no
        tail can be fitted (a few weights dwarf the rest, or nearly all of the largest tie); NaN
        with fewer than 30 non-zero weights.
    """
    return _guarded(_arviz.pareto_shape, log_weights)


def fast_pareto_k(log_weights: ArrayLike) -> float:
    """Return `pareto_k` without ArviZ, which takes seconds to import."""
    return _guarded(_tail_shape, log_weights)


def _guarded(estimate: Callable[[Array], float], log_weights: ArrayLike) -> float:
    """Settle the cases that no fit can, and hand the rest over sorted, with the largest at 0."""
    values = as_real(log_weights, "log_weights").ravel()
    if not (values < np.inf).all():
        raise ValueError("log_weights must be finite or -inf, but hold NaN or +inf")
    values = np.sort(values[values > -np.inf])
    if values.size < _MIN_WEIGHTS:
        return math.nan
    with np.errstate(over="ignore"):
        values -= values[-1]
    tail_size = int(min(values.size / 5, 3 * math.sqrt(values.size)))
    if values[-tail_size] > -_EQUAL_LOG_RATIO:
        return -math.inf
    if values[-tail_size] < math.log(np.finfo(float).tiny):
        return math.inf
    with np.errstate(all="ignore"):
        shape = estimate(values)
    return math.inf if math.isnan(shape) else shape


def _tail_shape(values: Array) -> float:
    """Fit a generalised Pareto distribution to the largest, as Zhang and Stephens (2009) do."""
    cutoff = values[-math.ceil(min(values.size / 5, 3 * math.sqrt(values.size))) - 1]
    excesses = np.exp(values[values > cutoff]) - math.exp(cutoff)
    if (count := excesses.size) < _LEAST_TAIL:
        return math.nan
    nodes = 30 + math.isqrt(count)
    spacing = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
    rates = 1 / excesses[-1] + spacing / (3 * excesses[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(rates, excesses)).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excesses).mean())
    return (count * shape + _PRIOR_POINTS / 2) / (count + _PRIOR_POINTS)
