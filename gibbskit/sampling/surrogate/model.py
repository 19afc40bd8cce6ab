"""The surrogate posterior from round to round: a cautious answer, and a bold scout."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.frames import Homing
from gibbskit.sampling.modes.mode import SEPARATE, Known, Mode, bulk_depth
from gibbskit.sampling.surrogate.density import SurrogateDensity
from gibbskit.sampling.surrogate.drawing import SurrogateDraws, bare, cloud_size, moments
from gibbskit.sampling.surrogate.outputs import VectorLikelihood
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, to_positions

LEAST_POOL_ESS = 300  # below it the proposal is learned anew, and no check counts
# A fit whose mean error has grown by this factor, and is not slight, has put mass where it should
# not. It is made that much warier, so many times at most.
_WORSE, _SLIGHT_ERROR, _ATTEMPTS = 2.0, 0.1, 3
# This share of a round's points must lie in the bulk, or the next fit is made where the last was.
_BORNE_OUT = 0.25
_LUCK = 3.0  # sds of the noise, by which the best of a climb's values may be too high
# The scout's share of a round is the gap between it and the answer, in sds, times this, up to that.
_SCOUTS_PER_GAP, _MOST_SCOUTS = 4.0, 0.5
# Mass that the draws miss may move a mean or an sd by this many sds: false alarms, against a bias.
_HARMLESS = 0.1


@state_type
class Model:
    """`answer` puts mass only where the surrogate is sure. `scout` takes it at its word.

    Caution can cut a thin ridge short where no check would look. The `gap` between the two shows
    that, and the scout's draws are then evaluated too.
    """

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        vector: VectorLikelihood | None,
        mode: Mode,
        seen: States,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.transform, self.vector, self.rng = problem, transform, vector, rng
        self.noise = noise  # the sd of the function's values
        normals = rng.standard_normal((cloud_size(mode.mean.size), mode.mean.size))
        cloud = States.at_positions(transform, mode.mean + normals @ mode.factor.T, 1)
        # It sets the coordinates.
        self.cloud = States.joined([cloud.take(cloud.usable), bare(mode.best)])
        density = SurrogateDensity(problem, transform, vector, seen, noise, self.cloud.point, None)
        self.wariness = 1 / (1 + noise)  # error that noise leaves does not mark unexplored ground
        self.answer = SurrogateDraws(density, self.wariness, self.cloud, None, rng)
        self.scout: SurrogateDraws | None = None
        self.gap = math.inf

    @property
    def mode(self) -> Mode:
        """A Gaussian on the answer, with the best point that has been evaluated there."""
        answer, bulk = self.answer, self.answer.density.bulk
        best = bulk.best
        return Mode(*moments(answer.cloud), answer.pool.log_mass, best)

    @property
    def known(self) -> Known:
        return Known(self.answer.proposal, self.answer.pool.log_mass)

    def choose(self, count: int) -> Array:
        """Return positions to evaluate: the answer's pool's choice, then any of the scout's."""
        share = min(_SCOUTS_PER_GAP * self.gap, _MOST_SCOUTS) if self.scout else 0
        scouted = self.scout.pool.doubtful(int(share * count), self.rng) if self.scout else None
        chosen = self.answer.pool.choose(count - int(share * count), self.rng)
        return chosen if scouted is None else np.vstack([chosen, scouted])

    def refit(self, seen: States, checked: States) -> None:
        """Fit to the record, of which the `checked` states were the answer's latest draws."""
        last, rng = self.answer, self.rng
        floor = self.mode.best.log_density[0] - bulk_depth(self.transform.free.size)
        floor -= _LUCK * self.noise
        learned = None
        if np.mean(checked.log_density > floor) > _BORNE_OUT:
            self.cloud, learned = last.cloud, last.learned
        density = SurrogateDensity(
            self.problem,
            self.transform,
            self.vector,
            seen,
            self.noise,
            self.cloud.point,
            last.density,
        )
        for wariness in self.wariness * _WORSE ** np.arange(_ATTEMPTS):
            answer = SurrogateDraws(density, float(wariness), self.cloud, learned, rng)
            if answer.pool.error < max(_WORSE * last.pool.error, _SLIGHT_ERROR):
                break
        if answer.pool.ess < LEAST_POOL_ESS:
            answer = SurrogateDraws(density, answer.wariness, answer.cloud, None, rng)
        self.answer, self.scout, self.gap = answer, None, math.inf

    def send_scout(self) -> None:
        """Draw from the surrogate without caution, and measure how far that moves the moments."""
        answer = self.answer
        self.scout = SurrogateDraws(answer.density, 0.0, answer.cloud, answer.learned, self.rng)
        pool = self.scout.pool
        cautious = answer.predicted(pool.states.position)[0].log_density
        self.gap = float(np.fmin(np.abs(pool.moments_under(cautious)).max(), math.inf))

    def shows_harmless(self, patch: Mode) -> bool:
        """Tell whether the surrogate holds at a patch, and has too little mass there to matter.

        Only a vector's surrogate is believed there. A value's soon falls back on its trend.
        """
        if self.vector is None or self.scout is None:
            return False
        foretold = self.scout.predicted(patch.best.position)[0].log_density[0]
        if not abs(foretold - patch.best.log_density[0]) < _SLIGHT_ERROR:
            return False
        return self.scout.pool_with(patch).drift_from(self.answer.pool, 0) < _HARMLESS

    def misses(self, states: States, by: float = SEPARATE) -> np.ndarray:
        """Tell which evaluated states are higher `by` so much than the answer accounts for.

        A logit sets a mode's side by a bound far off, so the user's own values are tried too.
        """
        states = states._replace(position=to_positions(self.transform, states.point))
        mode = self.mode
        frame = Homing(mode.best, mode, self.transform)
        plain = frame.straightened(states)
        own = Mode(*moments(frame.straightened(self.answer.cloud)), mode.log_mass, mode.best)
        shortfalls = np.fmin(self.known.shortfall(states), plain.log_density - own.shadow(plain))
        return np.asarray(shortfalls > by + _LUCK * self.noise)
