"""The evaluations that `timeout` and `reject` turned into rejections."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.runtime.findings import REJECTED
from gibbskit.targets.problem import Problem


class Rejections:
    """Counts them by reason. A reason completes "the function …"."""

    def __init__(self, problem: Problem, record: Callable[[str, Array], None]) -> None:
        self.space, self.record = problem.space, record
        self.value = -math.copysign(math.inf, problem.factor)  # the worst that could be returned
        self.seen: dict[str, tuple[int, list[float]]] = {}  # reason: count, example

    def add(self, reason: str, point: Array) -> float:
        """Count a rejection, and return the value that stands in for the function's."""
        self.record(reason, point)
        count, example = self.seen.get(reason, (0, point.tolist()))
        # The least point, since which comes first depends on the workers.
        self.seen[reason] = count + 1, min(example, point.tolist())
        return self.value

    def guard(self, function: Callable[..., Any], kinds: tuple[type[Exception], ...]) -> Any:
        """Wrap a function of one point, so that these exceptions become rejections."""

        def guarded(point: Array, *args: Any) -> Any:
            try:
                return function(point.copy(), *args)
            except kinds as error:
                return self.add(f"raised {type(error).__name__}", point)

        return guarded

    def notes(self, nfev: int) -> list[str]:
        """Return one sentence on them all, if there were any."""
        parts = [
            f"{reason} at {count:,} of {nfev:,} points, such as {self.space.describe(np.array(at))}"
            for reason, (count, at) in sorted(self.seen.items())
        ]
        return [REJECTED(failures=", and ".join(parts))] if parts else []
