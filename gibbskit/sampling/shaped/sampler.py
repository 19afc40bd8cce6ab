"""The sampler for many parameters. `ShapedSampler._next_stage` is the whole algorithm."""

import math
from dataclasses import replace

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.census import basin_ruled_out
from gibbskit.proposals.walks import Hamiltonian
from gibbskit.runtime.budget import Budget, is_endless
from gibbskit.sampling.auto.findings import more_modes
from gibbskit.sampling.chains import States
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.sampling.cutting import cut_clear_of
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.modes.approach import NEGLIGIBLE
from gibbskit.sampling.modes.census import starts_wanted
from gibbskit.sampling.modes.search import guess_scales
from gibbskit.sampling.recorder import OPEN_ENDED, PROLONGED, WARMUP, Change, Plan, Recorder
from gibbskit.sampling.shaped.drawing import Draws
from gibbskit.sampling.shaped.glide import Glide
from gibbskit.sampling.shaped.scouts import Scouts
from gibbskit.sampling.shaped.tuning import Tuning
from gibbskit.sampling.shaped.walkers import Walkers
from gibbskit.sampling.verdict import MIN_ESS
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, off_the_bounds, to_positions

_LEAST_WALKERS, _MOST_WALKERS = 4, 64  # in warm-up; more fill a batch, and each has to settle
_AMPLE_ESS = 4000  # a higher goal earns no longer warm-up
# The search takes this share of a `max_evals` that was given, with so many times the starts; or
# else this share of what the run will cost.
_LEAVE, _MORE_STARTS, _UNASKED = 0.1, 8, 0.05
_MOST_MODES = 8  # each takes a warm-up, and slows every jump
_MOST_RETURNS, _DISAPPOINTING = 2, 8.0  # to warm-up, when draws cost so many times the forecast
_RECUTS, _NEAR_THE_CUT = 3, 1.0  # of the angles; the second is a logit, about a quarter turn


