"""A fit's predictions: the model at some of the draws, or an interpolation of that."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gibbskit._checks import whole
from gibbskit._types import Array
from gibbskit.fitting.curve import Curve
from gibbskit.fitting.data import Data
from gibbskit.fitting.objectives import VECTOR
from gibbskit.sampling.surrogate.interpolation import Interpolation

if TYPE_CHECKING:
    from gibbskit.fitting.result import FitResult

_DRAWS = 400  # for a band, whose ends are then good to about 0.1 sd
_INTERPOLATED_DRAWS = 4000  # these cost no call
_MOST_NUMBERS = 2**24  # in a table of curves, unless that leaves fewer than the next
_LEAST_DRAWS = 50


@dataclass(frozen=True, eq=False)
class Prediction:
    """The model's values under the posterior, each in the shape that the model returns.

    For a complex y, the real and the imaginary part each have their own median and band.

    Attributes
    ----------
    best : numpy.ndarray
        At the best fit.
    median, low, high : numpy.ndarray
        The posterior median at each x, and the ends of the central interval.
    nfev : int
        The calls of the model that this took.
    """

    best: Array
    median: Array
    low: Array
    high: Array
    nfev: int


def by_data_set(sets: list[Data], found: list[Any]) -> Any:
    """Join the parts of complex data, and return what is `found` by name, unless there is none."""
    named: dict[Any, Any] = {}
    for data, own in zip(sets, found, strict=True):
        if data.part == "imag" and isinstance(real := named[data.name], Prediction):
            parts = [vars(real)[k] + 1j * vars(own)[k] for k in ("best", "median", "low", "high")]
            named[data.name] = Prediction(*parts, nfev=own.nfev)  # type: ignore[misc]
        else:
            named[data.name] = named[data.name] + 1j * own if data.part == "imag" else own
    return named.get(None, named)


class Predictor:
    """A `model` stands in for the result's own."""

    def __init__(self, result: "FitResult", model: Any = None) -> None:
        self.result, self.model, self.likelihood = result, model, result._likelihood
        self.point = result._fit["point"]

    def bands(
        self, x: Any, level: float, noise: bool, count: int | None
    ) -> tuple[list[Data], list[Prediction]]:
        """Return the sets that `x` is for, and each one's prediction."""
        result, likelihood, found = self.result, self.likelihood, []
        is_interpolated = count is None and not result.exact
        rng = np.random.default_rng(result.seed)
        calls = [] if is_interpolated and x is None else result._curves(x, self.model)
        sets = [data for curve in calls for data in curve.sets] or result._sets
        if noise and x is not None and any(d.factor.ndim or d.sides is not None for d in sets):
            raise ValueError("sigma differs from point to point, so it is not known at a new x")
        best = result._values if x is None else self._at(self.point, calls, x)
        count = _DRAWS if count is None else whole("draws", count)
        ends = np.cumsum([b.size for b in best])
        if is_interpolated:
            count = max(_LEAST_DRAWS, min(_INTERPOLATED_DRAWS, _MOST_NUMBERS // max(ends[-1], 1)))
        chosen = self._spread(count)
        curves, nfev = self._curves(chosen, calls, x, best if is_interpolated else None)
        for data, own, rows in zip(sets, best, np.split(curves, ends[:-1], axis=1), strict=True):
            k, drawn = result._sets.index(data), rows
            if noise:
                levels = likelihood.of_set(k, chosen[:, self.point.size :])[0]
                drawn = likelihood.sets[k].replicate(rows, levels, rng)
            with np.errstate(invalid="ignore"):
                shown = np.quantile(drawn, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
            median, low, high = shown.reshape(3, *own.shape)
            found.append(Prediction(own, median, low, high, nfev))
        return sets, found

    def _at(self, point: Array, calls: list[Curve], x: Any) -> list[Array]:
        values = self.result._named(point)
        pairs = [pair for curve in calls for pair in zip(curve.sets, curve(values), strict=True)]
        return [data.select(own) if x is None else np.array(own) for data, own in pairs]

    def _spread(self, count: int) -> Array:
        """Return draws from all along each chain."""
        flat = self.result.draws.reshape(-1, self.result._space.dim)
        return np.asarray(flat[np.linspace(0, len(flat) - 1, min(count, len(flat))).astype(int)])

    def _curves(
        self, chosen: Array, calls: list[Curve], x: Any, best: list[Array] | None
    ) -> tuple[Array, int]:
        """Return a flat curve for each draw, and the calls made. With `best`, it interpolates."""
        if not calls:
            return np.hstack(self.likelihood.at_the_data(self.interpolated(chosen))), 0
        points = chosen[:, : self.point.size]
        if best is None:
            curves = [_flat(self._at(point, calls, x)) for point in points]
            return np.array(curves), len(points) + (x is not None)
        between = Interpolation(points, self.result._space, self.point)
        points = points[between.design()]
        known = np.array([_flat(best), *(_flat(self._at(point, calls, x)) for point in points)])
        with np.errstate(invalid="ignore"):
            return between.curves(np.vstack([self.point, points]), known), 1 + len(points)

    def interpolated(self, chosen: Array) -> Array:
        """Return the outputs at these draws, from the vectors that a surrogate was fitted to."""
        result, dim = self.result, self.point.size
        fit, record = result._fit, result._evaluations
        assert record and VECTOR in record.extras and result.log_likelihood is not None
        between = Interpolation(chosen[:, :dim], result._space, self.point)
        depths = result.log_likelihood.max() / result.alpha - record.scores
        rows = between.near(record.points[:, :dim], depths)
        vectors = [fit["vector"], *(fit["unit"] * record.rows[rows, 1:])]
        points = np.vstack([self.point, record.points[rows, :dim]])
        with np.errstate(invalid="ignore"):
            return between.curves(points, np.array(list(map(self.likelihood.outputs, vectors))))


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([own.ravel() for own in parts])
