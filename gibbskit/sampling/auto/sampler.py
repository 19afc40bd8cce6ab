"""The sequence of the exact default's stages.

====  ============  ===================================================  ====================
step  stage         job                                                  then
====  ============  ===================================================  ====================
1     ModeSearch    climb from several starts to the modes               2
1a    Survey        count the values of small whole numbers, if many     2
2     Learner       fit a density to one mode                            2 for each mode, 3
2a    Population    or temper, if the modes are many or far from normal  4
3     ModeWeighing  estimate the modes' masses, if there are several     4
4     Drawing       keep draws under the frozen proposal                 5, 6 or the end
5     TailCheck     look for mass beyond the farthest draws              4, or 6 if found
6     TailSearch    return to warm-up, and follow the tail that is lost  2 for that tail's mode
====  ============  ===================================================  ====================
"""

import math
from dataclasses import replace

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.runtime.budget import Budget, is_endless
from gibbskit.sampling.auto.drawing import Drawing
from gibbskit.sampling.auto.learner import Goal, Learner
from gibbskit.sampling.auto.mode_search import ModeSearch
from gibbskit.sampling.auto.modes import LearnedModes
from gibbskit.sampling.auto.population import Population
from gibbskit.sampling.auto.stage import Stage
from gibbskit.sampling.auto.survey import Survey, few_valued
from gibbskit.sampling.auto.tail_check import TailCheck
from gibbskit.sampling.auto.tail_search import TailSearch
from gibbskit.sampling.auto.weighing import ModeWeighing
from gibbskit.sampling.chains import States
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.recorder import Change, Plan, Recorder
from gibbskit.sampling.verdict import MIN_ESS
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_OPEN_ENDED = 1_000_000  # evaluations that warm-up plans for when there is no limit
_WARMUP_TIME = 0.5  # of `max_time`: a better proposal, against time to draw from it
# A return to warm-up discards the draws so far, so there must be room to make them again.
_MAX_RETURNS = 5
_RETURN_TIME = 0.3  # of `max_time`
_RETURN_EVALS, _LEAST_RETURN = 0.75, 600  # of warm-up's limit, and evaluations left for it
_TEMPERED_SHARE = 0.85  # of the budget is that limit after tempering, which takes the usual one


