"""Short climbs with the default minimiser: to the mode, and from afar in search of others."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.slopes import Slopes
from gibbskit.proposals.transport.layers import Affine
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.frames import Frame
from gibbskit.sampling.modes.mode import Known, Mode, bulk_depth
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage

# A climb ends when so many steps together gain less than this. The surrogate does the rest for
# less, but a climb that ends on a ledge is a poor witness of where it led.
_LAST_STEPS, _LEAST_GAIN = 2, 1.0
_LEAST_SHARE = 0.1  # or, below a known mode, less than this share of the way up to it
_CROSSING = np.array([[0.03], [0.2], [0.5], [0.8]])  # where the straight way there is looked at
# That way is also looked at after so many evaluations, or so many gradients if that is more. Sooner
# is cheaper, but then a smooth way may still lead there from another mode's basin.
_LOOK_EVERY, _LEAST_GRADIENTS = 90, 4


@state_type
class Climb(Stage):
    """BFGS in a `frame`. It ends early in the bulk of a `known` mode, or on `learned` ground.

    If it ends elsewhere, it has still come to that mode unless a valley lies between (Ursem, 1999).
    From far below, the rise can hide such a valley, so a climb that `is_thorough` does not look
    yet. It looks even within a mode's bulk, since a rough Gaussian can span two peaks.
    """

    def __init__(
        self,
        frame: Frame,
        known: list[Mode],
        limit: int,
        is_thorough: bool = False,
        batch: int = 1,
        learned: Known | None = None,
        gradient: Gradient | None = None,
    ) -> None:
        self.gradient, self.slopes = gradient, Slopes()
        dim, self.is_thorough, self.best = len(frame.axes), is_thorough, frame.start
        self.frame, self.known, self.limit, self.learned = frame, known, limit, learned
        self.descent = frame.descent(batch, not known)
        self.losses, self.steps = [self.descent.loss], np.empty((0, dim))
        self.settled = self.is_crossing = self.has_ended = False
        self.look_at = max(_LOOK_EVERY, _LEAST_GRADIENTS * (dim + 1))
        self.is_known, self.nearest = False, 0
        self.is_inside = self.is_misled = False  # by a known mode's Gaussian, which may be too wide
        self.means = np.array([mode.mean for mode in known])
        self.whitenings = np.array([Affine.whitening(m.mean, m.factor).matrix for m in known])
        self._review()

    def propose(self) -> Array:
        if self.is_crossing:
            ends = self.best.position, self.known[self.nearest].best.position
            return np.asarray(ends[0] + _CROSSING * (ends[1] - ends[0]))
        self.steps = np.clip(self.descent.propose(), *self.descent.ground.box.walls)
        return self.frame.positions(self.steps)

    def learn(self, offers: States) -> None:
        if self.is_crossing:
            path = np.append(self.best.log_density, offers.log_density)
            goal = self.known[self.nearest].best.log_density[0]
            is_level = self.is_inside and path.min() > min(path[0], goal) - _LEAST_GAIN
            self.is_known = bool(is_level or (np.diff(path) > 0).all())
            self.is_misled |= self.is_inside
            if self.has_ended and not (self.is_known or self.is_thorough):
                self.is_thorough = True  # beyond a valley, a slow climb may yet lead higher
                self._review()
            self.finished, self.is_crossing = self.has_ended or self.is_known, False
            self.look_at *= 2
            return
        self.descent.learn(self.steps, losses := self.frame.losses(offers))
        if self.gradient:
            self.slopes.keep(self.steps, losses, self.frame.pull(offers, self.gradient.at(offers)))
            if (slope := self.slopes.at(self.descent.position)) is not None:
                self.descent.follow(slope)
        if offers.log_density.max() > self.best.log_density[0]:
            self.best = offers.best
        if self.descent.loss < self.losses[-1]:
            self.losses.append(self.descent.loss)
            if self.learned and self.learned.foretells(self.best):
                self.is_known = self.finished = True
                return
        self._review()

    def _review(self) -> None:
        best, losses, bulk = self.best, self.losses, bulk_depth(self.best.position.size)
        below = 0.0
        if self.known:
            radii = np.sum((self.whitenings @ (best.position - self.means)[..., None]) ** 2, (1, 2))
            self.nearest = int(np.argmin(radii))
            below = self.known[self.nearest].best.log_density[0] - best.log_density[0]
            is_inside = abs(below) < bulk and radii[self.nearest] < 2 * bulk
            self.is_inside = bool(is_inside and not self.is_misled)
            self.is_known = self.is_inside and not self.is_thorough
        gain = losses[-1 - _LAST_STEPS] - losses[-1] if len(losses) > _LAST_STEPS else math.inf
        self.is_at_peak = gain < _LEAST_GAIN or self.descent.ending in ("converged", "flat")
        self.is_at_peak |= self.descent.is_newton and self.descent.margin < _LEAST_GAIN
        may_look = not self.is_thorough or below < bulk
        self.settled = self.is_at_peak or (may_look and gain < _LEAST_SHARE * below)
        spent = self.descent.spent
        self.has_ended = self.settled or bool(self.descent.ending) or spent >= self.limit
        is_due = below > 0 and (self.has_ended or (may_look and spent >= self.look_at))
        self.is_crossing = is_due or self.is_inside
        self.finished = self.is_known or (self.has_ended and not self.is_crossing)

    @property
    def mode(self) -> Mode:
        """Laplace's approximation where the climb is, on the curvature that it has learned."""
        factor, inverse = self.frame.axes, self.descent.inverse_curvature
        if inverse is not None and np.isfinite(inverse).all():
            units = np.sqrt(np.abs(inverse.diagonal()))
            spreads, turns = np.linalg.eigh(inverse / units / units[:, None])
            root = units[:, None] * turns * np.sqrt(np.maximum(spreads, spreads.max() * 1e-16))
            factor = self.frame.slopes(self.best) @ root
        has_spread = math.isfinite(np.linalg.norm(factor))  # on a plateau its square can overflow
        return Mode.at_peak(self.best, factor if has_spread else self.frame.axes)
