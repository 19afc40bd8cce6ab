"""The order of a surrogate's stages.

====  =========  ==============================================================  =============
step  stage      job                                                             then
====  =========  ==============================================================  =============
1     Climb      go from the start to near a mode                                2
2     Probe      measure the mode's widths, or else the noise                    3
3     Round      evaluate draws from the surrogate, check it on them, fit again  3, 4 or the end
4     `Lookout`  climb from dispersed seeds, and walk the outskirts              2 if better, 3
====  =========  ==============================================================  =============
"""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import NoiseLevel
from gibbskit.runtime.budget import Budget
from gibbskit.sampling.chains import States
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.sampling.cutting import cut_clear_of
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.modes.ascent import ModeAscent
from gibbskit.sampling.modes.climb import Climb
from gibbskit.sampling.modes.frames import Frame
from gibbskit.sampling.modes.mode import Mode
from gibbskit.sampling.modes.probe import Probe
from gibbskit.sampling.modes.search import guess_scales
from gibbskit.sampling.optimum import guessed_factor
from gibbskit.sampling.recorder import Change, Plan, Recorder
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage
from gibbskit.sampling.surrogate import findings
from gibbskit.sampling.surrogate.drawing import SurrogateDraws
from gibbskit.sampling.surrogate.lookout import Lookout
from gibbskit.sampling.surrogate.model import Model
from gibbskit.sampling.surrogate.outputs import VectorLikelihood
from gibbskit.sampling.surrogate.verdict import Checks
from gibbskit.surrogates.quadratic import coefficient_count
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_ENOUGH = 250  # evaluations for each parameter and two more: a surrogate takes no more than that
_FIRST_CLIMB_SHARE = 0.5  # of the budget
_PROBE_ROUNDS = 3  # the surrogate mends what they leave
_REPEATS = 12  # measure the noise to within a fifth
_GROWTH = 0.15  # a round's size over the evaluations so far: fewer fits, against less informed ones
_CHECK_SHARE, _MOST_CHECKED = 0.2, 100  # of the budget are kept for the last check, up to this
_LEARNING_SHARE, _LEARNING_PER_COEFFICIENT = 0.35, 5  # are kept from the search for other modes
_LAST_TIME = 0.8  # of `max_time`, after which only the draws are made


def most_evals(dim: int) -> int:
    """Return how many evaluations a surrogate can use."""
    return _ENOUGH * (dim + 2)


