"""The linear map, diagonal plus low rank, with the least Fisher divergence from the target.

It follows Seyboldt, Carlson and Carpenter (2026). A gradient holds d numbers, so d + 1 points
anywhere give a Gaussian target exactly.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from gibbskit._state import state_type
from gibbskit._types import Array

_RIDGE = 1e-5  # on both covariances; more would ignore thinner ridges, and less would trust noise
_ROUNDING = 1e-12  # of their diagonals, which keeps a very thin one positive
_NOTABLE = 1.3  # the ratio of lengths that earns an axis; a smaller one may be chance
_MOST_CHANGE = 1e3  # in a scale, since a gradient that never varies would make it infinite


@state_type
class LowRank(NamedTuple):
    """Stretches z by `lengths` along the columns of `axes`, and then by `scales`."""

    mean: Array
    scales: Array
    axes: Array
    lengths: Array

    @classmethod
    def diagonal(cls, mean: Array, scales: Array) -> Self:
        """Return the map that only moves and scales."""
        return cls(mean, scales, np.empty((mean.size, 0)), np.empty(0))

    @classmethod
    def fit(cls, x: Array, slopes: Array, earlier: Array) -> Self:
        """Fit rows of places and gradients. The `earlier` scales stand in where those are mute."""
        scales = balanced(x, slopes, earlier)
        y, g = (x - x.mean(axis=0)) / scales, (slopes - slopes.mean(axis=0)) * scales
        basis = np.linalg.qr(np.vstack([y, g]).T)[0] if 2 * len(x) < scales.size else None
        if basis is not None:
            y, g = y @ basis, g @ basis
        spread, pull = (own.T @ own / len(x) + _RIDGE * np.eye(y.shape[1]) for own in (y, g))
        # The covariance C solves C · pull · C = spread.
        root = np.linalg.cholesky(pull + _ROUNDING * np.diag(pull.diagonal()))
        squares, turns = np.linalg.eigh(root.T @ spread @ root)
        half = solve_triangular(root.T, turns, check_finite=False)
        half *= np.maximum(squares, _RIDGE**2) ** 0.25
        variances, axes = np.linalg.eigh(half @ half.T)
        lengths = np.sqrt(np.maximum(variances, _RIDGE**2))
        is_kept = abs(np.log(lengths)) > np.log(_NOTABLE)
        axes = np.ascontiguousarray(axes[:, is_kept] if basis is None else basis @ axes[:, is_kept])
        about = cls(x.mean(axis=0), scales, axes, lengths[is_kept])
        return about._replace(mean=about.place(about.pull(slopes.mean(axis=0))))

    def _turned(self, z: Array, lengths: Array) -> Array:
        return np.asarray(z + (z @ self.axes * (lengths - 1)) @ self.axes.T)

    def place(self, z: Array) -> Array:
        """Map rows of z to places."""
        return self.mean + self.scales * self._turned(z, self.lengths)

    def locate(self, x: Array) -> Array:
        """Undo `place`."""
        return self._turned((x - self.mean) / self.scales, 1 / self.lengths)

    def pull(self, slopes: Array) -> Array:
        """Turn gradients in the places into gradients in z."""
        return self._turned(slopes * self.scales, self.lengths)


def balanced(x: Array, slopes: Array, earlier: Array) -> Array:
    """Return the scales under which each coordinate varies as much as its gradient does."""
    ratios = np.sqrt(x.std(axis=0) / slopes.std(axis=0)) / earlier
    ratios = np.where(np.ptp(x, axis=0) > 0, np.nan_to_num(ratios, nan=1.0), 1)
    return np.asarray(earlier * np.clip(ratios, 1 / _MOST_CHANGE, _MOST_CHANGE))
