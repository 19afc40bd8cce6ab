"""The derivatives at the latest positions, for the searches that can use them."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON


@state_type
class Slopes:
    """Keeps those of the lowest position, the last batch, and `depth` positions before it.

    `rounding` is the relative error of the function's arithmetic.
    """

    def __init__(self, depth: int = 8) -> None:
        self.depth, self.rounding = depth, EPSILON
        self.entries: list[tuple[float, Array, Array]] = []

    def keep(self, positions: Array, losses: Array, slopes: Array) -> None:
        """Take a batch, less its failures."""
        older = self.entries[: max(len(self.entries) - self.depth, 0)]
        self.entries[: len(older)] = sorted(older, key=lambda entry: entry[0])[:1]
        self.entries += [
            (float(loss), position.copy(), slope.copy())
            for loss, position, slope in zip(losses, positions, slopes, strict=True)
            if loss < math.inf and np.isfinite(slope).all()
        ]

    def at(self, position: Array) -> Array | None:
        """Return the derivatives at a position, if they are kept."""
        return next((own[2] for own in self.entries[::-1] if (own[1] == position).all()), None)
