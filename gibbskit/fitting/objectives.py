"""The model and the data as the functions that are minimised and sampled. They go to workers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.fitting.curve import Curve
from gibbskit.fitting.likelihoods import Gaussian, Likelihood
from gibbskit.optimize.least_squares.function import summed
from gibbskit.sampling.surrogate.outputs import VectorLikelihood

VECTOR = "vector"  # the extra that a surrogate is fitted to


@dataclass(frozen=True)
class Residuals:
    """What `least_squares` takes."""

    curve: Curve
    likelihood: Likelihood

    def vector(self, values: dict[str, Any]) -> Array:
        """Call the model once. Too few values are a failure at this point, as NaN is."""
        data, output = self.likelihood.data, self.curve(values)
        if output.shape != data.shape and data.is_cut_short(output):
            return np.full(data.y.size, math.nan)
        with np.errstate(all="ignore"):
            return self.likelihood.vector(data.select(output))

    def blame(self, values: dict[str, Any]) -> str | None:
        """Call the model again where it failed, and name the data points if only some fail."""
        data = self.likelihood.data
        output = data.select(self.curve(values))
        if not 0 < (bad := np.flatnonzero(~np.isfinite(output))).size < output.size:
            return None
        first, x = bad[0], data.abscissa()
        index = np.unravel_index(data.used[first], data.shape)
        where = f"index {', '.join(map(str, index))}" if x is None else f"x = {x[first]}"
        return (
            f"the model is not finite at {bad.size:,} of the {output.size:,} data points: it is "
            f"{output[first]} at {where}. If that is so whatever the parameters, mend the model "
            "there, or leave those points out by setting y to NaN"
        )

    def __call__(self, /, **values: Any) -> Array:
        vector = self.vector(values)
        with np.errstate(all="ignore"):
            return self.likelihood.residuals(vector)

    def summed(self, /, **values: Any) -> Any:
        """Return what `minimize` takes, where whole numbers rule least squares out."""
        return summed(self(**values))


@dataclass(frozen=True)
class LogLikelihood:
    """What `sample` takes. With a `unit`, it also returns the vector in that unit."""

    residuals: Residuals
    noise: str | None
    unit: float | None

    def __call__(self, /, **values: Any) -> Any:
        level = values.pop(self.noise) if self.noise else 1.0
        vector = self.residuals.vector(values)
        value = self.value(vector, level)
        return value if self.unit is None else (value, {VECTOR: vector / self.unit})

    def value(self, vector: Array, level: float) -> float:
        """Return the log likelihood: NaN if the model gave NaN, and −inf if it overflowed."""
        if not np.isfinite(vector).all():
            return math.nan if np.isnan(vector).any() else -math.inf
        with np.errstate(all="ignore"):
            return float(self.residuals.likelihood.log_likelihood(vector, np.float64(level)))


class OfVector(VectorLikelihood):
    """The likelihood of vectors in `unit`s. Any noise level follows the model's `dim` columns."""

    def __init__(self, likelihood: Likelihood, dim: int, unit: float) -> None:
        self.likelihood, self.unit, self.inputs = likelihood, unit, np.arange(dim)
        self.needs_only_length = isinstance(likelihood, Gaussian)

    def __call__(self, vectors: Array, points: Array) -> Array:
        level = points[:, -1] if self.likelihood.infers_noise else 1.0
        with np.errstate(all="ignore"):
            return self.likelihood.log_likelihood(self.unit * vectors, level)
