"""`profile`: reading a result for its best point, its curvature and its record."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._checks import unknown
from gibbskit._types import Array
from gibbskit.analysis.calls import NamedCall
from gibbskit.analysis.change import log_likelihood_of
from gibbskit.analysis.profiles.ground import Ground, OutOfEvaluations
from gibbskit.analysis.profiles.place import Place
from gibbskit.analysis.profiles.result import Profile
from gibbskit.analysis.profiles.walk import Walk
from gibbskit.optimize.least_squares.function import SumOfSquares
from gibbskit.optimize.least_squares.result import LeastSquaresResult
from gibbskit.optimize.result import MinimizeResult
from gibbskit.runtime.known import agrees
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling.named import NamedDraws
from gibbskit.targets.space import Space

_EVALS_PER_PARAMETER = 10_000  # unless the call says otherwise
_FIRST_SD = 0.1  # of a parameter's size, where the result has no curvature


def profile(
    f: Callable[..., Any],
    best: MinimizeResult | NamedDraws,
    quantity: str | Callable[..., float],
    *,
    constraints: Any = None,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    max_evals: int | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    timeout: float | None = None,
    reject: Any = (),
) -> Profile:
    """Profile the likelihood: maximise it over all else, at each value of one quantity.

    Priors play no part, but their bounds do.

    Parameters
    ----------
    f : callable
        The function that gave `best`. For `gibbskit.minimize` it is minus the log likelihood, so
        halve a χ². For `gibbskit.least_squares` it returns residuals of one unknown sd.
    best : result
        Of minimising or of sampling, also a loaded one. It brings the parameters, their bounds, a
        start and its evaluations.
    quantity : str or callable
        A parameter, an element such as "theta[0]", a derived quantity, or a function of the
        parameters that it names.
    constraints, args, kwargs, vectorized, workers, timeout, reject
        As in `gibbskit.sample`. A result does not hold them.
    max_evals : int, optional
        The most evaluations for all intervals together; by default 10,000 for each parameter.

    Returns
    -------
    gibbskit.analysis.Profile
        Ask it for an `interval`, or a `plot`.
    """
    options = Options.of(locals())
    if isinstance(best, MinimizeResult) and hasattr(best, "_space"):
        start, covariance = best.x, best.get("covariance", best.get("hess_inv"))
        known = Evaluations(best.x[None], np.array([[best.fun]]), -1.0)
    elif isinstance(best, NamedDraws) and best.draws.size:
        known, covariance = of_draws(best), covariance_of(best)
        start = known.points[known.scores.argmax()]
    else:
        raise TypeError("best must be a result of gibbskit's minimize, least_squares or sample")
    if (record := best._record if isinstance(best, NamedDraws) else best._evaluations) is not None:
        known = known.joined(replace(record, rows=record.rows[:, :1]))
    return profiled(f, options, best, quantity, start, covariance, known)


def of_draws(result: NamedDraws) -> Evaluations:
    """Return the draws with the function's own values. A surrogate's show only where to start."""
    factor, values = result._factor, log_likelihood_of(result)
    points = result.draws.reshape(values.size, -1)
    found = Evaluations(points, values[:, None] / factor, 1.0 if factor > 0 else factor)
    return found if getattr(result, "exact", True) else found.take(np.argsort(-found.scores)[:1])


def covariance_of(result: NamedDraws) -> Array | None:
    """Return that of the draws, if they are enough."""
    draws = result._equally_weighted()[0]
    return np.atleast_2d(np.cov(draws.T)) if len(draws) > 2 * draws.shape[1] else None


def profiled(
    f: Any,
    options: Options,
    result: Any,
    quantity: Any,
    start: Array,
    covariance: Array | None,
    known: Evaluations,
) -> Profile:
    """Check the start against what is `known` of the function, and find the minimum."""
    space: Space = result._space
    sign = 1 if known.factor > 0 or getattr(f, "factor", 1) < 0 else -1
    problem = replace(options, x0=start, space=space).problem(f, sign)
    problem, residuals = replace(problem, factor=known.factor), 0
    if isinstance(result, LeastSquaresResult):
        problem = replace(problem, function=SumOfSquares(problem.function, problem.vectorized))
        residuals = result.residuals.size
    name, measure = _read_quantity(quantity, result, start)
    budget = options.budget(_EVALS_PER_PARAMETER * space.free.size)
    ground = Ground(problem, budget, start, measure, residuals)
    at, losses = ground.coordinates(start), ground.as_losses(known.scores)
    is_known = (known.points == start).all(axis=1)
    with ground.evaluator.open(options.evaluation):
        try:
            loss = float(ground.losses(at[None])[0])
            if loss == math.inf:
                raise ValueError(
                    f"the function has no value at the best fit, {space.describe(start)}"
                )
            if is_known.any() and not agrees(then := losses[is_known][0], loss, 1e6):
                if agrees(then, -loss, 1e6):
                    raise ValueError("f has the opposite sign to the function that gave best")
                losses = losses + math.inf  # they are of another function
            is_usable = (losses < math.inf) & (known.points[:, space.log_scaled] > 0).all(axis=1)
            seen = ground.coordinates(known.points[is_usable]), losses[is_usable]
            seen[0][:] = _beside(seen[0], at, ground)
            bends = _bends(covariance, ground, start)
            first = Place(ground, at, loss, _guessed(ground, at) if bends is None else bends)
            first.is_shaped = bends is not None
            walk = Walk(ground, first, seen)
        except OutOfEvaluations:
            raise ValueError(
                f"max_evals={budget.max_evals:,} is too few even to settle the minimum"
            ) from None
    if not walk.centre.sd > 0:
        raise ValueError(
            f"to first order, {name} does not change with the parameters at the best fit"
        )
    claims_minimum = isinstance(result, MinimizeResult) or hasattr(result, "best")
    return Profile(name, walk, options.evaluation, loss if claims_minimum else -math.inf)


def _read_quantity(quantity: Any, result: Any, start: Array) -> tuple[str, Any]:
    """Return its name, and a parameter's index or a function of a point."""
    space, recipes = result._space, getattr(result, "_recipes", None) or {}
    if isinstance(quantity, str) and quantity in space.names:
        if (k := space.names.index(quantity)) not in space.varying:
            raise ValueError(f"{quantity} is fixed, so it has no profile")
        return quantity, k
    if isinstance(quantity, str) and quantity not in recipes:
        if quantity in getattr(result, "extras", ()):
            raise ValueError(f"the result does not hold the function of {quantity}; give that")
        raise ValueError(unknown("parameter", quantity, [*space.names, *recipes]))
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "<lambda>")

    def built(label: str, function: Any, earlier: list[str]) -> Callable[[Array], Any]:
        call = NamedCall(label, function, space, earlier)
        needs = {
            n: built(n, recipes[n], earlier[: earlier.index(n)]) for n in call.names if n in earlier
        }
        return lambda point: call(point, {n: own(point) for n, own in needs.items()})[()]

    measure = built(name, recipes[name] if isinstance(quantity, str) else quantity, list(recipes))
    if np.ndim(value := measure(start)) or not np.isfinite(value):
        raise ValueError(
            f"a profile is of one finite number, but {name} is {value} at the best fit"
        )
    return "the quantity" if name == "<lambda>" else name, measure


def _beside(places: Array, centre: Array, ground: Ground) -> Array:
    """Return the same places, with each angle within half a turn of the centre's."""
    turns = np.where(ground.is_angle, (ground.space.high - ground.space.low)[ground.free], 1)
    return np.asarray(places - ground.is_angle * turns * np.round((places - centre) / turns))


def _bends(covariance: Any, ground: Ground, start: Array) -> Array | None:
    """Return the curvature in the ground's coordinates, if the covariance is sound."""
    if np.shape(covariance) == (start.size, start.size):
        sizes = np.where(ground.is_log, start[ground.free], 1.0)
        block = covariance[np.ix_(ground.free, ground.free)] / np.outer(sizes, sizes)
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(block).all():
                inverse = np.linalg.inv(np.linalg.cholesky(block))
                return np.asarray(inverse.T @ inverse)
    return None


def _guessed(ground: Ground, at: Array) -> Array:
    sizes = np.where(ground.is_log | (at == 0), 1.0, abs(at))
    return np.diag(np.minimum(_FIRST_SD * sizes, ground.high - ground.low) ** -2.0)
