"""Which pool serves the `workers` argument."""

import multiprocessing.pool
import sys
from concurrent.futures import Executor, ThreadPoolExecutor

from gibbskit.runtime.calling import EvaluationOptions
from gibbskit.runtime.workers.foreign import ExecutorPool
from gibbskit.runtime.workers.local import LocalPool
from gibbskit.runtime.workers.mapping import MapPool
from gibbskit.runtime.workers.payload import pack
from gibbskit.runtime.workers.pool import Pool
from gibbskit.runtime.workers.process_pool import MultiprocessingPool, is_process_pool
from gibbskit.runtime.workers.task import Work
from gibbskit.targets.problem import Problem


def choose_pool(problem: Problem, calling: EvaluationOptions) -> Pool:
    """Return a pool, which the caller must close."""
    workers = calling.workers
    work = Work(
        problem.function,
        problem.args,
        problem.vectorized,
        calling.reject,
        calling.timeout,
        problem.takes_blobs,
    )
    if isinstance(workers, ThreadPoolExecutor):
        return ExecutorPool(workers, work, None)
    if isinstance(workers, multiprocessing.pool.ThreadPool):
        return MultiprocessingPool(workers, work, None)
    payload = pack(work, problem.space.dim)
    if isinstance(workers, int):
        return LocalPool(workers, work, payload)
    if (dask := sys.modules.get("distributed")) and isinstance(workers, dask.Client):
        from gibbskit.runtime.workers.cluster import DaskPool

        return DaskPool(workers, work, payload)
    if isinstance(workers, Executor):
        return ExecutorPool(workers, work, payload)
    if is_process_pool(workers):
        return MultiprocessingPool(workers, work, payload)
    return MapPool(workers, work, payload)
