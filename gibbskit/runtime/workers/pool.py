"""What the dispatcher needs from any kind of workers."""

import queue
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from gibbskit._types import Array, Counts
from gibbskit.runtime.budget import BEAT_SECONDS
from gibbskit.runtime.workers.task import Reply


@dataclass(eq=False)
class Task:
    """Some points of a batch."""

    indices: Counts
    points: Array
    deaths: int = 0


@dataclass
class Lost:
    """A task has no reply. `how` completes "the function …"."""

    how: str
    cause: BaseException | None = None
    is_final: bool = False  # the pool can take no more tasks


Outcome = tuple[Task, Reply | Lost]


class Pool(ABC):
    """Runs tasks. No method waits long, so that the caller can mind signals and checkpoints."""

    width = 1  # tasks that can run at once
    overhead = 1e-3  # roughly, the seconds that a task costs beyond its evaluations
    retries = 2
    shares_fate = False  # whether one death can take several tasks with it

    def __init__(self) -> None:
        self.events: queue.SimpleQueue[Any] = queue.SimpleQueue()  # fed by other threads

    @abstractmethod
    def room(self) -> int:
        """Return how many more tasks to send now."""

    @abstractmethod
    def send(self, tasks: list[Task]) -> None:
        """Start tasks."""

    @abstractmethod
    def collect(self) -> list[Outcome]:
        """Return the tasks that have ended, after a short wait if there are none."""

    def withdraw(self, task: Task) -> bool:
        """Take a task back if it has not begun, and tell whether that worked."""
        return False

    @abstractmethod
    def close(self) -> None:
        """Give up all tasks, and end whatever this object started."""

    def _wait(self) -> list[Any]:
        try:
            events = [self.events.get(timeout=BEAT_SECONDS)]
        except queue.Empty:
            return []
        return events + [self.events.get() for _ in range(self.events.qsize())]