@state_type
class ShapedSampler(SamplerState):
    """Runs the stages on one budget. With a `proposal` it is only chains from their own starts."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
        batch: int | None = None,
        basin: float | None = None,
        proposal: Hamiltonian | None = None,
    ) -> None:
        self.problem, self.transform, self.plan, self.rng = problem, transform, plan, rng
        self.basin, self.is_local = basin, proposal is not None
        self.hit_rate = (proposal or Hamiltonian()).hit_rate
        self.count = max(_LEAST_WALKERS, plan.chains, min(batch or 0, _MOST_WALKERS))
        self.recorder = Recorder.idle(plan, transform, starts.row.shape[1])
        self.evals_left = plan.max_steps * plan.chains
        self.allowance = _allowed(self.evals_left) if plan.warmup is None else self.evals_left
        self.recuts = _RECUTS * (PERIODIC in problem.space.kinds)
        self.returns, self.may_search, self.is_short = _MOST_RETURNS, not self.is_local, False
        self.first = starts.best
        given = starts.point[:0] if problem.given_starts is None else problem.given_starts
        self.promised = given[: plan.chains * (len(given) > 1)]  # each is climbed from
        self.is_extended = False
        self.modes: list[Tuning] = []
        self.scouts: Scouts | None = None
        self.stage: Tuning | Scouts | Draws = self._tuning(starts if self.is_local else self.first)
        self.offers, self.is_out, self.cut = starts, False, log_mass_left(problem, rng)

    def _tuning(self, starts: States) -> Tuning:
        plan, starts = self.plan, starts.take(np.arange(self.count) % len(starts.point))
        ess = plan.draws * plan.thin * plan.chains / 2 if plan.draws else plan.ess
        walkers = Walkers(self.problem, self.transform, starts, self.rng)
        like = self.modes[0].move.shape if self.modes else None
        return Tuning(walkers, self.hit_rate, min(max(ess, MIN_ESS), _AMPLE_ESS), plan.warmup, like)

    def _next_stage(self) -> Tuning | Scouts | Draws:
        """Say what follows the stage that has just ended."""
        stage, modes = self.stage, self.modes
        match stage:
            # 1. A mode has its shape, unless its walkers came to one that has.
            case Tuning() if not any(mode.holds(stage.walkers) for mode in modes):
                is_vague = bool(modes) and not stage.is_complete  # and so is its mass
                self.is_short |= is_vague
                modes += [stage] * (not is_vague)
            # 3. A climb has found what may be another.
            case Scouts(found=States() as found):
                if self.allowance > 0 and len(modes) < _MOST_MODES:
                    return self._tuning(found)
                self.is_short, self.may_search = True, False
            # 5. The draws diverge, miss a tail or hardly mix: go back to step 1 from there.
            case Draws():
                cost, mode, self.returns = self._cost(stage), modes.pop(), self.returns - 1
                if stage.has_diverged and isinstance(mode.move, Glide):
                    mode.move.goal = (1 + mode.move.goal) / 2
                self.allowance, self.is_extended = _allowed(self.evals_left), False
                self.may_search &= self.scouts is None
                states = States.joined([stage.missed, stage.walkers.states])
                states = states.take(np.arange(self.count) % len(states.point))
                mode.resume(Walkers(self.problem, self.transform, states, self.rng), cost)
                self.recorder.forget()
                return mode
        # 2. Climb from afar.
        if self.may_search and self.allowance > 0 and not (scouts := self._search()).finished:
            return scouts
        # 4. Keep the draws of chains that go within the modes, and between them.
        return self._drawing()

    def _search(self) -> Scouts:
        home, plan = self.modes[0], self.plan
        if self.scouts is None:
            promised = to_positions(self.transform, off_the_bounds(self.transform, self.promised))
            guesses = guess_scales(self.problem.space, self.transform, self.first)
            self.scouts = Scouts(home, self.first.under(self.transform), promised, guesses)
        scouts, wanted = self.scouts, starts_wanted(len(self.modes), 0, self.basin)
        limit = _UNASKED * (home.spent + home.ess * min(home.cost, home.spent))
        if self.basin or len(self.modes) > 1:
            limit = self.allowance + scouts.spent
        elif plan.has_leave and home.walkers.gradient:
            wanted, limit = _MORE_STARTS * wanted, max(limit, _LEAVE * plan.max_steps * plan.chains)
        scouts.resume(wanted, int(limit))
        return scouts

    def _drawing(self) -> Draws:
        plan, scouts = self.plan, self.scouts
        is_demanding = self.basin or len(self.modes) > 2
        self.is_short |= bool(is_demanding and not (scouts and scouts.climbs >= scouts.wanted))
        # The mean log weight lies above a mode's log mass, by about half of their variance.
        least = max(mode.log_mass - mode.weights.var() / 2 for mode in self.modes) - NEGLIGIBLE
        modes = [mode for mode in self.modes if not mode.weights.mean() < least]
        self.modes = modes = sorted(modes, key=lambda mode: -mode.log_mass)
        ends = [
            modes[k % len(modes)].walkers.states.take(np.array([k])) for k in range(plan.chains)
        ]
        columns = self.first.point.shape[1], self.first.row.shape[1]
        plan = replace(plan, max_steps=max(self.evals_left // plan.chains, 1))
        self.recorder = Recorder(plan, self.transform.free, *columns)
        return Draws(modes, States.joined(ends), self.recorder, self.is_local)

    def ask(self, budget: Budget) -> Array:
        self.evals_left, self.time_share = budget.evals_left, budget.time_share
        if self.time_share >= WARMUP and self.plan.warmup is None:
            self.allowance = 0
        with quiet_algebra():
            while not self.draws and (self.stage.finished or self.allowance <= 0):
                self.stage.stop()
                self.stage, self.is_out = self._next_stage(), False
            if not self.is_out:
                width, self.is_out = self.offers.row.shape[1], True
                self.offers = States.at_positions(self.transform, self.stage.propose(), width)
        points = self.offers.point[self.offers.usable]
        self.finished = len(points) > budget.evals_left  # a larger budget finds them still out
        return points[:0] if self.finished else points

    def tell(self, rows: Array) -> None:
        stage, before, self.is_out = self.stage, self.recorder.ess, False
        was_probing = isinstance(stage, Draws) and stage.is_probing
        self.offers.row[self.offers.usable] = rows
        self.allowance -= len(self.offers.point)
        with quiet_algebra():
            stage.learn(self.offers)
            if isinstance(stage, Tuning) and len(stage.trail) == 1:
                self._after_a_round(stage)
            elif isinstance(stage, Draws):
                self.finished = self.recorder.enough and not stage.is_probing
                is_news = self.finished or was_probing or self.recorder.ess > np.nan_to_num(before)
                if is_news and not stage.is_probing and self._must_return(stage):
                    self.stage, self.finished = self._next_stage(), False
                elif self.finished and stage.misses_a_tail():  # more draws may yet reach it
                    self.finished = not self.recorder.prolong(PROLONGED)

    def _after_a_round(self, stage: Tuning) -> None:
        """End a warm-up that has come to a known mode, and keep angles' cuts out of the first."""
        states, space = stage.walkers.states, self.problem.space
        if any(mode.holds(stage.walkers) for mode in self.modes):
            stage.stop()
        elif self.recuts and not (self.modes or self.scouts) and len(stage.rounds) != 1:
            angles = space.kinds[space.free] == PERIODIC
            logits = (states.position + self.transform.table[:, 2])[:, angles]
            if (abs(logits).min(axis=0) > _NEAR_THE_CUT).any():
                self.transform, self.recuts = cut_clear_of(space, states.point), self.recuts - 1
                self.stage = self._tuning(states.under(self.transform))

    def _cost(self, stage: Draws) -> float:
        measured = stage.spent / np.fmax(self.recorder.ess, 1)
        return float(min(measured, _DISAPPOINTING * stage.modes[0].cost))

    def _must_return(self, stage: Draws) -> bool:
        """Tell whether the draws are poor, and there is room to learn more and make them again."""
        is_slow = stage.spent > _DISAPPOINTING * self.recorder.ess * stage.modes[0].cost
        is_slow &= 2 * self.recorder.ess < self.plan.ess
        is_slow |= self.is_extended and not stage.modes[0].is_complete
        is_open = self.returns and self.plan.warmup is None and self.time_share < WARMUP
        has_room = len(self.modes) == 1 and self.evals_left > 4 * stage.spent
        return bool(
            is_open and has_room and (is_slow or stage.has_diverged or len(stage.missed.point))
        )

    def replan(self, change: Change) -> None:
        self.plan, self.finished = change.of(self.plan), False
        self.is_extended = change.more_steps > 0  # a warm-up that was cut short may then go on
        self.allowance += _allowed(change.more_steps * self.plan.chains)
        if self.draws:
            self.recorder.replan(change.of(self.recorder.plan))
            self.finished = self.recorder.enough and not self.draws.is_probing

    @property
    def draws(self) -> Draws | None:
        return self.stage if isinstance(self.stage, Draws) else None

    def acceptance_rate(self) -> float:
        return (
            self.draws.hits / self.draws.visits.sum()
            if self.draws and self.draws.turns
            else math.nan
        )

    def diverging(self) -> np.ndarray | None:
        return self.draws.diverging if self.draws and self.problem.has_gradient else None

    def doubts(self) -> list[Finding]:
        more = [more_modes(len(self.modes), self.problem.is_enclosed)]
        found = self.draws.findings() if self.draws else []
        return more * self.is_short + [own for own in found if own.is_fault]

    def remarks(self) -> list[Finding]:
        return [own for own in self.draws.findings() if not own.is_fault] if self.draws else []

    def smallest_basin(self) -> float | None:
        is_told = self.scouts and self.scouts.climbs and self.problem.is_enclosed
        return basin_ruled_out(self.scouts.climbs) if self.scouts and is_told else None

    def evidence(self) -> tuple[float, float] | None:
        with quiet_algebra():
            mass = self.draws and not self.doubts() and self.draws.log_mass()
        return (mass[0] - self.cut[0], math.hypot(mass[1], self.cut[1])) if mass else None

    def status(self) -> str:
        if self.draws:
            return self.recorder.status()
        return "finding modes" if isinstance(self.stage, Scouts) else "learning"


def _allowed(evals: int) -> int:
    """Return warm-up's share of so many evaluations."""
    return int(WARMUP * (OPEN_ENDED if is_endless(evals) else evals))
