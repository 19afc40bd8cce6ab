"""A shape: a linear map, and then a stretch where that pays."""

from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.low_rank import LowRank, balanced
from gibbskit.proposals.shape.stretch import Law, Stretch

# The stretch is fitted to so many points, or fewer with so many numbers: our time, against noise.
_MOST_POINTS, _MOST_NUMBERS = 300, 200_000


@state_type
class Mapped(NamedTuple):
    """Rows of `z`, the `u` between the two maps, the places `x`, and any stretch's `law` there."""

    z: Array
    u: Array
    x: Array
    law: Law | None

    @property
    def log_volumes(self) -> Array | float:
        """The part of the log Jacobian that varies."""
        return self.law.log_sd.sum(axis=1) if self.law else 0.0


@state_type
class Shape(NamedTuple):
    """Maps z, which should be standard normal, to places. `widths` are their rough scales."""

    linear: LowRank
    stretch: Stretch | None
    widths: Array

    @classmethod
    def diagonal(cls, mean: Array, widths: Array) -> Self:
        """Return the shape that only moves and scales."""
        return cls(LowRank.diagonal(mean, widths), None, widths)

    @property
    def _log_volume(self) -> float:
        factors = self.linear.scales, self.linear.lengths, self.stretch.unit if self.stretch else 1
        return float(sum(np.log(own).sum() for own in factors))

    def place(self, z: Array) -> Mapped:
        """Map rows of z to places."""
        u = self.linear.place(z)
        x, law = self.stretch.place(u) if self.stretch else (u, None)
        return Mapped(z, u, x, law)

    def locate(self, x: Array) -> Mapped:
        """Undo `place`."""
        u, law = self.stretch.locate(x) if self.stretch else (x, None)
        return Mapped(self.linear.locate(u), u, x, law)

    def pull(self, at: Mapped, slopes: Array) -> Array:
        """Turn gradients of the places' log density into those of z's."""
        if self.stretch and at.law:
            slopes = self.stretch.pull(at.u, at.law, slopes)
        return self.linear.pull(slopes)

    def log_density(self, x: Array) -> Array:
        """Return the density that a standard normal z gives to the places."""
        at = self.locate(x)
        normal = -np.sum(at.z**2 + np.log(2 * np.pi), axis=1) / 2
        return np.asarray(np.fmax(normal - at.log_volumes - self._log_volume, -np.inf))

    def misfits(self, x: Array, slopes: Array) -> Array:
        """Return the terms of the Fisher divergence, as (row, coordinate)."""
        at = self.locate(x)
        return np.asarray(np.fmin((at.z + self.pull(at, slopes)) ** 2, np.inf))

    def _through(self, stretch: Stretch | None, x: Array, slopes: Array) -> Self:
        if stretch is None:
            linear = LowRank.fit(x, slopes, self.widths)
            return type(self)(linear, None, linear.scales)
        u, law = stretch.locate(x)
        pulls = stretch.pull(u, law, slopes)
        is_sound = np.isfinite(u + pulls).all()  # far from its points, a stretch may overflow
        linear = LowRank.fit(u, pulls, np.ones(u.shape[1])) if is_sound else self.linear
        return type(self)(linear, stretch, balanced(x, slopes, self.widths))

    def refitted(self, x: Array, slopes: Array, walkers: Counts, may_stretch: bool) -> Self:
        """Fit the places that `walkers` saw.

        Of a new stretch, the present one and none, it takes the one that best foretells a quarter
        of the walkers from the others.
        """
        is_held, most = walkers % 4 == 3, min(_MOST_POINTS, _MOST_NUMBERS // x.shape[1])
        shown, held = (evenly(np.flatnonzero(own), most) for own in (~is_held, is_held))
        half, stretch = walkers[shown] % 4 == 0, self.stretch
        if held.size and 0 < half.sum() < half.size:
            new = Stretch.fit(x[shown], slopes[shown], half, self.widths) if may_stretch else None

            def divergence(rival: Stretch | None) -> float:
                misfits = self._through(rival, x[shown], slopes[shown]).misfits(
                    x[held], slopes[held]
                )
                return float(np.sqrt(misfits.sum(axis=1)).mean())

            if rivals := [own for own in (new, stretch) if own]:
                stretch = min([None, *rivals], key=divergence)
        return self._through(stretch, x, slopes)


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the rows, evenly spaced."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
