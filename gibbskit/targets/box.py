"""The coordinates that minimisers move in: the free parameters, in logs where log-scaled.

Unlike a sampler's transform, a box keeps its faces, since an optimum may lie on one. For the
same reason a Simplex and an Ordered keep their own coordinates, and are projected onto.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._compile import inlined, kernel
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.targets.kinds import INTEGER, ORDERED, PERIODIC, REAL, SIMPLEX
from gibbskit.targets.space import Space
from gibbskit.targets.transform import wrap

# An open end stops here, so that the user's function never sees an infinity or a zero's log.
_FARTHEST, FARTHEST_LOG = 1e300, 690.0


@state_type
class Box(NamedTuple):
    """`low` and `high` bound the positions, and `limits` the same parameters in users' units.

    `walls` are where a search must stop: an angle has none. `blocks` has a row (kind, start, stop)
    for each Simplex and Ordered.
    """

    template: Array
    free: Counts
    log_scaled: np.ndarray
    low: Array
    high: Array
    limits: Array
    walls: Array
    kinds: Counts
    blocks: Counts

    @classmethod
    def of(cls, space: Space) -> Self:
        """Describe the free parameters of `space`, as if all were real."""
        free = space.free
        log, limits = space.log_scaled[free], np.array([space.low[free], space.high[free]])
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = np.where(log, np.log(limits), limits)
        kinds, blocks = np.full(free.size, REAL, np.int64), np.empty((0, 3), np.int64)
        walls = np.array([low, high])
        return cls(
            space.low.copy(), free, log, low.copy(), high.copy(), limits, walls, kinds, blocks
        )

    @classmethod
    def with_kinds(cls, space: Space) -> Self:
        """Describe them with their kinds. Each whole number owns a unit interval."""
        box, kinds = cls.of(space), space.kinds[space.free]
        blocks = [
            (kind, *np.searchsorted(box.free, [block.start, block.stop]))
            for kind in (SIMPLEX, ORDERED)
            for block in space.blocks(kind)
        ]
        return box._replace(
            low=box.low - (kinds == INTEGER) / 2,
            high=box.high + (kinds == INTEGER) / 2,
            walls=np.where(kinds == PERIODIC, [[-math.inf], [math.inf]], box.walls),
            kinds=kinds,
            blocks=np.array(blocks, dtype=np.int64).reshape(-1, 3),
        )

    def reals(self) -> Self:
        """Return the extent, but not the projection, of the coordinates that are not whole."""
        kept = ~self.is_whole
        return self._replace(low=self.low[kept], high=self.high[kept], walls=self.walls[:, kept])

    @property
    def is_whole(self) -> np.ndarray:
        return np.asarray(self.kinds == INTEGER)

    @property
    def widths(self) -> Array:
        return self.high - self.low

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.widths).all())

    def positions(self, points: Array) -> Array:
        """Map a point, or rows of points, to positions."""
        positions = np.array(points[..., self.free], order="C")
        positions[..., self.log_scaled] = np.log(positions[..., self.log_scaled])
        return positions

    def pulled_back(self, points: Array, slopes: Array) -> Array:
        """Turn derivatives in the parameters, as (row, value, parameter), into the positions'."""
        own = slopes[..., self.free]
        for kind, start, stop in self.blocks:
            if kind == SIMPLEX:  # the last fraction gives way
                own[..., start:stop] -= slopes[..., self.free[stop - 1] + 1, None]
        return np.asarray(own * np.where(self.log_scaled, points[:, None, self.free], 1))

    def project(self, positions: Array) -> tuple[Array, Array]:
        """Return the nearest position inside the box for each row, and its point."""
        inside = np.array(positions, order="C")
        points = np.empty((len(inside), self.template.size))
        points[:] = self.template
        _project_all(self, inside, points)
        return inside, points


@inlined
def project(box: Box, position: Array, point: Array) -> None:
    """Move `position` into the box, and write its free parameters into `point`."""
    for k in range(position.size):
        farthest = FARTHEST_LOG if box.log_scaled[k] else _FARTHEST
        u = position[k] if abs(position[k]) < farthest else math.copysign(farthest, position[k])
        if box.kinds[k] == INTEGER:
            u = x = min(max(np.floor(u + 0.5), box.limits[0, k]), box.limits[1, k])
        elif box.kinds[k] == PERIODIC:  # the position goes on round, so that steps stay short
            x = wrap(u, box.low[k], box.high[k])
        elif u <= box.low[k]:
            u, x = box.low[k], box.limits[0, k]
        elif u >= box.high[k]:
            u, x = box.high[k], box.limits[1, k]
        elif box.log_scaled[k]:
            x = min(max(math.exp(u), box.limits[0, k]), box.limits[1, k])
        else:
            x = u
        position[k], point[box.free[k]] = u, x
    for b in range(len(box.blocks)):
        start, stop = box.blocks[b, 1], box.blocks[b, 2]
        if box.blocks[b, 0] == SIMPLEX:
            point[box.free[stop - 1] + 1] = _onto_simplex(position, start, stop)
        else:
            _into_order(position, start, stop, box.high[start])
        for k in range(start, stop):
            point[box.free[k]] = position[k]


@inlined
def _onto_simplex(shares: Array, start: int, stop: int) -> float:
    """Lower fractions alike until they sum to at most 1 (Michelot, 1986). Return what is left."""
    cut = 0.0
    while True:
        total, count = 0.0, 0
        for k in range(start, stop):
            if shares[k] > cut:
                total, count = total + shares[k], count + 1
        if not count or (total - 1) / count <= cut:
            break
        cut = (total - 1) / count
    for k in range(start, stop):
        shares[k] = max(shares[k] - cut, 0.0)
    return 0.0 if cut else 1 - total


@inlined
def _into_order(values: Array, start: int, stop: int, high: float) -> None:
    """Regress isotonically: the run with the lowest mean comes first, and all take that mean."""
    least = -math.inf
    while start < stop:
        total, mean, end = 0.0, math.inf, start
        for k in range(start, stop):
            total += values[k]
            if total / (k + 1 - start) < mean:
                mean, end = total / (k + 1 - start), k
        least = min(max(mean, least, values[end]), high)  # a mean may round out of order
        for k in range(start, end + 1):
            values[k] = least
        start = end + 1


@kernel
def _project_all(box: Box, positions: Array, points: Array) -> None:
    for i in range(len(positions)):
        project(box, positions[i], points[i])
