"""The record of a run's evaluations, and of those that it was given."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.runtime.growing import Growing, padded
from gibbskit.runtime.returns import Extras

# An evaluation that takes this long is worth more than the bytes and the write that keep it.
COSTLY_SECONDS = 1e-3
# Of a cheaper function only this many are kept. More would serve `known=` better, but would slow
# a compiled loop and swell every result.
CHEAP_LIMIT = 20_000


@dataclass(frozen=True, eq=False)
class Evaluations:
    """Points, and for each a row: the value as the function returned it, then any `extras`.

    `factor` times a value is what the run maximised.
    """

    points: Array
    rows: Array
    factor: float
    extras: Extras = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def scores(self) -> Array:
        """The values as methods see them: higher is better, and a failure is −inf."""
        return np.fmax(self.factor * self.rows[:, 0], -math.inf)

    def take(self, chosen: np.ndarray) -> Self:
        """Return the chosen evaluations."""
        return replace(self, points=self.points[chosen], rows=self.rows[chosen])

    def joined(self, other: "Evaluations") -> Self:
        """Return these evaluations, then the others, whose rows may be narrower."""
        rows = np.vstack([self.rows, padded(other.rows, self.rows.shape[1])])
        return replace(self, points=np.vstack([self.points, other.points]), rows=rows)

    def screened(self) -> Array:
        """Return the rows, with `scores` for values."""
        return np.column_stack([self.scores, self.rows[:, 1:]])

    def distinct(self) -> Self:
        """Return each point once, in an order that does not depend on when it was evaluated."""
        return self.take(np.unique(self.points + 0.0, axis=0, return_index=True)[1])

    def unchanged_along(self, columns: Counts) -> list[int]:
        """Return the columns that were moved alone, to three places, and never changed a value."""
        finite = self.take(np.isfinite(self.scores))
        # Each point's hash is a sum over its columns, so that any one can be taken out again.
        terms = (finite.points + 0.0).view(np.uint64)
        factors = np.random.default_rng(0).integers(2**63, size=terms.shape[1], dtype=np.uint64)
        for _ in range(2):
            terms = (terms ^ (terms >> np.uint64(32))) * (factors | np.uint64(1))
        hashes, once = np.unique(terms.sum(axis=1), return_index=True)
        scores, found = finite.scores[once], []
        for k in columns if len(once) > 2 else ():
            lines = hashes - terms[once, k]
            order = np.argsort(lines)
            is_along = np.diff(lines[order]) == 0
            if (is_along[1:] & is_along[:-1]).any() and not np.diff(scores[order])[is_along].any():
                found.append(int(k))
        return found

    def witnesses(self) -> Self:
        """Return the best evaluation and a middling one, by which to recognise the function."""
        ranked = np.argsort(-self.scores, kind="stable")[: np.isfinite(self.scores).sum()]
        return self.take(ranked[sorted({0, len(ranked) // 2})] if ranked.size else ranked)


def key(point: Array) -> bytes:
    """Return what a point is looked up by. Adding 0 makes −0 and 0 alike."""
    return (point + 0.0).tobytes()


class Record:
    """Holds the run's `own` evaluations and the `known` ones, as rows of (point, value, extras).

    `failures` says why the function gave no value at a point, unless it returned NaN itself.
    """

    def __init__(self, dim: int) -> None:
        self.dim, self.most_bytes = dim, math.inf
        self.own, self.known = Growing(np.empty((0, dim + 1))), Growing(np.empty((0, dim + 1)))
        self.failures: dict[bytes, str] = {}
        self._known_at: dict[bytes, int] = {}
        self._unreplayed: dict[bytes, deque[int]] = defaultdict(deque)

    @property
    def is_full(self) -> bool:
        """Whether it takes no more evaluations of a cheap function."""
        return self.own.size >= CHEAP_LIMIT

    @property
    def is_too_large(self) -> bool:
        """Whether it takes no more evaluations of any function."""
        return self.own.filled.nbytes >= self.most_bytes

    @property
    def is_replaying(self) -> bool:
        return bool(self._unreplayed)

    def add(self, points: Array, rows: Array) -> None:
        """Append evaluations that the run has paid for."""
        self.own = self._appended(self.own, points, rows)

    def add_known(self, points: Array, rows: Array) -> None:
        """Append evaluations from elsewhere, at points that are not yet known."""
        first = self.known.size
        self.known = self._appended(self.known, points, rows)
        self._known_at.update((key(point), first + i) for i, point in enumerate(points))

    def _appended(self, table: Growing, points: Array, rows: Array) -> Growing:
        table = table.widened(self.dim + rows.shape[1])
        table.append(padded(np.concatenate([points, rows], axis=1), table.room.shape[1]))
        return table

    def restore(self, own: Growing, known: Growing, failures: dict[int, str], used: int) -> None:
        """Take over saved tables. The method has yet to be told of `own[used:]`."""
        self.own, self.known = own, known
        points = own.filled[:, : self.dim]
        self.failures = {key(points[i]): reason for i, reason in failures.items()}
        self._known_at = {key(row[: self.dim]): i for i, row in enumerate(known.filled)}
        self.end_replay()
        for i in range(used, own.size):
            self._unreplayed[key(points[i])].append(i)

    def failures_from(self, start: int) -> dict[int, str]:
        """Return the reasons for the failures in `own[start:]`, by row."""
        rows = self.own.filled[start:]
        failed = np.flatnonzero(np.isinf(rows[:, self.dim])) if self.failures else ()
        found = {int(start + i): self.failures.get(key(rows[i, : self.dim])) for i in failed}
        return {i: reason for i, reason in found.items() if reason}

    def holds(self, point: Array) -> bool:
        """Tell whether a point is among the known ones or the run's own."""
        own = self.own.filled[:, : self.dim]
        return key(point) in self._known_at or bool((own == point).all(axis=1).any())

    def known_row(self, point: Array) -> Array | None:
        """Return the row that was given for a point, if any."""
        index = self._known_at.get(key(point))
        return None if index is None else self.known.room[index, self.dim :]

    def replay(self, point: Array) -> Array | None:
        """Return, once, a row that was saved after the state that the run resumed from."""
        waiting = self._unreplayed.get(key(point))
        if not waiting:
            return None
        index = waiting.popleft()
        if not waiting:
            del self._unreplayed[key(point)]
        return self.own.room[index, self.dim :]

    def end_replay(self) -> None:
        """Stop waiting for saved points: the run has caught up with them, or has gone elsewhere."""
        self._unreplayed.clear()

    @property
    def replayed(self) -> int:
        """How many of `own` come before the first that has yet to be replayed."""
        return min((waiting[0] for waiting in self._unreplayed.values()), default=self.own.size)

    def evaluations(self, factor: float, extras: Extras, only_known: bool = False) -> Evaluations:
        """Return a copy of the known evaluations, and after them the run's own."""
        tables = [self.known.filled] + [self.own.filled] * (not only_known)
        width = self.dim + 1 + sum(math.prod(shape) for shape, _ in extras.values())
        table = np.concatenate([padded(part, width) for part in tables])
        return Evaluations(table[:, : self.dim], table[:, self.dim :], factor, dict(extras))
