"""One call of `minimize`: the start, then the method, then a look at the method's estimate."""

import copy
import math
from typing import Any, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Seed
from gibbskit.optimize.findings import NO_EFFECT, subject
from gibbskit.optimize.incumbent import Incumbent, on_target
from gibbskit.optimize.optimizer import Optimizer, Outcome, Setup, Strategy
from gibbskit.optimize.region import Region
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.slopes import Slopes
from gibbskit.optimize.start import Start
from gibbskit.optimize.summary import for_all_parameters, incumbent_of, result_of
from gibbskit.optimize.visited import Visited
from gibbskit.runtime.budget import UNLIMITED, Budget
from gibbskit.runtime.derivatives import derivatives_in
from gibbskit.runtime.inline import Inline
from gibbskit.runtime.job import Run, Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.slope_check import SlopeCheck
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.box import Box
from gibbskit.targets.problem import Problem

_LONGEST_BLOCK = 50_000  # the incumbent must have room for every evaluation of a block
_HUGE = 999.0  # a constant from here up means "failed"; lower spends budgets on flat functions
_MOST_FREE = 5000  # points in a row that cost nothing; more would wait longer for a new one
_EXHAUSTED = Outcome(True, "Every point has been tried, so this is the global minimum.")


@state_type
class MinimizingRun(Run[MinimizeResult]):
    """Keeps the incumbent, projects the method's positions onto the box, and words the outcome."""

    task = "minimize"

    def __init__(self, problem: Problem, method: Strategy, f_target: float, seed: Seed) -> None:
        super().__init__(problem, seed)
        self.method, self.f_target = method, f_target
        self.box = Box.with_kinds(problem.space)
        self.region: Region | None = None
        self.anchor = np.empty(0)  # a position in the region
        self.visited = Visited(self.box) if self.box.is_whole.any() else None
        self.slopes = Slopes() if problem.has_gradient else None  # its check also listens for noise
        self.start = Start(problem, self.noise, self.rng, not (self.visited or self.slopes))
        self.free_points, self.is_sweeping = 0, False
        self.incumbent = Incumbent.empty(problem.space.dim, f_target)
        self.optimizer: Optimizer | None = None
        self.positions = self.points = np.empty((0, 0))  # of the batch that is out
        self.known: list[tuple[Array, Array]] = []  # positions and losses, until the method begins
        self.least_known = math.inf
        self.is_closing = False
        self.answer: tuple[Array, Array] | None = None  # the estimate's point and row

    def _room(self, budget: Budget) -> int:
        """Start the method if it is due, and return how many evaluations it may make now."""
        if self.optimizer is None:
            self.optimizer = self.method._begin(self._setup(budget), self.rng)
            while self.known:
                self.optimizer.recall(*self.known.pop(0))
        room = budget.evals_left - self._has_estimate
        is_over = self.optimizer.outcome is not None or self._is_stuck
        if self.visited is not None:
            # Not before the search has begun to repeat itself, since its order is the better one.
            if is_over or self.free_points:
                self.is_sweeping |= self.visited.is_worth_sweeping(self._is_stuck)
            is_over = self.visited.is_exhausted or (is_over and not self.is_sweeping)
        if is_over and room > 0 and self._has_only_failed:
            self.start.look_below(self.incumbent.best)
            self.optimizer, self.free_points = None, 0
            return 0
        self.finished = room <= 0 or is_over or on_target(self.incumbent)
        return 0 if self.finished else room

    @property
    def _is_stuck(self) -> bool:
        """Whether the method proposes nothing that needs an evaluation."""
        return self.free_points > _MOST_FREE

    @property
    def _has_only_failed(self) -> bool:
        """Whether all values are one huge constant, and there are other places to look."""
        incumbent = self.incumbent
        if (
            self.is_sweeping
            or self._is_stuck
            or on_target(incumbent)
            or self.start.ceiling < math.inf
        ):
            return False
        return incumbent.is_flat and incumbent.best >= _HUGE and self.problem.can_draw_starts

    def _project(self, positions: Array) -> tuple[Array, Array]:
        if self.region is None:
            return self.box.project(positions)
        return self.region.project(positions, self.anchor)

    def _setup(self, budget: Budget) -> Setup:
        point, loss = self.start.points[0], self.start.loss
        moves_to_known = self.least_known <= loss and self.method._moves_its_centre
        if moves_to_known:
            point, loss = self.incumbent.point, self.incumbent.best
        is_placed = self.start.was_hard and self.method._moves_its_centre
        setup = Setup(
            box=self.box,
            start=self.box.positions(point),
            loss=loss,
            is_given=moves_to_known or is_placed or self.problem.given_starts is not None,
            scale=self.problem.space.scale[self.box.free],
            evals=budget.evals_left,
            is_noisy=self.noise.size > 0,
            f_target=self.f_target,
            batch=self.problem.batch,
            slopes=None if self.noise.size else self.slopes,
        )
        if self.slopes and self.check and self.check.is_single:
            self.slopes.rounding = float(np.finfo(np.float32).eps)
        if self.problem.constraints or len(self.box.blocks):
            self.anchor = setup.start
            self.region = Region(self.problem, self.box, setup.spreads(1.0, setup.magnitudes))
        if setup.is_noisy:  # as `known` has shown; a repeat then tells something new
            self.visited = None
        return setup._replace(region=self.region)

    @property
    def _has_estimate(self) -> bool:
        optimizer = self.optimizer
        return optimizer is not None and (optimizer.answers_with_estimate or self.noise.size > 0)

    def ask(self, budget: Budget) -> Array:
        if self.check and self.is_checking:
            self.points = self.check.ask(budget.evals_left)
            return self.points
        while True:
            with quiet_algebra():
                room = self._room(budget) if self.start.finished else 0
                if self.finished:
                    return self.points[:0]
                self.points = self._propose(room) if room else self.start.ask(budget)
            if self.visited is not None:
                self.points = self.points[self.visited.unseen(self.points, budget.evals_left)]
            if len(self.points):
                return self.points
            self._learn(np.zeros(0), is_free=True)

    def _propose(self, room: int) -> Array:
        assert self.optimizer is not None
        if self.visited is None:
            self.positions, points = self._project(self.optimizer.propose(room))
        elif self.is_sweeping:
            self.positions, points = self.box.project(self.visited.sweep())
        else:  # only the new points count against the budget
            self.positions, points = self._project(self.optimizer.propose(UNLIMITED))
        return points

    def _learn(self, losses: Array, is_free: bool) -> None:
        if self.visited is not None:
            losses = self.visited.completed(losses)
        self.free_points = self.free_points + len(losses) + 1 if is_free else 0
        if self.optimizer is None:
            self.start.tell(losses, is_stuck=self._is_stuck)
        elif self.visited is not None and self.is_sweeping:
            self.visited.swept += len(losses)
        else:
            with quiet_algebra():
                self.optimizer.learn(self.positions[: len(losses)], losses)

    def will_close(self, budget: Budget) -> bool:
        return self._has_estimate and not on_target(self.incumbent) and budget.evals_left > 0

    def last_ask(self) -> Array | None:
        if self.optimizer is None or not self._has_estimate or on_target(self.incumbent):
            return None
        with quiet_algebra():
            estimate = self.optimizer.estimate()
            if estimate is None:
                return None
            self.is_closing, self.points = True, self._project(estimate[None])[1]
        return self.points

    def tell(self, rows: Array, is_free: np.ndarray) -> None:
        self.salvage(self.points, rows, is_free)
        if self.check and self.is_checking:
            self.check.tell(rows, self.noise)
        elif self.is_closing:
            self.answer = (self.points[0], rows[0]) if rows[0, 0] > -math.inf else None
        else:
            self._keep_slopes(rows)
            self._learn(self._losses(rows), bool(is_free.all()))

    def _losses(self, rows: Array) -> Array:
        """Return what the start or the method is told."""
        return -rows[:, 0]

    @property
    def _residual_count(self) -> int:
        return 0

    def _keep_slopes(self, rows: Array) -> None:
        """Keep the batch's derivatives for the method, and have the first ones checked."""
        if self.slopes is None or rows[top := rows[:, 0].argmax(), 0] == -math.inf:
            return
        points, count = self.points, self._residual_count
        if self.check is None:
            self.check = SlopeCheck(self.problem, points[top], rows[top], count, self.rng)
        with quiet_algebra():
            slopes = self.box.pulled_back(points, derivatives_in(rows, count, points.shape[1]))
            # An angle's position may have gone round, but a repeated whole number was not sent.
            is_own = self.optimizer is not None and self.visited is None
            positions = self.positions[: len(rows)] if is_own else self.box.positions(points)
            self.slopes.keep(
                positions, -rows[:, 0], slopes if count else -self.problem.factor * slopes[:, 0]
            )

    def salvage(self, points: Array, rows: Array, is_free: np.ndarray) -> None:
        self.incumbent = self.incumbent.noting(points, rows, is_free)

    def take_known(self, known: Evaluations) -> None:
        if self.visited is not None:
            self.visited.add(known.points, -known.scores)
        known = known.take(known.scores > -math.inf)
        if not len(known):
            return
        positions = self.box.positions(known.points)
        losses = -known.scores
        top = known.scores.argmax()
        is_best = losses[top] < self.incumbent.best
        self.least_known = min(self.least_known, float(losses[top]))
        self.salvage(known.points[[top]], known.screened()[[top]], np.ones(1, dtype=bool))
        if self.optimizer is None:
            self.known.append((positions, losses))
            return
        with quiet_algebra():
            self.optimizer.recall(positions, losses)
            if is_best:
                self.optimizer.offer(positions[top], float(losses[top]))

    def run_inline(self, function: Inline, budget: Budget, evals: int) -> bool:
        if not self.start.finished or self.visited is not None:
            return False
        evals = min(evals, self._room(budget), _LONGEST_BLOCK)
        if self.optimizer is None:
            return False
        self.incumbent = self.incumbent.with_room(evals, 1)
        return not evals or self.optimizer.run_inline(function, self.incumbent, evals)

    def status(self) -> str:
        return f"best {self.incumbent.best:.6g}"

    def externals(self) -> dict[str, Any]:
        return super().externals() | {"method": self.method} | self.method._foreign()

    def describe(self) -> dict[str, Any]:
        own = {"the task": self.task, "method": self.method._name, "f_target": str(self.f_target)}
        return own | self.method._describe() | super().describe()

    def defaults(self) -> list[str]:
        return self.method._defaults()

    def extend(self, call: Self, more_evals: int) -> None:
        if more_evals and self.optimizer is not None:
            self.optimizer.extend(more_evals)
            self.finished = False

    def go_on(self, summary: Summary) -> None:
        super().go_on(summary)
        self.incumbent = incumbent_of(summary, self.f_target)
        self.least_known = self.incumbent.best
        if self.least_known < math.inf:
            self.start.finished = True

    def review(self, result: MinimizeResult, budget: Budget) -> list[str]:
        return list(result.warnings)

    def _outcome(self, budget: Budget) -> Outcome:
        optimizer, incumbent = self.optimizer, self.incumbent
        if on_target(incumbent):
            return Outcome(True, f"Reached f_target={self.f_target:g}.")
        if incumbent.is_flat:
            advice = " If that means a failure, give an x0 where it works." * (
                incumbent.best >= _HUGE
            )
            return Outcome(
                False, f"The function is flat: every value seen was {incumbent.best:.12g}.{advice}"
            )
        if self.visited is not None and self.visited.is_exhausted and incumbent.best < math.inf:
            outcome = _EXHAUSTED
        elif optimizer is not None and optimizer.outcome is not None:
            outcome = optimizer.outcome
        elif optimizer is not None and self._is_stuck:
            outcome = optimizer.at_budget("the last new point that the search could find")
        elif budget.evals_left > 1 and budget.time_share < 1 and not self.finished:
            return Outcome(False, "The run has not come to its end.")
        elif optimizer is None:
            ending = f"Reached {budget.describe_end()} before the search began."
            return Outcome(False, " ".join([ending, *self.start.doubts()]))
        else:
            outcome = optimizer.at_budget(budget.describe_end())
        if optimizer is not None and (dead := optimizer.plateau_coordinates()).size:
            names = ", ".join(self.problem.space.names[k] for k in self.box.free[dead])
            return Outcome(
                False,
                f"x lies on a plateau, where {names} can move far without changing the value, so "
                "the minimum may well be elsewhere. Start where the function responds, or narrow "
                "the bounds to there.",
            )
        if self.f_target > -math.inf:
            return Outcome(False, f"{outcome.message} f_target={self.f_target:g} was not reached.")
        return outcome

    def summarise(self, budget: Budget, unsettled: Evaluations | None) -> Summary:
        incumbent = self.incumbent
        if unsettled is not None:
            is_free = np.zeros(len(unsettled), dtype=bool)
            incumbent = copy.deepcopy(incumbent).noting(
                unsettled.points, unsettled.screened(), is_free
            )
        point, row = incumbent.point, incumbent.row
        success, message = self._outcome(budget)
        # An estimate may be worse than a point that this run saw, but not than one it was given.
        if self.answer and (self.noise.size or -self.answer[1][0] <= self.least_known):
            point, row = self.answer
            if not self.noise.size and -row[0] > incumbent.best:
                message += (
                    f" x is the method's estimate; the best point seen had {incumbent.best:.6g}."
                )
        return {
            "method": self.method._name,
            "x": point if incumbent.best < math.inf else self.start.points[0],
            "row": row,
            "best_point": incumbent.point,
            "best_row": incumbent.row,
            "success": success,
            "message": message,
            "history": incumbent.history,
            "hess_inv": self._inverse_hessian(point),
            "notes": self._idle_notes(),
        }

    @staticmethod
    def result(summary: Summary) -> MinimizeResult:
        return result_of(summary)

    def _idle_notes(self) -> list[str]:
        if self.optimizer is None:
            return []
        idle = self.box.free[self.optimizer.idle_coordinates()]
        names = [self.problem.space.names[i] for i in idle]
        return [NO_EFFECT(names=subject(names))] if names else []

    def _inverse_hessian(self, point: Array) -> Array | None:
        with quiet_algebra():
            inverse = None if self.optimizer is None else self.optimizer.inverse_curvature()
            if inverse is None or self.box.is_whole.any():
                return None
            if self.region is not None and self.region.touches(self.box.positions(point)):
                return None  # the search saw no curvature across the boundary
            slopes = np.where(self.box.log_scaled, point[self.box.free], 1.0)
            whole = for_all_parameters(slopes[:, None] * inverse * slopes, self.problem.space)
        return whole if np.isfinite(whole).all() else None
