"""The gradient of the log density in a transform's positions."""

from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, pulled_back


@state_type
class Gradient(NamedTuple):
    """Adds the prior's part, and the transform's, to what the function returned."""

    problem: Problem
    transform: Transform

    @classmethod
    def of(cls, problem: Problem, transform: Transform) -> Self | None:
        """Return it, if the call gives one."""
        return cls(problem, transform) if problem.has_gradient else None

    def at(self, states: States) -> Array:
        """Return a row for each state, which is NaN where it has no density."""
        problem, has_density = self.problem, states.row[:, 0] > -np.inf
        slopes = problem.factor * states.row[:, 1 : 1 + states.point.shape[1]]
        if problem.prior and problem.prior.constant is None:
            slopes[has_density] += problem.prior.slopes(states.point[has_density])
        slopes[~has_density] = np.nan
        return pulled_back(self.transform, states.position, states.point, slopes)
