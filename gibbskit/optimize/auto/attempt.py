"""What the default minimiser's attempts have in common."""

import math
from abc import ABC, abstractmethod
from typing import Literal

from gibbskit._types import Array

RUNAWAY = 1e30  # sizes travelled if f has no minimum; fewer would give up on a distant one
ROUNDINGS = 30  # in the error of a function without noise: more is surer, and gives up sooner
_X_TOLERANCE = 1e-12  # of the sizes; each further digit costs a CMA run several generations
_LEAST_MAGNITUDE = 1e-9  # of the sizes; without it, a minimum at 0 would be resolved for ever

Ending = Literal[
    "",  # still running
    "converged",
    "stalled",  # no more progress, and no sign of a minimum
    "strayed",  # converged, but away from its own best point
    "outclassed",  # it can no longer reach the best minimum, or `f_target`
    "flat",
    "runaway",
]


class Attempt(ABC):
    """One search for a local minimum. `sizes` is each coordinate's unit of length."""

    ending: Ending = ""
    is_modelled = False  # whether `inverse_curvature` comes from a fit that proved itself
    is_verified = False  # whether a measured Hessian has shown a smooth, strict minimum

    def __init__(self, start: Array, sizes: Array) -> None:
        self.position = self.centre = start  # the best, and where the minimum seems to be
        self.sizes, self.loss, self.spent = sizes, math.inf, 0
        self.depth = 0.0  # how far it has come down
        self.margin = math.inf  # how much lower it may still get

    @property
    def precision(self) -> float:
        """The share of `sizes` that need not be resolved. A huge box must not make it coarse."""
        magnitude = float((abs(self.position) / self.sizes).max())
        return _X_TOLERANCE * min(max(magnitude, _LEAST_MAGNITUDE), 1.0)

    @property
    def inverse_curvature(self) -> Array | None:
        """An estimate of the inverse Hessian where the attempt is, if it has one."""
        return None

    def follow(self, slope: Array) -> None:  # noqa: B027
        """Take the gradient at `position`, if that spares evaluations."""

    @abstractmethod
    def propose(self) -> Array:
        """Return the next positions, one per row."""

    @abstractmethod
    def learn(self, positions: Array, losses: Array) -> None:
        """Take those positions, projected onto the box, and their values."""