@state_type
class _Round(Stage):
    """Positions that are evaluated once."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions

    def propose(self) -> Array:
        return self.positions

    def learn(self, offers: States) -> None:
        self.finished = True


@state_type
class _Repeats(Stage):
    """Evaluations at all but the same place, whose spread is the `noise`."""

    def __init__(self, mode: Mode) -> None:
        self.mode, self.noise = mode, NoiseLevel()

    def propose(self) -> Array:
        steps = np.linspace(0, 1e-3, _REPEATS)[:, None] * self.mode.factor[:, 0]
        return np.asarray(self.mode.best.position + steps)

    def learn(self, offers: States) -> None:
        values, self.finished = offers.log_density[offers.log_density > -math.inf], True
        if values.size > 1:
            self.noise.compare(*values.tolist())


@state_type
class SurrogateSampler(SamplerState):
    """Runs the stages, and keeps all that they have `seen`."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        vector: VectorLikelihood | None,
        rng: np.random.Generator,
        batch: int | None = None,
    ) -> None:
        self.batch = batch or (problem.batch if problem.batch > 1 else None)
        self.problem, self.plan, self.vector, self.rng = problem, plan, vector, rng
        self.transform, self.dim = transform, transform.free.size
        self.seen = self.offers = starts
        self.first = self.peak = starts.best
        self._cut_clear_of(self.first)
        self.recorder = Recorder.idle(plan, transform, 1)
        self.checks, self.lookout = Checks(plan.ess), Lookout(problem, self.first, rng)
        self.model: Model | None = None
        self.stage: Stage | None = None
        self.shown: SurrogateDraws | None = None  # whose draws the recorder holds
        self.total = self.spent = self.learning = 0  # `learning` counts this model's rounds
        self.left, self.is_noisy, self.is_late = 0, False, False
        self.acceptance, self.cut = math.nan, log_mass_left(problem, rng)

    def recall(self, known: States | None, is_noisy: bool) -> None:
        self.is_noisy = is_noisy
        self.lookout.is_rough |= is_noisy
        if known is not None:
            known = known.under(self.transform)
            self.seen = States.joined([known.take(known.usable), self.seen])

    def _cut_clear_of(self, state: States) -> None:
        if (self.problem.space.kinds == PERIODIC).any():
            self.transform = cut_clear_of(self.problem.space, state.point)
            self.first, seen = self.first.under(self.transform), self.seen.under(self.transform)
            self.seen = seen.take(seen.usable)

    def ask(self, budget: Budget) -> Array:
        most = most_evals(self.dim)
        self.left = min(budget.evals_left, max(most - self.spent, 0))
        self.total, self.is_late = self.spent + self.left, budget.time_share > _LAST_TIME
        with quiet_algebra():
            self.stage = self.stage or self._open()
            while not self.finished:
                if not self.stage.finished and not self.is_late:
                    positions = self.stage.propose()
                    if len(positions) <= self.left:
                        width = self.seen.row.shape[1]
                        self.offers = States.at_positions(self.transform, positions, width)
                        return self.offers.point[self.offers.usable]
                self._advance()
        return self.offers.point[:0]

    def tell(self, rows: Array) -> None:
        if self.finished:
            return
        assert self.stage is not None
        self.offers.row[self.offers.usable] = rows
        self.seen = States.joined([self.seen, self.offers.take(self.offers.usable)])
        self.spent = self.spent + len(self.offers.point)
        self.left = self.left - len(self.offers.point)
        with quiet_algebra():
            self.stage.learn(self.offers)
            while self.left <= 0 and not self.finished:  # there may be no further `ask`
                self._advance()

    def _open(self) -> Stage:
        """Begin at the best point known, and skip the climb if its curvature is known too."""
        start = self.seen.best
        axes = guessed_factor(self.problem, self.transform, start.position[0], start.point[0])
        if axes is not None:
            return self._probe(Mode.at_peak(start, axes))
        axes = np.diag(guess_scales(self.problem.space, self.transform, start))
        limit = int(_FIRST_CLIMB_SHARE * self.total)
        if self.lookout.is_rough:
            return ModeAscent(start, axes / 2, [], limit, self.rng)
        gradient = Gradient.of(self.problem, self.transform)
        return Climb(Frame(start, axes), [], limit, batch=self.lookout.batch, gradient=gradient)

    def _advance(self) -> None:
        """End the present stage, and begin the next."""
        stage, model = self.stage, self.model
        match stage:
            case Climb() | ModeAscent():
                if model is None or self.lookout.leads_higher(stage, model):
                    self.checks, self.stage = Checks(self.checks.ess), self._probe(stage.mode)
                    return
            case Probe():
                self._fit_anew(Mode.at_peak(self.peak, stage.measured_factor()), 0.0)
            case _Repeats():
                self._fit_anew(stage.mode, stage.noise.level or 1.0)
            case _Round(finished=True):
                assert model is not None
                self.learning += len(stage.positions)
                self.checks.check(model, self.offers, self.seen)
                self.lookout.keep_up_with(model)
        assert self.model is not None
        if self.model.answer is not self.shown:  # in case the run is cut short
            self.shown, self.recorder = self.model.answer, self.model.answer.rough(self.plan)
        self.stage = self._round_or_search()

    def _fit_anew(self, mode: Mode, noise: float) -> None:
        self.model = Model(
            self.problem, self.transform, self.vector, mode, self.seen, noise, self.rng
        )
        self.learning = 0

    def _probe(self, mode: Mode) -> Stage:
        old, angles = self.transform, self.problem.space.kinds[self.transform.free] == PERIODIC
        self._cut_clear_of(mode.best)
        mode = mode.recut(old, self.transform, angles) if angles.any() else mode
        self.peak = mode.best
        return _Repeats(mode) if self.is_noisy else Probe(mode.best, mode.factor, _PROBE_ROUNDS)

    def _spare(self) -> int:
        """Return the evaluations that the search for other modes may still take."""
        if self.checks.is_accurate:
            return self.left
        coefficients = coefficient_count(self.dim)
        owed = max(_LEARNING_SHARE * self.total, _LEARNING_PER_COEFFICIENT * coefficients)
        kept = max(owed - self.learning, _GROWTH * 2 * self.total)
        return int(self.left - kept) if self.learning >= coefficients else 0

    def _round_or_search(self) -> Stage:
        model, checks, lookout = self.model, self.checks, self.lookout
        assert model is not None
        if self.is_late or self.left <= 0:
            return self._finish()
        size = max(self.dim + 2, int(_GROWTH * self.learning), checks.check_size, self.batch or 0)
        left = self.left - lookout.reserve(self.total)
        is_done = checks.is_precise or left < max(min(size, checks.checked / 2), 1)
        if checks.is_precise and self.plan.has_leave and not lookout.climbs_owed(model):
            lookout.plan_a_last_walk(left)
            left = self.left - lookout.reserve(self.total)
        spare = self.left if is_done else self._spare()
        spare -= self.left - left
        if lookout.climbs_owed(model) and (look := lookout.search(model, spare, self.total)):
            return look
        has_leave = is_done and self.plan.has_leave and (lookout.walks or lookout.is_rough)
        if has_leave and (look := lookout.search(model, spare, self.total)):
            return look
        if left < self.left and (is_done or checks.is_accurate):
            return lookout.walk(model, self.seen, self.total)
        if is_done:
            return self._finish()
        last = min(_CHECK_SHARE * self.total, _MOST_CHECKED)
        if left - size < last:
            size = left if left - last < size / 2 else int(left - last)
        return _Round(model.choose(size))

    def _finish(self) -> Stage:
        assert self.model is not None
        frozen = self.model.answer.chains(self.plan)
        self.recorder, self.acceptance = frozen.recorder, frozen.acceptance_rate()
        self.finished = True
        return _Round(self.offers.position[:0])

    def replan(self, change: Change) -> None:
        self.plan = change.of(self.plan)
        if self.finished:
            self.shown = None
            self.lookout.replan()
            self.finished, self.stage = False, _Round(self.offers.position[:0])

    def acceptance_rate(self) -> float:
        return self.acceptance

    def doubts(self) -> list[Finding]:
        unfinished = [] if self.finished else [findings.ROUGH_DRAWS()]
        if (model := self.model) is None:
            return [*unfinished, findings.NO_SURROGATE()]
        with np.errstate(all="ignore"):
            if self.lookout.has_rival(model, self.seen):
                return [*unfinished, findings.RIVAL_MODE()]
            owed = self.lookout.evals_owed(model)
        return unfinished + self.checks.doubts(self.spent, owed)

    def smallest_basin(self) -> float | None:
        return self.lookout.seeds.smallest_basin if self.problem.is_enclosed else None

    def surrogate_errors(self) -> Array:
        errors, varying = self.checks.errors, self.problem.space.varying
        return np.full((2, varying.size), math.nan) if errors is None else errors.total

    def evaluated(self) -> States | None:
        has_extras = self.vector is None and self.seen.row.shape[1] > 1 + self.problem.adds_prior
        return self.seen if has_extras else None

    def evidence(self) -> tuple[float, float] | None:
        errors, model = self.checks.errors, self.model
        if errors is None or model is None or self.doubts():
            return None
        error = math.hypot(errors.log_mass_se, model.answer.pool.log_mass_se, self.cut[1])
        return errors.log_mass - self.cut[0], error

    def status(self) -> str:
        return (
            "finding modes" if isinstance(self.stage, Climb | ModeAscent) else "fitting a surrogate"
        )
