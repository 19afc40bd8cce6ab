"""One call of `least_squares`: a minimising run whose method is told the residuals."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Seed
from gibbskit.optimize.call import MinimizeOptions, MinimizingJob, read_call
from gibbskit.optimize.findings import UNDETERMINED, subject
from gibbskit.optimize.least_squares import function
from gibbskit.optimize.least_squares.covariance import linearised
from gibbskit.optimize.least_squares.result import LeastSquaresResult
from gibbskit.optimize.least_squares.search import LeastSquares, Search
from gibbskit.optimize.optimizer import Setup, Strategy
from gibbskit.optimize.region import Region
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.run import MinimizingRun
from gibbskit.optimize.slopes import Slopes
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.job import Job, Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import RESIDUALS
from gibbskit.runtime.tally import Tally
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.readings import is_square, on_square_bounds
from gibbskit.targets.space import Space

# The record stops growing here. More would serve `known=` for longer when residuals are many.
RECORD_BYTES = 2**28


def prepare_squares(residuals: Any, method: LeastSquares, options: MinimizeOptions) -> Job[Any]:
    """Check a call before any evaluation."""
    if isinstance(options.known, tuple | list) and len(options.known) == 2:
        options = replace(options, known=function.known_pair(*options.known))
    problem, f_target, budget, known = read_call(residuals, method, options)
    run = SquaresRun(problem, method, f_target, options.seed)
    run.has_square_bounds = is_square(options.bounds)
    return _SquaresJob(run, budget, known)


class _SquaresJob(MinimizingJob):
    """Bounds the record, and sees that the answer is in it."""

    def __init__(self, run: "SquaresRun", budget: Budget, known: Evaluations | None) -> None:
        super().__init__(run, budget, None if known is None else function.with_residuals(known))
        run.tally, self.tally.record.most_bytes = self.tally, RECORD_BYTES

    def add_known(self, known: Evaluations) -> None:
        super().add_known(function.laid_out(known, self.tally.layout))

    def report(self) -> MinimizeResult:
        result, best = super().report(), self.run.incumbent
        if best.best < math.inf and not self.tally.record.holds(best.point):
            record, row = self.tally.evaluations(), np.append(best.best, best.row[1:])
            last = replace(record, points=best.point[None], rows=row[None])
            result._evaluations = record.joined(last)
        return result


@state_type
class SquaresRun(MinimizingRun):
    """Hands the residuals to the search, and adds the Jacobian and covariance to the result."""

    task = "least_squares"
    has_kernels = has_square_bounds = False
    tally: Tally  # the job's, which knows how many residuals there are

    def __init__(self, problem: Problem, method: Strategy, f_target: float, seed: Seed) -> None:
        loss = function.SumOfSquares(problem.function, problem.vectorized)
        super().__init__(replace(problem, function=loss), method, f_target, seed)
        self.slopes = self.slopes and Slopes(depth=0)  # a Jacobian may be large

    def externals(self) -> dict[str, Any]:
        return super().externals() | {"tally": self.tally}

    @property
    def _residual_count(self) -> int:
        return self.tally.layout.extras.get(RESIDUALS, ((1,), "f"))[0][0]

    def _residuals(self, rows: Array) -> Array:
        return function.residuals_in(rows, self._residual_count)

    def _setup(self, budget: Budget) -> Setup:
        setup = super()._setup(budget)
        units = setup.spreads(1.0, setup.magnitudes)
        return setup._replace(region=setup.region or Region(self.problem, self.box, units))

    def tell(self, rows: Array, is_free: np.ndarray) -> None:
        if self.optimizer is None and not self.is_checking:
            self._recall(self.points, rows)
        super().tell(rows, is_free)

    def _losses(self, rows: Array) -> Array:
        return super()._losses(rows) if self.optimizer is None else self._residuals(rows)

    def _recall(self, points: Array, rows: Array) -> None:
        if not (is_finite := rows[:, 0] > -math.inf).any():
            return
        found = self.box.positions(points[is_finite]), self._residuals(rows[is_finite])
        if self.optimizer is None:
            self.known.append(found)
        else:
            with quiet_algebra():
                self.optimizer.recall(*found)

    def take_known(self, known: Evaluations) -> None:
        rows = known.screened()
        if len(known) and rows[top := rows[:, 0].argmax(), 0] > -math.inf:
            self.least_known = min(self.least_known, -float(rows[top, 0]))
            self.salvage(known.points[[top]], rows[[top]], np.ones(1, dtype=bool))
            self._recall(known.points, rows)

    def summarise(self, budget: Budget, unsettled: Evaluations | None) -> Summary:
        summary, jac = super().summarise(budget, unsettled), None
        if isinstance(self.optimizer, Search):
            with quiet_algebra():
                jac = self.optimizer.jacobian()
        if jac is not None:
            jac = jac / np.where(self.box.log_scaled, summary["x"][self.box.free], 1.0)
        if self.has_square_bounds:
            summary["notes"] += on_square_bounds(self.problem.space, summary["x"])
        return summary | {"jac": jac}

    @staticmethod
    def result(summary: Summary) -> LeastSquaresResult:
        items = dict(MinimizingRun.result(summary), warnings=summary["notes"])  # with their codes
        space = Space(**summary["space"])
        residuals = np.array(items["extras"].pop(RESIDUALS, ()), dtype=float)
        jac = np.zeros((residuals.size, space.dim))
        jac[:, space.free] = math.nan if summary["jac"] is None else summary["jac"]
        items |= {"residuals": residuals, "jac": jac}
        with quiet_algebra():
            items |= _uncertainty(items, space)
        return LeastSquaresResult._restore(items, space)


def _uncertainty(items: dict[str, Any], space: Space) -> dict[str, Any]:
    """Return the result's items that follow from its Jacobian."""
    jac, notes = items["jac"][:, space.free], list(items["warnings"])
    inverse, is_open = linearised(jac, space)
    if np.isnan(inverse).any():
        return {"covariance": inverse, "undetermined": []}
    if (spare := len(jac) - space.free.size) > 0:
        covariance, is_known = inverse.copy(), np.isfinite(inverse)
        covariance[is_known] = inverse[is_known] * items["fun"] / spare
    else:
        moves = np.diag(inverse) > 0
        covariance = np.where(np.outer(moves, moves), math.inf, 0.0)
    names = [name for name, flag in zip(space.names, is_open, strict=True) if flag]
    if names:
        notes.append(UNDETERMINED(names=subject(names)))
    return {
        "covariance": covariance,
        "undetermined": names,
        "warnings": notes,
        "hess_inv": None if names else inverse / 2,
    }
