"""The one loop that runs every method."""

import time
import warnings
from contextlib import ExitStack, suppress

from gibbskit._compile import announcing_compilation
from gibbskit._errors import GibbsWarning, TargetError
from gibbskit.runtime.atomic import patiently
from gibbskit.runtime.budget import BEAT_SECONDS, OutOfTime
from gibbskit.runtime.checkpoint.checkpointer import Checkpointer
from gibbskit.runtime.interrupts import Interrupts
from gibbskit.runtime.job import Job, Result
from gibbskit.runtime.known import are_reproduced, spot_check
from gibbskit.runtime.options import Options
from gibbskit.runtime.progress import Progress


def drive(job: Job[Result], options: Options, warns: bool = True) -> Result:
    """Run `job` to its end or its budget's, and return its result.

    If the run breaks off, the exception carries the result so far as `partial`.
    """
    evaluation, progress = options.evaluation, options.progress
    checkpointer = None if options.checkpoint is None else Checkpointer(job, options)
    try:
        with ExitStack() as stack:
            bar = stack.enter_context(Progress(progress, job.run.expected_evals(job.budget)))
            if progress is not False:
                stack.enter_context(announcing_compilation())
            if checkpointer is not None:
                stack.enter_context(checkpointer.holding())
            stack.enter_context(job.evaluator.open(evaluation))
            if checkpointer is not None and job.resumes:
                patiently(lambda: checkpointer.resume(job.evaluator.value_at))
            _check_known(job)
            _Loop(job, bar, checkpointer).run()
    except (TargetError, KeyboardInterrupt, SystemExit) as stop:
        job.abandon()
        stop.partial = job.report()  # type: ignore[union-attr]
        raise
    return conclude(job, 3, warns)


def _check_known(job: Job) -> None:
    if job.unchecked is None or not len(known := job.tally.unknown(job.unchecked)):
        return
    space = job.run.problem.space
    if job.may_drop_known:
        if not are_reproduced(known.witnesses(), job.evaluator.value_at):
            return
    elif job.run.problem.source.is_unbiased:
        pass  # its values never repeat
    elif values := spot_check(known.witnesses(), job.evaluator.value_at, space, job.known_from):
        job.run.noise.compare(*values, job.run.problem.factor)
    job.add_known(known)


def conclude(job: Job[Result], stacklevel: int, warns: bool = True) -> Result:
    """Return the final result, and warn the caller `stacklevel` frames up of what is wrong."""
    result = job.report()
    try:
        messages = job.run.review(result, job.budget)
        for message in messages if warns else ():
            warnings.warn(message, GibbsWarning, stacklevel=stacklevel + 1)
    except (KeyboardInterrupt, SystemExit) as stop:  # judging a long run takes a while
        stop.partial = result  # type: ignore[union-attr]
        raise
    return result


class _Loop:
    """Alternates the method's steps with evaluations. Only between steps can a job be saved."""

    def __init__(self, job: Job, bar: Progress, checkpointer: Checkpointer | None) -> None:
        self.job, self.bar, self.checkpointer = job, bar, checkpointer
        self.interrupts = Interrupts(lambda: job.evaluator.is_busy)
        self.block, self.is_in_step = 1, False

    def run(self) -> None:
        job, checkpointer = self.job, self.checkpointer
        if job.ended is not None:
            return
        if checkpointer is None:
            self._iterate()
            self._close()
            return
        with self.interrupts.held():
            try:
                self._iterate()
            finally:
                if not self.is_in_step or job.evaluator.broke_in_call:
                    checkpointer.save()
        if self._close():
            checkpointer.save_closed()

    def _close(self) -> bool:
        """Evaluate the search's closing point, and tell whether it had one."""
        job = self.job
        job.abandon()
        job.ask_last()
        if job.batch is None:
            return False
        job.evaluator.fill(job.batch)
        job.run.tell(*job.settle())
        return True

    def _iterate(self) -> None:
        job = self.job
        job.budget.start_clock()
        job.evaluator.heartbeat = self._pause
        try:
            with suppress(OutOfTime):
                while not job.is_over:
                    if job.batch is None:
                        self._step()
                    if job.batch is not None:
                        self._complete()
                    self._pause()
        finally:
            job.evaluator.heartbeat = None

    def _step(self) -> None:
        """Run a block in a kernel, or else put out a batch."""
        job, budget = self.job, self.job.budget
        is_saved = self.checkpointer is not None
        function = job.evaluator.for_kernels(is_saved) if job.run.has_kernels else None
        began, before = time.perf_counter(), budget.nfev
        self.is_in_step = True
        with job.evaluator:
            ran = function is not None and job.run.run_inline(function, budget, self.block)
        if not ran:
            job.ask()
        elif (evals := budget.nfev - before) > 0:
            seconds = max(time.perf_counter() - began, 1e-9)
            if self.block > 1:  # the first block also loads the kernel
                job.tally.time(seconds, evals)
            self.block = max(2, min(4 * self.block, int(evals / seconds * BEAT_SECONDS)))
        self.is_in_step = False

    def _complete(self) -> None:
        job = self.job
        assert job.batch is not None
        job.evaluator.fill(job.batch)
        if self.checkpointer is not None:
            self.checkpointer.keep_evaluations()  # before the method's step, which may be long
        told = job.settle()
        self.is_in_step = True
        job.run.tell(*told)
        self.is_in_step = False

    def _pause(self) -> None:
        self.bar.show(self.job.budget.nfev, self.job.run.status)
        if self.checkpointer is not None:
            self.interrupts.deliver()
            self.checkpointer.keep_evaluations()
            self.checkpointer.save_if_due()
