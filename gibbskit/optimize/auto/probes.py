"""Looks along the axes through the best point that measure the function, not search it."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.attempt import EPSILON, SIGNIFICANT, Attempt

_SHRINK, _MOST_ROUNDS = 0.25, 25  # between a survey's rounds; nearer to 1 is finer, and dearer
# In sizes. More would clear more parameters that matter only somewhere. None is a whole period.
_PROBES = np.array([0.013, -0.13, 0.61, -0.83, 2.3, -3.1, 970, -970])
_FLAT_REACH = 0.5  # in sizes; less would take a terrace of a staircase for a plateau
# Of the value, or of its changes if those are less. More would call a shallow bowl flat, and less
# would miss a plateau that a solver's tolerance ripples.
_FLAT = 1e-8
_GLANCES = 6  # points on each side of each axis; more see narrower basins
_GLANCE_REACH, _GLANCE_POWER = 3, 1.5  # in sizes; a higher power sees more near, and less far


class Look(Attempt):
    """Keeps any lower point that it meets."""

    def __init__(self, origin: Attempt, sizes: Array) -> None:
        super().__init__(origin.position, sizes)
        self.origin, self.level, self.loss = origin.position, origin.loss, origin.loss

    @property
    def inverse_curvature(self) -> None:
        return None

    def learn(self, positions: Array, losses: Array) -> None:
        if losses.min() < self.loss:
            self.position, self.loss = positions[losses.argmin()].copy(), float(losses.min())


@state_type
class Survey(Look):
    """Steps in from each side until f changes: `reach` is then how far away the plateau begins."""

    def __init__(self, origin: Attempt, sizes: Array) -> None:
        super().__init__(origin, sizes)
        self.steps = np.concatenate([sizes, -sizes])
        self.last = np.full(self.steps.size, math.nan)
        self.is_open, self.rounds = np.ones(self.steps.size, dtype=bool), 0

    @property
    def reach(self) -> Array:
        """The first steps that were off the plateau, or the sizes if there was none."""
        steps = np.where(self.is_open, math.inf, abs(self.steps) / _SHRINK)
        return np.minimum(steps.reshape(2, -1).max(axis=0), self.sizes)

    def propose(self) -> Array:
        moves = self.steps[:, None] * np.tile(np.eye(self.origin.size), (2, 1))
        return self.origin + moves[self.is_open]

    def learn(self, positions: Array, losses: Array) -> None:
        super().learn(positions, losses)
        sides, self.rounds = np.flatnonzero(self.is_open), self.rounds + 1
        self.is_open[sides] = (losses == self.last[sides]) | (self.rounds == 1)
        self.last[sides] = losses
        self.steps[sides] *= _SHRINK
        self.ending = "" if self.is_open.any() and self.rounds < _MOST_ROUNDS else "stalled"


@state_type
class Probe(Look):
    """Moves each suspect coordinate near and far. Those that stay `is_idle` changed nothing."""

    def __init__(self, origin: Attempt, sizes: Array, suspects: np.ndarray) -> None:
        super().__init__(origin, sizes)
        self.is_idle = suspects.copy()

    def propose(self) -> Array:
        moves = np.diag(self.sizes)[self.is_idle]
        return self.origin + (_PROBES[:, None, None] * moves).reshape(-1, self.origin.size)

    def learn(self, positions: Array, losses: Array) -> None:
        super().learn(positions, losses)
        moved = (positions != self.origin)[:, self.is_idle].reshape(
            _PROBES.size, -1, losses.size // _PROBES.size
        )
        is_level = (losses == self.level).reshape(_PROBES.size, -1).all(axis=0)
        self.is_idle[self.is_idle.copy()] = is_level & np.diag(moved.any(axis=0))
        self.ending = "stalled"


@state_type
class Flatness(Look):
    """Moves each coordinate both ways. Those that change next to nothing are `is_dead`."""

    def __init__(self, origin: Attempt, sizes: Array) -> None:
        super().__init__(origin, sizes)
        self.depth, self.is_dead = origin.depth, np.zeros(sizes.size, dtype=bool)

    def propose(self) -> Array:
        return self.origin + _FLAT_REACH * np.vstack([np.diag(self.sizes), -np.diag(self.sizes)])

    def learn(self, positions: Array, losses: Array) -> None:
        changes = np.abs(losses - self.level).reshape(2, -1).max(axis=0)
        scale = min(abs(self.level), changes[changes < math.inf].max(initial=self.depth))
        self.is_dead, self.ending = changes <= _FLAT * scale, "stalled"


@state_type
class Glance(Look):
    """Looks along each axis for a dip, which may belong to another minimum.

    `position` becomes the lowest one, and `loss` stays infinite if there is none below `ceiling`.
    """

    def __init__(self, origin: Attempt, sizes: Array, ceiling: float) -> None:
        super().__init__(origin, sizes)
        self.loss, self.ceiling = math.inf, ceiling
        # Unevenly spaced and unlike on each axis, so that no period of f can hide between them.
        shifts = np.arange(2 * sizes.size)[:, None] * math.sqrt(2) % 1 / 2
        self.reaches = (
            _GLANCE_REACH * ((np.arange(1, _GLANCES + 1) - shifts) / _GLANCES) ** _GLANCE_POWER
        )

    def propose(self) -> Array:
        axes = np.vstack([np.diag(self.sizes), -np.diag(self.sizes)])
        return self.origin + (self.reaches[:, :, None] * axes[:, None]).reshape(-1, self.sizes.size)

    def learn(self, positions: Array, losses: Array) -> None:
        rays = losses.reshape(self.reaches.shape)
        inner = np.column_stack([np.full(len(rays), self.level), rays[:, :-1]])
        is_dip = rays + SIGNIFICANT * EPSILON * abs(rays) < np.minimum(inner, self.ceiling)
        super().learn(positions, np.where(is_dip, rays, math.inf).ravel())
        self.ending = "stalled"
