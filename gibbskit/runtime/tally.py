"""Taking in what the function returned, wherever it ran: counting, screening and recording."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gibbskit._errors import TargetError
from gibbskit._types import Array, Counts
from gibbskit.runtime import inline
from gibbskit.runtime.batch import Batch
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.findings import RETURNED_NAN
from gibbskit.runtime.inline import KEPT, NANS, NFEV, InfiniteValue, Inline
from gibbskit.runtime.record import COSTLY_SECONDS, Evaluations, Record, key
from gibbskit.runtime.rejections import Rejections
from gibbskit.runtime.returns import GRADIENT, Layout
from gibbskit.runtime.terms import TERMS, Terms
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.problem import Problem, with_prior
from gibbskit.targets.space import LARGEST_WHOLE

WRONG_SIGN = (
    "The sign may be wrong: if the function is a loss, sample gibbskit.Gibbs(f) in its place."
)
_FAILED = np.array([math.nan])


class Tally:
    """All that a run knows of its evaluations. Kernels share the counters in `inline`."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.layout = problem, budget, Layout()
        self._whole = np.flatnonzero(problem.space.kinds == INTEGER)
        self.record = Record(problem.space.dim)
        self.terms = Terms()
        self.rejections = Rejections(problem, self._note_failure)
        constant = problem.prior.constant if problem.prior and problem.adds_prior else None
        self.inline = Inline.unbound(
            problem.space.dim, problem.factor, math.nan if constant is None else constant
        )
        self.counts = self.inline.tally
        self.watcher: Callable[[Batch], None] | None = None  # sees a batch fill, and may raise
        self._seconds, self._timed, self.is_costly = 0.0, 0, True

    @property
    def nfev(self) -> int:
        return int(self.counts[NFEV])

    def time(self, seconds: float, evaluations: int) -> None:
        """Judge the function costly if it was so on average, in these evaluations or in all."""
        if evaluations:
            self._seconds, self._timed = self._seconds + seconds, self._timed + evaluations
            slowest = max(seconds / evaluations, self._seconds / self._timed)
            self.is_costly = slowest >= COSTLY_SECONDS

    @property
    def is_recording(self) -> bool:
        return (self.is_costly or not self.record.is_full) and not self.record.is_too_large

    def _note_failure(self, reason: str, point: Array) -> None:
        if self.is_recording:
            self.record.failures[key(point)] = reason

    def read(self, returned: Any, points: Array) -> Array:
        """Return the rows for what one call returned, and set any terms aside."""
        problem = self.problem
        if problem.has_terms and isinstance(returned, tuple) and TERMS in returned[1]:
            returned = returned[0], (extras := dict(returned[1]))
            self.terms.add(points, extras.pop(TERMS))
        count = len(points) if problem.vectorized else None
        return self.layout.read(returned, count, problem.takes_blobs)

    def put(self, batch: Batch, indices: Counts, rows: Array) -> None:
        """Store and count results that were computed elsewhere."""
        batch.put(indices, rows)
        self.count(len(indices), kept=len(indices))

    def count(self, calls: int, kept: int = 0) -> None:
        """Count calls that were made elsewhere, of which `kept` gave a value."""
        self.counts[NFEV] += calls
        self.counts[KEPT] += kept
        self.budget.nfev = self.nfev

    def _are_infinite(self, batch: Batch) -> np.ndarray:
        """Mark the infinitely good values, which are faults and will be asked for again."""
        return np.asarray(self.problem.factor * batch.rows[:, 0] == math.inf)

    def note(self, batch: Batch) -> None:
        """Add to the record what has come back since the last look at this batch."""
        if self.is_recording:
            new = batch.done & ~batch.noted & ~self._are_infinite(batch)
            self.record.add(batch.points[new], batch.rows[new])
            batch.noted |= new
        if self.watcher is not None:
            self.watcher(batch)

    def rule_out(self, batch: Batch) -> None:
        """Reject, at no cost, the points that break a constraint or have no prior density."""
        constraints = self.problem.constraints
        batch.log_prior = self.problem.log_prior(batch.points)
        if batch.log_prior is not None:
            batch.put_free(
                np.flatnonzero(batch.log_prior == -math.inf), _FAILED, self.rejections.value
            )
        if self._whole.size:
            huge = np.flatnonzero(
                (np.abs(batch.points[:, self._whole]) > LARGEST_WHOLE).any(axis=1)
            )
            batch.put_free(huge, _FAILED, self.rejections.value)
        if constraints is not None:
            broken = np.flatnonzero(~constraints.are_met(batch.points))
            batch.put_free(broken, _FAILED, self.rejections.value)

    def answer(self, batch: Batch) -> None:
        """Fill in the points whose values the record holds."""
        record = self.record
        if not (record.known.size or record.is_replaying):
            return
        for i in batch.pending:
            point = batch.points[i]
            # An unbiased estimate that was used twice would be a fixed error.
            row = None if self.problem.source.is_unbiased else record.known_row(point)
            if row is not None and not self._lacks_gradient(row):
                batch.put_free(i, row, self.rejections.value)
            elif (row := record.replay(point)) is not None:
                if reason := record.failures.get(key(point)):
                    self.rejections.add(reason, point)
                self.put(batch, np.array([i]), row[None])
                batch.noted[i] = True
        if not batch.done.all():
            record.end_replay()

    def _lacks_gradient(self, row: Array) -> bool:
        if not (self.problem.has_gradient and math.isfinite(row[0])):
            return False
        if GRADIENT not in (layout := self.layout).extras:
            return True
        return bool(np.isnan(layout.widen(row)[layout.columns(GRADIENT)]).any())

    def add_known(self, given: Evaluations) -> Evaluations:
        """Record the evaluations that are not yet known, and return them."""
        if not self.layout.settled and (GRADIENT in given.extras) == self.problem.has_gradient:
            self.layout = Layout(given.extras)
        new = self.unknown(given)
        rows = new.rows if self.layout.has_columns_of(new.extras) else new.rows[:, :1]
        self.record.add_known(new.points, rows)
        return Evaluations(new.points, self.layout.widen(rows), new.factor, self.layout.extras)

    def unknown(self, given: Evaluations) -> Evaluations:
        """Return the evaluations that are not yet known."""
        return given.take(np.array([self.record.known_row(x) is None for x in given.points], bool))

    def evaluations(self, only_known: bool = False) -> Evaluations:
        """Return a copy of the record."""
        return self.record.evaluations(self.problem.factor, self.layout.extras, only_known)

    def settle(self, batch: Batch) -> Array:
        """Return a full batch's rows as methods see them: higher is better, and NaN is −inf."""
        rows, nans = self.layout.widen(batch.rows.copy()), self.counts[NANS]
        try:
            inline.screen_all(self.inline, batch.points, rows)
        except InfiniteValue:
            infinite = self._are_infinite(batch)
            batch.done[infinite] = False
            self.counts[KEPT] -= np.count_nonzero(infinite)
            self.counts[NANS] = nans
            raise self.infinite() from None
        return with_prior(rows, batch.log_prior)

    def unbroken(self, batch: Batch) -> Evaluations:
        """Return the evaluations of an unfinished batch, up to the first that is missing."""
        usable = batch.done & ~self._are_infinite(batch)
        count = int(np.argmin([*usable, False]))
        rows = self.layout.widen(batch.rows[:count].copy())
        return Evaluations(batch.points[:count], rows, self.problem.factor)

    def salvage(self, batch: Batch) -> tuple[Array, Array]:
        """Return the points and screened rows of a batch that is given up."""
        found = self.unbroken(batch)
        inline.screen_all(self.inline, found.points, found.rows)
        return found.points, with_prior(found.rows, self.problem.log_prior(found.points))

    def infinite(self) -> TargetError:
        """Word the error for an infinitely good value at the latest point."""
        sign = "+" if self.problem.factor > 0 else "-"
        error = self.failure(f"returned {sign}inf, or overflowed to it,")
        if self.problem.takes_blobs:
            error.args = (f"{error.args[0]}. {WRONG_SIGN}", *error.args[1:])
        return error

    def failure(self, what: str) -> TargetError:
        """Word an error at the latest point. `what` completes "the function …"."""
        point = self.inline.point.copy()
        return TargetError(f"the function {what} at {self.problem.space.describe(point)}", point)

    def totals(self) -> dict[str, Any]:
        """Return the counts as plain values. A call that broke off is left out."""
        return {
            "nfev": int(self.counts[KEPT]),
            "nans": int(self.counts[NANS]),
            "nan_point": self.inline.nan_point.copy(),
            "rejections": dict(self.rejections.seen),
        }

    def restore(self, totals: dict[str, Any]) -> None:
        """Go on from these `totals`."""
        self.counts[[NFEV, KEPT, NANS]] = totals["nfev"], totals["nfev"], totals["nans"]
        self.inline.nan_point[:] = totals["nan_point"]
        self.rejections.seen = dict(totals["rejections"])
        self.budget.nfev = self.nfev

    def notes(self) -> list[str]:
        """Say what the user should know about the values seen."""
        notes = self.rejections.notes(self.nfev)
        if not (count := self.counts[NANS]):
            return notes
        example = self.problem.space.describe(self.inline.nan_point)
        return [RETURNED_NAN(count=count, nfev=self.nfev, example=example), *notes]
