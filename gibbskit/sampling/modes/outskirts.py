"""Looking for mass that is wide and low, which has no peak for a climb to find.

Walkers sample flatter Gibbs measures around the known modes. They go far only where the density
falls slowly. A place where it is well above all that is known is a clue, and the widths there say
roughly how much mass lies around it at α = 1.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import SEPARATE, Known, Mode, gaussian_log_mass, nearest
from gibbskit.sampling.modes.probe import Probe
from gibbskit.sampling.modes.seeds import within_reach
from gibbskit.sampling.stage import Relay, Stage
from gibbskit.targets.transform import Transform

# Flatter measures reach lower shelves, and call the function further from its mass.
_ALPHAS = 1 / 4, 1 / 64
_LONGEST_JUMP = 20.0  # of one parameter alone, in its sds
_CLUES, _PROBE_ROUNDS = 3, 3  # that are weighed, and for each: evaluations, against a missed mass
_SLIGHT = 7.0  # minus the log of a share of the variance, with room for how rough the weighing is


def matters(patch: Mode, modes: list[Mode], log_mass: float) -> bool:
    """Tell whether a patch may move a variance, beside modes of this mass."""
    mode = nearest(modes, patch.best)
    offsets = np.hypot(patch.mean - mode.mean, np.linalg.norm(patch.factor, axis=1))
    leverage = np.max(offsets / np.linalg.norm(mode.factor, axis=1), initial=1)
    return bool(patch.log_mass + 2 * math.log(leverage) > log_mass - _SLIGHT)


@state_type
class Walk(Stage):
    """A Metropolis walker at each α. It steps, or moves along its ray, or in one parameter."""

    def __init__(
        self, modes: list[Mode], transform: Transform, count: int, rng: np.random.Generator
    ) -> None:
        homes = [modes[k % len(modes)] for k in rng.permutation(count)]
        self.alphas, self.transform, self.rng = np.geomspace(*_ALPHAS, count), transform, rng
        self.centres = np.array([mode.mean for mode in homes])
        self.factors = np.array([mode.factor for mode in homes])
        self.here = np.array([mode.best.position[0] for mode in homes])
        self.values, self.log_ratios = np.full(count, -math.inf), np.zeros(count)
        self.kinds = np.zeros(count, dtype=np.int64)
        self.steps = self.alphas**-0.5  # the first is a draw from the flattened Gaussian

    def propose(self) -> Array:
        rng, (count, dim) = self.rng, self.here.shape
        self.kinds = np.where(self.values > -math.inf, rng.integers(3, size=count), 0)
        lengths = self.steps * np.where(self.values > -math.inf, 2 / math.sqrt(dim), 1)
        steps = np.einsum("i,ijk,ik->ij", lengths, self.factors, rng.standard_normal((count, dim)))
        growths, sds = rng.uniform(-1, 1, count), np.linalg.norm(self.factors, axis=2)
        along = np.expm1(growths)[:, None] * (self.here - self.centres)
        jumps = sds * np.eye(dim)[rng.integers(dim, size=count)]
        jumps *= (np.sign(growths) * _LONGEST_JUMP ** np.abs(growths))[:, None]
        self.log_ratios = np.where(self.kinds == 1, dim * growths, 0)
        offers = self.here + np.choose(self.kinds[:, None], [steps, along, jumps])
        return within_reach(self.transform, offers, self.centres, sds)

    def learn(self, offers: States) -> None:
        gains = self.alphas * (offers.log_density - self.values) + self.log_ratios
        is_taken = gains > -self.rng.exponential(size=gains.size)
        self.here[is_taken] = offers.position[is_taken]
        self.values[is_taken] = offers.log_density[is_taken]
        self.steps *= np.where(self.kinds == 0, np.exp(is_taken - 1 / 2), 1)


@state_type
class Outskirts(Relay):
    """Walks for `limit` evaluations, and weighs the clues there and among the states `seen`.

    Each of the patches `found` is a Gaussian on ground that the `known` modes do not account for.
    """

    def __init__(
        self,
        known: Known,
        modes: list[Mode],
        seen: States,
        transform: Transform,
        limit: int,
        batch: int,
        rng: np.random.Generator,
    ) -> None:
        self.known, self.modes, self.limit, self.seen = known, modes, limit, [seen]
        count = max(min(batch, limit // 4), math.isqrt(limit) // 2, 1)
        self.stage: Walk | Probe = Walk(modes, transform, count, rng)
        self.clues, self.excess = seen.take(np.arange(0)), np.empty(0)
        self.found: list[Mode] = []
        self._review()

    def learn(self, offers: States) -> None:
        if isinstance(self.stage, Walk):
            self.seen.append(offers)
        super().learn(offers)

    def _review(self) -> None:
        if isinstance(self.stage, Walk):
            if self.spent < self.limit:
                return
            self.clues = States.joined(self.seen)
            self.seen, self.excess = [], np.fmax(self.known.shortfall(self.clues), -math.inf)
        elif self.stage.finished:
            self._weigh(self.stage)
        else:
            return
        self.finished = len(self.found) == _CLUES or not (self.excess > SEPARATE).any()
        if not self.finished:
            clue = self._clue
            axes = nearest(self.modes, clue).enlarged_towards(clue)
            self.stage = Probe(clue, axes, _PROBE_ROUNDS)

    @property
    def _clue(self) -> States:
        return self.clues.take(np.argmax(self.excess, keepdims=True))

    def _weigh(self, probe: Probe) -> None:
        """Take the clue for a typical point of its patch, or a higher one if the slopes say so."""
        clue, factor, newton = self._clue, probe.measured_factor(), probe.newton_step()
        newton /= max(1, math.sqrt(newton @ newton / newton.size))
        log_mass = gaussian_log_mass(clue.log_density[0] + newton @ newton / 2, factor)
        patch = Mode(clue.position[0] + factor @ newton, factor, log_mass, clue)
        self.found.append(patch)
        self.excess[np.argmax(self.excess)] = -math.inf
        self.excess[self.clues.log_density - patch.shadow(self.clues) < SEPARATE] = -math.inf
