"""A descent's quadratic model of the function, in units of its sizes.

Equation numbers are those of Nocedal and Wright (2006), Numerical Optimization.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.stencil import FULL, Stencil
from gibbskit.surrogates.quadratic import coefficient_count, fit_quadratic

FULL_DIM = 60  # beyond it, cross terms cost more than a whole descent

# A stiffer model takes safer, shorter steps.
_LONGEST_FIRST_STEP = 5  # sizes, along a coordinate that hardly bends
_SOFTEST = 0.2  # the least ratio of found to modelled curvature that one step is believed to show


@state_type
class Model:
    """The `gradient`, and a `curvature` that is convex once the model `has_curvature`."""

    def __init__(self, dim: int) -> None:
        self.gradient, self.curvature = np.zeros(dim), np.zeros((dim, dim))
        self.has_curvature = False

    @property
    def is_usable(self) -> bool:
        """Whether the curvature has neither overflowed nor rounded away."""
        return bool(np.isfinite(self.curvature).all() and (self.curvature.diagonal() > 0).all())

    def rays(self, rise: float, longest: float, is_turned: np.ndarray) -> Array:
        """Return rows along which the model bends by `rise`.

        Among the coordinates that are turned they follow the model's own axes, so that a narrow
        valley is measured as well as a round bowl.
        """
        units = np.sqrt(self.curvature.diagonal()) if self.has_curvature else 1.0
        axes, bends = np.eye(is_turned.size), np.full(is_turned.size, float(self.has_curvature))
        if is_turned.any():  # in these units, or a stiff coordinate would round the others away
            block = np.ix_(is_turned, is_turned)
            shape = self.curvature / np.outer(units, units)
            bends[is_turned], axes[block] = np.linalg.eigh(shape[block])
        rays = axes.T / units
        lengths = np.fmin(np.sqrt(rise / abs(bends)), longest / np.linalg.norm(rays, axis=1))
        return np.asarray(rays * lengths[:, None])

    def update(self, step: Array, change: Array) -> None:
        """Learn from the gradient's `change` over a step, by BFGS."""
        expected = self.curvature @ step
        modelled, found = step @ expected, step @ change
        # BFGS is slow to soften a model that is too stiff, so soften all of it (Oren, 1974).
        softening = math.sqrt(min(1.0, max(float(found / modelled), _SOFTEST)))
        self.curvature *= softening
        expected, modelled = softening * expected, softening * modelled
        if found < _SOFTEST * modelled:  # Powell's damping keeps the model convex (eq. 18.15)
            change = change + (_SOFTEST * modelled - found) / (modelled - found) * (
                expected - change
            )
        self.curvature += change[:, None] * (change / (step @ change))  # eq. 6.19
        self.curvature -= expected[:, None] * (expected / modelled)

    def adopt(self, stencil: Stencil, slopes: Array, hessian: Array, least: float) -> None:
        """Take what a stencil has measured of the curvature. A bend below `least` may be noise."""
        rays, bends = stencil.rays, abs(hessian.diagonal())
        if stencil.order == FULL and (self.has_curvature or (bends > least).all()):
            found = _convex(hessian, least)
        elif self.has_curvature:  # stretch the model along each ray where it is clearly wrong
            found = rays @ self.curvature @ rays.T
            is_news = abs(hessian.diagonal() - found.diagonal()) > least
            scales = np.sqrt(np.where(is_news, np.maximum(bends, least) / found.diagonal(), 1))
            found *= scales * scales[:, None]
        else:
            steep = abs(slopes) * np.linalg.norm(rays, axis=1) / _LONGEST_FIRST_STEP
            found = np.diag(np.maximum(np.maximum(bends, least), steep))
        inverse = np.linalg.inv(rays)
        self.curvature, self.has_curvature = inverse @ found @ inverse.T, True

    def fit(self, offsets: Array, losses: Array) -> bool:
        """Fit the model to the lowest of some evaluations, and tell whether they sufficed."""
        count, dim = offsets.shape
        is_full = count > coefficient_count(dim) and dim <= FULL_DIM
        lowest = np.argsort(losses)[: 2 * coefficient_count(dim, is_full)]
        units = offsets[lowest].std(axis=0)
        fit = fit_quadratic(offsets[lowest] / units, -losses[lowest], np.ones(lowest.size), is_full)
        if fit is None:
            return False
        least = fit.error * abs(fit.curvature).max() / dim  # a fainter bend may be the misfit's
        self.gradient = -fit.gradient / units
        self.curvature = _convex(fit.curvature, least) / units / units[:, None]
        return True


def _convex(hessian: Array, least: float) -> Array:
    """Turn each downward bend upwards, and make none fainter than `least`."""
    bends, axes = np.linalg.eigh(hessian)
    return np.asarray((axes * np.maximum(abs(bends), least)) @ axes.T)
