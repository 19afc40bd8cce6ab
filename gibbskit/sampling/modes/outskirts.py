"""Looking for mass that climbs pass by: a shelf that is wide and low, or a spike on a peak.

Walkers sample flatter Gibbs measures around the known modes, and draws from the modes' Gaussians
stand for sharper ones. A place where the density is well above all that is known is a clue, and the
widths there say roughly how much mass lies around it at α = 1.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.climb import Climb
from gibbskit.sampling.modes.frames import Frame, Homing
from gibbskit.sampling.modes.mode import SEPARATE, Known, Mode, gaussian_log_mass, nearest
from gibbskit.sampling.modes.probe import Probe
from gibbskit.sampling.modes.seeds import within_reach
from gibbskit.sampling.stage import Relay, Stage
from gibbskit.targets.transform import Transform, to_points

# Flatter measures reach lower shelves, and call the function further from its mass. Sharper ones
# find a spike that is nearer to the peak.
_FLAT, _SHARP = (1 / 4, 1 / 64), (12, 200)
# A clue this many times as far from its peak as a typical draw is climbed from, in so many steps.
_STEEP, _CLIMB_STEPS = 1.5, 8
SUMMIT_STEPS = 3  # gradients, to the top of the largest mode: enough if it is near to Gaussian
_LONGEST_JUMP = 20.0  # of one parameter alone, in its sds
_PROBE_ROUNDS = 3  # that weigh a clue: evaluations, against a missed mass


def log_influence(patch: Mode, modes: list[Mode], transform: Transform) -> float:
    """Return the log of a patch's mass times its largest squared reach, in a mode's sds."""
    own, wide = (
        to_points(transform, m.mean + np.outer([1, -1], np.linalg.norm(m.factor, axis=1)))[0]
        for m in (nearest(modes, patch.best), patch)
    )
    with np.errstate(all="ignore"):
        leverage = np.fmax.reduce(np.abs(wide - own.mean(axis=0)) / np.ptp(own, axis=0) * 2, None)
    return patch.log_mass + 2 * math.log(max(1, leverage))


@state_type
class Walk(Stage):
    """A Metropolis walker at each flat α, and twice as many sharp draws, up to a `limit`.

    A walker steps, or moves along its ray, or in one parameter.
    """

    def __init__(
        self,
        modes: list[Mode],
        transform: Transform,
        limit: int,
        batch: int,
        rng: np.random.Generator,
    ) -> None:
        self.modes, self.transform, self.limit, self.rng = modes, transform, limit, rng
        count = max(min(batch, limit // 4) // 3, math.isqrt(limit) // 4, 2)
        homes = [modes[k % len(modes)] for k in rng.permutation(count)]
        self.alphas, self.size = np.geomspace(*_FLAT, 2 * count + 1)[1::2], 3 * count
        self.centres = np.array([mode.mean for mode in homes])
        self.factors = np.array([mode.factor for mode in homes])
        self.here, self.kinds = self.centres.copy(), np.zeros(count, dtype=np.int64)
        self.peaks = np.array([self.centres, self.centres])  # of the sharp draws
        self.values, self.log_ratios = np.full(count, -math.inf), np.zeros(count)
        self.steps = self.alphas**-0.5  # the first is a draw from the flattened Gaussian

    def centre_on(self, peak: Array, mode: Mode) -> None:
        """Make half of a mode's sharp draws around its `peak`. The rest stay around its mean."""
        self.peaks[0, (self.centres == mode.mean).all(axis=1)] = peak

    def _noise(self, lengths: Array) -> Array:
        normals = self.rng.standard_normal(self.here.shape)
        return np.asarray(np.einsum("i,ijk,ik->ij", lengths, self.factors, normals))

    def propose(self) -> Array:
        rng, (count, dim) = self.rng, self.here.shape
        self.kinds = np.where(self.values > -math.inf, rng.integers(3, size=count), 0)
        steps = self._noise(self.steps * np.where(self.values > -math.inf, 2 / math.sqrt(dim), 1))
        growths, sds = rng.uniform(-1, 1, count), np.linalg.norm(self.factors, axis=2)
        along = np.expm1(growths)[:, None] * (self.here - self.centres)
        jumps = sds * np.eye(dim)[rng.integers(dim, size=count)]
        jumps *= (np.sign(growths) * _LONGEST_JUMP ** np.abs(growths))[:, None]
        self.log_ratios = np.where(self.kinds == 1, dim * growths, 0)
        moves = np.choose(self.kinds[:, None], [steps, along, jumps])
        offers = within_reach(self.transform, self.here + moves, self.centres, sds)
        is_stuck = (np.abs(offers - self.here) < 1e-9 * sds).all(axis=1)  # at the end of its reach
        offers[is_stuck] -= along[is_stuck] / 2
        widths = (_SHARP[0] * (_SHARP[1] / _SHARP[0]) ** rng.random((2, count))) ** -0.5
        sharp = self.peaks + np.array([self._noise(own) for own in widths])
        return np.vstack([offers, *sharp])

    def learn(self, offers: States) -> None:
        self.limit -= len(offers.point)
        self.finished, offers = self.limit < self.size, offers.take(np.arange(self.alphas.size))
        gains = self.alphas * (offers.log_density - self.values) + self.log_ratios
        is_taken = gains > -self.rng.exponential(size=gains.size)
        self.here[is_taken] = offers.position[is_taken]
        self.values[is_taken] = offers.log_density[is_taken]
        self.steps *= np.where(self.kinds == 0, np.exp(is_taken - 1 / 2), 1)


