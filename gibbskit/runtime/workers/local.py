"""`workers=N`: plain subprocesses, each with one task at a time.

The executors of loky and the standard library lose every task when one worker dies, cannot kill
a single worker at a timeout, and leave a resource tracker running. `multiprocessing` would also
run the user's script again in each worker.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import loky

from gibbskit.runtime.workers.child import GREETING, READY, write
from gibbskit.runtime.workers.compiling import Stopwatch
from gibbskit.runtime.workers.pool import Lost, Outcome, Pool, Task
from gibbskit.runtime.workers.task import Reply, Work
from gibbskit.system.processes import Family, kill_family
from gibbskit.system.threads import THREAD_LIMITS

_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from gibbskit.runtime.workers.child import main; main()"
)
_EXIT_SECONDS = 0.3  # for an idle worker to flush its files


def _environment(share: int) -> dict[str, str]:
    """Limit the threads to a `share` of the cores, unless the user has set a lower limit."""
    environment = dict(os.environ)
    general = environment.get("OMP_NUM_THREADS", "")
    for name in THREAD_LIMITS:
        given = environment.get(name, general)
        environment[name] = given if given.isdigit() and 0 < int(given) < share else str(share)
    return environment


class _Worker:
    """A process, and a thread that passes on what it says: pipes cannot be polled portably."""

    def __init__(self, payload: bytes, environment: dict[str, str], tell: Callable) -> None:
        self.task: Task | None = None
        self.is_ready, self.stopwatch, self.deadline = False, Stopwatch(), math.inf
        self._family = Family(
            [sys.executable, "-u", "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
        )
        self.process = self._family.process
        self.inbox: Any = self.process.stdin
        self._listener = threading.Thread(target=self._listen, args=(payload, tell), daemon=True)
        self._listener.start()

    def _listen(self, payload: bytes, tell: Callable) -> None:
        outbox: Any = self.process.stdout
        with outbox, suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            # Python's start-up hooks may have printed something.
            if any(line.endswith(GREETING) for line in outbox):
                write(self.inbox, (os.getpid(), sys.argv, payload))
            while True:
                message = pickle.load(outbox)
                if isinstance(message, int):
                    self.stopwatch.pause(message)
                else:
                    tell((self, message))
        tell((self, None))

    def dismiss(self) -> None:
        """Let an idle worker exit by itself, and kill any other."""
        if not self.is_ready or self.task is not None:
            kill_family(self.process.pid)
        with suppress(OSError):
            self.inbox.close()

    def end(self, patience: float) -> str:
        """Make sure that nothing is left of the worker, and say how it ended."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(patience, 0))
        ending = self._family.end()
        with suppress(OSError):
            self.inbox.close()
        self._listener.join(0.1)
        return ending


class LocalPool(Pool):
    """Replaces a worker that dies or overruns, while the others carry on."""

    overhead = 2e-4

    def __init__(self, count: int, work: Work, payload: bytes, threads: int = 0) -> None:
        super().__init__()
        self.width, self._work, self._payload = count, work, payload
        self._environment = _environment(threads or max(1, loky.cpu_count() // count))
        self._workers: list[_Worker] = []
        self._false_starts = 0  # in a row
        self._failure: Lost | None = None

    def _idle(self) -> list[_Worker]:
        return [worker for worker in self._workers if worker.is_ready and worker.task is None]

    def room(self) -> int:
        if self._failure:
            return 1
        while len(self._workers) < self.width:
            self._workers.append(_Worker(self._payload, self._environment, self.events.put))
        return len(self._idle())

    def send(self, tasks: list[Task]) -> None:
        if self._failure:
            self.events.put((None, (tasks[0], self._failure)))
            return
        for worker, task in zip(self._idle(), tasks, strict=False):
            worker.task = task
            worker.deadline = worker.stopwatch.clock() + (self._work.timeout or math.inf)
            with suppress(OSError):  # if it has died, its listener will say so
                write(worker.inbox, task.points)

    def collect(self) -> list[Outcome]:
        outcomes: list[Outcome] = []
        events = self._wait()
        for worker, message in events:
            if worker is None:
                outcomes.append(message)
            elif worker not in self._workers:
                continue
            elif isinstance(message, Reply):
                outcomes.append((worker.task, message))
                worker.task = None
            elif message == READY:
                worker.is_ready, self._false_starts = True, 0
            else:
                outcomes += self._bury(worker)
        for worker in list(self._workers):
            # A process that the function forked can hold a dead worker's pipe open.
            if not events and worker.process.poll() is not None:
                outcomes += self._bury(worker)
            elif self._work.timeout and worker.task and worker.stopwatch.clock() > worker.deadline:
                worker.end(0)
                self._workers.remove(worker)
                outcomes.append((worker.task, self._work.overrun()))
        return outcomes

    def _bury(self, worker: _Worker) -> list[Outcome]:
        ending = worker.end(_EXIT_SECONDS)
        self._workers.remove(worker)
        self._false_starts += not worker.is_ready
        if self._false_starts > self.retries * self.width:
            how = f"could not be loaded: workers keep dying as they start ({ending})."
            self._failure = Lost(f"{how} It was to be called", is_final=True)
        return [(worker.task, Lost(f"killed its worker ({ending})"))] if worker.task else []

    def close(self) -> None:
        deadline = time.perf_counter() + _EXIT_SECONDS
        try:
            for worker in self._workers:
                worker.dismiss()
            for worker in self._workers:
                worker.end(deadline - time.perf_counter())
        except BaseException:  # a second Ctrl-C
            for worker in self._workers:
                worker.end(0)
            raise
