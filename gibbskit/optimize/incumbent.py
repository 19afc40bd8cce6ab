"""The best point so far, and when each improvement came."""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._compile import copy_into, inlined, kernel
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.runtime.growing import padded

# Entries of `Incumbent.counts`: evaluations noted, those with a finite value, and improvements.
_NOTED, _FINITE, _STEPS = range(3)
# Entries of `Incumbent.levels`.
_BEST, _WORST, _TARGET = range(3)


@state_type
class Incumbent(NamedTuple):
    """Arrays that a kernel can keep up to date. `steps` holds (evaluations, loss) pairs."""

    point: Array
    row: Array
    steps: Array
    counts: Counts
    levels: Array

    @classmethod
    def empty(cls, dim: int, f_target: float) -> Self:
        """Start with nothing seen."""
        levels = np.array([math.inf, -math.inf, f_target])
        counts = np.zeros(3, dtype=np.int64)
        return cls(np.full(dim, math.nan), np.full(1, math.nan), np.empty((0, 2)), counts, levels)

    @classmethod
    def restored(cls, point: Array, row: Array, history: Array, nfev: int, f_target: float) -> Self:
        """Go on from a saved result."""
        levels = np.array([history[-1, 1] if len(history) else math.inf, -math.inf, f_target])
        counts = np.array([nfev, 0, len(history)])
        return cls(point.copy(), row.copy(), history.copy(), counts, levels)

    def noting(self, points: Array, rows: Array, is_free: np.ndarray) -> Self:
        """Note a batch, in this incumbent or in a larger one that takes its place."""
        incumbent = self.with_room(*rows.shape)
        note_all(incumbent, np.ascontiguousarray(points), np.ascontiguousarray(rows), is_free)
        return incumbent

    def with_room(self, evals: int, width: int) -> Self:
        """Make sure that `evals` more rows of this width can be noted."""
        incumbent, used = self, int(self.counts[_STEPS])
        if used + evals > len(self.steps):
            steps = np.zeros((2 * used + evals, 2))
            steps[:used] = self.steps[:used]
            incumbent = incumbent._replace(steps=steps)
        if width > self.row.size:  # extras come with the first finite value
            incumbent = incumbent._replace(row=padded(self.row, width))
        return incumbent

    @property
    def best(self) -> float:
        return float(self.levels[_BEST])

    @property
    def is_flat(self) -> bool:
        """Whether there were many finite values, and all were equal."""
        return self.counts[_FINITE] > 4 and self.levels[_WORST] == self.best

    @property
    def history(self) -> Array:
        return self.steps[: self.counts[_STEPS]]


@inlined
def note(incumbent: Incumbent, point: Array, row: Array) -> None:
    """Count one evaluation."""
    loss, counts, levels = -row[0], incumbent.counts, incumbent.levels
    counts[_NOTED] += 1
    if loss < math.inf:
        counts[_FINITE] += 1
        levels[_WORST] = max(levels[_WORST], loss)
    if loss < levels[_BEST]:
        levels[_BEST] = loss
        copy_into(incumbent.point, point)
        copy_into(incumbent.row, row)
        incumbent.steps[counts[_STEPS], 0] = counts[_NOTED]
        incumbent.steps[counts[_STEPS], 1] = loss
        counts[_STEPS] += 1


@inlined
def on_target(incumbent: Incumbent) -> bool:
    """Tell whether `f_target` has been reached."""
    return bool(incumbent.levels[_BEST] <= incumbent.levels[_TARGET])


@kernel
def note_all(incumbent: Incumbent, points: Array, rows: Array, is_free: np.ndarray) -> None:
    """Note a batch, and count those of its evaluations that were not free."""
    for i in range(len(points)):
        incumbent.counts[_NOTED] -= is_free[i]
        note(incumbent, points[i], rows[i])