@state_type
class Outskirts(Relay):
    """Climbs to the `peak`, makes a `walk`, and weighs the `most` promising clues there or `seen`.

    Each of the patches `found` is a Gaussian on ground that the `known` modes do not account for.
    An `earlier` one may have found the peak already.
    """

    def __init__(
        self,
        walk: Walk,
        known: Known,
        seen: States,
        most: int,
        rounds: int = _PROBE_ROUNDS,
        may_climb: bool = True,
        earlier: "Outskirts | None" = None,
    ) -> None:
        self.known, self.modes, self.seen = known, walk.modes, [seen]
        self.most, self.rounds, self.may_climb = most, rounds, may_climb
        self.walk, self.is_weighing = walk, False
        self.peak: Array | None = None
        main = max(walk.modes, key=lambda mode: mode.log_mass)
        self.summit = Homing(main.best, main, walk.transform)
        limit = SUMMIT_STEPS * (main.mean.size + 1)
        self.stage: Walk | Probe | Climb = Climb(self.summit, [], limit)
        if earlier and earlier.peak is not None and main.holds(earlier.summit.start):
            self._set_out(earlier.peak)
        self.clues = self.clue = seen.none  # the most promising first
        self.found: list[Mode] = []
        self.weighed, self.has_climbed = 0, False

    def _set_out(self, peak: Array) -> None:
        self.peak, self.stage = peak, self.walk
        self.walk.centre_on(peak, self.summit.mode)

    def learn(self, offers: States) -> None:
        if not self.is_weighing:
            self.seen.append(offers)
        super().learn(offers)

    def _review(self) -> None:
        match stage := self.stage:
            case Climb(finished=True) if not self.is_weighing:
                self._set_out(self.summit.positions(stage.descent.position))
                return
            case Walk(finished=True):
                self.is_weighing = True
                self._gather_clues()
            case Probe(finished=True):
                if self._weigh(stage) and self.may_climb and not self.has_climbed:
                    frame = Frame(self.clue, stage.measured_factor())
                    self.stage = Climb(frame, [], _CLIMB_STEPS * (len(frame.axes) + 1))
                    return
            case Climb(finished=True):
                if not self.known.accounts_for(stage.best):
                    self.clue, self.has_climbed = stage.best, True
                    self.stage = Probe(stage.best, stage.mode.factor, self.rounds)
                    return
            case _:
                return
        self.finished = self.weighed == self.most or not len(self.clues.point)
        if not self.finished:
            self.clue, self.has_climbed = self.clues.take(np.arange(1)), False
            self.clues = self.clues.take(np.arange(1, len(self.clues.point)))
            self.weighed = self.weighed + 1
            axes = nearest(self.modes, self.clue).enlarged_towards(self.clue)
            self.stage = Probe(self.clue, axes, self.rounds)

    def _gather_clues(self) -> None:
        """Rank them by turns by two guesses of their mass: far ones lead one, near ones the other.

        The guesses are the density times the volume within that distance of a mode, and the weight.
        """
        seen, self.seen = States.joined(self.seen), []
        shortfalls, dim = self.known.shortfall(seen), seen.position.shape[1]
        clues, shortfalls = seen.take(shortfalls > SEPARATE), shortfalls[shortfalls > SEPARATE]
        radii2 = np.min([mode.radii2(clues.position - mode.mean) for mode in self.modes], axis=0)
        promise = clues.log_density + dim / 2 * np.log(np.maximum(radii2, dim))
        ranks = np.argsort(np.argsort([-promise, -shortfalls])) + np.array([[0], [1 / 2]])
        self.clues = clues.take(np.argsort(ranks.min(axis=0)))

    def _weigh(self, probe: Probe) -> bool:
        """Lay a patch over the clue, and tell whether the slopes point to a peak beyond it."""
        clue, factor, newton = self.clue, probe.measured_factor(), probe.newton_step()
        distance = math.sqrt(newton @ newton / newton.size)
        newton /= max(1, distance)
        log_mass = gaussian_log_mass(clue.log_density[0] + newton @ newton / 2, factor)
        patch = Mode(clue.position[0] + factor @ newton, factor, log_mass, clue)
        self.found = sorted([*self.found, patch], key=lambda mode: -mode.log_mass)
        self.clues = self.clues.take(self.clues.log_density - patch.shadow(self.clues) > SEPARATE)
        return distance > _STEEP
