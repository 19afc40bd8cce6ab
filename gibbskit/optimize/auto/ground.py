"""Where a descent may go: how its stencil stays inside, and which direction its model allows."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.stencil import CENTRAL, Stencil, inwards
from gibbskit.optimize.auto.model import Model
from gibbskit.optimize.region import Region, least_distance
from gibbskit.targets.box import Box

Rays = Callable[[np.ndarray], Array]  # from the coordinates that may be turned to the model's axes

_CLEARANCE = 1.5  # lengths by which rays turn from a face; more is safer on a curved one, but skews
_MOST_SHORTENINGS = 8  # tenfold, of rays that do not fit into a thin region
_OVERSHOOT = 1 + 1e-12  # a step to a face must not end a rounding short of it


@state_type
class Walls:
    """The bounds of a box."""

    is_plain = True  # whether the model's curvature is that of f itself

    def __init__(self, box: Box) -> None:
        self.box = box

    def stencil(self, x: Array, sizes: Array, rays_for: Rays, order: int) -> Stencil:
        """Take the rays on offer, but go inwards along each coordinate that is near a bound."""
        behind, ahead = abs(self.box.walls - x) / sizes
        is_free = np.ones(x.size, dtype=bool)
        while True:
            rays = rays_for(is_free)
            is_tight = is_free & (2 * abs(rays).max(axis=0) > np.minimum(behind, ahead))
            if not is_tight.any():
                break
            is_free &= ~is_tight
        others, near = -np.ones(x.size), ~is_free
        if near.any():
            lengths = np.minimum(rays.diagonal(), (behind + ahead) / 6)[near]  # so that three fit
            rays[near, near], others[near] = inwards(lengths, behind[near], ahead[near])
        return Stencil(((x + rays * sizes) - x) / sizes, others, order)

    def holds(self, x: Array, heading: Array) -> np.ndarray:
        """Mark the coordinates that a bound keeps from moving this way."""
        low, high = self.box.walls
        return np.asarray(((x <= low) & (heading < 0)) | ((x >= high) & (heading > 0)))

    def direction(self, x: Array, model: Model) -> Array | None:
        """Return Newton's direction in the coordinates that no bound holds, if there is one."""
        free = ~self.holds(x, -model.gradient)
        while model.gradient[free].any():
            direction = np.zeros(x.size)
            _, direction[free], failed = dposv(
                model.curvature[free][:, free], -model.gradient[free]
            )
            if failed:
                return None
            if not (blocked := self.holds(x, direction)).any():
                return direction
            free &= ~blocked
        return np.zeros(x.size)

    def turning(self) -> Array | float:
        """Return what the ground's own bends added to the gradient's last change."""
        return 0.0


@state_type
class Faces(Walls):
    """The constraints on the real coordinates of the position `whole`.

    The descent becomes sequential quadratic programming (Nocedal and Wright, 2006, eq. 18.11), with
    the Lagrangian's curvature. The run projects its trials back onto the curved constraints.
    """

    is_plain = False

    def __init__(self, region: Region, whole: Array) -> None:
        super().__init__(region.box.reals())
        self.region, self.whole, self.is_real = region, whole, ~region.box.is_whole
        self.slack, self.multipliers = np.zeros(0), np.zeros(0)
        self.normals = self.last_normals = np.zeros((0, self.is_real.sum()))

    def _embedded(self, positions: Array) -> Array:
        wholes = np.tile(self.whole, (len(positions), 1))
        wholes[:, self.is_real] = positions
        return wholes

    def stencil(self, x: Array, sizes: Array, rays_for: Rays, order: int) -> Stencil:
        """Put two points on each of some rays that lead inside: at a vertex, no axis need do so."""
        self.slack, slopes = self.region.linearised(self._embedded(x[None])[0], self.is_real)
        self.last_normals, self.normals = self.normals, slopes * sizes
        matters = slopes.any(axis=1) & np.isfinite(self.slack)
        lengths = rays_for(np.zeros(x.size, dtype=bool)).diagonal()
        for _ in range(_MOST_SHORTENINGS):
            rows = self.normals[matters] * lengths
            limits = _CLEARANCE * abs(rows).max(axis=1, initial=0) - self.slack[matters] / 2
            found = least_distance(rows, limits)
            inward = np.zeros(x.size) if found is None else found[0]
            # Axes that take the inward direction's signs stay independent when it is added.
            rays = (np.diag(np.where(inward < 0, -1, 1)) + inward) * lengths
            stencil = Stencil(((x + rays * sizes) - x) / sizes, np.full(x.size, 2.0), CENTRAL)
            if self.region.holds(self._embedded(x + stencil.moves * sizes)):
                break
            lengths = lengths / 10
        return stencil

    def direction(self, x: Array, model: Model) -> Array | None:
        """Return the model's minimum under the linearised constraints, if it has one."""
        self.multipliers = np.zeros(self.slack.size)
        factor, failed = dpotrf(model.curvature)
        if failed:
            return None
        root = dtrtri(factor)[0]  # it turns the program into one of least distance
        newton = -root @ (model.gradient @ root)
        matters = self.normals.any(axis=1) & (self.slack < math.inf)
        normals, slack = self.normals[matters], np.maximum(self.slack[matters], 0)
        if (found := least_distance(normals @ root, -slack - normals @ newton)) is None:
            return None
        direction, self.multipliers[matters] = newton + root @ found[0], found[1]
        if (is_active := found[1] > 0).any():  # that sum has cancelled digits
            gaps = slack[is_active] + normals[is_active] @ direction
            direction -= np.linalg.lstsq(normals[is_active], gaps, rcond=None)[0]
        return np.asarray(direction * _OVERSHOOT)

    def turning(self) -> Array:
        return self.multipliers @ (self.normals - self.last_normals)
