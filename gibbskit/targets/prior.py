"""The prior of declared parameters: a normalised density wherever it is proper, and its draws."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from gibbskit._types import Array
from gibbskit.targets.space import wrapped

_OPEN_REACH = 2.0  # starts lie this far from 0, or a factor e² from a bound, as Stan's do
_QUARTILES_IN_SDS = 1.349
_MIDDLE_DRAWS = 101
_DIFFERENCE = 1e-5  # of a spread, for a slope: about the cube root of the rounding error
# A whole number with a lower log prior is never evaluated. A count sizes arrays and loops, so a
# lower limit would let an absurd one stall a run; a higher one would overrule strong data.
RULED_OUT = -1e5


class Univariate:
    """One of SciPy's distributions, in the old style or the new, behind one set of names."""

    def __init__(self, given: Any) -> None:
        families = {kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__}
        if callable(given) and not families & {"rv_sample", "rv_histogram"}:
            raise TypeError("freeze its prior by calling it, as in scipy.stats.norm(0, 1)")
        self.given = given
        self.is_discrete = bool(families & {"rv_discrete", "DiscreteDistribution"})
        self.is_circular = "vonmises_gen" in families  # it claims the whole line as its support
        # SciPy finds a von Mises quantile by a slow search, and not always.
        median = _argument(given, "loc", 1, 0.0) if self.is_circular else given.median()
        self.low, self.high, self.median = np.broadcast_arrays(*given.support(), median)
        if np.isnan([self.low, self.high]).any():
            raise ValueError("its prior has invalid parameters")
        values = np.append(getattr(getattr(given, "dist", given), "xk", []), self.median)
        if self.is_discrete and (values != np.round(values)).any():
            raise ValueError("its prior is discrete, but not on whole numbers")

    def log_density(self, values: Array) -> Array:
        return np.asarray((self.given.logpmf if self.is_discrete else self.given.logpdf)(values))

    def cdf(self, values: Array) -> Array:
        return np.asarray(self.given.cdf(values))

    def quantile(self, shares: Array) -> Array:
        given = self.given
        return np.asarray((given.ppf if hasattr(given, "ppf") else given.icdf)(shares))


def _argument(frozen: Any, name: str, position: int, default: float) -> Array:
    return np.asarray(frozen.kwds.get(name, (*frozen.args[position:], default)[0]), dtype=float)


def turn_of(von_mises: Any) -> Array:
    """Return the period of a frozen von Mises distribution."""
    return 2 * math.pi * _argument(von_mises, "scale", 2, 1.0)


class Factor(ABC):
    """The prior of one declared parameter. Values come as rows of its flat elements."""

    is_proper = True
    constant: float | None = None  # the log density, if it is the same everywhere

    @abstractmethod
    def log_density(self, values: Array) -> Array:
        """Return the log density of each row, which lies within the bounds."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws, or likely starts if the prior is improper."""

    def slopes(self, values: Array) -> Array | float:
        """Return the gradient of the log density at each row."""
        return 0.0

    def spreads(self) -> Array | float:
        """Return each element's rough sd, or NaN if the bounds say as much."""
        return math.nan

    def describe(self) -> str:
        """Return words that tell this prior from another on the same bounds."""
        return "flat"


