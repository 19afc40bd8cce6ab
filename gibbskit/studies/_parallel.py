"""Independent runs spread over the machine's cores."""

import pickle
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any, Literal, TypeVar

import cloudpickle
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from gibbskit._checks import whole
from gibbskit.runtime import progress as bars
from gibbskit.runtime.workers.pool import Lost, Task
from gibbskit.runtime.workers.task import Work

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Progress = bool | Literal["auto"]

# Starting a worker takes about a second, so each needs more work than that to pay off.
_SECONDS_PER_WORKER = 1.5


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
        workers = min(loky.cpu_count(), max(1, int(seconds / _SECONDS_PER_WORKER)))
    workers = min(whole("workers", workers), len(jobs))
    outcomes: dict[int, Outcome] = {}
    # One thread here too: a threaded BLAS may round differently from the workers'.
    with bars.Progress(progress, len(jobs), " runs") as bar, threadpool_limits(1):
        for job in warm_up:
            function(job)
        here = ((index, function(job)) for index, job in enumerate(jobs))
        with closing(_elsewhere(function, jobs, workers) if workers > 1 else here) as stream:
            for index, outcome in stream:
                outcomes[index] = outcome
                bar.show(len(outcomes), lambda: label)
    return [outcomes[index] for index in range(len(jobs))]


class _Jobs(Work):
    """Takes a job's number for a point, and the jobs for `args`."""

    def _call(self, number: Any) -> bytes:
        return bytes(cloudpickle.dumps(self.function(self.args[number])))


def _elsewhere(function: Any, jobs: Sequence[Any], workers: int) -> Generator[Any, None, None]:
    """Yield each job's number and outcome as it ends. No worker outlives this."""
    from gibbskit.runtime.workers.local import LocalPool  # these two import numba and SciPy
    from gibbskit.runtime.workers.payload import pack

    work = _Jobs(function, tuple(jobs))
    waiting, left = (Task(one, one) for one in np.arange(len(jobs))[:, None]), len(jobs)
    with closing(LocalPool(workers, work, pack(work, 1), threads=1)) as pool:
        while left:
            if tasks := list(islice(waiting, pool.room())):
                pool.send(tasks)
            for task, reply in pool.collect():
                if isinstance(reply, Lost):
                    raise RuntimeError(f"job {task.indices[0]} {reply.how}")
                if reply.raised:
                    raise reply.raised.error
                left -= 1
                yield task.indices[0], pickle.loads(reply.results[0])
