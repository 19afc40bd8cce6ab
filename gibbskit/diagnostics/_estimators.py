"""The estimators of Vehtari and others (2021), on (chain, draw) arrays.

ArviZ has them too, and the tests compare the two. Importing it would double a short run's time.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from gibbskit._types import Array


def autocovariance(chains: Array) -> Array:
    """Return each chain's, about its own mean, at every lag."""
    count = chains.shape[-1]
    size = fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=-1, keepdims=True), size)
    return np.asarray(fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., :count] / count)


def halves(chains: Array) -> Array:
    """Make two chains of each, so that a drift shows as disagreement."""
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=-2)


def normal_scores(chains: Array) -> Array:
    """Replace values by the normal quantiles of their ranks, which ties share (eq. 14)."""
    rows = chains.reshape(-1, size := math.prod(chains.shape[-2:]))
    order = (np.argsort(rows) + size * np.arange(len(rows))[:, None]).ravel()
    ordered, scores = rows.ravel()[order], np.empty(rows.size)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    is_new[::size] = True
    counts = np.diff(firsts := np.flatnonzero(is_new), append=rows.size)
    quantiles = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))  # by half ranks
    scores[order] = np.repeat(quantiles[2 * (firsts % size) + counts - 1], counts)
    return scores.reshape(chains.shape)


@np.errstate(all="ignore")
def _rhat(parts: Array) -> Array:
    between = parts.mean(axis=-1).var(axis=-1, ddof=1) / parts.var(axis=-1, ddof=1).mean(axis=-1)
    return np.asarray(np.sqrt(between + 1 - 1 / parts.shape[-1]))


def _folded_rhat(parts: Array) -> Array:
    return _rhat(normal_scores(np.abs(parts - np.median(parts, axis=(-2, -1), keepdims=True))))


def split_rhat(chains: Array) -> float:
    """Return R-hat (eq. 4)."""
    return float(_rhat(halves(chains)))


def rank_rhat(chains: Array) -> float:
    """Return the larger R-hat of the ranks, and of the ranks of distances from the median."""
    parts = halves(chains)
    return max(float(_rhat(normal_scores(parts))), float(_folded_rhat(parts)))


def bulk_ess(chains: Array) -> float:
    """Return the ESS of the ranks."""
    return float(_ess(normal_scores(halves(chains))))


def mean_ess(chains: Array) -> float:
    """Return the ESS of the mean."""
    return float(_ess(halves(chains)))


def rhat_and_ess(chains: Array, tails: tuple[float, float]) -> Array:
    """Return rank R-hat, and bulk and tail ESS, for the real parameters on a first axis."""
    scores = normal_scores(parts := halves(chains))
    ends = np.quantile(chains, tails, axis=(1, 2), keepdims=True)
    below = np.where(ends < chains.max(axis=(1, 2), keepdims=True), parts <= ends, parts < ends)
    rhat = np.fmax(_rhat(scores), _folded_rhat(parts))
    return np.array([rhat, _ess(scores), _ess(below.astype(float)).min(axis=0)])


@np.errstate(all="ignore")
def _ess(parts: Array) -> Array:
    """Sum the autocorrelations (eq. 10) in pairs, while those stay positive (Geyer, 1992)."""
    count, size = parts.shape[-1], math.prod(parts.shape[-2:])
    covariances = autocovariance(parts).mean(axis=-2)
    first, between = covariances[..., :1], parts.mean(axis=-1).var(axis=-1, ddof=1, keepdims=True)
    rho = 1 - (first * count / (count - 1) - covariances) / (first + between)
    rho[..., 0], stop = 1, 2 * max((count - 1) // 2, 1)
    pairs = rho[..., :stop:2] + rho[..., 1:stop:2]
    end = np.argmax((pairs <= 0) | (np.arange(stop // 2) == stop // 2 - 1), axis=-1, keepdims=True)
    last = np.take_along_axis(rho, 2 * end, axis=-1)
    last = np.where(np.take_along_axis(pairs, end, axis=-1) >= 0, last, np.maximum(last, 0))
    sums = np.minimum.accumulate(pairs, axis=-1).sum(axis=-1, where=np.arange(stop // 2) < end)
    time = np.maximum(2 * sums + last[..., 0] - 1, 1 / math.log10(size))
    return np.where(np.ptp(parts, axis=(-2, -1)) == 0, size, size / time)


def mean_error(chains: Array) -> float:
    """Return the Monte Carlo standard error of the mean."""
    return float(chains.std(ddof=1)) / math.sqrt(mean_ess(chains))
