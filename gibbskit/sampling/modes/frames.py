"""The coordinates in which a climb descends: along given axes, or straight across a box."""

import math

import numpy as np
from scipy.special import expit, log_expit, logit

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.ground import Walls
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.chart import holds_size
from gibbskit.sampling.modes.mode import Mode
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import Transform, intervals

_RIM = 4.0  # a logit, at which a climb meets the wall: nearer, a bound's own pull takes over


@state_type
class Frame:
    """Steps from a `start` along the columns of `axes`."""

    def __init__(self, start: States, axes: Array) -> None:
        self.start, self.axes = start, axes

    def descent(self, batch: int, is_guessed: bool) -> Descent:
        """Return a descent that stands at the start."""
        dim, loss = len(self.axes), self.losses(self.start)[0]
        box = Box.of(build_space(dim, None, None, None))
        return Descent(Walls(box), np.zeros(dim), loss, np.ones(dim), batch, is_guessed)

    def positions(self, steps: Array) -> Array:
        return np.asarray(self.start.position + steps @ self.axes.T)

    def losses(self, states: States) -> Array:
        return -states.log_density

    def pull(self, states: States, slopes: Array) -> Array:
        """Turn gradients of the positions' log density into those of the `losses`."""
        return -slopes @ self.axes

    def slopes(self, state: States) -> Array:
        """Return how the position responds to each coordinate."""
        return self.axes


@state_type
class Homing(Frame):
    """Begins with a known `mode`'s curvature, and undoes the logit of the `plain` coordinates.

    A logit bends a valley that is straight in the user's parameters, and triples a climb's cost.
    """

    def __init__(self, start: States, mode: Mode, transform: Transform) -> None:
        super().__init__(start, mode.enlarged_towards(start))
        is_interval, _, self.shifts = intervals(transform)
        self.mode, self.plain = mode, is_interval & ~holds_size(transform, mode.mean)
        sds, rim = np.linalg.norm(mode.factor, axis=1), np.array([[-_RIM], [_RIM]]) - self.shifts
        held = self._flat(np.vstack([start.position, mode.mean - sds, mode.mean + sds, rim]))
        walls = [held.min(axis=0), held.max(axis=0)]
        self.walls = np.where(self.plain, walls, [[-math.inf], [math.inf]])

    def descent(self, batch: int, is_guessed: bool) -> Descent:
        mode, start = self.mode, self.start.position[0]
        here, there = self._flat(np.array([start, mode.mean]))
        factor = mode.factor / self._stretch(mode.mean)[:, None]
        sizes = np.maximum(np.abs(here - there), np.linalg.norm(factor, axis=1))
        box = Box.of(build_space(here.size, self.walls.T, None, None))
        loss = self.losses(self.start)[0]
        descent = Descent(Walls(box), here, loss, sizes, batch)
        root = np.linalg.pinv(factor / sizes[:, None])
        depth = max(loss - self.losses(mode.best)[0], 1.0)
        foretold = max(np.sum((root @ ((here - there) / sizes)) ** 2) / 2, 1.0)
        descent.begin_with(depth / foretold * root.T @ root, depth)
        return descent

    def _flat(self, positions: Array) -> Array:
        return np.where(self.plain, expit(positions + self.shifts), positions)

    def _log_shrinkage(self, positions: Array) -> Array:
        logits = positions + self.shifts
        return np.where(self.plain, log_expit(logits) + log_expit(-logits), 0)

    def _stretch(self, position: Array) -> Array:
        return np.exp(-self._log_shrinkage(position))

    def positions(self, steps: Array) -> Array:
        return np.where(self.plain, logit(steps) - self.shifts, steps)

    def losses(self, states: States) -> Array:
        return np.fmin(-self.straightened(states).log_density, np.inf)

    def pull(self, states: States, slopes: Array) -> Array:
        shrinking = np.where(self.plain, 1 - 2 * expit(states.position + self.shifts), 0)
        return np.asarray((shrinking - slopes) * self._stretch(states.position))

    def slopes(self, state: States) -> Array:
        return np.diag(self._stretch(state.position[0]))

    def straightened(self, states: States) -> States:
        """Describe states in this frame's coordinates."""
        log_jacobians = states.log_jacobian - self._log_shrinkage(states.position).sum(axis=1)
        return states._replace(position=self._flat(states.position), log_jacobian=log_jacobians)
