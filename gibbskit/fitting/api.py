"""`fit`: checking its arguments, and warning about the outcome."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Never

from numpy.typing import ArrayLike

from gibbskit._checks import choose_method, one_of
from gibbskit._errors import GibbsWarning, TargetError
from gibbskit._keyword_call import by_name
from gibbskit._types import Seed
from gibbskit.fitting.curve import Curve
from gibbskit.fitting.data import ShapeMismatch, read_data
from gibbskit.fitting.earlier import read_known
from gibbskit.fitting.findings import LONE_UNIT
from gibbskit.fitting.likelihoods import NAMES, likelihood_of
from gibbskit.fitting.model import read_model
from gibbskit.fitting.noise import read_noise
from gibbskit.fitting.objectives import Residuals
from gibbskit.fitting.result import FitResult
from gibbskit.fitting.stages import Fitting
from gibbskit.notation.units import unit_of
from gibbskit.sampling.api import METHODS, SampleOptions
from gibbskit.sampling.method import Method
from gibbskit.sampling.surrogate.method import calls_for_surrogate
from gibbskit.sampling.surrogate.sampler import most_evals
from gibbskit.targets.constraints import Constraints
from gibbskit.targets.readings import refuse_lmfit

# Bytes for each residual of each evaluation that a surrogate is fitted to, with all its copies.
_BYTES_EACH, _MUCH = 48, 10**9


def fit(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    sigma: ArrayLike | None = None,
    jacobian: Callable[..., Any] | bool | None = None,
    params: Mapping[str, Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    known: Any = None,
    likelihood: str = "gaussian",
    method: str | Method = "auto",
    chains: int = 4,
    draws: int | None = None,
    ess: float = 1000,
    max_evals: int | None = None,
    max_time: float | None = None,
    seed: Seed = None,
    workers: Any = 1,
    batch: int | None = None,
    timeout: float | None = None,
    reject: Any = (),
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | str = "auto",
    **others: Never,
) -> FitResult:
    """Fit a model to data: find the best fit, then the posterior from the same evaluations.

    Parameters
    ----------
    model : callable
        ``model(x, a, b, ...)`` returns a value for each of `y`. Its signature gives the names.
    x : array_like or any object
        The predictors, handed to the model. Lists and Series become arrays of floats, unless the
        model cannot take those. Units, as of astropy or pint, are kept.
    y : array_like
        The observations. A point with NaN or a mask in `x`, `y` or `sigma`, or an infinite `sigma`,
        is left out and counted. If `y` has a unit, `sigma` and the model are converted to it.
    x0 : array_like or mapping, optional
        The start, in the signature's order or by name. Otherwise a parameter starts at its
        default in the signature, within its prior, or at 1. Arguments that a short list leaves out
        are held at their defaults.
    sigma : float or array_like, optional
        The noise's sd, one for each of `y`, or their covariance matrix. It is absolute. Without
        it, one sd is inferred as the parameter "noise", with the prior 1/noise.
    jacobian : callable or True, optional
        A function with the model's arguments that returns a row of derivatives for each of `y`, in
        its unit, or their columns by name; or True if the model returns both.
    params : mapping, optional
        Priors, intervals, kinds or fixed values, as in `gibbskit.sample`. The other parameters
        have flat priors. A prior on "noise" replaces the default; beside `sigma`, "noise" is a
        factor on it.
    bounds : optional
        A (low, high) for each parameter, in order or by name; or (lows, highs), as in
        `scipy.optimize.curve_fit`.
    constraints : SciPy constraint, or list of them, optional
        Inequalities on the model's parameters, as in `gibbskit.sample`.
    kwargs : mapping, optional
        Keywords of the model that are held at these values, and are no parameters.
    known : (points, values), FitResult or path, optional
        Earlier evaluations: rows of flat parameters with what the model returned at each, or a
        result or checkpoint of `fit` on the same data. Exact draws bring only their best fit.
        They are not evaluated again apart from a spot check of two, and are left out of `nfev`.
    likelihood : {"gaussian", "student-t", "poisson"}
        "student-t" has 4 degrees of freedom and `sigma` as its scale, and resists outliers.
        "poisson" takes counts, whose means the model returns.
    method : str or settings
        A method of `gibbskit.sample`. "auto" samples a surrogate of the model if `max_evals` is
        too small for exact draws.
    chains, draws, ess
        As in `gibbskit.sample`.
    max_evals : int, optional
        The most calls of the model in all, of which the search takes up to half, or 70% before a
        surrogate; 1,000,000 if neither it, `max_time` nor `draws` is given.
    max_time, seed, workers, batch, timeout, reject, checkpoint, progress
        As in `gibbskit.sample`.

    Returns
    -------
    FitResult
        Check its `converged` before using its draws.

    Raises
    ------
    ValueError
        If the shapes of `y`, `sigma` and the model's values do not match.
    TargetError
        If the model raises, or is not finite at `x0`. It carries the result so far as `partial`,
        which is the minimiser's until sampling has begun.

    Warns
    -----
    GibbsWarning
        If the run has not converged, points were left out, or the residuals do not look like
        the noise.
    """
    options = SampleOptions.of(locals() | {"warmup": None, "thin": 1, "diagnose": True})
    one_of("likelihood", likelihood, NAMES)
    refuse_lmfit(x0=x0, params=params)
    noise, own_params = read_noise(model, params, sigma is not None, likelihood)
    data = read_data(x, y, sigma)
    called, parameters = read_model(model, x0, own_params, bounds, kwargs)
    free = parameters.space.free.size
    if noise and noise.declared is None and data.y.size <= free:
        raise ValueError(
            f"{data.y.size} points cannot tell both {free} parameters and the noise level: give "
            f"sigma, or a prior on {noise.name} in params"
        )
    # The search may be costly, so the sampler's arguments are checked before it.
    name, budget = choose_method(method, METHODS)[0], options.plan()[0]
    if ess == float("inf") and (draws, max_evals, max_time) == (None, None, None):
        raise ValueError("ess=inf never stops by itself: give a finite max_evals or max_time")
    if budget.max_evals < (least := 2 * (free + 2)):
        raise ValueError(
            f"max_evals={max_evals} is too few for {free} parameters: allow {least} or, "
            f"better, {25 * least}"
        )
    _warn_of_memory(name, data.y.size, free, budget.max_evals)
    limits = Constraints.read(constraints, parameters.space)
    if limits and x0 is None and parameters.start is not None:  # a start of our own choosing
        parameters = replace(parameters, start=limits.moved_inside(parameters.start))
    slopes = None
    if callable(jacobian):
        slopes = replace(called, function=partial(jacobian, **kwargs) if kwargs else jacobian)
    curve = Curve(called, data.forms, data.unit, reader := options.reader(parameters.space), slopes)
    residuals = Residuals(curve, likelihood_of(likelihood, data, noise is not None))
    options = replace(
        options,
        params=None,  # `parameters` and the model now hold these three
        bounds=None,
        kwargs=None,
        gradient=reader is not None,
        known=None if known is None else read_known(known, residuals.likelihood, noise),
        checkpoint=None if checkpoint is None else Path(checkpoint).expanduser(),
    )
    unit = unit_of(sigma) if data.unit is None else None
    notes: list[str] = [LONE_UNIT(unit=unit)] if unit is not None and str(unit) else []
    fitting = Fitting(residuals, parameters, noise, likelihood, options, budget, notes)
    try:
        result = fitting.run()
    except TargetError as error:
        if isinstance(error.__cause__, ShapeMismatch):
            raise ValueError(str(error.__cause__)) from None
        if error.__cause__ is None and error.point is not None and not fitting.nfev:
            _explain_start(error, fitting)
        raise
    for message in result._alarms():
        warnings.warn(message, GibbsWarning, stacklevel=2)
    return result


def _explain_start(error: TargetError, fitting: Fitting) -> None:
    """Say how the model failed at the start, which a sum of squares does not show."""
    try:
        found = fitting.residuals.blame(by_name(error.point, fitting.parameters.space.slots))
    except ShapeMismatch as mismatch:
        raise ValueError(
            f"at the start, {fitting.parameters.space.describe(error.point)}, {mismatch}. If a "
            "solver gave up there, give another x0"
        ) from None
    except Exception:  # it was rejected, or runs only on the workers
        return
    if found:
        error.args = (f"{found}. Otherwise: {error}",)


def _warn_of_memory(method: str, count: int, free: int, max_evals: int) -> None:
    """Warn before any cost is paid. The search may leave the sampler only half of the budget."""
    is_short = method == "auto" and calls_for_surrogate(free, max_evals // 2)
    size = _BYTES_EACH * count * min(max_evals, most_evals(free))
    if (is_short or method == "surrogate") and size > _MUCH:
        warnings.warn(
            f"A surrogate keeps every residual of every evaluation, which for {count:,} points may "
            f"take {size / 1e9:.2g} GB of memory, and as much in a checkpoint. Bin the data, or "
            "allow thousands of evaluations for exact draws.",
            GibbsWarning,
            stacklevel=3,
        )
