"""`refine`: checking its arguments, dropping failed rows, and its result."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import one_of, real_numbers
from gibbskit._errors import GibbsWarning
from gibbskit._findings import Finding
from gibbskit._types import Array
from gibbskit.optimize.averaging.automatic import choose
from gibbskit.optimize.averaging.averages import LISO, MuBest
from gibbskit.optimize.findings import ROWS_DROPPED
from gibbskit.runtime.saving import writing
from gibbskit.system.threads import quiet_algebra

_AVERAGES = {"liso": LISO, "mu-best": MuBest}
METHODS = ("auto", *_AVERAGES, "best")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the minimiser. The function has not been evaluated there.

    Attributes
    ----------
    x : numpy.ndarray
        The estimate.
    weights : numpy.ndarray
        One per row given, summing to one. `x` is the weighted mean, unless `method` is "model";
        then they mark the rows that the model was fitted to.
    ess : float
        The weights' effective number of rows.
    method : str
        What was done: "best", "liso" or "mu-best", or for `auto` "model", "average" or "best".
    reason : str
        The same in words, and why.
    best : int
        The row with the lowest value.
    dropped : int
        Rows left out because they held NaN or an infinity.
    """

    x: Array
    weights: Array
    ess: float
    method: str
    reason: str
    best: int
    dropped: int

    @property
    def findings(self) -> list[Finding]:
        """What `refine` warned of, each with its `code` and `message`."""
        found = ROWS_DROPPED(dropped=self.dropped, count=self.weights.size)
        return [found] if self.dropped else []

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `gibbskit.load` reads back.

        Parameters
        ----------
        path : str or path-like
            Such as "run.nc". An old file there is replaced, but only by a complete new one.
        """
        with writing(path, "Estimate") as file:
            file.record(vars(self))

    def __repr__(self) -> str:
        dropped = f" Rows dropped for NaN or infinity: {self.dropped:,}." if self.dropped else ""
        return f"Estimate: x = {np.array2string(self.x, precision=6)}\n{self.reason}{dropped}"


def refine(
    points: ArrayLike,
    values: ArrayLike,
    *,
    log_q: ArrayLike | None = None,
    method: str | LISO | MuBest = "auto",
) -> Estimate:
    """Estimate a minimiser from evaluations that already exist, at no further cost.

    Parameters
    ----------
    points : array_like
        One row per evaluation; a vector stands for one parameter.
    values : array_like
        The function's value at each row. Lower is better.
    log_q : array_like, optional
        The log density that each point was drawn with, up to a constant. Without it, the points
        are taken to be uniform.
    method : str or settings
        "auto", "liso", "mu-best", "best", or settings such as ``gibbskit.optimize.LISO(alpha=5)``.
        "auto" fits a model or takes an average where the data support one, and otherwise keeps
        the best point. It is unchanged by the units of the values or of any parameter.

    Returns
    -------
    Estimate
        Its `reason` says what was done and why.

    Warns
    -----
    GibbsWarning
        If rows were dropped.
    """
    name, settings = _read_method(method)
    table, losses = _real("points", points), _real("values", values)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size:
        raise ValueError(f"points must have one row per evaluation, not shape {table.shape}")
    losses = _one_per_row("values", losses, len(table))
    densities = 0.0 if log_q is None else _one_per_row("log_q", _real("log_q", log_q), len(table))
    kept = _usable_rows(table, losses, densities)
    count, dropped = len(table), len(table) - kept.size
    if dropped:
        warnings.warn(ROWS_DROPPED(dropped=dropped, count=count), GibbsWarning, stacklevel=2)
        table, losses = table[kept], losses[kept]
        densities = densities[kept] if isinstance(densities, np.ndarray) else densities

    best, weights = int(np.argmin(losses)), np.zeros(count)
    with quiet_algebra():
        if settings is not None:
            shares, reason = settings._average(table, losses, densities)
            x, weights[kept] = table[best] if shares[best] == 1 else shares @ table, shares
        elif name == "best":
            x, weights[kept[best]], reason = table[best], 1, "Took the best point, as asked."
        else:
            x, rows, shares, name, reason = choose(table, losses, densities)
            weights[kept[rows]] = shares
    ess = float(1 / (weights @ weights))
    return Estimate(x.copy(), weights, ess, name, reason, int(kept[best]), dropped)


def _read_method(method: Any) -> tuple[str, LISO | MuBest | None]:
    for name, kind in _AVERAGES.items():
        if isinstance(method, kind):
            return name, method  # type: ignore[return-value]
        if method is kind or (isinstance(method, str) and method == name):
            return name, kind()
    one_of("method", method, METHODS)
    return method, None


def _real(name: str, given: Any) -> Array:
    return real_numbers(given, f"{name} must be an array of real numbers")


def _one_per_row(name: str, column: Array, count: int) -> Array:
    if column.shape not in ((count,), (count, 1)):
        raise ValueError(f"{name} has shape {column.shape}, but points has {count:,} rows")
    return column.reshape(count)


def _usable_rows(table: Array, losses: Array, log_q: Array | float) -> np.ndarray:
    if (losses == -np.inf).any():
        raise ValueError(
            f"values is -inf in row {np.argmin(losses > -np.inf)}; use NaN if it failed"
        )
    usable = np.isfinite(losses) & np.isfinite(log_q)
    with np.errstate(all="ignore"):  # a row's sum finds suspects at the speed of one pass
        suspects = np.flatnonzero(~np.isfinite(table @ np.ones(table.shape[1])))
    usable[suspects] &= np.isfinite(table[suspects]).all(axis=1)
    if not usable.any():
        raise ValueError(
            f"none of the {len(table):,} rows is usable: each holds NaN or an infinity"
        )
    return np.flatnonzero(usable)
