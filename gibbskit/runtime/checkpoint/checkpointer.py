"""Holding a checkpoint for one run: locking it, resuming from it, and deciding when to save."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit._errors import GibbsWarning
from gibbskit._types import Array
from gibbskit.runtime.checkpoint import snapshot
from gibbskit.runtime.checkpoint.call import Call
from gibbskit.runtime.checkpoint.lock import locked
from gibbskit.runtime.checkpoint.saved import Saved, blaming_damage, opening
from gibbskit.runtime.checkpoint.writer import PAUSE_OVER_COST, CheckpointWriter
from gibbskit.runtime.findings import ANOTHER_VERSION
from gibbskit.runtime.growing import Growing, entries
from gibbskit.runtime.job import Job
from gibbskit.runtime.known import spot_check
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import Layout

# Seconds between saves of the state. Less leaves fewer draws for the last save, but saves oftener.
_LEAST_INTERVAL = 0.25
_RECENT_ROWS = 64  # searched for a new witness


def call_of(job: Job, options: Options) -> Call:
    """Return what a later call must repeat to resume this job."""
    return Call.of(job.run.describe(), job.run.defaults() + options.defaults())


class Checkpointer:
    """`witnesses` are rows of (point, value), by which a resumed call recognises the function."""

    def __init__(self, job: Job, options: Options) -> None:
        if not isinstance(path := options.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
        self.path, self.job = Path(path).expanduser().resolve(), job
        self.externals = job.run.externals()
        self.call = call_of(job, options)
        self.goal = job.run.goal() | {"max_evals": job.budget.max_evals}
        self.writer = CheckpointWriter(self.path, job.tally, self._warn)
        self.witnesses = np.empty((0, job.run.problem.space.dim + 1))
        self.due, self.cost, self.has_warned = 0.0, 0.0, False

    @contextmanager
    def holding(self, patience: float = 0.0) -> Iterator[None]:
        """Keep other runs off the file, after waiting this many seconds for one to let go."""
        if self.path.is_dir():
            raise IsADirectoryError(f"the checkpoint {self.path} is a directory; name a file")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self.path.parent} does not exist")
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"the checkpoint's folder {self.path.parent} is not writable")
        snapshot.check_users_objects(self.externals)
        with locked(self.path, patience):
            try:
                yield
            finally:
                self.writer.wait()

    def stamp(self) -> tuple[int, ...] | None:
        """Return something that changes whenever the file is written."""
        if not self.path.exists():
            return None
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def resume(self, evaluate: Callable[[Array], float] | None) -> None:
        """Put the job where the file left off, if there is a file that this call should follow."""
        if not self.path.exists():
            return
        with opening(self.path) as saved:
            if not self._is_same_call(saved, evaluate):
                return
            former = self.call.former_defaults(saved.call)
            self.call.entries.update(self.job.run.keep(former))
            self._keep_budget(saved)
            with blaming_damage(self.path):
                cache = None if former else saved.cache(self.externals)
                summary = None if cache else saved.summary()
        tally = self.job.tally
        if saved.extras and not tally.layout.settled:
            tally.layout = Layout(saved.extras)
        if cache:
            self._restore(saved, cache)
        elif summary:
            self._go_on(saved, summary)
        self.witnesses = saved.progress["witnesses"]
        self.writer.follow(saved)
        self.due = time.perf_counter() + _LEAST_INTERVAL

    def _is_same_call(self, saved: Saved, evaluate: Callable[[Array], float] | None) -> bool:
        """Raise for another call, unless the file holds only failures, which must not block one."""
        problem, record = self.job.run.problem, saved.evaluations()
        table = saved.progress["witnesses"]
        witnesses = Evaluations(table[:, :-1], table[:, -1:], problem.factor)
        witnesses = witnesses if len(witnesses) else record.witnesses()
        is_dead = len(record) > 0 and not len(witnesses)
        if is_dead and self.call.difference(saved.call):
            return False
        self.call.check(saved.call, self.path)
        if evaluate is None or (problem.source.is_unbiased and not is_dead):
            return True
        if is_dead:  # has the function been mended?
            return not math.isfinite(evaluate(record.points[0]))
        spot_check(witnesses, evaluate, problem.space, str(self.path))
        return True

    def _keep_budget(self, saved: Saved) -> None:
        """Let a run go on that has outgrown a default budget, which may once have been larger."""
        budget = self.job.budget
        if (
            "max_evals" in self.call.defaults
            and saved.progress["totals"]["nfev"] > budget.max_evals
        ):
            budget.max_evals = self.goal["max_evals"] = saved.progress["goal"]["max_evals"]

    def _check_budget(self, needed: int) -> None:
        if (max_evals := self.goal["max_evals"]) < needed:
            raise ValueError(
                f"{self.path} already needs {needed:,} evaluations, more than "
                f"max_evals={max_evals:,}"
            )

    def _restore(self, saved: Saved, cache: dict[str, Any]) -> None:
        """Go on bit for bit. Evaluations that were saved after the cache are asked for again."""
        job, run, batch, totals = self.job, cache["run"], cache["batch"], cache["totals"]
        unreplayed = saved.record.own.size - cache["replayed"]
        pending = 0 if batch is None else batch.pending.size
        self._check_budget(totals["nfev"] + max(pending, unreplayed))
        run.extend(job.run, job.budget.max_evals - cache["max_evals"])
        job.run, job.batch = run, batch
        if cache["layout"].settled:
            job.tally.layout = cache["layout"]
        job.tally.restore(totals)
        job.tally.terms = run.pointwise
        record = saved.record
        job.tally.record.restore(record.own, record.known, saved.failures, cache["replayed"])
        if batch is not None:
            job.tally.answer(batch)

    def _go_on(self, saved: Saved, summary: dict[str, Any]) -> None:
        """Go on from the lasting part alone."""
        job, progress, record = self.job, saved.progress, saved.record
        self._check_budget(summary["nfev"])
        job.tally.restore(progress["totals"] | {"nfev": summary["nfev"]})
        if summary["extras"]:
            job.tally.layout = Layout(summary["extras"])
        if progress["finished"] and progress["goal"] == self.goal:
            job.tally.record.restore(record.own, record.known, saved.failures, record.own.size)
            job.ended = summary
            return
        if "terms" in summary:
            job.tally.terms.table = Growing.of(entries(summary["terms"]))
        job.run.noise.size, job.run.noise.notes = progress["noise"]
        job.run.go_on(summary)
        job.add_known(saved.evaluations().distinct())
        job.run.notes.append(ANOTHER_VERSION(nfev=summary["nfev"]))
        saved.end = 0  # the record starts anew, with all that it held as known

    def keep_evaluations(self) -> None:
        """Put a costly function's latest evaluations on disk."""
        tally = self.job.tally
        if tally.is_costly and self.writer.end:
            self.writer.add_evaluations()
        elif tally.is_costly and tally.record.own.size and not self.has_warned:
            self.save()

    def save_if_due(self) -> None:
        """Save on a timer that keeps the cost to a small share of the run."""
        if time.perf_counter() >= self.due and not self.writer.is_busy:
            self.save(may_linger=True)

    def save(self, may_linger: bool = False, even_empty: bool = False) -> None:
        """Save now. A failure leaves the last good file, and does not stop the run."""
        job, began = self.job, time.perf_counter()
        totals = job.tally.totals()
        if not (totals["nfev"] or even_empty):
            return
        cache = {
            "run": job.run,
            "batch": job.batch,
            "layout": job.tally.layout,
            "totals": totals,
            "max_evals": job.budget.max_evals,
            "replayed": job.tally.record.replayed,
        }
        is_finished = job.batch is None and (job.run.finished or job.budget.evals_left <= 0)
        lasting = self._lasting(is_finished and not job.run.will_close(job.budget))
        self.writer.save(self._call(), lasting, (cache, self.externals), may_linger)
        ended = time.perf_counter()
        # One slow save, as when it imports a library, must not put the next off for minutes.
        cost, self.cost = min(self.cost, ended - began), ended - began
        self.due = ended + max(_LEAST_INTERVAL, PAUSE_OVER_COST * cost)

    def save_closed(self) -> None:
        """Save the result after its closing point. The cache stays, for a larger budget."""
        is_finished = self.job.budget.time_share < 1
        self.writer.save(self._call(), self._lasting(is_finished), None)

    def _call(self) -> dict[str, Any]:
        return self.call.stored(self.job.run.seed)

    def _lasting(self, is_finished: bool) -> dict[str, Any]:
        job = self.job
        noise = job.run.noise
        self._renew_witnesses()
        progress = {
            "goal": self.goal,
            "finished": is_finished,
            "totals": job.tally.totals(),
            "noise": [noise.size, noise.notes],
            "witnesses": self.witnesses,
            "recorded": job.tally.record.replayed,
        } | ({"carried": job.carried} if job.carried else {})
        return {"progress": progress, "summary": job.summary(is_saved=True)}

    def _renew_witnesses(self) -> None:
        """Keep the first finite evaluation, and the latest that the record has."""
        record = self.job.tally.record
        for table in (record.known, record.own):
            rows = table.filled[:, : record.dim + 1]
            rows = rows[-_RECENT_ROWS:] if len(self.witnesses) else rows
            if len(finite := rows[np.isfinite(rows[:, -1])]):
                first = self.witnesses[0] if len(self.witnesses) else finite[0]
                self.witnesses = np.array([first, finite[-1]])

    def _warn(self, error: Exception) -> None:
        if not self.has_warned:
            self.has_warned = True
            message = f"Could not save {self.path} ({error}). The run goes on, and will retry."
            warnings.warn(message, GibbsWarning, stacklevel=2)
