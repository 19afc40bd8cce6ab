"""Guessing a target's covariance from a minimiser's result, known evaluations or many starts."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from gibbskit._types import Array
from gibbskit.optimize.result import MinimizeResult
from gibbskit.runtime.known import in_terms_of, read_known
from gibbskit.runtime.record import Evaluations
from gibbskit.surrogates.quadratic import coefficient_count, fit_quadratic
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, step_sizes

# Points lower than this many units of log density per parameter say little of the typical set.
_DEEPEST = 10.0
MOST_KNOWN = 3000  # the highest of those given: more than any method fits a model to
_POOR_FIT = 0.3  # a guess from a worse fit would cost the sampler more than it saved
# Starts that differ by less than this share of their size are a tiny ball, and say nothing of it.
_TINY_BALL = 0.01


def with_walkers_spread(problem: Problem) -> Problem:
    """Take the starts' spread as the scale of each parameter that has none."""
    space, starts = problem.space, problem.given_starts
    assert starts is not None
    sds = starts.std(axis=0)
    is_guessed = np.isnan(space.scale) & ~space.log_scaled
    is_guessed &= sds > _TINY_BALL * np.abs(starts.mean(axis=0))
    return replace(problem, space=replace(space, scale=np.where(is_guessed, sds, space.scale)))


def with_laplace_guess(problem: Problem, result: OptimizeResult) -> Problem:
    """Attach the covariance that the result's curvature implies at the target's temperature."""
    inverse, free = result.get("hess_inv"), problem.space.free
    if not isinstance(inverse, np.ndarray) or inverse.shape != (problem.space.dim,) * 2:
        return problem
    try:
        factor = np.linalg.cholesky(inverse[np.ix_(free, free)] / abs(problem.factor))
    except np.linalg.LinAlgError:
        return problem
    return replace(problem, guessed_factor=factor) if np.isfinite(factor).all() else problem


def record_of(start: object, problem: Problem) -> Evaluations | None:
    """Return the evaluations that a minimiser's result holds, if `start` is one."""
    if isinstance(start, MinimizeResult) and start._evaluations is not None:
        with suppress(ValueError):  # none is within these bounds
            known = in_terms_of(read_known(start)[0], problem)
            return replace(known, rows=known.rows[:, :1], extras={})
    return None


def with_fitted_guess(problem: Problem, known: Evaluations) -> Problem:
    """Attach the covariance of a quadratic fitted to the known points near the highest."""
    free, depths = problem.space.free, known.scores.max() - np.fmax(known.scores, -1e300)
    near = np.argsort(depths)[: np.count_nonzero(depths < _DEEPEST * free.size)][:MOST_KNOWN]
    if len(near) <= coefficient_count(free.size):
        return problem
    offsets = (known.points[near] - known.points[near[0]])[:, free]
    with quiet_algebra(), suppress(np.linalg.LinAlgError):
        sizes = offsets.std(axis=0)
        model = fit_quadratic(offsets / sizes, -depths[near], 1 / (1 + depths[near] / free.size))
        if model is not None and model.error < _POOR_FIT:
            factor = sizes[:, None] * np.linalg.cholesky(np.linalg.inv(model.curvature))
            return replace(problem, guessed_factor=factor)
    return problem


def guessed_factor(
    problem: Problem, transform: Transform, position: Array, point: Array
) -> Array | None:
    """Return a factor of that covariance in the transform's positions, if there is one."""
    factor, free = problem.guessed_factor, transform.free
    if factor is None:
        return None
    sds = np.linalg.norm(factor, axis=1)
    sizes = sds / np.where(problem.space.log_scaled[free], point[free], 1.0)
    return factor * (step_sizes(transform, position, sizes) / sds)[:, None]
