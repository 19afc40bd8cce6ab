"""Looks along the axes through the best point, and what they show of the terrain around it."""

import math
from abc import abstractmethod

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.numerics.noise import EPSILON, SIGNIFICANT
from gibbskit.numerics.probe import ScaleProbe
from gibbskit.optimize.auto.attempt import Attempt

_SHRINK, _MOST_ROUNDS = 0.25, 25  # between a survey's rounds; nearer to 1 is finer, and dearer
# In sizes. More would clear more parameters that matter only somewhere. None is a whole period.
_NEAR_AND_FAR = np.array([0.013, -0.13, 0.61, -0.83, 2.3, -3.1, 970, -970])
# Of the value, or of its changes if those are less. More would call a shallow bowl flat, and less
# would miss a plateau that a solver's tolerance ripples.
_FLAT = 1e-8
_DEAD_SHARE = 1 / 3  # of the coordinates that matter; with fewer, x may be a sloppy minimum
_SAME_LEVEL = 1e-6  # a leader that is lower by less than this share needs no new look for a plateau
_GLANCES, _GLANCE_POWER = 6, 1.5  # points each way; a higher power sees more near, and less far
REACH = 3  # sizes each way, of a glance or a scan; further is coarser


@state_type
class Terrain:
    """What is known beside the minima. `suspects` are coordinates that have shown no effect."""

    def __init__(self, suspects: np.ndarray) -> None:
        self.suspects, self.is_probed = suspects, False
        self.plateau = -math.inf  # its level, once a population has met one
        self.basin: Array | None = None  # the sizes at the best point, if a plateau surrounds it
        self.is_dead, self.dead_at = np.zeros_like(suspects), math.inf  # flat at a point this low

    def clear(self, attempt: Attempt, positions: Array, losses: Array) -> None:
        """Clear each suspect that alone sets a position apart from an attempt's, and changed f."""
        if self.suspects.any() and attempt.loss < math.inf:
            has_moved = (positions != attempt.position)[losses != attempt.loss]
            self.suspects &= ~has_moved[has_moved.sum(axis=1) == 1].any(axis=0)

    def idle(self) -> Counts:
        return np.flatnonzero(self.suspects & self.is_probed & (not self.suspects.all()))

    def knows_flatness(self, loss: float) -> bool:
        return math.isclose(self.dead_at, loss, rel_tol=_SAME_LEVEL)

    def dead(self, loss: float) -> Counts:
        """Return the coordinates that matter elsewhere but not at this level, if they are many."""
        dead = np.flatnonzero(self.is_dead & ~self.suspects & self.knows_flatness(loss))
        return dead if dead.size >= _DEAD_SHARE * np.sum(~self.suspects) else dead[:0]


class Look(Attempt):
    """Moves one coordinate of `origin` at a time. It keeps any lower point, which `leads_on`."""

    def __init__(self, origin: Attempt, sizes: Array) -> None:
        super().__init__(origin.position, sizes)
        self.origin, self.level, self.loss = origin.position, origin.loss, origin.loss
        self.leads_on = False  # whether a descent should start where it ends

    @abstractmethod
    def _places(self) -> Array:
        """Return a row of values for each coordinate, with NaN for those to leave out."""

    @abstractmethod
    def _read(self, places: Array, losses: Array) -> None:
        """Take those values as they were projected, and their losses, in rows like them."""

    def propose(self) -> Array:
        self.places = self._places()
        axes, columns = np.nonzero(~np.isnan(self.places))
        positions = np.tile(self.origin, (axes.size, 1))
        positions[np.arange(axes.size), axes] = self.places[axes, columns]
        return positions

    def learn(self, positions: Array, losses: Array) -> None:
        if losses.min() < self.loss:
            self._lead_to(positions[losses.argmin()], losses.min())
        is_asked, table = ~np.isnan(self.places), np.full_like(self.places, math.nan)
        table[is_asked], self.positions = losses, positions
        self.places[is_asked] = positions[np.arange(losses.size), np.nonzero(is_asked)[0]]
        self.ending = "stalled"  # unless it wants another round
        self._read(self.places, table)

    def _lead_to(self, position: Array, loss: float) -> None:
        self.position = self.centre = position.copy()
        self.loss, self.leads_on = float(loss), True

    def _around(self, reaches: Array) -> Array:
        return self.origin[:, None] + self.sizes[:, None] * reaches


