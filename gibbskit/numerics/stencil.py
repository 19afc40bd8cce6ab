"""Finite differences: the points around a centre, and the slopes and bends that they give."""

from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array

# One point on each ray, two, or also one for each pair of rays.
FORWARD, CENTRAL, FULL = range(3)


@state_type
class Stencil(NamedTuple):
    """The rows of `rays`, then each times its entry of `others`, then the sums of their pairs.

    An entry of `others` is −1, or 2 where there is no room behind the centre.
    """

    rays: Array
    others: Array
    order: int

    @property
    def moves(self) -> Array:
        """The offsets from the centre, one per row."""
        moves = [self.rays]
        if self.order >= CENTRAL:
            moves.append(self.others[:, None] * self.rays)
        if self.order == FULL:
            first, second = np.triu_indices(len(self.rays), 1)
            moves.append(self.rays[first] + self.rays[second])
        return np.concatenate(moves)

    def read(self, rises: Array, bends: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the gradient and the Hessian, with the rays as units, from how far f rose.

        Forward differences see no `bends`, so they are corrected by those given.
        """
        count = len(self.rays)
        ahead, behind, crossed = rises[:count], rises[count : 2 * count], rises[2 * count :]
        if self.order >= CENTRAL:  # the parabola through the centre and both points
            bends = 2 * (behind / self.others - ahead) / (self.others - 1)
        hessian = np.diag(np.broadcast_to(bends, count))
        if self.order == FULL:
            i, j = np.triu_indices(count, 1)
            hessian[i, j] = hessian[j, i] = crossed[: i.size] - ahead[i] - ahead[j]
        return ahead - bends / 2, hessian


def centred(rays: Array, order: int) -> Stencil:
    """Return the stencil with a point on both sides along each row of `rays`."""
    return Stencil(rays, -np.ones(len(rays)), order)


def inwards(lengths: Array, behind: Array, ahead: Array) -> tuple[Array, Array]:
    """Fit a step along each axis into the room behind and ahead. Return it, and its `others`."""
    steps = np.where(ahead < np.minimum(behind, 3 * lengths), -lengths, lengths)
    return steps, np.where(np.minimum(behind, ahead) < lengths, 2.0, -1.0)