class Flat(Factor):
    """Even on an interval, or on its whole numbers. A fixed element adds nothing."""

    constant: float

    def __init__(self, low: Array, high: Array, is_whole: bool) -> None:
        self.low, self.high, self.is_whole = low - is_whole / 2, high + is_whole / 2, is_whole
        widths = self.high - self.low
        self.is_proper = bool(np.isfinite(widths).all())
        self.constant = -float(np.log(widths[np.isfinite(widths) & (widths > 0)]).sum())

    def log_density(self, values: Array) -> Array:
        return np.full(len(values), self.constant)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        low, high, shares = self.low, self.high, rng.random((count, self.low.size))
        steps = _OPEN_REACH * (2 * shares - 1)
        with np.errstate(invalid="ignore"):
            values = np.select(
                [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
                [low + shares * (high - low), low + np.exp(steps), high - np.exp(steps)],
                steps,
            )
        return np.floor(values + 0.5) if self.is_whole else values


class Independent(Factor):
    """A univariate prior for each element, cut to its bounds."""

    def __init__(self, prior: Univariate, low: Array, high: Array, shape: tuple[int, ...]) -> None:
        self.prior, self.low, self.high, self.shape = prior, low, high, shape
        self.below = prior.cdf(low.reshape(shape) - prior.is_discrete)
        self.mass = prior.cdf(high.reshape(shape)) - self.below
        # Any less, and rounding would decide the mass and the quantiles.
        if not (self.mass > 1e-9 * self.below).all():
            raise ValueError("its prior has next to no mass within its bounds")
        self.log_mass = float(np.log(self.mass).sum())

    def log_density(self, values: Array) -> Array:
        each = self.prior.log_density(values.reshape(len(values), *self.shape))
        if self.prior.is_discrete:
            each = np.where(each < RULED_OUT, -math.inf, each)
        return each.reshape(values.shape).sum(axis=1) - self.log_mass

    def slopes(self, values: Array) -> Array | float:
        if self.prior.is_discrete:
            return 0.0
        # SciPy has no derivatives. An error here costs acceptance, and no accuracy.
        room = np.minimum(values - self.low, self.high - values)
        steps = _DIFFERENCE * np.minimum(
            room, np.maximum(abs(values - self._middle), self._spreads)
        )
        ends = values + np.multiply.outer([1, -1], np.maximum(steps, np.spacing(abs(values))))
        ahead, behind = self.prior.log_density(ends.reshape(-1, *self.shape)).reshape(ends.shape)
        return np.asarray((ahead - behind) / (ends[0] - ends[1]))

    @cached_property
    def _middle(self) -> Array:
        return np.asarray(self._quantiles(np.full((1, *self.shape), 0.5))[0])

    @cached_property
    def _spreads(self) -> Array:
        return self.spreads()

    def _quantiles(self, shares: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            values = self.prior.quantile(self.below + self.mass * shares)
        return np.clip(values.reshape(len(shares), -1), self.low, self.high)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._quantiles(rng.random((count, *self.shape)))

    def _quartiles(self) -> Array:
        return self._quantiles(np.multiply.outer([0.25, 0.75], np.ones(self.shape)))

    def spreads(self) -> Array:
        lower, upper = self._quartiles()
        return np.maximum((upper - lower) / _QUARTILES_IN_SDS, self.prior.is_discrete)

    def describe(self) -> str:
        quartiles = self._quartiles()
        return _in_figures(quartiles, self.log_density(quartiles))


class VonMises(Factor):
    """A von Mises prior for each element, on any interval that is one turn long."""

    def __init__(self, given: Any, low: Array, high: Array, shape: tuple[int, ...]) -> None:
        self.given, self.low, self.high, self.shape = given, low, high, shape
        self.turn = np.broadcast_to(turn_of(given), shape).ravel()
        if not np.allclose(high - low, self.turn, rtol=1e-6, atol=0):
            raise ValueError(
                "a von Mises prior needs a Periodic of one whole turn, 2 pi times its scale"
            )

    def log_density(self, values: Array) -> Array:
        each = self.given.logpdf(values.reshape(len(values), *self.shape))
        return np.asarray(each.reshape(values.shape).sum(axis=1))

    def slopes(self, values: Array) -> Array:
        kappa, loc = _argument(self.given, "kappa", 0, 0.0), _argument(self.given, "loc", 1, 0.0)
        rate = math.tau / turn_of(self.given)
        angles = rate * (values.reshape(len(values), *self.shape) - loc)
        return np.asarray(-kappa * rate * np.sin(angles)).reshape(values.shape)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        # SciPy's own draws wrap at ±π, whatever the scale.
        kappa, loc = _argument(self.given, "kappa", 0, 0.0), _argument(self.given, "loc", 1, 0.0)
        angles = loc + rng.vonmises(0, kappa, (count, *self.shape)) * turn_of(self.given) / math.tau
        return wrapped(angles.reshape(count, -1), self.low, self.high)

    def describe(self) -> str:
        return _in_figures(self.log_density(self.low + np.outer([0, 0.3], self.turn)))


class Sorted(Factor):
    """Independent draws from one prior, put in order."""

    def __init__(self, each: Factor, size: int) -> None:
        self.each, self.is_proper = each, each.is_proper
        self.log_orders = math.lgamma(size + 1) * each.is_proper
        self.constant = None if each.constant is None else each.constant + self.log_orders

    def log_density(self, values: Array) -> Array:
        return self.each.log_density(values) + self.log_orders

    def slopes(self, values: Array) -> Array | float:
        return self.each.slopes(values)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.sort(self.each.draw(count, rng))

    def spreads(self) -> Array | float:
        return self.each.spreads()

    def describe(self) -> str:
        return self.each.describe()


class Dirichlet(Factor):
    """A density over all but the last of some fractions."""

    def __init__(self, alpha: Array) -> None:
        self.alpha, self.log_norm = alpha, float(gammaln(alpha.sum()) - gammaln(alpha).sum())
        self.constant = self.log_norm if (alpha == 1).all() else None

    def log_density(self, values: Array) -> Array:
        return self.log_norm + xlogy(self.alpha - 1, values).sum(axis=1)

    def slopes(self, values: Array) -> Array:
        return (self.alpha - 1) / values

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.dirichlet(self.alpha, count)

    def describe(self) -> str:
        return _in_figures(self.alpha)


class Joint(Factor):
    """A multivariate distribution over all of space."""

    def __init__(self, given: Any) -> None:
        self.given = given

    def log_density(self, values: Array) -> Array:
        return np.reshape(self.given.logpdf(values), len(values))

    def slopes(self, values: Array) -> Array:
        moves = np.multiply.outer([1, -1], np.diag(self._steps))
        ends = self.log_density((values[:, None, None] + moves).reshape(-1, values.shape[1]))
        return np.subtract(*ends.reshape(len(values), 2, -1).swapaxes(0, 1)) / (2 * self._steps)

    @cached_property
    def _steps(self) -> Array:
        return _DIFFERENCE * self.spreads()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.reshape(self.given.rvs(size=count, random_state=rng), (count, -1))

    def spreads(self) -> Array:
        lower, upper = np.quantile(self.draw(200, np.random.default_rng(0)), [0.25, 0.75], axis=0)
        return np.asarray((upper - lower) / _QUARTILES_IN_SDS)

    def describe(self) -> str:
        return _in_figures(self.log_density(np.eye(self.given.dim + 1, self.given.dim)))


def _in_figures(*arrays: Array) -> str:
    return " ".join(np.char.mod("%.6g", np.concatenate([array.ravel() for array in arrays])))


class Prior:
    """The product of each parameter's factor, over whole points."""

    def __init__(self, factors: list[tuple[slice, Factor]]) -> None:
        self.factors = factors
        self.is_proper = all(factor.is_proper for _, factor in factors)
        self._varying = [entry for entry in factors if entry[1].constant is None]
        self._offset = sum(factor.constant or 0.0 for _, factor in factors)

    @property
    def constant(self) -> float | None:
        """The log density, if it is the same everywhere within the bounds."""
        return None if self._varying else self._offset

    def log_density(self, points: Array) -> Array:
        """Return the log density at rows within the bounds. A pole has none."""
        total = np.full(len(points), self._offset)
        with np.errstate(all="ignore"):
            for columns, factor in self._varying if len(points) else ():
                total += factor.log_density(points[:, columns])
        return np.where(np.isfinite(total), total, -math.inf)

    def slopes(self, points: Array) -> Array:
        """Return the gradient of the log density at rows within the bounds."""
        slopes = np.zeros(points.shape)
        for columns, factor in self._varying if len(points) else ():
            slopes[:, columns] = factor.slopes(points[:, columns])
        return slopes

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return points, one per row."""
        return np.hstack([factor.draw(count, rng) for _, factor in self.factors])

    def middle(self) -> Array:
        """Return each parameter's rough median, which need not make a valid point."""
        return np.asarray(np.median(self.draw(_MIDDLE_DRAWS, np.random.default_rng(0)), axis=0))

    def describe(self) -> list[str]:
        """Return words for each factor, which a call must repeat to resume a checkpoint."""
        return [factor.describe() for _, factor in self.factors]
