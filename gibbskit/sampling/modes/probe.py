"""Measuring each coordinate's scale at the start, from second differences."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.probe import ScaleProbe
from gibbskit.numerics.stencil import CENTRAL, centred
from gibbskit.sampling.chains import States
from gibbskit.sampling.stage import Stage

# A round costs two evaluations for each open axis; a poor scale costs the climb more.
_MAX_ROUNDS = 14
_LEAST_BEND, _MOST_BEND = 0.15, 6  # a step is taken if it bends the log density by this much
_WALL_ROUNDS = 3  # or, beside a wall, after this many rounds
_ROUNDING = 1e-9  # of the log density: a smaller bend would be lost in it
# The factors by which a step may change in a round: fewer rounds, against overshooting.
_SHRINK, _STRETCH = (1e-3, 0.3), (2, 30)
# A start is a peak, and needs no climb, if it settles this soon with such bends and slopes.
_PEAK_ROUNDS, _PEAK_BEND, _PEAK_SLOPE = 2, 0.1, 0.5
_WIDEST_START = 0.4  # of a guessed size: wider skips more bumps, but may leave the start's basin


@state_type
class Probe(Stage):
    """Finds, along each column of `axes`, a step over which the log density bends by about one."""

    def __init__(self, start: States, axes: Array, most_rounds: int = _MAX_ROUNDS) -> None:
        self.axes, self.scales = axes, ScaleProbe(np.ones(len(axes)), most_rounds)
        self.centre, self.value = start.position[0], float(start.log_density[0])
        self.bends = np.zeros(len(axes))  # over one step; NaN beside a wall
        self.slopes = np.zeros(len(axes))  # the rise over one step

    @property
    def steps(self) -> Array:
        return self.scales.steps

    def propose(self) -> Array:
        return self.centre + centred((self.axes * self.steps).T[self.scales.open], CENTRAL).moves

    def learn(self, offers: States) -> None:
        scales, k = self.scales, self.scales.open
        ahead, behind = offers.log_density.reshape(2, -1) - self.value
        both = np.isfinite(ahead + behind)
        # Beside a wall, the open side alone sets the scale.
        bend = np.abs(np.where(both, ahead + behind, np.maximum(ahead, behind)))
        bend /= max(1.0, _ROUNDING * abs(self.value))
        self.bends[k] = np.where(both, -(ahead + behind), math.nan)
        self.slopes[k] = np.where(both, ahead - behind, 0) / 2
        settled = (bend > _LEAST_BEND) | (~both & (scales.rounds >= _WALL_ROUNDS))
        settled &= bend < _MOST_BEND
        long = (bend >= _MOST_BEND) | ~both
        # Without bend, a steep slope is the only guide; lengthening would leap into the unknown.
        settled |= ~long & (np.abs(self.slopes[k]) > 1)
        # No change at all may hold only here, as for a frequency while its amplitude is zero.
        ignored = (ahead == 0) & (behind == 0) & (scales.rounds > 0) & np.isinf(scales.too_long[k])
        # But a start that is nearly zero by chance makes the first steps far too short.
        lengths = self.steps[k] * np.abs(self.axes[:, k]).max(axis=0)
        ignored &= (lengths > 1) | (scales.rounds + 1 == _MAX_ROUNDS)
        self.steps[k[ignored]] = 1.0
        with np.errstate(divide="ignore"):
            factors = np.where(long, np.clip(bend**-0.5, *_SHRINK), np.clip(bend**-0.5, *_STRETCH))
        factors[np.isinf(bend)] = 1 / _STRETCH[1]
        scales.revise(np.where(settled | ignored, 1, factors))
        self.finished = scales.finished

    def peak_factor(self) -> Array | None:
        """Return a factor of the covariance if the start is a peak that the axes described well."""
        is_peak = (self.bends > _PEAK_BEND) & (np.abs(self.slopes) < _PEAK_SLOPE)
        if self.scales.rounds > _PEAK_ROUNDS or not is_peak.all():
            return None
        return self.axes * (self.steps / np.sqrt(self.bends))

    @property
    def _widths(self) -> Array:
        """The sd along each axis, in steps."""
        bends = np.clip(np.nan_to_num(np.abs(self.bends), nan=1.0), _LEAST_BEND, _MOST_BEND)
        bends[self.scales.open] = 1  # their steps have been mended since
        return np.asarray(bends**-0.5)

    def measured_factor(self) -> Array:
        """Return a factor of the covariance, as far as the rounds so far have shown it."""
        return np.asarray(self.axes * (self.steps * self._widths))

    def newton_step(self) -> Array:
        """Return the way to the peak along that factor's columns, where they have been measured."""
        step = self.slopes * self._widths
        step[self.scales.open] = 0
        return np.asarray(step)

    def first_factor(self) -> Array:
        """Return a first shape for a population: far from a peak, wide enough to skip bumps."""
        halfway = self.steps * np.linalg.norm(self.slopes) / 2
        return self.axes * np.maximum(self.steps, np.minimum(halfway, _WIDEST_START))
