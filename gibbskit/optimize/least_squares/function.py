"""Residuals in the runtime's terms: their sum of squares is the value, and they are an extra."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import RESIDUALS, BadReturn, Layout, real_array, split_extras


def summed(returned: Any, count: int | None = None) -> tuple[Any, dict[str, Any]]:
    """Turn one point's residuals, or those of `count` points, into a value and extras."""
    returned, extras = split_extras(returned)
    if RESIDUALS in extras:
        raise BadReturn(f"returned an extra named {RESIDUALS!r}, a name that is taken")
    array = real_array(returned, "an array of real residuals").astype(float, copy=False)
    if count and array.shape[:1] != (count,):
        raise BadReturn(
            f"returned shape {array.shape} where a row of residuals for each of {count} points "
            "was expected"
        )
    if not array.size:
        raise BadReturn("returned no residuals")
    flat = array.reshape(count, -1) if count else array.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        return np.square(flat).sum(axis=-1), {RESIDUALS: flat, **extras}


class SumOfSquares:
    """The user's function of residuals, as a loss. It travels to workers."""

    def __init__(self, function: Callable[..., Any], vectorized: bool) -> None:
        self.function, self.vectorized = function, vectorized

    def __call__(self, x: Array, *args: Any) -> tuple[Any, dict[str, Any]]:
        return summed(self.function(x, *args), len(x) if self.vectorized else None)


def told_residuals(values: Any, count: int) -> list[Any]:
    """List what `tell` was given for `count` points: residuals for each, or None."""
    is_listed = isinstance(values, list) and len(values) == 1
    if count == 1 and not is_listed:
        values = [values]
    if not np.iterable(values):
        raise ValueError(f"got one value for {count} points; tell a vector of residuals for each")
    return list(values)


def known_pair(points: Any, residuals: Any) -> Evaluations:
    """Read ``known=(points, residuals)``."""
    try:
        table, given = real_array(points, "points").astype(float), real_array(residuals, "a number")
    except BadReturn:
        raise TypeError("known's points and residuals must be arrays of real numbers") from None
    if table.ndim == 1 and given.ndim == 1:  # one point
        table, given = table[None], given[None]
    if not table.size or not given.size:
        return Evaluations(np.empty((0, 0)), np.empty((0, 1)), -1.0)
    if table.ndim not in (1, 2) or given.ndim < 2 or len(given) != len(table):
        raise ValueError(
            "known needs a vector of residuals, not their sum, for each row of points, but has "
            f"points of shape {np.shape(points)} and residuals of shape {np.shape(residuals)}"
        )
    if not np.isfinite(table).all():
        raise ValueError("a known point holds NaN or an infinity")
    layout = Layout()
    rows = layout.read(summed(given, len(table)), len(table))
    return Evaluations(table.reshape(len(table), -1), rows, -1.0, layout.extras)


def with_residuals(known: Evaluations) -> Evaluations:
    """Keep the failures, and the evaluations whose residuals were recorded."""
    has_failed = known.scores == -math.inf
    if has_failed.all():
        return known
    if next(iter(known.extras), None) != RESIDUALS:
        raise ValueError(
            "known holds no residuals: give (points, residuals), or a result or checkpoint of "
            "least_squares. Any other result can serve as x0."
        )
    return known.take(has_failed | ~np.isnan(known.rows[:, 1]))


def laid_out(known: Evaluations, layout: Layout) -> Evaluations:
    """Keep known residuals, though the function now returns other extras beside them."""
    if not (layout.extras and known.extras) or layout.has_columns_of(known.extras):
        return known
    (then,), (now,) = known.extras[RESIDUALS][0], layout.extras[RESIDUALS][0]
    if then != now:
        raise ValueError(f"known has {then:,} residuals a point, but the function returns {now:,}")
    return replace(known, rows=layout.widen(known.rows[:, : 1 + now]), extras=layout.extras)


def residuals_in(rows: Array, count: int) -> Array:
    """Return the residuals in screened rows, with NaN for a failure."""
    residuals = np.full((len(rows), count), math.nan)
    if (is_finite := rows[:, 0] > -math.inf).any():
        residuals[is_finite] = rows[is_finite, 1 : 1 + count]
    return residuals
