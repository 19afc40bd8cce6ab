"""Independent runs spread over the machine's cores."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal, TypeVar

import loky
import psutil
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gibbskit._checks import whole
from gibbskit.system.threads import THREAD_LIMITS

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Progress = bool | Literal["auto"]

# Starting a worker takes about a second, so each needs more work than that to pay off.
_SECONDS_PER_WORKER = 1.5
# Enough chunks to balance the load and move the bar, few enough that messages cost nothing.
_CHUNKS_PER_WORKER = 50
_ONE_THREAD = dict.fromkeys(THREAD_LIMITS, "1")


def run_all(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    *,
    seconds: float,
    warm_up: Sequence[Job] = (),
    workers: int | None = None,
    progress: Progress = "auto",
    label: str = "",
) -> list[Outcome]:
    """Return ``[function(job) for job in jobs]``, using several processes when that pays.

    Each job must carry its own seed; the outcome is then the same for any `workers`.

    Parameters
    ----------
    function, jobs
        The work. Jobs and outcomes travel between processes, so keep both small.
    seconds
        A rough guess at the time all jobs take on one core. It only sets the default `workers`.
    warm_up
        Short jobs that this process runs first. They fill numba's cache on disk, so that the
        workers load the kernels rather than each compiling them.
    workers
        Number of processes; 1 means this one. By default, every core that would be kept busy.
    progress, label
        Whether to show a bar on standard error ("auto": on a terminal only), and its title.
    """
    if workers is None:
        workers = min(loky.cpu_count(), int(seconds / _SECONDS_PER_WORKER))
    else:
        workers = whole("workers", workers, 1)
    workers = min(workers, len(jobs))
    if progress == "auto":
        progress = sys.stderr is not None and sys.stderr.isatty()
    elif not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}")

    for job in warm_up:
        function(job)
    outcomes = []
    with (
        tqdm(total=len(jobs), desc=label, unit="run", leave=False, disable=not progress) as bar,
        _outcomes(function, jobs, workers) as stream,
    ):
        for outcome in stream:
            outcomes.append(outcome)
            bar.update()
    return outcomes


@contextmanager
def _outcomes(
    function: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int
) -> Iterator[Iterator[Outcome]]:
    """Yield the outcomes in order; every worker has ended by the time the block does."""
    if workers <= 1:
        # One thread here too: a threaded BLAS may round differently from the workers'.
        with threadpool_limits(1):
            yield map(function, jobs)
        return
    pool = loky.ProcessPoolExecutor(
        workers, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),)
    )
    size = max(1, len(jobs) // (workers * _CHUNKS_PER_WORKER))
    try:
        with _interrupts_ignored():
            pool.submit(int)  # the first submission starts every worker
        # Not pool.map: it cancels its futures on an error, which races with killing the workers.
        chunks = [
            pool.submit(_run_chunk, function, jobs[start : start + size])
            for start in range(0, len(jobs), size)
        ]
        yield (outcome for chunk in chunks for outcome in chunk.result())
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _run_chunk(function: Callable[[Job], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
    return [function(job) for job in jobs]


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Make new processes deaf to Ctrl-C from birth, so that none prints a traceback."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this worker if its parent is killed before it can shut the pool down."""
    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    os._exit(1)
