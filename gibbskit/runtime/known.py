"""Reading `known=`, and checking that saved evaluations come from the function in hand."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gibbskit._checks import real_numbers
from gibbskit._types import Array
from gibbskit.runtime import saving
from gibbskit.runtime.checkpoint import saved
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.result import BaseResult
from gibbskit.runtime.returns import GRADIENT
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space

_FORMS = "known must be (points, values), a result, or the path of a result or a checkpoint"
# Another machine may round the function differently. A looser match would pass changed data.
_ROUNDING = 1e-9


class Trusted(Evaluations):
    """Evaluations that this very call made, so that a spot check would only waste two more."""

    def witnesses(self) -> Self:
        return self.take(np.zeros(len(self), bool))


def read_known(known: Any) -> tuple[Evaluations, Space | None]:
    """Return the evaluations, and the space that they were made in if they tell it.

    A factor of 0 says that the values are the function's own, whatever the run does with them.
    """
    if isinstance(known, Evaluations):
        return known, None
    if isinstance(known, str | os.PathLike):
        path = Path(known).expanduser()
        if saved.is_checkpoint(path):
            summary, record = saved.read(path)
            return record, Space(**summary["space"])
        _, fields, evaluations = saving.read(path)
        return _of_result(fields.get("items", fields), evaluations), fields.get("space")
    if isinstance(known, tuple | list) and len(known) == 2:
        return _of_arrays(*known), None
    items = known if isinstance(known, Mapping) else getattr(known, "__dict__", {})
    own = known._evaluations if isinstance(known, BaseResult) else None
    return _of_result(items, own), getattr(known, "_space", None)


def _of_result(fields: Mapping[str, Any], evaluations: Evaluations | None) -> Evaluations:
    """Take a result's record, or else the points that it reports."""
    if "x" in fields and "fun" in fields:
        best = replace(_of_arrays([np.ravel(fields["x"])], [fields["fun"]]), factor=-1.0)
        is_plain_loss = evaluations is None or evaluations.factor == -1
        return (
            best
            if evaluations is None
            else evaluations.joined(best.take(np.array([is_plain_loss])))
        )
    if evaluations is not None:
        return evaluations
    if "draws" not in fields or "log_prob" not in fields:
        raise TypeError(_FORMS)
    points, values = fields["draws"], np.ravel(fields["log_prob"])
    return Evaluations(points.reshape(len(values), points.shape[-1]), values[:, None], 1.0)


def _of_arrays(points: Any, values: Any) -> Evaluations:
    complaint = "known's points and values must be real numbers"
    table, column = (np.array(real_numbers(own, complaint), ndmin=1) for own in (points, values))
    if table.ndim < 2:  # one point, or one parameter
        table = table.reshape((1, -1) if column.size == 1 else (-1, 1))
    if table.ndim > 2 or column.shape not in ((len(table),), (len(table), 1)):
        raise ValueError(
            f"known needs one value for each row of points, but has points of shape "
            f"{np.shape(points)} and values of shape {np.shape(values)}"
        )
    if not (is_finite := np.isfinite(table).all(axis=1)).all():
        raise ValueError(f"known point {np.argmin(is_finite)} holds NaN or an infinity")
    return Evaluations(table, column.reshape(-1, 1), 0.0)


def in_terms_of(known: Evaluations, problem: Problem) -> Evaluations:
    """Keep the points within the problem's bounds. A loss stands for minus a log density."""
    space, rows = problem.space, known.rows.copy()
    if known.points.shape[1] != space.dim:
        raise ValueError(
            f"known has points of {known.points.shape[1]} parameters, but there are {space.dim}"
        )
    if known.factor * problem.factor < 0:
        rows[:, : 1 + space.dim * (next(iter(known.extras), None) == GRADIENT)] *= -1
    known = replace(known, rows=rows, factor=problem.factor)
    if (is_infinite := known.scores == math.inf).any():
        row = int(np.argmax(is_infinite))
        raise ValueError(f"known value {row} is {rows[row, 0]:+}; give NaN for a failure")
    inside = known.take(space.contains(known.points))
    if problem.constraints:
        inside = inside.take(problem.constraints.are_met(inside.points))
    if not len(inside):
        raise ValueError(
            f"none of the {len(known):,} known points lies within the bounds and constraints"
        )
    return inside.distinct()


def agrees(then: float, now: float, size: float) -> bool:
    """Tell whether two values differ by rounding alone. `size` is that of other values."""
    return then == now or abs(now - then) <= _ROUNDING * abs(then) + 1e-15 * size


def are_reproduced(witnesses: Evaluations, evaluate: Callable[[Array], float]) -> bool:
    """Evaluate saved points again, until one gives another value."""
    pairs = zip(witnesses.points, witnesses.rows[:, 0], strict=True)
    return all(agrees(then, evaluate(point), 0.0) for point, then in pairs)


def spot_check(
    witnesses: Evaluations, evaluate: Callable[[Array], float], space: Space, source: str
) -> tuple[float, float] | None:
    """Evaluate saved points again, and raise if the function is another.

    A noisy function cannot be recognised by its values. It passes, and two of them are returned.
    """
    size = np.abs(witnesses.rows[:, 0]).max(initial=0)
    for point, then in zip(witnesses.points, witnesses.rows[:, 0], strict=True):
        now = evaluate(point)
        if agrees(then, now, size):
            continue
        if not math.isnan(now) and (again := evaluate(point)) != now:
            return now, again
        hint = " That is the opposite sign." if agrees(then, -now, size) else ""
        raise ValueError(
            f"{source} was made with a function that gave {then:.12g} at {space.describe(point)}, "
            f"where this one gives {now:.12g}.{hint} Restore the function and its data, or start "
            "afresh without it."
        )
    return None
