"""Climbing from a start to a mode's typical set, with the default minimiser's CMA-ES."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.surrogate_cma import SurrogateCMA
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import Mode, gaussian_log_mass
from gibbskit.sampling.stage import Stage

# A climb settles after so many generations without this gain in log mass, and one more for each
# dimension up to a limit. Patience costs evaluations; haste leaves the learner a poor start.
_GAIN, _PATIENCE, _PATIENCE_DIMS = 0.3, 8, 20
_MODEL_WAIT = 10_000  # the most evaluations that a first climb waits for its quadratic model
_MODEL_ERROR = 0.5  # in log density at the model's own peak, for the model to end the climb
_MODEL_DEFICIT = 2  # in log mass: a model with less describes a funnel's neck
_RUNAWAY = 1e9  # the growth in spread that shows an improper target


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
        self._consider(Mode(mean, factor, gaussian_log_mass(middle + dim / 2, factor), top))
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
        log_mass = gaussian_log_mass(at_peak, climber.proven)
        if log_mass < self.mode.log_mass - _MODEL_DEFICIT:
            return False
        self.mode = Mode(climber.peak, climber.proven, log_mass, top)
        return True

    def _consider(self, mode: Mode) -> None:
        if mode.log_mass > self.mode.log_mass:
            self.mode = mode
