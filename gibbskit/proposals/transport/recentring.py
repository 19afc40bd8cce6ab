"""Moving and scaling a Gaussian to fit the log density's values, with d + 2 coefficients."""

import math

import numpy as np
from scipy.special import chdtri

from gibbskit._types import Array
from gibbskit.proposals.transport.map import Transport, squared_radii

_POINTS_PER_COEFFICIENT = 3
_OUTSIDE = 1e-3  # the Gaussian's outer share, whose values say little about its bulk
_PRECISIONS = 0.5, 2.0  # the range of one step's change


def recentred(gaussian: Transport, positions: Array, values: Array) -> Transport:
    """Regress the values on z and |z|². Return the Gaussian that implies.

    On a Gaussian's own draws that is a natural-gradient step of variational inference (Salimans and
    Knowles, 2013).
    """
    z, dim = gaussian.forward(positions)[0], gaussian.dim
    inside = squared_radii(z) < chdtri(dim, _OUTSIDE)
    z, values = z[inside], values[inside]
    if len(z) < _POINTS_PER_COEFFICIENT * (dim + 2):
        return gaussian
    design = np.column_stack([z, -squared_radii(z) / 2, np.ones(len(z))])
    coefficients = np.linalg.lstsq(design, values - values.max(), rcond=None)[0]
    precision = float(np.clip(coefficients[dim], *_PRECISIONS))
    mean, factor = gaussian.linear_part()
    shift = factor @ coefficients[:dim] / precision
    return Transport.gaussian(mean + shift, factor / math.sqrt(precision))
