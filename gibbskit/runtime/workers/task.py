"""What a worker of any kind does: load the function, call it on some points, and reply."""

import hashlib
import pickle
import sys
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.runtime.returns import BadReturn, Layout
from gibbskit.runtime.workers.compiling import compilation
from gibbskit.runtime.workers.raised import Raised

# A task that proves slow hands its other points back, so that results are not held up.
_SLICE_SECONDS = 0.25
_MOST_LOADED = 4


@dataclass
class Reply:
    """The results for a task's first points, and what stopped it at the next one, if anything.

    A vectorised function has one result for all points. A str in place of a result is the reason
    for a rejection. Like `failure`, it completes "the function …".
    """

    results: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    failure: str | None = None
    raised: Raised | None = None
    called: bool = True  # whether the failure came from a call
    ticket: bytes = b""  # names the task, where a pool might mix replies up


@dataclass
class Work:
    """The function, and how to call it."""

    function: Any
    args: tuple[Any, ...]
    vectorized: bool = False
    reject: tuple[type[Exception], ...] = ()
    timeout: float | None = None
    takes_blobs: bool = False

    def __post_init__(self) -> None:
        # The caller's settings that decide whether the function raises. No worker inherits them.
        self.floating: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}
        raised = tuple(entry[2] for entry in warnings.filters if entry[0] == "error")
        self.errors = [k for k in self.reject if issubclass(k, Warning) and issubclass(k, raised)]

    def run(self, points: Array) -> Reply:
        """Evaluate in order, up to the first failure."""
        with np.errstate(**self.floating):
            return self._run(points)

    def _call(self, argument: Array) -> Any:
        returned = self.function(argument.copy(), *self.args)
        return _plain(returned, len(argument) if self.vectorized else None, self.takes_blobs)

    def _run(self, points: Array) -> Reply:
        reply, began = Reply(), time.perf_counter()
        for argument in [points] if self.vectorized else points:
            try:
                reply.results.append(self._call(argument))
            except BadReturn as error:
                reply.failure = f"{error},"
                break
            except self.reject as error:
                reply.results.append(f"raised {type(error).__name__}")
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                reply.failure, reply.raised = f"raised {error!r}", Raised(error)
                break
            reply.seconds = time.perf_counter() - began
            if reply.seconds > _SLICE_SECONDS:
                break
        return reply

    def run_timed(self, points: Array) -> Reply:
        """Like `run`, but leave behind a call that overruns. Here, no time in a queue counts."""
        if self.timeout is None:
            return self.run(points)
        replies: list[Reply] = []
        thread = threading.Thread(target=lambda: replies.append(self.run(points)), daemon=True)
        compilation.watch()
        deadline = compilation.clock() + self.timeout
        thread.start()
        while thread.is_alive() and (left := deadline - compilation.clock()) > 0:
            thread.join(max(left, 0.01))
        # This thread may wake late, so a call that has ended is also judged by its own time.
        if replies and (replies[0].seconds <= self.timeout or compilation.clock() <= deadline):
            return replies[0]
        return self.overrun()

    def overrun(self) -> Reply:
        """Return the reply for a call that took too long."""
        return Reply([f"ran past timeout={self.timeout:g} s"], self.timeout or 0.0)


def _plain(returned: Any, count: int | None, takes_blobs: bool) -> Any:
    """Copy a result into floats and arrays: it may not pickle, or be a buffer that is reused."""
    if count is None and isinstance(returned, float):
        return float(returned)
    layout = Layout()
    rows = layout.read(returned, count, takes_blobs)
    rows = rows if count else rows[0]
    return rows[..., 0], layout.unpack(rows)


def load(payload: bytes) -> Work | Reply:
    """Unpickle and compile the function, or say why that failed."""
    try:
        work, dim = pickle.loads(payload)
    except Exception as error:
        failure = (
            f"could not be loaded by a worker ({error!r}); workers need the same packages and "
            "modules as this process. It was to be called"
        )
        return Reply(failure=failure, raised=Raised(error), called=False)
    for category in work.errors:
        warnings.simplefilter("error", category)
    if (numba := sys.modules.get("numba")) and hasattr(work.function, "py_func"):
        example = np.zeros((1, dim) if work.vectorized else dim)
        with suppress(Exception):  # the call will meet any real fault and report it
            work.function.compile(tuple(map(numba.typeof, (example, *work.args))))
    return work  # type: ignore[no-any-return]


# What this process holds for the runs that use it as a worker, by token.
payloads: dict[str, bytes] = {}
loaded: dict[str, Work | Reply] = {}
_loading = threading.Lock()


def run_remotely(task: tuple[str, bytes | None, Array]) -> Reply | None:
    """Run a task in a process that is not ours. None asks for it again, with the payload."""
    token, payload, points = task
    with _loading:
        if (work := loaded.get(token)) is None:
            if (payload := payload or payloads.get(token)) is None:
                return None
            # Most pools cannot tell their workers that a run has ended.
            for old in list(loaded)[: 1 - _MOST_LOADED]:
                loaded.pop(old, None)
            work = loaded[token] = load(payload)
    reply = work if isinstance(work, Reply) else work.run_timed(points)
    return replace(reply, ticket=ticket(token, points))


def ticket(token: str, points: Array) -> bytes:
    """Return a short name for a run's task."""
    return hashlib.blake2b(token.encode() + points.tobytes(), digest_size=12).digest()
