"""The exact default sampler. `AutoSampler._next_stage` is the whole algorithm."""

import math
from dataclasses import replace

import numpy as np

from gibbskit._findings import Finding, listing
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.runtime.budget import Budget, is_endless
from gibbskit.sampling.auto.bequest import Bequest
from gibbskit.sampling.auto.drawing import Drawing
from gibbskit.sampling.auto.findings import LOW_PLATEAU
from gibbskit.sampling.auto.second_look import LEAVE, SecondLook
from gibbskit.sampling.auto.survey import Survey, few_valued
from gibbskit.sampling.auto.warmup import LearnedModes
from gibbskit.sampling.chains import States
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.sampling.heritage import Heritage
from gibbskit.sampling.learned.learner import MOST_TRAVELLED, Goal, Learner
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.modes.approach import Approaches
from gibbskit.sampling.modes.canvass import Canvass
from gibbskit.sampling.modes.outskirts import Outskirts
from gibbskit.sampling.modes.search import ModeSearch
from gibbskit.sampling.recorder import OPEN_ENDED, WARMUP, Change, Plan, Recorder
from gibbskit.sampling.stage import Stage
from gibbskit.sampling.verdict import MIN_ESS
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_MAX_RETURNS = 5  # to warm-up: a mended proposal, against evaluations lost on an incurable doubt
_TRIED_ROUNDS, _POOR_HIT_RATE = 3, 0.1  # below it, moves in blocks repay their longer warm-up


