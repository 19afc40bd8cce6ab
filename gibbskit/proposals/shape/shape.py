"""A shape: a linear map, and then a stretch where that pays."""

from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.low_rank import LowRank
from gibbskit.proposals.shape.stretch import Stretch

_MOST_STRETCHED = 600  # points that the stretch is fitted to: our own time, against noise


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

    def place(self, z: Array) -> tuple[Array, Array | float]:
        """Map rows of z to places, and return the part of their log volume that varies."""
        u = self.linear.place(z)
        return self.stretch.place(u) if self.stretch else (u, 0.0)

    def locate(self, x: Array) -> tuple[Array, Array | float]:
        """Undo `place`."""
        u, log_volumes = self.stretch.locate(x) if self.stretch else (x, 0.0)
        return self.linear.locate(u), log_volumes

    def pull(self, z: Array, slopes: Array) -> Array:
        """Turn gradients of the places' log density into those of z's."""
        if self.stretch:
            slopes = self.stretch.pull(self.linear.place(z), slopes)
        return self.linear.pull(slopes)

    def log_density(self, x: Array) -> Array:
        """Return the density that a standard normal z gives to the places."""
        z, log_volumes = self.locate(x)
        normal = -np.sum(z**2 + np.log(2 * np.pi), axis=1) / 2
        return np.asarray(np.fmax(normal - log_volumes - self._log_volume, -np.inf))

    def misfits(self, x: Array, slopes: Array) -> Array:
        """Return the terms of the Fisher divergence, as (row, coordinate)."""
        z = self.locate(x)[0]
        return np.asarray(np.fmin((z + self.pull(z, slopes)) ** 2, np.inf))

    def _through(self, stretch: Stretch | None, x: Array, slopes: Array) -> Self:
        if stretch is None:
            linear = LowRank.fit(x, slopes, self.widths)
            return type(self)(linear, None, linear.scales)
        u = stretch.locate(x)[0]
        linear = LowRank.fit(u, stretch.pull(u, slopes), np.ones(u.shape[1]))
        return type(self)(linear, stretch, stretch.unit)

    def refitted(self, x: Array, slopes: Array, walkers: Counts, may_stretch: bool) -> Self:
        """Fit the places that `walkers` saw. A stretch must foretell those that it was not shown."""
        is_held, stretch = walkers % 4 == walkers[-1] % 4, None
        shown = np.flatnonzero(~is_held)[:: 1 + (~is_held).sum() // _MOST_STRETCHED]
        if may_stretch and np.ptp(walkers[shown] if shown.size else 0):
            half = walkers[shown] % 4 == walkers[shown[0]] % 4
            stretch = Stretch.fit(x[shown], slopes[shown], half, self.widths)
        if stretch:
            rivals = (self._through(own, x[shown], slopes[shown]) for own in (stretch, None))
            bent, plain = (
                np.sqrt(own.misfits(x[is_held], slopes[is_held]).sum(axis=1)).mean()
                for own in rivals
            )
            stretch = stretch if bent < plain else None
        return self._through(stretch, x, slopes)
