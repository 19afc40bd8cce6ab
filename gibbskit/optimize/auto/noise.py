"""The size of a function's noise: measured where a repeat shows none, and followed as f falls."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.attempt import EPSILON, SIGNIFICANT, Attempt
from gibbskit.optimize.auto.probes import Look
from gibbskit.targets.box import Box

_POINTS = 8  # of a gauge; more tell noise from a kink more surely
_SPACING = 1e-2  # of the sizes; finer wiggles count as noise
_ORDERS = range(2, 6)  # of the differences that may show it
_AGREEMENT = 2.5  # the most by which three orders' estimates may differ; more takes kinks for noise


@state_type
class Gauge(Look):
    """Finds noise in a table of differences along a line (Moré and Wild, 2011).

    A smooth function's differences shrink with their order. Those of noise level off.
    """

    def __init__(self, origin: Attempt, box: Box) -> None:
        super().__init__(origin, origin.sizes)
        self.value = self.error = 0.0
        # Unequal shares, so that the line follows no symmetry of the function.
        shares = 1 - np.arange(self.origin.size) * math.sqrt(2) % 1 / 2
        step = np.minimum(_SPACING * shares * self.sizes, box.widths / (2 * _POINTS))
        self.step = np.where(self.origin + _POINTS * step > box.walls[1], -step, step)

    def propose(self) -> Array:
        return self.origin + np.arange(1, _POINTS + 1)[:, None] * self.step

    def learn(self, positions: Array, losses: Array) -> None:
        self.ending, self.value = "stalled", float(abs(losses).mean())
        if not 0 < self.value < math.inf:
            return
        tables = [np.diff(losses / self.value, k) for k in range(_POINTS)]
        levels = [math.sqrt(np.mean(t * t) / math.comb(2 * k, k)) for k, t in enumerate(tables)]
        for k in _ORDERS:
            three, turns = levels[k : k + 3], np.count_nonzero(tables[k][1:] * tables[k][:-1] < 0)
            if max(three) < _AGREEMENT * min(three) and turns > 1:
                self.error = self.value * levels[k] * (levels[k] > SIGNIFICANT * EPSILON)
                return
