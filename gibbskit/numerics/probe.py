"""Finding, along each axis, a step whose effect on the function is neither lost nor excessive."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array


@state_type
class ScaleProbe:
    """Holds the `steps` to try along the axes that are still `open`. Its owner judges their effect.

    Each step is kept between the longest that was too short and the shortest that was too long, so
    a function that jumps from one to the other cannot make it cycle.
    """

    def __init__(self, steps: Array, most_rounds: int) -> None:
        self.steps, self.open = steps.astype(float), np.arange(steps.size)
        self.too_short, self.too_long = np.zeros(steps.size), np.full(steps.size, math.inf)
        self.rounds, self.most_rounds = 0, most_rounds

    @property
    def finished(self) -> bool:
        return not self.open.size or self.rounds >= self.most_rounds

    def revise(self, factors: Array) -> None:
        """Take the factor by which each open step should change. A factor of 1 settles it."""
        k, factors = self.open[factors != 1], factors[factors != 1]
        self.too_long[k] = np.where(factors < 1, self.steps[k], self.too_long[k])
        self.too_short[k] = np.where(factors > 1, self.steps[k], self.too_short[k])
        steps, low, high = self.steps[k] * factors, self.too_short[k], self.too_long[k]
        is_outside = (steps <= low) | (steps >= high)
        steps[is_outside] = np.sqrt(low[is_outside] * high[is_outside])
        self.steps[k], self.open, self.rounds = steps, k, self.rounds + 1
