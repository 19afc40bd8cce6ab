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
    count = chains.shape[1]
    size = fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=1, keepdims=True), size)
    return np.asarray(fft.irfft(np.abs(spectrum) ** 2, size)[:, :count] / count)


def halves(chains: Array) -> Array:
    """Make two chains of each, so that a drift shows as disagreement."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def normal_scores(chains: Array) -> Array:
    """Replace values by the normal quantiles of their ranks, which ties share (eq. 14)."""
    _, places, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[places].reshape(chains.shape))


@np.errstate(all="ignore")
def split_rhat(chains: Array) -> float:
    """Return R-hat (eq. 4)."""
    parts = halves(chains)
    between = parts.mean(axis=1).var(ddof=1) / parts.var(axis=1, ddof=1).mean()
    return math.sqrt(between + 1 - 1 / parts.shape[1])


def rank_rhat(chains: Array) -> float:
    """Return the larger R-hat of the ranks, and of the ranks of distances from the median."""
    half = chains.shape[1] // 2
    even = np.hstack([chains[:, :half], chains[:, -half:]])
    return max(split_rhat(normal_scores(v)) for v in (even, np.abs(even - np.median(even))))


def bulk_ess(chains: Array) -> float:
    """Return the ESS of the ranks."""
    return _ess(normal_scores(halves(chains)))


def mean_ess(chains: Array) -> float:
    """Return the ESS of the mean."""
    return _ess(halves(chains))


@np.errstate(all="ignore")
def _ess(parts: Array) -> float:
    """Sum the autocorrelations (eq. 10) in pairs, while those stay positive (Geyer, 1992)."""
    if not np.ptp(parts):
        return float(parts.size)
    count, covariances = parts.shape[1], autocovariance(parts).mean(axis=0)
    within = covariances[0] * count / (count - 1)
    rho = 1 - (within - covariances) / (covariances[0] + parts.mean(axis=1).var(ddof=1))
    rho[0] = 1
    pairs = rho[: 2 * max((count - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    last = rho[2 * end] if pairs[end] >= 0 else max(rho[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() + last - 1
    return float(parts.size / max(time, 1 / math.log10(parts.size)))


def mean_error(chains: Array) -> float:
    """Return the Monte Carlo standard error of the mean."""
    return float(chains.std(ddof=1)) / math.sqrt(mean_ess(chains))
