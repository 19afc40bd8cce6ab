"""Finding starting points at which the function has a value."""

import math

import numpy as np

from gibbskit._errors import TargetError
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import Noise
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.findings import NO_START
from gibbskit.runtime.search import Search
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, off_the_bounds

_MAX_DRAWS = 200


def failed_start(
    problem: Problem, point: Array, others: int, whose: str = "", what: str | None = None
) -> TargetError:
    """Word the error for a start with no value, after so many `others` were drawn in vain."""
    what = what or ("NaN or -inf (zero density)" if problem.factor > 0 else "NaN or +inf")
    tried = f", and at {others:,} other random starts" if others else ""
    return TargetError(
        f"the function is {what} at the start{whose}, {problem.space.describe(point)}{tried}; "
        "give an x0 where it is finite",
        point.copy(),
    )


@state_type
class Starts(Search):
    """Evaluates a start per chain, or just one, redraws those that fail, and tests for noise."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform | None,
        chains: int | None,
        noise: Noise,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.transform, self.chains, self.rng = problem, transform, chains, rng
        given = problem.given_starts
        usable = self._draw(chains or 1) if given is None else self._usable(given)
        self.points, self.spares = usable[: chains or 1].copy(), usable[chains or 1 :].copy()
        self.rows = np.full((len(self.points), 1), -math.inf)
        self.pending = np.arange(len(self.points))
        self.attempts, self.noise = 0, noise

    def _draw(self, count: int) -> Array:
        return self._usable(self.problem.draw_starts(count, self.rng))

    def _usable(self, points: Array) -> Array:
        """Move points off any bound that the `transform` sends to infinity."""
        return points.copy() if self.transform is None else off_the_bounds(self.transform, points)

    def ask(self, budget: Budget) -> Array:
        if not self.pending.size:
            return self.points[:1]
        return self.points[self.pending[: budget.evals_left]]

    def tell(self, rows: Array) -> None:
        if not self.pending.size:
            factor = self.problem.factor
            self.noise.compare(self.rows[0, 0] / factor, rows[0, 0] / factor, factor)
            self.finished = True
            return
        if rows.shape[1] > self.rows.shape[1]:  # the first finite value has brought extras
            self.rows = np.full((len(self.points), rows.shape[1]), -math.inf)
        self.rows[self.pending[: len(rows)]] = rows
        failed = self.pending[: len(rows)][rows[:, 0] == -math.inf]
        self.pending = np.concatenate([failed, self.pending[len(rows) :]])
        self.attempts += 1
        if failed.size:
            self._replace(failed)

    def _replace(self, failed: np.ndarray) -> None:
        given = self.problem.given_starts is not None
        if len(self.spares) >= failed.size:
            self.points[failed], self.spares = np.split(self.spares, [failed.size])
            return
        if given and self.problem.source.is_unbiased and self.attempts < _MAX_DRAWS:
            return  # an estimate may be zero by chance
        if not given and self.attempts < _MAX_DRAWS:
            self.points[failed] = self._draw(failed.size)
            return
        found = np.flatnonzero(self.rows[:, 0] > -math.inf)
        if not given and found.size:
            self.points[failed], self.rows[failed] = self.points[found[0]], self.rows[found[0]]
            self.pending = np.setdiff1d(self.pending, failed)
            return
        whose = f" of chain {failed[0]}" if self.chains else ""
        others = 0 if given else _MAX_DRAWS - 1
        raise failed_start(self.problem, self.points[failed[0]], others, whose, self._failure())

    def _failure(self) -> str | None:
        """Say what the function returned, if that was not its usual sign of a failure."""
        return None

    def adopt(self, points: Array, rows: Array) -> None:
        """Take starts that were evaluated earlier."""
        self.points, self.rows, self.finished = points.copy(), rows.copy(), True
        self.pending = self.pending[:0]

    def doubts(self) -> list[str]:
        """Explain a run that ended while every start tried so far had failed."""
        if not self.attempts or (self.rows[:, 0] > -math.inf).any():
            return []
        return [NO_START()]

    def status(self) -> str:
        return "starting"
