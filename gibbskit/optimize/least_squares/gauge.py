"""Each coordinate's unit of length: about the distance over which the residuals bend."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.probe import ScaleProbe
from gibbskit.optimize.least_squares.neighbours import Neighbours
from gibbskit.optimize.optimizer import Setup
from gibbskit.targets.kinds import PERIODIC

_FIRST_PROBE = 1e-3  # units; shorter gives better slopes, but is lost in a solver's tolerance
_NOISY_PROBE = 0.05  # the same under noise
_RESIZE = 30.0  # the factor on a probe that told nothing; more takes fewer and may overshoot
_MOST_PROBES = 7  # along one axis; more would cope with a start that is further off in size
_MOST_WIDENINGS = 8  # of one unit; more would follow a fading parameter further
_LARGE_EFFECT = 0.1  # of the residuals' length; a probe that does more is checked by a shorter one
_STRAIGHT = 0.2  # two slopes that differ by less than this share agree
_CLEAR = 1e6  # times the rounding error; a smaller effect gives too rough a slope
AUDIBLE = 2.0  # times the noise; a smaller difference is no effect (pure noise: √2)
_BOX_SHARE = 0.1  # of its interval, the unit of a coordinate that starts at zero
_EFFECT_SHARE = 0.3  # of the typical effect, which one unit should have even near zero
_STALE = 0.2  # in the log of a unit; less follows more closely, and each change costs a new fit
_LEAST_UNIT = 1e-8  # of the first; less would follow a parameter further towards zero


@state_type
class Gauge:
    """Probes each axis once, and again where the probe failed, did nothing or did too much.

    A unit is the coordinate's own size, but at most `most`. Near zero it is the length that has a
    typical effect, but at most `peak`, so that a parameter that has ceased to matter stays put.
    """

    def __init__(self, setup: Setup, position: Array) -> None:
        box, dim = setup.box, position.size
        self.is_absolute = box.log_scaled | (box.kinds == PERIODIC)
        self.most, is_given = box.widths.copy(), ~np.isnan(setup.scale)
        sizes = np.where(self.is_absolute, 1.0, abs(position))
        sizes = np.where(box.kinds == PERIODIC, box.widths / (2 * math.pi), sizes)
        guesses = np.where(np.isfinite(box.widths), _BOX_SHARE * box.widths, 1.0)
        sizes = np.where(is_given, setup.scale, np.where(sizes > 0, sizes, guesses))
        self.units = np.minimum(sizes, self.most)
        self.is_absolute |= is_given
        self.peak, self.least = self.units.copy(), _LEAST_UNIT * self.units
        self.share = _NOISY_PROBE if setup.is_noisy else _FIRST_PROBE
        self.probe, self.signs = ScaleProbe(self.share * self.units, _MOST_PROBES), np.ones(dim)
        self.slopes: dict[int, Array] = {}  # from the probes that did too much
        self.widenings = np.zeros(dim, dtype=np.int64)

    @property
    def moves(self) -> Array:
        """The probes that are due, one per row."""
        return np.diag(self.signs * self.probe.steps)[self.probe.open]

    def read(self, moves: Array, rises: Array, near: Neighbours) -> np.ndarray:
        """Take a round of probes as they were made, and mark those that the model may keep."""
        rounds = zip(self.probe.open.tolist(), moves, rises, strict=True)
        factors = np.array([self._judge(k, float(move[k]), rise, near) for k, move, rise in rounds])
        self.probe.revise(factors)
        return np.asarray(((factors == 1) | self.probe.finished) & np.isfinite(rises[:, 0]))

    def _judge(self, axis: int, run: float, rise: Array, near: Neighbours) -> float:
        """Return the factor by which this probe should change."""
        effect, longer = float(np.linalg.norm(rise)), self.slopes.pop(axis, None)
        audible = AUDIBLE * near.noise
        if not effect < math.inf:
            self.signs[axis] *= -1
            return 1 / _RESIZE
        if effect <= max(_CLEAR * near.floor, audible):
            has_room = longer is None and _RESIZE * self.probe.steps[axis] < self.most[axis]
            return _RESIZE if has_room and not (audible and self.probe.rounds) else 1
        if longer is not None:
            if np.linalg.norm(longer * run - rise) <= _STRAIGHT * effect + audible:
                return 1
            self.most[axis] = self.units[axis] = self.peak[axis] = _RESIZE * abs(run)
            self.least[axis] = _LEAST_UNIT * self.units[axis]
        elif effect <= max(
            _LARGE_EFFECT * (1 + 4 * bool(audible)) * math.sqrt(near.loss), _RESIZE * audible
        ):
            self.units[axis] = self.peak[axis] = min(
                max(abs(run) / self.share, self.units[axis]), self.most[axis]
            )
            return 1
        self.slopes[axis] = rise / run
        return 1 / _RESIZE

    def widen(self, is_short: np.ndarray) -> bool:
        """Lengthen these units, and tell whether any had room."""
        is_short = is_short & (self.units < self.most) & (self.widenings < _MOST_WIDENINGS)
        self.widenings += is_short
        self.units = np.where(is_short, np.minimum(_RESIZE * self.units, self.most), self.units)
        self.peak = np.maximum(self.peak, self.units)
        return bool(is_short.any())

    def suit(self, position: Array, norms: Array, length: float) -> None:
        """Take a Jacobian's column norms in place of probes. A start may be nearly 0 by chance."""
        is_numb = (norms * self.units < _FIRST_PROBE**2 * length) & ~self.is_absolute
        self.peak = np.where(is_numb, np.clip(1, self.peak, self.most), self.peak)
        self.follow(position, norms, length)

    def follow(self, position: Array, norms: Array, length: float) -> bool:
        """Revise the units for a new centre, its Jacobian's column norms and its residuals.

        Tell whether they have changed, which they do only if one is far enough off.
        """
        sizes = np.minimum(np.where(self.is_absolute, self.peak, abs(position)), self.most)
        self.peak = np.maximum(self.peak, sizes)
        typical = max(length, float(np.median(sizes * norms)))
        useful = np.fmin(self.peak, _EFFECT_SHARE * typical / norms)
        units = np.maximum(np.maximum(sizes, useful), self.least)
        if has_changed := bool(np.abs(np.log(units / self.units)).max() > _STALE):
            self.units = units
        return has_changed
