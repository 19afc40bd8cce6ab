"""The coordinates in which a network sees the target."""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.layers import Affine
from gibbskit.targets.transform import Transform, intervals

_STRAIGHT = 0.03  # over a smaller sd a logit is straight anyway, and walls would only cost time
_NEAR_ZERO = -2.0  # a logit: below it, an interval from zero is taken to hold a size


@state_type
class Chart(NamedTuple):
    """Undoes the logit of the `plain` coordinates, and then applies a `frame`.

    A ridge is usually straighter in the user's own parameters, and a flat direction is flat there.
    """

    plain: np.ndarray
    shifts: Array
    frame: Affine

    @classmethod
    def around(cls, cloud: Array, transform: Transform) -> Self:
        """Standardise these positions."""
        is_interval, _, shifts = intervals(transform)
        is_size = holds_size(transform, np.median(cloud, axis=0))
        plain = np.flatnonzero(is_interval & ~is_size & (cloud.std(axis=0) > _STRAIGHT))
        flat = _flattened(cloud, plain, shifts[plain])[0]
        centre = flat.mean(axis=0)
        factor = np.transpose(np.linalg.qr(flat - centre, mode="r")) / math.sqrt(len(flat))
        return cls(plain, shifts[plain], Affine.whitening(centre, factor))

    def forward(self, positions: Array) -> tuple[Array, Array]:
        """Return the coordinates, and the log Jacobian but for the frame's constant."""
        flat, log_dets = _flattened(positions, self.plain, self.shifts)
        return self.frame.forward(flat)[0], log_dets

    def inverse(self, x: Array) -> Array:
        """Return the positions."""
        positions = self.frame.inverse(x)
        positions[:, self.plain] = 2 * np.arctanh(positions[:, self.plain]) - self.shifts
        return positions

    def walls(self) -> tuple[Array, Array, Array]:
        """Return a unit normal for each interval, and its ends along that normal."""
        normals, centre = self.frame.inverse_matrix[self.plain], self.frame.centre[self.plain]
        lengths = np.linalg.norm(normals, axis=1)
        return normals / lengths[:, None], (-1 - centre) / lengths, (1 - centre) / lengths


def holds_size(transform: Transform, position: Array) -> np.ndarray:
    """Flag the intervals from zero in which this position lies so low that a log suits them."""
    _, starts_at_zero, shifts = intervals(transform)
    return np.asarray(starts_at_zero & (position + shifts < _NEAR_ZERO))


def _flattened(positions: Array, plain: np.ndarray, shifts: Array) -> tuple[Array, Array]:
    flat, halves = positions.copy(), (positions[:, plain] + shifts) / 2
    flat[:, plain] = np.tanh(halves)
    return flat, -2 * np.logaddexp(halves, -halves).sum(axis=1)