@state_type
class AutoSampler(SamplerState):
    """Runs the stages on one budget. Warm-up may take `allowance` more evaluations."""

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
        self.plan, self.rng, self.offers, self.starts = plan, rng, starts, starts
        self.recorder = Recorder.idle(plan, transform, starts.row.shape[1])
        total, self.allowance, needed = _divide_budget(plan)
        most = max(total, self.allowance + needed)
        goal = Goal(MIN_ESS if plan.draws else plan.ess, needed, most, batch)
        search = ModeSearch(problem, transform, starts, min(total, 2 * self.allowance), basin, rng)
        self.modes = LearnedModes(search, goal, rng)
        if problem.source.is_unbiased and not basin:
            self.modes.forgo_climbs()
        self.look = SecondLook(self.modes, int(LEAVE * total) if plan.has_leave else None)
        self.stage: Stage | Drawing = search
        self.returns_left, self.spent = _MAX_RETURNS, 0
        self.evals_left, self.time_share = total, 0.0
        self.cut = log_mass_left(problem, rng)

    def _next_stage(self) -> Stage | Drawing:
        """Say what follows the stage that has just ended."""
        if isinstance(self.stage, Learner) and self.stage.higher and self.plan.warmup is None:
            self.allowance = max(self.allowance, self._spare())  # all may have to be learned anew
        stage, modes, allowance = self.stage, self.modes, self.allowance
        match stage:
            # 1. Climbs have found the modes. Many small whole numbers get level coordinates first.
            case ModeSearch() if (
                allowance and not modes.learners and few_valued(self.transform).size
            ):
                return Survey(modes.search, self.rng)
            # 2. Draw, weigh and refit: at α = 1 for each mode, or from α = 0 if they are too many.
            case Stage() if learning := modes.learn_next(self.spent, allowance):
                return learning
            # 3. Look for what that has left out, and go back to step 2 with any that is found.
            case Stage() if look := self._look_again(stage):
                return look
            # 4. Freeze the proposal, and keep the draws of chains under it. Its ledger of weights
            #    gives the evidence, and checks the modes' masses and the tails.
            case Stage():
                plan = replace(self.plan, max_steps=self.evals_left // self.plan.chains)
                drawing = Drawing(modes, plan, self.rng)
                self.recorder = drawing.recorder
                return drawing
            # 5. They were found wanting: count the draws as warm-up, and go back to step 2.
            case Drawing():
                self.spent, self.returns_left = self.spent + stage.spent, self.returns_left - 1
                self.allowance = self._spare()
                self.recorder.forget()
                return modes.relearn(stage.undercovered, stage.poor_efficiency, self.allowance)

    def _look_again(self, stage: Stage) -> Stage | None:
        if self.plan.warmup is None and self.time_share < WARMUP:
            self.allowance = max(self.allowance, self._spare())
        return self.look.after(stage, self.spent, self.allowance, self.evals_left)

    def ask(self, budget: Budget) -> Array:
        self.evals_left, self.time_share = budget.evals_left, budget.time_share
        with quiet_algebra():
            while isinstance(self.stage, Stage):
                if self.time_share >= WARMUP and not self.plan.warmup:
                    self.allowance = 0
                if self.time_share >= LEAVE and self.stage is self.look.canvass:
                    self.stage.stop()
                if self.allowance and not self.stage.finished:
                    if len(positions := self.stage.propose()) <= self.allowance:
                        width = self.offers.row.shape[1]
                        self.offers = States.at_positions(self.transform, positions, width)
                        return self.offers.point[self.offers.usable]
                    self.allowance = 0  # make do with what is known
                self.stage.stop()
                self.stage = self._next_stage()
            points = self.stage.ask(budget)
            self.evals_left -= len(points)
            return points

    def tell(self, rows: Array) -> None:
        with quiet_algebra():
            if isinstance(stage := self.stage, Stage):
                self.offers.row[self.offers.usable] = rows
                self.spent += len(self.offers.point)
                self.allowance -= len(self.offers.point)
                self.look.spent += len(self.offers.point) * isinstance(stage, Canvass | Outskirts)
                stage.learn(self.offers)
                return
            stage.tell(rows)
            if self._can_return(stage) and stage.is_undercovering():
                self.stage = self._next_stage()
            elif stage.finished and not self.modes.doubts() and stage.doubts():
                stage.prolong()

    def _spare(self) -> int:
        """Return what a return to warm-up may take."""
        goal = self.modes.goal
        left = min(self.evals_left, goal.most - self.spent)
        return min(int(WARMUP * left), left - goal.least)

    def _can_return(self, drawing: Drawing) -> bool:
        """Tell whether there is room to learn more, and then to make the draws again."""
        is_open = drawing.may_improve and self.returns_left > 0 and self.time_share < WARMUP
        return is_open and self._spare() >= max(drawing.spent, 2 * MIN_ESS)

    def replan(self, change: Change) -> None:
        self.plan, drawing, goal = change.of(self.plan), self.drawing, self.modes.goal
        more = change.more_steps * self.plan.chains
        self.evals_left += more
        if self.plan.warmup is None:
            self.allowance = max(self.allowance + int(WARMUP * min(more, OPEN_ENDED)), 0)
            self.modes.goal = goal._replace(most=goal.most + min(more, OPEN_ENDED))
        if drawing is None:
            return
        drawing.replan(change)
        if not self.doubts() and not drawing.is_slow():
            self.returns_left = 0  # sound draws are paid for, and stay
        elif drawing.is_idle and self._can_return(drawing):
            with quiet_algebra():
                self.stage = self._next_stage()

    def recall(self, known: States | None, is_noisy: bool) -> None:
        self.modes.search.is_smooth &= not is_noisy
        self.modes.recalled = known

    def inherit(self, heritage: Heritage) -> None:
        with quiet_algebra():
            self.modes.bequest = Bequest(heritage, self.modes.search)
        if heritage.is_searched:
            self.look.shorten()

    @property
    def is_outgrown(self) -> bool:
        """Whether the first mode is too large for a network or a map, and is no Gaussian."""
        stage, search = self.stage, self.modes.search
        if not search.is_smooth or search.guesses.size <= MOST_TRAVELLED:
            return False
        if isinstance(stage, Learner) and stage in self.modes.cores:  # a patch seldom fits well
            return len(stage.samples) >= _TRIED_ROUNDS and stage.score.hit_rate < _POOR_HIT_RATE
        first = None if search.found else search.stage
        return isinstance(first, Approaches) and first.members[0].has_failed_as_gaussian

    @property
    def transform(self) -> Transform:
        return self.modes.search.transform

    @property
    def drawing(self) -> Drawing | None:
        return self.stage if isinstance(self.stage, Drawing) else None

    @property
    def finished(self) -> bool:  # type: ignore[override]
        return bool(self.drawing and self.drawing.finished)

    def acceptance_rate(self) -> float:
        return self.drawing.acceptance_rate() if self.drawing else math.nan

    def doubts(self) -> list[Finding]:
        with quiet_algebra():
            return (self.modes.doubts() or self.drawing.doubts()) if self.drawing else []

    def remarks(self) -> list[Finding]:
        names = list(dict.fromkeys(self.look.plateaus))
        return [LOW_PLATEAU(names=listing(names))] if names else []

    def smallest_basin(self) -> float | None:
        return self.modes.smallest_basin()

    def evidence(self) -> tuple[float, float] | None:
        is_whole = not (self.doubts() or self.look.plateaus)
        if not (self.drawing and is_whole and (mass := self.drawing.log_mass())):
            return None
        return mass[0] - self.cut[0], math.hypot(mass[1], self.cut[1])

    def status(self) -> str:
        if self.drawing is not None:
            return self.drawing.status()
        return "finding modes" if isinstance(self.stage, ModeSearch) else "learning"


def _divide_budget(plan: Plan) -> tuple[int, int, int]:
    """Return the evaluations to plan for, warm-up's limit, and those that `draws` requires."""
    needed = (plan.draws or 0) * plan.thin * plan.chains
    if plan.warmup is not None:
        return 2 * plan.warmup * plan.chains, plan.warmup * plan.chains, needed
    total = plan.max_steps * plan.chains
    if is_endless(total):
        total = max(2 * needed, OPEN_ENDED)
    return total, total - needed if 0 < needed < total else int(WARMUP * total), needed