@state_type
class Survey(Look):
    """Steps in from each side until f changes. The basin's sizes are half way to the plateau."""

    def __init__(self, origin: Attempt, sizes: Array, terrain: Terrain) -> None:
        super().__init__(origin, sizes)
        self.terrain, self.probe = terrain, ScaleProbe(np.ones(2 * sizes.size), _MOST_ROUNDS)
        self.last, self.leads_on = np.full(2 * sizes.size, math.nan), True

    def _places(self) -> Array:
        steps = np.full(self.last.size, math.nan)
        steps[self.probe.open] = self.probe.steps[self.probe.open]
        return self._around(steps.reshape(-1, 2) * [1, -1])

    def _read(self, places: Array, losses: Array) -> None:
        probe = self.probe
        is_level = (losses.ravel() == self.last) | (probe.rounds == 0)
        probe.revise(np.where(is_level[probe.open], _SHRINK, 1))
        self.last, self.ending = losses.ravel(), "stalled" if probe.finished else ""
        if probe.finished:
            probe.steps[probe.open] = 1  # nothing changed on these sides
            self.terrain.basin = self.sizes * probe.steps.reshape(-1, 2).max(axis=1) / 2


@state_type
class Idleness(Look):
    """Moves each suspect coordinate near and far. Those that stay suspect changed nothing."""

    def __init__(self, origin: Attempt, sizes: Array, terrain: Terrain) -> None:
        super().__init__(origin, sizes)
        self.terrain = terrain

    def _places(self) -> Array:
        return self._around(np.where(self.terrain.suspects[:, None], _NEAR_AND_FAR, math.nan))

    def _read(self, places: Array, losses: Array) -> None:
        has_moved = (places != self.origin[:, None]).any(axis=1)
        self.terrain.suspects &= has_moved & (losses == self.level).all(axis=1)
        self.terrain.is_probed = True


@state_type
class Flatness(Look):
    """Moves each coordinate half a size both ways: less would take a terrace for a plateau."""

    def __init__(self, origin: Attempt, sizes: Array, terrain: Terrain) -> None:
        super().__init__(origin, sizes)
        self.terrain, self.depth = terrain, origin.depth

    def _places(self) -> Array:
        return self._around(np.array([1, -1]) / 2)

    def _read(self, places: Array, losses: Array) -> None:
        changes = np.abs(losses - self.level).max(axis=1)
        scale = min(abs(self.level), changes[changes < math.inf].max(initial=self.depth))
        self.terrain.is_dead, self.terrain.dead_at = changes <= _FLAT * scale, self.level
        # Only from a level start, or an endless slope would never leave the populations a turn.
        self.leads_on &= not self.depth


@state_type
class Glance(Look):
    """Leads on from the lowest dip below `ceiling`, which may belong to another minimum."""

    def __init__(self, origin: Attempt, sizes: Array, ceiling: float) -> None:
        super().__init__(origin, sizes)
        self.ceiling = ceiling

    def _places(self) -> Array:
        # Unevenly spaced and unlike on each axis, so that no period of f can hide between them.
        shifts = np.arange(2 * self.sizes.size).reshape(2, -1, 1) * math.sqrt(2) % 1 / 2
        ahead, behind = REACH * ((np.arange(1, _GLANCES + 1) - shifts) / _GLANCES) ** _GLANCE_POWER
        return self._around(np.hstack([ahead, -behind]))

    def _read(self, places: Array, losses: Array) -> None:
        rays = losses.reshape(-1, _GLANCES)
        inner = np.column_stack([np.full(len(rays), self.level), rays[:, :-1]])
        is_dip = rays + SIGNIFICANT * EPSILON * abs(rays) < np.minimum(inner, self.ceiling)
        self.leads_on = False
        if is_dip.any():
            lowest = np.where(is_dip, rays, math.inf).argmin()
            self._lead_to(self.positions[lowest], rays.flat[lowest])
