"""The regions that hold given shares of two parameters' draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gibbskit._types import Array
from gibbskit.diagnostics._figures import OUTSIDE

_BINS = 20, 80  # across the draws, by how many there are: more are sharper, but noisier
_FINER, _MARGIN = 3, 3  # cells in a bin, which is the smoothing's sd; bins around the draws


class Contours(NamedTuple):
    """A `density` on a grid of `x` and `y`, and rising `levels` of it."""

    x: Array
    y: Array
    density: Array
    levels: Array


def contours(x: Array, y: Array, weights: Array, shares: Sequence[float]) -> Contours | None:
    """Smooth a histogram, and take each level from the density at the draws themselves.

    The grid is sheared along the correlation, or a thin ridge would be smoothed into a thick one.
    """

    def quantiles(values: Array, levels: Sequence[float]) -> Array:
        return np.quantile(values, levels, weights=weights, method="inverted_cdf")

    ends = (OUTSIDE, 1 - OUTSIDE)
    (x_low, x_high), (y_low, y_high) = quantiles(x, ends), quantiles(y, ends)
    if not (x_low < x_high and y_low < y_high):
        return None
    u, v = (x - x_low) / (x_high - x_low), (y - y_low) / (y_high - y_low)
    covariance = np.cov(np.clip([u, v], 0, 1), aweights=weights)
    slope = covariance[0, 1] / covariance[0, 0]
    low, high = quantiles(v - slope * u, ends)
    if not high - low > np.sqrt(np.finfo(float).eps):
        return None
    bins = int(np.clip(4 / (weights @ weights) ** (1 / 4), *_BINS))
    edges = np.linspace(-_MARGIN / bins, 1 + _MARGIN / bins, _FINER * (bins + 2 * _MARGIN) + 1)
    places, middles = np.array([u, (v - slope * u - low) / (high - low)]), edges[1:] + edges[:-1]
    masses = np.histogram2d(places[0], places[1], [edges, edges], weights=weights)[0]
    density = ndimage.gaussian_filter(masses, _FINER, mode="constant")
    cells = (places - edges[0]) / (edges[1] - edges[0]) - 0.5
    levels = quantiles(ndimage.map_coordinates(density, cells, order=1), 1 - np.array(shares))
    across, along = np.meshgrid(middles / 2, middles / 2, indexing="ij")
    up = low + (high - low) * along + slope * across
    return Contours(
        x_low + (x_high - x_low) * across, y_low + (y_high - y_low) * up, density, np.unique(levels)
    )
