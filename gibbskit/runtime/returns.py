"""Reading what a user's function returns into a *row*: the value, then any extras."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.notation.units import pure_numbers, unit_of
from gibbskit.runtime.growing import padded

Extras = dict[str, tuple[tuple[int, ...], str]]  # name: shape, kind of dtype
RESIDUALS = "residuals"  # the first extra of a least-squares run
GRADIENT = "d/dx"  # the next, or else the first, if the call gave derivatives; results hide it


class BadReturn(Exception):
    """The function returned something unusable; the message completes "the function …"."""


def real_array(returned: Any, what: str) -> np.ndarray:
    """Convert to an array of real numbers, with NaN where it is masked."""
    if type(returned) is np.ndarray and returned.dtype == float:
        return returned
    if hasattr(returned, "detach"):  # PyTorch's tensors refuse NumPy while they track gradients
        returned = returned.detach().cpu()
    if unit_of(returned) is not None:
        returned = pure_numbers(returned)
    if np.ma.isMaskedArray(returned):
        returned = np.ma.filled(returned.astype(float), math.nan)
    if isinstance(returned, numbers.Real) and not isinstance(returned, numbers.Integral):
        returned = float(returned)
    try:
        array = np.asarray(returned)
        if array.dtype == object and returned is not None and array.ndim == 0:
            array = np.asarray(float(returned))  # huge integers, Decimal and the like
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        kind = "None" if returned is None else type(returned).__name__
        detail = f" of {array.dtype}" if array.ndim else ""
        is_pair = isinstance(returned, tuple) and len(returned) == 2
        keyword = "jacobian" if RESIDUALS in what else "gradient"
        hint = f"; if its second item is the {keyword}, pass {keyword}=True" * is_pair
        raise BadReturn(f"returned {kind}{detail} where {what} was expected{hint}")
    return array


def split_extras(
    returned: Any, count: int | None = None, takes_blobs: bool = False
) -> tuple[Any, Mapping[str, Any]]:
    """Part a value from its extras. With `takes_blobs`, those may be a tuple's later items."""
    if not (isinstance(returned, tuple) and len(returned) > 1):
        return returned, {}
    if len(returned) == 2 and isinstance(returned[1], Mapping):
        return returned[0], returned[1]
    # A vectorised function's tuple may also hold one value for each point.
    if takes_blobs and (not count or np.ndim(returned[0]) > 0):
        return returned[0], {f"blob{i}": blob for i, blob in enumerate(returned[1:])}
    return returned, {}


@state_type
class Layout:
    """Where each extra sits in a row. The first result with a finite value settles it."""

    def __init__(self, extras: Mapping[str, Any] | None = None) -> None:
        self.extras: Extras = {
            name: (tuple(shape), kind) for name, (shape, kind) in (extras or {}).items()
        }
        self.width = 1 + sum(math.prod(shape) for shape, _ in self.extras.values())
        self.settled = bool(extras)

    def has_columns_of(self, extras: Extras) -> bool:
        """Tell whether rows with these extras are laid out as ours are."""
        ours, theirs = ([(name, e[name][0]) for name in e] for e in (self.extras, extras))
        return ours == theirs

    def read(self, returned: Any, count: int | None = None, takes_blobs: bool = False) -> Array:
        """Return one row, or `count` rows from a vectorised function."""
        returned, extras = split_extras(returned, count, takes_blobs)
        values = real_array(returned, "a real number")
        if not (count or values.ndim) and list(extras) == list(self.extras) == [GRADIENT]:
            return np.concatenate([values[None], extras[GRADIENT]], dtype=float)[None]
        n = count or 1
        if values.size != n or (count and values.ndim > 1 and values.shape != (n, 1)):
            wanted = f"{n} values for {n} points" if count else "one number"
            hint = "; extras go in a dict" if isinstance(returned, tuple) else ""
            if values.size > n and not takes_blobs:
                hint += "; to minimise a sum of squared residuals, use gibbskit.least_squares"
            raise BadReturn(f"returned shape {values.shape} where {wanted} was expected{hint}")
        rows = values.astype(float).reshape(n, 1)
        if np.isfinite(rows).any() and (extras or self.extras or not self.settled):
            rows = np.column_stack([rows, *self._columns(extras, count)])
        return self.widen(rows)

    def _columns(self, extras: Mapping[str, Any], count: int | None) -> list[Array]:
        arrays = {
            str(name): real_array(value, f"a number or numeric array for the extra {name!r}")
            for name, value in extras.items()
        }
        if count and any(array.shape[:1] != (count,) for array in arrays.values()):
            raise BadReturn(f"returned extras without one entry for each of the {count} points")
        shapes = {name: array.shape[1:] if count else array.shape for name, array in arrays.items()}
        if not self.settled:
            self.extras = {name: (shapes[name], arrays[name].dtype.kind) for name in arrays}
            self.width = 1 + sum(math.prod(shape) for shape in shapes.values())
            self.settled = True
        expected = {name: shape for name, (shape, _) in self.extras.items()}
        if (now := shapes.get(RESIDUALS)) and (then := expected.get(RESIDUALS)) and now != then:
            raise BadReturn(
                f"changed its number of residuals from {math.prod(then):,} to {math.prod(now):,}"
            )
        if shapes != expected:
            raise BadReturn(f"returned extras of shapes {shapes}, but earlier {expected}")
        for name, array in arrays.items():
            if array.dtype.kind != self.extras[name][1]:
                self.extras[name] = (shapes[name], "f")
        return [arrays[name].reshape(count or 1, -1) for name in self.extras]

    def columns(self, name: str) -> slice:
        """Return where an extra sits."""
        sizes = [math.prod(shape) for shape, _ in self.extras.values()]
        index = list(self.extras).index(name)
        return slice(first := 1 + sum(sizes[:index]), first + sizes[index])

    def widen(self, rows: Array) -> Array:
        """Pad with NaN the rows that came without extras."""
        return padded(rows, self.width)

    def unpack(self, rows: Array) -> dict[str, np.ndarray]:
        """Split rows, under any leading axes, back into named extras."""
        unpacked, first = {}, 1
        for name, (shape, kind) in self.extras.items():
            last = first + math.prod(shape)
            dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(kind, float)
            values = rows[..., first:last].reshape(rows.shape[:-1] + shape)
            unpacked[name] = values.astype(dtype) if not np.isnan(values).any() else values
            first = last
        return unpacked
