"""A user's function together with what is known about its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import positive, whole
from gibbskit._types import Array, Counts


class Pointwise:
    """A log likelihood or a loss that is a sum over observations.

    Sampling keeps the terms, for `loo`, `gibbskit.compare`, ArviZ and a calibrated α. They take at
    most 64 MB in a result: of over 10,000, neighbours are added up, and a long run keeps those of
    evenly spaced draws.

    Parameters
    ----------
    f : callable
        Returns an array with one term for each observation, in place of their sum. It takes the
        parameters, and may return extras or a gradient of the sum, as any function does.
    """

    def __init__(self, f: Callable[..., Any]) -> None:
        if not callable(f) or isinstance(f, BoundFunction | Pointwise):
            raise TypeError(
                f"Pointwise takes a function that returns terms, not a {type(f).__name__}"
            )
        self.f = f

    def __call__(self, *args: Any, **kwargs: Any) -> float:
        """Return the sum of the terms at one point."""
        return float(np.sum(_scaled(self.f(*args, **kwargs), 1.0)))

    def __repr__(self) -> str:
        return f"Pointwise({getattr(self.f, '__name__', self.f)})"


class BoundFunction:
    """A function with its parameter space. Its value is ``factor * function(x, *args)``."""

    factor, is_unbiased = 1.0, False

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        dim: int | None = None,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        scale: Any = None,
        args: tuple[Any, ...] = (),
        vectorized: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"expected a function of the parameters, not {type(function).__name__}")
        self.function = function
        self.dim = None if dim is None else whole("dim", dim)
        self.bounds, self.names, self.scale = bounds, names, scale
        self.args = args if isinstance(args, tuple) else (args,)
        self.vectorized = vectorized

    def __call__(self, x: ArrayLike, *args: Any) -> Any:
        """Return the value at one point, or the values at the rows of a matrix."""
        points = np.array(x, dtype=float, ndmin=1, order="C")
        if points.ndim > 2 or self.dim not in (None, points.shape[-1]):
            raise ValueError(f"expected points of {self.dim} parameters, got shape {points.shape}")
        args = args or self.args
        if self.vectorized and isinstance(self.function, Pointwise):
            values = [
                self.factor * self.function(row[None], *args) for row in np.atleast_2d(points)
            ]
        elif self.vectorized:
            values = _scaled(self.function(np.atleast_2d(points), *args), self.factor)
            return values if points.ndim == 2 else float(np.ravel(values)[0])
        else:
            values = [_scaled(self.function(x, *args), self.factor) for x in np.atleast_2d(points)]
        return np.array(values, dtype=float) if points.ndim == 2 else values[0]

    def _describe(self) -> dict[str, str]:
        """Return what a checkpoint must match, and the function's values may not show."""
        return {}

    def start(self, rng: np.random.Generator) -> Array | None:
        """Draw a starting point, or return None if the caller has to supply one."""
        return None


def _scaled(returned: Any, factor: float) -> Any:
    value = returned[0] if isinstance(returned, tuple) else returned
    return factor * np.asarray(value, dtype=float)[()]


class Target(BoundFunction):
    """A log density, bundled with its parameter space for reuse.

    Parameters
    ----------
    function : callable
        ``function(x, *args)`` gives the log density, up to a constant.
    dim : int, optional
        The number of parameters.
    bounds, names, scale, args, vectorized
        As in `gibbskit.sample`, whose own arguments take precedence.
    """


class Scaled(BoundFunction):
    """A multiple of another function, with the same parameters and starts."""

    def __init__(self, energy: BoundFunction, factor: float) -> None:
        if energy.is_unbiased:
            raise TypeError("a power of an unbiased estimate is biased, so it has no Gibbs measure")
        shared = ("dim", "bounds", "names", "scale", "args", "vectorized")
        super().__init__(energy.function, **{key: getattr(energy, key) for key in shared})
        self.factor, self._energy = factor * energy.factor, energy

    def start(self, rng: np.random.Generator) -> Array | None:
        """Draw a starting point, or return None if the caller has to supply one."""
        return self._energy.start(rng)


class Gibbs(Scaled, Target):
    """The Gibbs measure exp(−α f), which closes in on the minimiser of f as α grows.

    Parameters
    ----------
    f : callable
        The energy or loss. A built-in function brings its bounds along.
    alpha : float or "calibrated"
        The inverse temperature α. With "calibrated", f is a `Pointwise` sum of losses, and
        `gibbskit.sample` chooses the α at which intervals cover the minimiser of the expected loss
        as often as they claim. The result's `alpha` is that one.
    block : int or array_like, optional
        For a calibrated α from dependent data: the number of consecutive terms beyond which the
        dependence has faded, or a label for each term, where those with one label are dependent.
    """

    def __init__(
        self, f: Callable[..., Any], alpha: float | str = 1.0, *, block: ArrayLike | None = None
    ) -> None:
        energy = f if isinstance(f, BoundFunction) else BoundFunction(f)
        self.is_calibrated = isinstance(alpha, str) and alpha == "calibrated"
        if self.is_calibrated and not isinstance(energy.function, Pointwise):
            raise TypeError(
                "alpha='calibrated' needs each observation's loss: pass gibbskit.Pointwise(f), "
                "where f returns them as an array"
            )
        if block is not None and not self.is_calibrated:
            raise ValueError("block serves only alpha='calibrated'")
        if isinstance(alpha, str) and not self.is_calibrated:
            raise TypeError(f"alpha must be a number or 'calibrated', not {alpha!r}")
        self.f, self.block = f, _read_block(block)
        self.alpha: Any = alpha if self.is_calibrated else positive("alpha", alpha)
        super().__init__(energy, -1.0 if self.is_calibrated else -float(self.alpha))

    def __call__(self, x: ArrayLike, *args: Any) -> Any:
        """Return the value at one point, or the values at the rows of a matrix."""
        if self.is_calibrated:
            raise TypeError("a calibrated alpha is known only once gibbskit.sample has found it")
        return super().__call__(x, *args)

    def _describe(self) -> dict[str, str]:
        block = np.asarray(self.block).tolist()
        return {"the calibration's block": str(block)} if self.is_calibrated else {}

    def __repr__(self) -> str:
        alpha = repr(self.alpha) if self.is_calibrated else f"{self.alpha:g}"
        return f"Gibbs({getattr(self.f, '__name__', self.f)}, alpha={alpha})"


def _read_block(block: Any) -> int | Counts | None:
    """Return a length, or the number of each term's group."""
    if block is None or np.ndim(block) == 0:
        return None if block is None else whole("block", block)
    labels = np.ravel(block)
    if (labels != labels).any():
        raise ValueError("block must have a label for each term, but some are missing")
    return np.unique(labels, return_inverse=True)[1]
