"""A job whose points the caller evaluates."""

import copy
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import refuse_others
from gibbskit._errors import TargetError
from gibbskit._keyword_call import by_name
from gibbskit._types import Array
from gibbskit.runtime.checkpoint.checkpointer import Checkpointer
from gibbskit.runtime.driver import conclude
from gibbskit.runtime.findings import KNOWN_DIFFERS
from gibbskit.runtime.job import Job, Result
from gibbskit.runtime.known import agrees
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations, key
from gibbskit.runtime.returns import BadReturn, Layout
from gibbskit.runtime.simulating import Simulating

# These describe a function that we would call, or how we would call it.
_NOT_OURS = ("args", "kwargs", "vectorized", "progress", "workers", "timeout", "reject")
# A point this close to one that was asked for, relative to its size, has lost digits on the way.
# A wider margin would catch coarser rounding, but refuse more points that are really new.
_ROUNDED = 1e-5
_LOCK_SECONDS = 60.0  # how long to wait for another process's `tell`


def elsewhere(*x: Array, **parameters: Any) -> NoReturn:
    """Stand in for the function that the caller evaluates."""
    raise AssertionError("an ask/tell run calls no function")


def read_options(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Complete `options` with the defaults of `function`'s keywords."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in _NOT_OURS
    }
    refuse_others("ask/tell option", options.keys() - defaults.keys(), defaults)
    return defaults | options


