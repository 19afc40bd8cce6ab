"""Laplace's approximation near a peak, by finite differences, and a trial of it on draws."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.stencil import FULL, Stencil, centred
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import Mode
from gibbskit.sampling.modes.probe import Probe
from gibbskit.sampling.stage import Stage

_STEP = 0.1  # of a probed width: third derivatives, against rounding in the function
_PROBE_ROUNDS = 5
_TRIAL = 24  # draws
# Half the draws' values must be foretold to within this, times √d. A poorer Gaussian may sit in a
# funnel's neck, and is no start for the learner.
_MOST_MISFIT = 0.7
_FLATTEST = 1e-8  # the least curvature, over that along an axis


@state_type
class Laplace(Stage):
    """Probes the widths, measures the curvature, and draws from the Gaussian that it implies.

    In the end its `mode` `is_borne_out` by the draws, or `is_far` from the peak, or neither.
    """

    def __init__(self, start: States, axes: Array, rng: np.random.Generator) -> None:
        self.start, self.rng, self.probe = start, rng, Probe(start, axes, _PROBE_ROUNDS)
        self.mode, self.noise = Mode.at_peak(start, axes), np.empty((0, len(axes)))
        self.is_borne_out = self.is_far = False

    def propose(self) -> Array:
        if not self.probe.finished:
            return self.probe.propose()
        if len(self.noise):
            return np.asarray(self.mode.mean + self.noise @ self.mode.factor.T)
        return self.start.position + self._stencil.moves

    @property
    def _stencil(self) -> Stencil:
        return centred(_STEP * self.mode.factor.T, FULL)

    def learn(self, offers: States) -> None:
        if not self.probe.finished:
            self.probe.learn(offers)
            self.mode = Mode.at_peak(self.start, self.probe.measured_factor())
        elif not len(self.noise):
            self._differentiate(offers.log_density - self.start.log_density[0])
        else:
            foretold = self.mode.log_peak - np.sum(self.noise**2, axis=1) / 2
            misfit = np.median(np.abs(offers.log_density - foretold))
            self.is_borne_out = bool(misfit < _MOST_MISFIT * math.sqrt(self.noise.shape[1]))
            self.finished = True

    def _differentiate(self, rises: Array) -> None:
        axes, dim = self.mode.factor, self.noise.shape[1]
        if not np.isfinite(rises).all():
            self.finished = True
            return
        slopes, hessian = self._stencil.read(rises)
        bends, turns = np.linalg.eigh(-hessian / _STEP**2)
        root = turns / np.sqrt(np.maximum(np.abs(bends), _FLATTEST))
        newton = slopes / _STEP @ root
        self.is_far = self.finished = bool(bends[0] <= 0 or newton @ newton > dim)
        if self.is_far:
            self.mode = Mode.at_peak(self.start, axes @ (turns / np.sqrt(np.abs(bends) + 0.01)))
            return
        mode = Mode.at_peak(self.start, axes @ root)
        self.mode = mode._replace(
            mean=mode.mean + mode.factor @ newton, log_mass=mode.log_mass + newton @ newton / 2
        )
        self.noise = self.rng.standard_normal((_TRIAL, dim))
