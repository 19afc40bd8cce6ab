"""Climbing from a start to a mode's typical set, with the default minimiser's CMA-ES."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.surrogate_cma import SurrogateCMA
from gibbskit.proposals.transport.layers import Affine
from gibbskit.proposals.transport.map import squared_radii
from gibbskit.proposals.transport.proposal import TransportMixture
from gibbskit.sampling.auto.stage import Stage
from gibbskit.sampling.chains import States
from gibbskit.targets.transform import Transform, to_points, to_positions

# A climb settles after so many generations without this gain in log mass, and one more for each
# dimension up to a limit. Patience costs evaluations; haste leaves the learner a poor start.
_GAIN, _PATIENCE, _PATIENCE_DIMS = 0.3, 8, 20
_MODEL_WAIT = 10_000  # the most evaluations that a first climb waits for its quadratic model
_MODEL_ERROR = 0.5  # in log density at the model's own peak, for the model to end the climb
_MODEL_DEFICIT = 2  # in log mass: a model with less describes a funnel's neck
SEPARATE = 2.5  # log of target / known modes at a peak, above which it is a mode of its own
_RUNAWAY = 1e9  # the growth in spread that shows an improper target


def bulk_depth(dim: int) -> float:
    """Return how far below its peak a Gaussian has all but about 0.1% of its mass."""
    return dim / 2 + 3 * math.sqrt(dim / 2) + 3


@state_type
class Mode(NamedTuple):
    """A Gaussian on a mode's typical set, with a rough log of the mode's mass."""

    mean: Array
    factor: Array
    log_mass: float
    best: States

    @classmethod
    def at_peak(cls, peak: States, factor: Array) -> "Mode":
        """Take Laplace's approximation."""
        return cls(peak.position[0], factor, _log_mass(peak.log_density[0], factor), peak)

    @property
    def log_peak(self) -> float:
        return self.log_mass - _log_mass(0.0, self.factor)

    def radii2(self, offsets: Array) -> Array:
        """Return the squared length of each offset from the mean, in standard deviations."""
        return squared_radii(offsets @ Affine.whitening(self.mean, self.factor).matrix.T)

    def recut(self, old: Transform, new: Transform, angles: np.ndarray) -> "Mode":
        """Describe the mode in coordinates whose `angles` are cut elsewhere."""
        sds = np.linalg.norm(self.factor, axis=1)
        around = self.mean + np.outer([0, 1, -1], sds * angles)
        centre, *sides = to_positions(new, to_points(old, around)[0])
        # The nearer side, since the other may lie across the new cut.
        ratios = np.abs(np.array(sides) - centre).min(axis=0) / sds
        is_moved = angles & (ratios > 0) & (ratios < math.inf)
        return self._replace(
            mean=np.where(is_moved, centre, self.mean),
            factor=self.factor * np.where(is_moved, ratios, 1)[:, None],
            best=self.best.under(new),
        )

    def levelled(self, new: Transform, graded: np.ndarray) -> "Mode":
        """Describe the mode in coordinates of which the `graded` are standard normal."""
        mean, factor = self.mean.copy(), np.eye(self.mean.size)
        rest = np.delete(np.arange(mean.size), graded)
        mean[graded] = 0
        factor[np.ix_(rest, rest)] = np.transpose(np.linalg.qr(self.factor[rest].T, mode="r"))
        best = self.best.under(new)
        return self._replace(mean=mean, factor=factor, best=best)

    def holds(self, state: States) -> bool:
        """Tell whether a state is at this mode's level, and within 3 sd of χ² in its radius."""
        dim = self.mean.size
        return abs(state.log_density[0] - self.best.log_density[0]) < 2 * dim + 6 and self.radii2(
            state.position - self.mean
        )[0] < dim + 3 * math.sqrt(2 * dim)


@state_type
class Known(NamedTuple):
    """Modes that have been learned, and the log of their mass."""

    proposal: TransportMixture
    log_mass: float

    def shortfall(self, states: States) -> Array:
        """Return the log of the target's density over what these modes account for."""
        return (
            states.log_density - self.proposal.locate(states.position).log_student - self.log_mass
        )

    def accounts_for(self, peak: States) -> bool:
        """Tell whether a peak is covered well enough to need no learner of its own."""
        return bool(self.shortfall(peak)[0] <= SEPARATE)


@state_type
class ModeAscent(Stage):
    """Climbs until the mass under the population stops growing, or a known mode is reached.

    The highest point is the wrong goal: in a funnel it lies in a neck that holds no mass.
    """

    def __init__(
        self,
        start: States,
        factor: Array,
        known: list[Mode],
        limit: int,
        rng: np.random.Generator,
    ) -> None:
        self.climber = SurrogateCMA(start.position[0], factor, rng)
        self.known, self.limit = known, limit
        self.widest = _RUNAWAY * np.abs(factor).max(axis=1)
        self.mode = Mode(start.position[0], factor, -math.inf, start)
        self.spent = self.stale = 0
        self.settled = self.is_known = False

    def propose(self) -> Array:
        return self.climber.ask()

    def learn(self, offers: States) -> None:
        climber, values = self.climber, offers.log_density
        population, dim = climber.population, offers.position.shape[1]
        mean, factor, own = population.mean, population.factor.copy(), values[: population.size]
        top = offers.take(np.argmax(values, keepdims=True))
        self.spent += len(values)
        middle = float(np.median(own))
        before = self.mode.log_mass
        self._consider(Mode(mean, factor, _log_mass(middle + dim / 2, factor), top))
        exact = self._adopt_model(top, values[-1])
        climber.tell(offers.position, values)

        # Draws from the target itself lie about dim / 2 below its peak.
        is_typical = top.log_density[0] - middle < 2 + math.sqrt(2 * dim)
        self.stale = 0 if self.mode.log_mass > before + _GAIN else self.stale + is_typical
        modelled = self.spent > min(climber.memory, _MODEL_WAIT) or bool(self.known)
        self.settled = exact or (modelled and self.stale > _PATIENCE + min(dim, _PATIENCE_DIMS))
        self.is_known = any(mode.holds(top) for mode in self.known)
        runaway = not (np.abs(population.factor).max(axis=1) < self.widest).all()
        self.finished = self.settled or self.is_known or runaway or self.spent >= self.limit

    def _adopt_model(self, top: States, at_peak: float) -> bool:
        """Take the climber's model for the mode if it has just foretold its own peak's value."""
        climber = self.climber
        if (
            climber.peak is None
            or climber.proven is None
            or abs(at_peak - climber.peak_value) > _MODEL_ERROR
        ):
            return False
        log_mass = _log_mass(at_peak, climber.proven)
        if log_mass < self.mode.log_mass - _MODEL_DEFICIT:
            return False
        self.mode = Mode(climber.peak, climber.proven, log_mass, top)
        return True

    def _consider(self, mode: Mode) -> None:
        if mode.log_mass > self.mode.log_mass:
            self.mode = mode


def _log_mass(peak: float, factor: Array) -> float:
    return peak + float(np.linalg.slogdet(factor)[1]) + len(factor) / 2 * math.log(2 * math.pi)
