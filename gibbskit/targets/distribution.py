"""A frozen `scipy.stats` distribution as a target."""

import math
from typing import Any

import numpy as np

from gibbskit._types import Array, Seed
from gibbskit.targets.prior import turn_of
from gibbskit.targets.space import wrapped
from gibbskit.targets.target import Target


def is_distribution(candidate: Any) -> bool:
    """Tell whether `candidate` looks like something from `scipy.stats`."""
    return hasattr(candidate, "logpdf") or hasattr(candidate, "logpmf")


class Distribution(Target):
    """A normalised density that can be drawn from. Array parameters give independent parts."""

    dim: int

    def __init__(self, frozen: Any) -> None:
        if callable(frozen):
            raise TypeError(
                "freeze the distribution by calling it, as in scipy.stats.norm(0, 1), "
                "or pass its logpdf method as the target"
            )
        families = {family.__name__ for family in type(frozen).__mro__}
        if not hasattr(frozen, "logpdf") or "DiscreteDistribution" in families:
            raise TypeError(
                "discrete distributions are not supported here; they can be priors in params"
            )
        shape = getattr(frozen, "cov_object", getattr(frozen, "shape_info", None))
        if "vonmises_fisher_frozen" in families or (shape is not None and shape.rank < frozen.dim):
            raise ValueError(
                "a singular distribution, or one on a sphere, is no density over its whole space"
            )
        self.is_circular = type(getattr(frozen, "dist", None)).__name__ == "vonmises_gen"
        if self.is_circular and not np.allclose(turn_of(frozen), math.tau):
            raise ValueError("SciPy's draws from a scaled von Mises density do not follow it")
        self._frozen = frozen
        self._univariate = hasattr(frozen, "support")
        bounds = None
        if self._univariate:
            low, high, _ = np.broadcast_arrays(*frozen.support(), np.ravel(frozen.median()))
            if np.isnan([low, high]).any():
                raise ValueError("the distribution has invalid parameters: its support is NaN")
            # vonmises claims the whole line, but its draws wrap at ±π.
            if self.is_circular and np.isinf(low).all():
                low, high = np.full((2, low.size), [[-math.pi], [math.pi]])
            bounds, self._ends = list(zip(low, high, strict=True)), (low, high)
        elif not hasattr(frozen, "dim") or np.size(frozen.rvs(random_state=0)) != frozen.dim:
            raise TypeError(f"{type(frozen).__name__} is not a density over a vector or a box")
        dim = len(bounds) if bounds else frozen.dim
        super().__init__(self._log_density, dim=dim, bounds=bounds, vectorized=True)

    def _log_density(self, points: Array) -> Array:
        values = np.asarray(self._frozen.logpdf(points))
        return values.sum(axis=1) if self._univariate else values.reshape(len(points))

    def goes_round(self, period: float) -> bool:
        """Tell whether it is a density on a circle. Raise if that is not one of this `period`."""
        if self.is_circular and not math.isclose(period, math.tau, rel_tol=1e-6):
            raise ValueError(
                "a von Mises density is drawn from only for a Periodic of 2 pi, unscaled"
            )
        return self.is_circular

    def draw(self, n: int, seed: Seed = None) -> Array:
        """Return `n` exact draws, one per row."""
        rng = np.random.default_rng(seed)
        if hasattr(self._frozen, "rvs"):
            size = (n, self.dim) if self._univariate else n
            points = self._frozen.rvs(size=size, random_state=rng)
        else:
            shape = (n,) if np.ndim(self._frozen.median()) else (n, 1)
            points = self._frozen.sample(shape, rng=rng)
        points = np.array(points, dtype=float).reshape(n, self.dim)
        # SciPy wraps the draws of vonmises_line at ±π too, wherever its support is.
        return wrapped(points, *self._ends) if self.is_circular else points

    def start(self, rng: np.random.Generator) -> Array:
        return self.draw(1, rng)[0]
