"""The minimiser's search for a first point at which the function has not failed."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import Noise
from gibbskit.runtime.budget import Budget, is_endless
from gibbskit.runtime.findings import NO_START
from gibbskit.runtime.starts import failed_start
from gibbskit.targets.problem import Problem

# NaN at so many starts in a row is taken for a fault. More would find a smaller valid region.
_MOST_NANS = 200
_MOST_DRAWS_PER_DIM = 10_000  # if nothing else would end the search
_BATCH_SHARE, _LARGEST_BATCH = 8, 256  # a batch is 1/8 of the draws so far; more may waste more


@state_type
class Start:
    """Evaluates x0, or draws until a loss is below `ceiling`, and then tests for noise."""

    def __init__(
        self, problem: Problem, noise: Noise, rng: np.random.Generator, may_repeat: bool
    ) -> None:
        self.problem, self.noise, self.rng, self.may_repeat = problem, noise, rng, may_repeat
        given = problem.given_starts
        self.points = problem.draw_starts(1, rng) if given is None else given.copy()
        self.loss = self.ceiling = math.inf
        self.draws = self.evals_left = self.nans = 0  # `nans` is kept up to date by the job
        self.finished = self.is_drawn = False

    @property
    def was_hard(self) -> bool:
        """Whether the function fails nearly everywhere, so that a method should begin here."""
        return self.draws > _MOST_NANS or self.ceiling < math.inf

    def look_below(self, ceiling: float) -> None:
        """Search again, now that this value has turned out to mean a failure."""
        self.loss = self.ceiling = ceiling
        self.finished, self.is_drawn = False, True

    def ask(self, budget: Budget) -> Array:
        if self.is_drawn and self.loss >= self.ceiling:
            size = min(max(1, (self.draws - _MOST_NANS) // _BATCH_SHARE), _LARGEST_BATCH)
            self.points = self.problem.draw_starts(min(size, budget.evals_left), self.rng)
        self.evals_left = budget.evals_left
        return self.points

    def tell(self, losses: Array, is_stuck: bool) -> None:
        """Take the values. `is_stuck` says that the draws have long held no new point."""
        if self.loss < self.ceiling:
            factor = self.problem.factor
            self.noise.compare(-self.loss / factor, -losses[0] / factor, factor)
            self.finished = True
            return
        self.draws, top = self.draws + len(losses), int(losses.argmin())
        self.points, self.loss = self.points[[top]], min(float(losses[top]), self.ceiling)
        if self.loss < self.ceiling:
            self.finished = not self.may_repeat
        elif self.ceiling == math.inf:
            self._give_up_if_due(is_last=is_stuck or self.evals_left <= len(losses))
            self.is_drawn = True
        elif is_stuck or self._is_endless:
            self.finished = True

    @property
    def _is_endless(self) -> bool:
        most = _MOST_DRAWS_PER_DIM * self.problem.space.dim
        return is_endless(self.evals_left) and self.draws >= most

    def _give_up_if_due(self, is_last: bool) -> None:
        is_given = self.problem.given_starts is not None
        is_hopeless = is_last or self.nans >= self.draws or self._is_endless
        if is_given or (is_hopeless and self.draws >= _MOST_NANS):
            raise failed_start(self.problem, self.points[0], 0 if is_given else self.draws - 1)

    def doubts(self) -> list[str]:
        """Explain a run that ended while every start tried so far had failed."""
        if not self.draws or self.loss < math.inf:
            return []
        return [NO_START()]
