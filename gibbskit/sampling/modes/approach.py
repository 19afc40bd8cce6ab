"""The way from a start to a mode: by slopes where they serve, and by a population where not."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.ascent import ModeAscent
from gibbskit.sampling.modes.climb import Climb
from gibbskit.sampling.modes.frames import Frame, Homing
from gibbskit.sampling.modes.laplace import Laplace
from gibbskit.sampling.modes.mode import Known, Mode, bulk_depth, nearest
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Relay, Stage
from gibbskit.targets.transform import Transform

# A mode this far below the largest in log mass is dropped; the estimates are rough.
NEGLIGIBLE = 10.0
_CLIMB_STEPS, _CLIMB_STEPS_PER_DIM = 30, 2  # gradients, after which the curvature is measured
_ATTEMPTS = 3  # climbs that may end far from a peak
# A later population starts at this share of its distance from the nearest mode, and no smaller than
# this share of that mode: small enough to stay in its own basin, against a slow start.
_WIDTH, _LEAST_WIDTH = 1 / 8, 0.5
# With more than this share of intervals, a climb goes straight across the box. Otherwise it follows
# the mode's own axes, which serve better along a thin valley.
_BOXED = 0.5


def outfit(start: States, modes: list[Mode], transform: Transform) -> tuple[Frame, Array]:
    """Return a frame to climb in and a population's shape, both sized by the nearest mode."""
    mode = nearest(modes, start)
    distance = math.sqrt(mode.radii2(start.position - mode.mean)[0] / mode.mean.size)
    homing = Homing(start, mode, transform)
    frame = homing if homing.plain.mean() > _BOXED else Frame(start, homing.axes)
    return frame, mode.factor * max(_LEAST_WIDTH, _WIDTH * distance)


@state_type
class Approach(Relay):
    """A `Climb` in a `frame` and `Laplace`'s approximation, or else a `ModeAscent` from `factor`.

    The first pair costs a tenth as much, but its peak may hold no mass. Without a `frame` it is
    not tried.
    """

    def __init__(
        self,
        start: States,
        frame: Frame | None,
        factor: Array,
        known: list[Mode],
        learned: Known | None,
        limit: int,
        is_thorough: bool,
        batch: int,
        rng: np.random.Generator,
        gradient: Gradient | None = None,
    ) -> None:
        self.gradient = gradient
        self.start, self.factor, self.known, self.limit, self.rng = start, factor, known, limit, rng
        self.learned, self.is_thorough, self.spent, self.attempts = learned, is_thorough, 0, 0
        self.batch, self.trail = batch, [start]  # the highest of each batch
        self.peak: Mode | None = None  # the latest that a climb came to
        self.stage: Climb | Laplace | ModeAscent = (
            self._ascent() if frame is None else self._climb(frame)
        )
        self._review()

    def learn(self, offers: States) -> None:
        self.trail.append(offers.best)
        super().learn(offers)

    def _climb(self, frame: Frame) -> Climb:
        dim, self.attempts = len(frame.axes), self.attempts + 1
        limit = (_CLIMB_STEPS + _CLIMB_STEPS_PER_DIM * dim) * max(
            dim + 1, min(self.batch, dim * dim)
        )
        limit = min(limit, (self.limit - self.spent) // 2)
        return Climb(
            frame, self.known, limit, self.is_thorough, self.batch, self.learned, self.gradient
        )

    def _ascent(self) -> ModeAscent:
        start, factor = self.start, self.factor
        if self.known and self.peak:  # from its own start it might find a known mode instead
            start, factor = self.peak.best, self.peak.factor / 2
        return ModeAscent(start, factor, self.known, self.limit - self.spent, self.rng)

    def _review(self) -> None:
        while (stage := self.stage).finished and not self.finished:
            match stage:
                case Climb() if not self.is_known and not self._is_negligible(stage):
                    self.peak = stage.mode
                    self.stage = Laplace(stage.best, stage.mode.factor, self.rng)
                case Laplace(is_far=True) if self.attempts < _ATTEMPTS:
                    self.stage = self._climb(Frame(stage.start, stage.mode.factor))
                case Laplace(is_borne_out=False) if not self._is_far_below(stage.start):
                    self.peak = stage.mode
                    self.stage = self._ascent()
                case _:
                    self.finished = True

    def _is_negligible(self, climb: Climb) -> bool:
        largest = max((mode.log_mass for mode in self.known), default=-math.inf)
        return climb.settled and climb.mode.log_mass < largest - 2 * NEGLIGIBLE

    def _is_far_below(self, peak: States) -> bool:
        """Tell whether a peak is too low for any width to give it mass."""
        highest = max((mode.best.log_density[0] for mode in self.known), default=-math.inf)
        return bool(
            peak.log_density[0] < highest - 2 * NEGLIGIBLE - 2 * bulk_depth(len(self.factor))
        )

    @property
    def mode(self) -> Mode:
        return self.stage.mode

    @property
    def slopes_serve(self) -> bool:
        """Whether the climb ended at the mode's level, and neither in a neck nor on a bump."""
        if self.peak is None:
            return False
        gap = self.peak.best.log_density[0] - self.mode.best.log_density[0]
        return bool(abs(gap) < bulk_depth(self.mode.mean.size))

    @property
    def settled(self) -> bool:
        """Whether it came to rest at a mode."""
        if isinstance(self.stage, Climb):
            return self.stage.is_at_peak
        return self.stage.is_borne_out if isinstance(self.stage, Laplace) else self.stage.settled

    @property
    def has_failed_as_gaussian(self) -> bool:
        """Whether Laplace's approximation has been tried, and did not serve."""
        return self.peak is not None and (self.is_rough or self.attempts > 1)

    @property
    def is_rough(self) -> bool:
        """Whether no Gaussian describes its mode."""
        return isinstance(self.stage, ModeAscent)

    @property
    def is_known(self) -> bool:
        """Whether it came to a known mode, or to ground that has been `learned`."""
        if self.learned and self.settled and self.learned.accounts_for(self.mode.best):
            return True
        if isinstance(self.stage, Laplace):
            peak = self.mode.best._replace(position=self.mode.mean[None])
            # Each must hold the other, since a rough Gaussian can span two peaks.
            return any(mode.holds(peak) and self.mode.reaches(mode.best) for mode in self.known)
        return self.stage.is_known


@state_type
class Approaches(Stage):
    """Several `members` that share each batch."""

    def __init__(self, members: list[Approach]) -> None:
        self.members, self.counts = members, [0] * len(members)
        self.finished = all(member.finished for member in members)

    def propose(self) -> Array:
        asked = [member.propose() for member in self.members if not member.finished]
        self.counts = [len(positions) for positions in asked]
        return np.vstack(asked) if asked else self.members[0].start.position[:0]

    def learn(self, offers: States) -> None:
        active = [member for member in self.members if not member.finished]
        shares = np.split(np.arange(len(offers.point)), np.cumsum(self.counts)[:-1])
        for member, rows in zip(active, shares, strict=True):
            member.learn(offers.take(rows))
        self.finished = all(member.finished for member in self.members)
