"""A user's function together with what is known about its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import positive, whole
from gibbskit._types import Array


class BoundFunction:
    """A function with its parameter space. Its value is ``factor * function(x, *args)``."""

    factor = 1.0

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
        if self.vectorized:
            values = _scaled(self.function(np.atleast_2d(points), *args), self.factor)
            return values if points.ndim == 2 else float(np.ravel(values)[0])
        values = [_scaled(self.function(row, *args), self.factor) for row in np.atleast_2d(points)]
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
    alpha : float
        The inverse temperature α.
    """

    def __init__(self, f: Callable[..., Any], alpha: float = 1.0) -> None:
        self.f, self.alpha = f, positive("alpha", alpha)
        super().__init__(f if isinstance(f, BoundFunction) else BoundFunction(f), -self.alpha)

    def __repr__(self) -> str:
        return f"Gibbs({getattr(self.f, '__name__', self.f)}, alpha={self.alpha:g})"
