"""How many evaluations and how much time a run has left."""

import math
import time

from gibbskit._checks import positive, whole

UNLIMITED = 2**62
# How often a run looks at the clock, the bar and the checkpoint. Oftener would slow it down.
BEAT_SECONDS = 0.05


def is_endless(evals: int) -> bool:
    """Tell whether this is what is left of `UNLIMITED`."""
    return evals > UNLIMITED // 2


class OutOfTime(Exception):
    """Raised between two evaluations of a batch when `max_time` has passed."""


class Budget:
    """The limits of one run. `nfev` is kept up to date by the driver."""

    def __init__(self, max_evals: float | None, max_time: float | None) -> None:
        unlimited = max_evals is None or max_evals == math.inf
        self.max_evals = UNLIMITED if unlimited else min(whole("max_evals", max_evals), UNLIMITED)
        self.max_time = math.inf if max_time is None else positive("max_time", max_time, below=None)
        self.nfev = 0
        self.deadline = math.inf

    def start_clock(self) -> None:
        """Count `max_time` from now."""
        self.deadline = time.perf_counter() + self.max_time

    @property
    def evals_left(self) -> int:
        return self.max_evals - self.nfev

    @property
    def time_share(self) -> float:
        """The share of `max_time` that has passed."""
        if math.isinf(self.deadline):
            return 0.0
        return 1 - (self.deadline - time.perf_counter()) / self.max_time

    @property
    def is_limited(self) -> bool:
        return self.max_evals < UNLIMITED or self.max_time < math.inf

    def describe_end(self) -> str:
        """Name the limit that ended the run."""
        if self.time_share >= 1:
            return f"max_time={self.max_time:g} s"
        return f"max_evals={self.max_evals:,}"