class AskTell(Generic[Result]):
    """The methods that every ask/tell class shares."""

    def __init__(self, job: Job[Result], options: Options) -> None:
        if callable(options.gradient):
            raise TypeError(
                f"an ask/tell run calls no function: pass {options.derivative}=True, and tell "
                f"pairs of a value and its {options.derivative}"
            )
        self._job, self._is_closing = job, False
        self._reader = options.reader(job.run.problem.space)
        function = job.run.problem.function
        self._simulating = function if isinstance(function, Simulating) else None
        self._checkpointer = None if options.checkpoint is None else Checkpointer(job, options)
        self._stamp: Any = ()  # of the file, when this object last read or wrote it
        job.budget.start_clock()
        with self._in_step_with_the_file():
            if options.checkpoint is None:  # else catching up with the file has done it
                self._advance()

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that there is nothing more to ask."""
        return self._job.batch is None and self._witness is None

    @property
    def _witness(self) -> Evaluations | None:
        """The best of `known`, until it has been told again as a spot check."""
        known = self._job.unchecked
        return None if known is None else known.take(np.argmax(known.scores, keepdims=True))

    def ask(self) -> Array:
        """Return the points that await values.

        Returns
        -------
        numpy.ndarray
            One point per row; none once the run is `done`. Asking again gives those that have
            still not been told. New ones come when all have been.
        """
        batch, witness = self._job.batch, self._witness
        if witness is not None:
            return witness.points
        if batch is None:
            return np.empty((0, self._job.run.problem.space.dim))
        return batch.points[batch.pending]

    def by_name(self, point: ArrayLike) -> dict[str, Any]:
        """Return a point, or rows of points, as the keywords that the function would be given."""
        points = self._read_points(point)
        points = points[0] if np.ndim(point) < 2 else points
        if self._simulating:
            return self._simulating.keywords(points)
        return by_name(points, self._job.run.problem.space.slots)

    def tell(self, points: ArrayLike, values: Any) -> None:
        """Report values for any points, in any order.

        Parameters
        ----------
        points : array_like
            One point or rows of points: exactly as `ask` gave them, or others within the bounds,
            which are taken as `known` ones are.
        values : float or sequence
            For each point a number, or a number and a dict of extras. NaN or None reports a
            failed evaluation, which counts as a rejection. With ``gradient=True``, a number and
            its gradient. For a `gibbskit.Simulator`, its outputs.

        Raises
        ------
        ValueError
            If a point was told before, is outside the bounds or is a rounded copy of one asked,
            or a value is unusable. Nothing has then changed.
        """
        with self._in_step_with_the_file():
            if self.done:
                raise ValueError("the run is done, so no point awaits a value")
            job = self._job
            table, layout = self._read_points(points), copy.deepcopy(job.tally.layout)
            places = self._match(table)
            rows = self._read_values(values, table, layout)
            job.tally.layout = layout
            told = Evaluations(table, rows, job.run.problem.factor, layout.extras)
            try:
                self._take(told.take(places >= 0), places[places >= 0])
                if (places < 0).any():
                    job.add_known(told.take(places < 0))
            finally:
                self._advance()

    def result(self) -> Result:
        """Return the result: final if the run is `done`, or else up to its last full batch."""
        return conclude(self._job, stacklevel=2) if self.done else self._job.report()

    def _take(self, told: Evaluations, places: np.ndarray) -> None:
        job, witness = self._job, self._witness
        if not len(told):
            return
        if witness is None:
            assert job.batch is not None
            job.tally.put(job.batch, places, told.rows)
            job.tally.note(job.batch)
            return
        then, now = float(witness.rows[0, 0]), float(told.rows[0, 0])
        if math.isfinite(then) and not agrees(then, now, 0.0):
            if job.may_drop_known:
                job.unchecked = None
                return
            job.run.noise.compare(then, now, told.factor)
            job.run.notes.append(KNOWN_DIFFERS())
        known, job.unchecked = job.unchecked, None
        assert known is not None
        job.add_known(known)

    @contextmanager
    def _in_step_with_the_file(self) -> Iterator[None]:
        """Lock the checkpoint, and first catch up with whoever else has written it."""
        checkpointer, job = self._checkpointer, self._job
        if checkpointer is None:
            yield
            return
        with checkpointer.holding(_LOCK_SECONDS):
            if self._stamp != checkpointer.stamp():
                checkpointer.resume(None)
                self._is_closing = False
                if job.unchecked is not None and not len(job.tally.unknown(job.unchecked)):
                    job.unchecked = None
                self._advance()
            try:
                yield
            finally:
                self._stamp = checkpointer.stamp()

    def _advance(self) -> None:
        """Step the run until it waits for a value or has ended, and save it."""
        job, checkpointer, failure = self._job, self._checkpointer, None
        while job.unchecked is None and job.ended is None:
            if job.batch is not None:
                if not job.batch.done.all():
                    break
                try:
                    job.run.tell(*job.settle())
                except TargetError as error:  # the start has failed; it is asked for again
                    error.partial, failure = job.report(), error
            elif self._is_closing:
                break
            elif job.is_over:
                if checkpointer is not None:
                    checkpointer.save(even_empty=True)
                self._is_closing = True
                job.ask_last()
            else:
                job.ask()
        if checkpointer is not None and job.ended is None:
            if not self._is_closing:
                checkpointer.save(even_empty=True)
            elif job.batch is None:
                checkpointer.save_closed()
        if failure is not None:
            raise failure

    def _read_points(self, points: ArrayLike) -> Array:
        dim, table = self._job.run.problem.space.dim, np.array(points, dtype=float)
        if table.ndim > 2 or not (table.shape[-1:] == (dim,) or (dim == 1 and table.ndim < 2)):
            raise ValueError(f"expected points of {dim} parameters, not shape {table.shape}")
        return table.reshape(-1, dim)

    def _match(self, points: Array) -> np.ndarray:
        """Return each point's place in the batch, or −1 if it was not asked for."""
        job, asked, waiting = self._job, self.ask(), defaultdict(list)
        indices = np.arange(1) if job.batch is None or job.unchecked else job.batch.pending
        for i in np.flatnonzero(np.isin(asked[:, 0], points[:, 0]))[::-1]:
            waiting[key(asked[i])].append(indices[i])
        places, seen = [], set()
        for point in points:
            if not waiting[key(point)]:
                self._check_unasked(point, asked, key(point) in seen)
            places.append(waiting[key(point)].pop() if waiting[key(point)] else -1)
            seen.add(key(point))
        return np.array(places, dtype=np.int64)

    def _check_unasked(self, point: Array, asked: Array, is_repeated: bool) -> None:
        job, space = self._job, self._job.run.problem.space
        if is_repeated or job.tally.record.holds(point):
            raise ValueError(f"{space.describe(point)} has been told already")
        is_rounded = (np.abs(asked - point) <= _ROUNDED * np.abs(asked).max(axis=0)).all(axis=1)
        if is_rounded.any() or not job.run.takes_unasked:
            why = "but is very close to one" if is_rounded.any() else "so it has no weight"
            raise ValueError(
                f"{space.describe(point)} is not among the points asked, {why}; pass points back "
                "unchanged, with all 17 digits"
            )
        space.check_inside(point, "a point that was not asked for")
        if constraints := job.run.problem.constraints:
            constraints.check(point, "the point")

    def _listed(self, values: Any, count: int) -> list[Any]:
        """Return what was told for each point."""
        if self._simulating:
            is_one = count == 1 and not (isinstance(values, list) and len(values) == 1)
            return [values] if is_one or not np.iterable(values) else list(values)
        is_pair = isinstance(values, tuple) and len(values) == 2
        is_single = isinstance(values, tuple) and count == 1 < len(values)
        if is_pair and hasattr(values[1], "keys"):
            return [values]
        if is_pair and self._reader and not isinstance(values[0], tuple) and np.ndim(values[0]):
            return list(zip(*values, strict=False))  # all the values, and all the gradients
        return [values] if is_single or not np.iterable(values) else list(values)

    def _as_returned(self, value: Any) -> Any:
        """Put what was told for a point as the run's own function would."""
        if self._simulating:
            return self._simulating.read(value)
        if self._reader is None:
            return value
        value, slopes = self._reader.split(value)
        return self._reader.joined(value, lambda: slopes, None, self._job.run.problem.takes_blobs)

    def _read_values(self, values: Any, points: Array, layout: Layout) -> Array:
        problem, values = self._job.run.problem, self._listed(values, len(points))
        if len(values) != len(points):
            raise ValueError(f"got {len(values)} values for {len(points)} points")
        rows = []
        for point, value in zip(points, values, strict=True):
            try:
                value = math.nan if value is None else self._as_returned(value)
                rows.append(layout.read(value, None, problem.takes_blobs))
                if problem.factor * rows[-1][0, 0] == math.inf:
                    raise BadReturn(f"returned {rows[-1][0, 0]:+}")
            except BadReturn as fault:
                raise ValueError(
                    f"the function {fault} at {problem.space.describe(point)}"
                ) from None
        return np.concatenate([np.empty((0, layout.width)), *map(layout.widen, rows)])
