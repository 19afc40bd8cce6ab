"""Checking a call of `minimize`, and building its job."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.optimize.optimizer import Strategy
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.run import MinimizingRun
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.inline import NANS
from gibbskit.runtime.job import Job
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.targets.distribution import is_distribution
from gibbskit.targets.examples.exact import ExactTarget
from gibbskit.targets.kinds import INTEGER, ORDERED, PERIODIC, SIMPLEX
from gibbskit.targets.problem import Problem
from gibbskit.targets.target import Gibbs


@dataclass(frozen=True, kw_only=True)
class MinimizeOptions(Options):
    """The keywords of `minimize`."""

    f_target: float | None = None


def prepare(f: Any, method: Strategy, options: MinimizeOptions) -> Job[MinimizeResult]:
    """Check a call before any evaluation."""
    problem, f_target, budget, known = read_call(f, method, options)
    return MinimizingJob(MinimizingRun(problem, method, f_target, options.seed), budget, known)


def read_call(
    f: Any, method: Strategy, options: MinimizeOptions
) -> tuple[Problem, float, Budget, Evaluations | None]:
    """Return the problem, `f_target`, the budget and the known evaluations."""
    if isinstance(f, Gibbs | ExactTarget) or is_distribution(f):
        raise TypeError(
            "minimize takes a loss, not a distribution: pass a Gibbs measure's f itself, "
            "or the negative of a log density"
        )
    method._check_batch(options.batch)
    problem, known = options.problem_with_known(f, sign=-1)
    method._check_gradient(problem.has_gradient)
    if problem.given_starts is not None and len(problem.given_starts) > 1:
        raise ValueError(f"x0 must be one point, not {len(problem.given_starts)} rows")
    others = tuple({PERIODIC, INTEGER, SIMPLEX, ORDERED} - {*method._kinds})
    problem.space.refuse(others, f"the method {method._name!r}", "use 'auto'")
    method._check(problem.space)
    budget = options.budget(method._default_evals(problem.space.free.size))
    f_target = _read_target(options.f_target)
    if not budget.is_limited and f_target == -math.inf:
        raise ValueError("nothing would stop this run: give max_evals, max_time or f_target")
    return problem, f_target, budget, known


class MinimizingJob(Job[MinimizeResult]):
    """Also lets the start tell NaN, which may be a fault, from inf, which is meant."""

    run: MinimizingRun

    def settle(self) -> tuple[Array, np.ndarray]:
        told = super().settle()
        self.run.start.nans = int(self.tally.counts[NANS])
        return told


def _read_target(f_target: Any) -> float:
    if f_target is None:
        return -math.inf
    if isinstance(f_target, bool) or not isinstance(f_target, numbers.Real):
        raise TypeError(f"f_target must be a number, not {type(f_target).__name__}")
    if not f_target < math.inf:
        raise ValueError(f"f_target must be a finite number, not {f_target}")
    return float(f_target)