@state_type
class AutoSampler(SamplerState):
    """Runs the stages. Warm-up has `spent` evaluations of its `limit`, usually half the budget."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        batch: int | None,
        basin: float | None,
        rng: np.random.Generator,
    ) -> None:
        self.plan, self.rng = plan, rng
        self.offers = starts
        columns = starts.point.shape[1], starts.row.shape[1]
        self.recorder = Recorder(replace(plan, draws=1), transform.free, *columns)  # until step 4
        total, self.limit, needed = _divide_budget(plan)
        goal = Goal(
            MIN_ESS if plan.draws else plan.ess, needed, max(total, self.limit + needed), batch
        )
        search = ModeSearch(problem, transform, starts, min(total, 2 * self.limit), basin, rng)
        self.modes = LearnedModes(search, goal, rng)
        self.stage: Stage | Drawing | TailCheck = search
        self.drawing: Drawing | None = None  # holds the draws, in steps 4 and 5
        self.spent, self.returns_left = 0, _MAX_RETURNS
        self.evals_left, self.time_share = total, 0.0
        self.cut = log_mass_left(problem, rng)

    def recall(self, known: States | None, is_noisy: bool) -> None:
        self.modes.search.is_smooth &= not is_noisy
        self.modes.recalled = known

    @property
    def transform(self) -> Transform:
        return self.modes.search.transform

    def _next_stage(self, allowance: int) -> Stage | Drawing | TailCheck:
        """End the present stage and return the next. Warm-up may take `allowance` more."""
        stage, modes = self.stage, self.modes
        match stage:
            case TailSearch(finished=True):
                return modes.relearn(stage.finds(), allowance)
            case ModeSearch() if (
                allowance and not modes.learners and few_valued(self.transform).size
            ):
                stage.stop()
                return Survey(stage.modes, self.transform, self.rng)
            case ModeSearch() | Survey() | Learner() | Population() | TailSearch():
                stage.stop()
                if isinstance(stage, Survey):
                    modes.search.level(stage.levelled(), few_valued(self.transform))
                return modes.learn_next(self.spent, allowance) or modes.weigh() or self._freeze()
            case ModeWeighing():
                modes.log_masses = stage.log_masses(modes.log_masses)
                return self._freeze()
            case Drawing():
                return stage.start_tail_check()
        assert self.drawing is not None  # a tail check is over
        return self.drawing

    def _return_to_warmup(self, undercovered: States) -> None:
        """Count the draws so far as warm-up, and learn more where the proposal was poor."""
        assert self.drawing is not None
        self.spent += self.drawing.spent
        self.drawing, self.returns_left = None, self.returns_left - 1
        self.recorder.forget()
        undercovered = undercovered.take(undercovered.log_density > -math.inf)
        self.stage = self.modes.improve(undercovered, self.limit - self.spent)

    def _freeze(self) -> Drawing:
        if self.modes.population and self.plan.warmup is None and self.plan.draws is None:
            self.limit = max(self.limit, int(_TEMPERED_SHARE * self.modes.goal.most))
        plan = replace(self.plan, max_steps=self.evals_left // self.plan.chains)
        self.drawing = Drawing(self.modes, self.transform, plan, self.rng)
        self.recorder = self.drawing.recorder
        return self.drawing

    def _can_return(self, drawing: Drawing) -> bool:
        return (
            drawing.may_improve
            and self.returns_left > 0
            and self.time_share < _RETURN_TIME
            and self.spent + drawing.spent
            <= min(_RETURN_EVALS * self.limit, self.limit - _LEAST_RETURN)
        )

    def ask(self, budget: Budget) -> Array:
        self.evals_left, self.time_share = budget.evals_left, budget.time_share
        with quiet_algebra():
            if isinstance(self.stage, Stage) and self.stage.finished:
                self.stage = self._next_stage(self.limit - self.spent)
            if isinstance(self.stage, Stage) and (
                self.plan.warmup or self.time_share < _WARMUP_TIME
            ):
                positions = self.stage.propose()
                if self.spent + len(positions) <= self.limit:
                    return self._offer(positions)
            while isinstance(self.stage, Stage):  # out of budget: make do with what is known
                self.stage = self._next_stage(0)
            if isinstance(self.stage, Drawing) and self.stage.tail_check_is_due(self.evals_left):
                self.stage = self._next_stage(0)
            if isinstance(self.stage, TailCheck):
                return self._offer(self.stage.positions)
            assert isinstance(self.stage, Drawing)
            points = self.stage.ask(budget)
            self.evals_left -= len(points)
            return points

    def tell(self, rows: Array) -> None:
        with quiet_algebra():
            match stage := self.stage:
                case Drawing():
                    stage.tell(rows)
                    if self._can_return(stage) and stage.is_undercovering():
                        self._return_to_warmup(stage.coverage.heaviest)
                case TailCheck():
                    assert self.drawing is not None
                    missed = self.drawing.end_tail_check(stage, self._evaluated(rows))
                    self.stage = self._next_stage(0)
                    if len(missed.point) and self._can_return(self.drawing):
                        self._return_to_warmup(missed)
                case _:
                    self.spent += len(self.offers.point)
                    stage.learn(self._evaluated(rows))
            if self.finished and self.drawing and not self.modes.doubts() and self.doubts():
                self.drawing.prolong()

    def _offer(self, positions: Array) -> Array:
        self.offers = States.at_positions(self.transform, positions, self.offers.row.shape[1])
        return self.offers.point[self.offers.usable]

    def _evaluated(self, rows: Array) -> States:
        self.offers.row[self.offers.usable] = rows
        return self.offers

    @property
    def finished(self) -> bool:  # type: ignore[override]
        drawing = self.drawing
        return bool(drawing and drawing.finished and not drawing.tail_check_is_due(self.evals_left))

    def replan(self, change: Change) -> None:
        self.plan, drawing, goal = change.of(self.plan), self.drawing, self.modes.goal
        more = change.more_steps * self.plan.chains
        self.evals_left += more
        if self.plan.warmup is None:
            half = min(more, _OPEN_ENDED) // 2
            self.limit, self.modes.goal = (
                self.limit + half,
                goal._replace(most=goal.most + 2 * half),
            )
        if drawing is None:
            return
        is_idle = self.stage is drawing and not drawing.steps_out
        drawing.replan(change)
        if not self.doubts() and not drawing.is_slow():
            self.returns_left = 0  # sound draws are paid for, and stay
        elif is_idle and self._can_return(drawing):
            with quiet_algebra():
                self._return_to_warmup(drawing.coverage.heaviest)

    def acceptance_rate(self) -> float:
        return self.drawing.acceptance_rate() if self.drawing else math.nan

    def doubts(self) -> list[str]:
        if self.drawing is None:
            return []
        with quiet_algebra():
            found = self.modes.doubts() or self.drawing.doubts()
        return found or self.drawing.tail_doubts(self.modes.search.space.names)

    def smallest_basin(self) -> float | None:
        return self.modes.smallest_basin()

    def evidence(self) -> tuple[float, float] | None:
        if self.drawing is None or self.doubts() or (found := self.drawing.evidence()) is None:
            return None
        return found[0] - self.cut[0], math.hypot(found[1], self.cut[1])

    def status(self) -> str:
        if self.drawing is not None:
            return self.drawing.status()
        return "climbing" if isinstance(self.stage, ModeSearch) else "learning"


def _divide_budget(plan: Plan) -> tuple[int, int, int]:
    """Return the evaluations to plan for, warm-up's limit, and those that `draws` requires."""
    needed = (plan.draws or 0) * plan.thin * plan.chains
    if plan.warmup is not None:
        return 2 * plan.warmup * plan.chains, plan.warmup * plan.chains, needed
    total = plan.max_steps * plan.chains
    if is_endless(total):
        total = max(2 * needed, _OPEN_ENDED)
    return total, total - needed if 0 < needed < total else total // 2, needed
