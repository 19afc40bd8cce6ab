"""What the density at each draw is made of, beyond its total. Later questions are weights on it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.runtime.growing import entries
from gibbskit.runtime.job import Summary
from gibbskit.runtime.terms import rows_of, spaced
from gibbskit.sampling.surrogate.interpolation import Interpolation
from gibbskit.targets.space import Space


class DrawTerms(NamedTuple):
    """A row of `values` for the draws `at` these flat indices, as the density has them.

    They stem from so many `observations`. Interpolated ones have an `error`, in sds.
    """

    at: Counts
    values: Array
    observations: int
    error: float = 0.0

    @classmethod
    def find(cls, table: Array, draws: Array, factor: float, between: Space | None) -> Self | None:
        """Look the draws up in a run's table of terms, or else interpolate `between` its rows."""
        if not (table.size and draws.size):
            return None
        dim, count = draws.shape[-1], int(table[0, -1])
        at, terms = spaced(draws.shape[:-1], table.shape[1] - dim - 1).ravel(), table[:, dim:-1]
        points = draws[np.unravel_index(at, draws.shape[:-1])]
        if between is None:
            rows = rows_of(points, table)
            values = terms[rows[rows >= 0]]
            values *= factor
            return cls(at[rows >= 0], values, count) if len(values) else None
        scores = factor * terms.sum(axis=1)
        values, errors = Interpolation(points, between).checked(table[:, :dim], terms, scores)
        if not np.isfinite(values).all():
            return None
        error = np.average(errors**2, weights=values.var(axis=0) + np.finfo(float).tiny)
        return cls(at, factor * values, count, math.sqrt(error))

    def of_rows(self, rows: Counts) -> Self:
        """Return the terms of a new set of draws, which are these flat `rows` of the old."""
        places = np.searchsorted(self.at, rows).clip(max=self.at.size - 1)
        at = np.flatnonzero(self.at[places] == rows)
        return self._replace(at=at, values=self.values[places[at]])

    def by_chain(self, shape: tuple[int, ...]) -> tuple[Counts, Array] | None:
        """Return the draws for which every chain has terms, and those as (chain, draw, term)."""
        if self.at.size == math.prod(shape):
            return np.arange(shape[1]), self.values.reshape(*shape, -1)
        is_shared = np.bincount(self.at % shape[1], minlength=shape[1]) == shape[0]
        if 2 * shape[0] * is_shared.sum() < self.at.size:
            return None
        values = self.values[is_shared[self.at % shape[1]]]
        return np.flatnonzero(is_shared), values.reshape(shape[0], -1, values.shape[1])


@dataclass(frozen=True, eq=False)
class Parts:
    """Arrays have an entry for each draw, with the chains end to end."""

    factor: float | None = None  # on the function's own values; released files leave it unsaid
    is_cut: bool = False  # by constraints, which a result does not hold
    terms: DrawTerms | None = None
    # By name, one number or an array that goes on over the record. A file has it for `params`.
    log_priors: dict[str, Any] | None = None
    added: Array | None = None  # the further log weights of `reweight`
    derived: list[str] = field(default_factory=list)  # which are among the extras
    pareto_k: float | None = None  # of the latest reweighting
    observed: Array | None = None  # a simulator's data, in their own shape
    estimate_sd: float | None = None  # of an `Unbiased` function's value; NaN if not measured

    @classmethod
    def of_run(cls, summary: Summary, draws: Array, between: Space | None = None) -> Self:
        """Read a run's summary."""
        factor, terms = summary.get("factor", 1.0) * summary.get("power", 1.0), None
        if "terms" in summary:
            terms = DrawTerms.find(entries(summary["terms"]), draws, factor, between)
        own: Summary = {name: summary.get(name) for name in ("observed", "estimate_sd")}
        return cls(factor, summary.get("is_cut", False), terms, **own)

    def stored(self) -> dict[str, Any]:
        """Return the plain values that `restored` takes."""
        own = {item.name: getattr(self, item.name) for item in fields(self)}
        return own | {"terms": self.terms and self.terms._asdict()}

    @classmethod
    def restored(cls, stored: dict[str, Any] | None) -> Self:
        """Rebuild from a file, which may have none."""
        if stored is None:
            return cls()
        if terms := stored["terms"]:
            terms = DrawTerms(**terms | {"values": terms["values"].reshape(terms["at"].size, -1)})
        return cls(**stored | {"terms": terms})


class Functions(dict[str, Any]):
    """A user's own, by name. Lambdas cannot be pickled, so a copy has none, as a file has none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Functions, ()
