"""`fit`: checking its arguments, and warning about the outcome."""

import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gibbskit._checks import choose_method, one_of, positive, whole
from gibbskit._errors import GibbsWarning, TargetError
from gibbskit._keyword_call import by_name
from gibbskit._types import Seed
from gibbskit.fitting.curve import Curve
from gibbskit.fitting.data import ShapeMismatch, read_data
from gibbskit.fitting.likelihoods import NAMES, likelihood_of
from gibbskit.fitting.model import read_model
from gibbskit.fitting.noise import read_noise
from gibbskit.fitting.objectives import Residuals
from gibbskit.fitting.result import FitResult
from gibbskit.fitting.stages import Fitting
from gibbskit.notation.units import unit_of
from gibbskit.runtime.options import Options
from gibbskit.sampling.api import DEFAULT_MAX_EVALS, METHODS
from gibbskit.sampling.method import Method
from gibbskit.sampling.surrogate.sampler import calls_for_surrogate, most_evals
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
    params: Mapping[str, Any] | None = None,
    bounds: Any = None,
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
    params : mapping, optional
        Priors, intervals, kinds or fixed values, as in `gibbskit.sample`. The other parameters
        have flat priors. A prior on "noise" replaces the default; beside `sigma`, "noise" is a
        factor on it.
    bounds : optional
        A (low, high) for each parameter, in order or by name; or (lows, highs), as in
        `scipy.optimize.curve_fit`.
    likelihood : {"gaussian", "student-t", "poisson"}
        "student-t" has 4 degrees of freedom and `sigma` as its scale, and resists outliers.
        "poisson" takes counts, whose means the model returns.
    method : str or settings
        A method of `gibbskit.sample`. "auto" samples a surrogate of the model if `max_evals` is
        too small for exact draws.
    chains, draws, ess
        As in `gibbskit.sample`.
    max_evals : int, optional
        The most calls of the model in all, of which the search takes up to half; 1,000,000 if
        neither it, `max_time` nor `draws` is given.
    max_time, seed, workers, batch, timeout, reject, progress
        As in `gibbskit.sample`.
    checkpoint : path, optional
        As in `gibbskit.sample`. The search keeps a second file, with ".best" added to the name.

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
    one_of("likelihood", likelihood, NAMES)
    refuse_lmfit(x0=x0, params=params)
    noise, own_params = read_noise(model, params, sigma is not None, likelihood)
    data = read_data(x, y, sigma)
    called, parameters = read_model(model, x0, own_params, bounds)
    free = parameters.space.free.size
    if noise and noise.declared is None and data.y.size <= free:
        raise ValueError(
            f"{data.y.size} points cannot tell both {free} parameters and the noise level: give "
            f"sigma, or a prior on {noise.name} in params"
        )
    # The search may be costly, so the sampler's arguments are checked before it.
    name = choose_method(method, METHODS)[0]
    positive("ess", ess, below=None)
    whole("chains", chains)
    limits = Options(max_evals=max_evals, max_time=max_time)
    budget = limits.budget(DEFAULT_MAX_EVALS if draws is None else None)
    if draws is not None:
        whole("draws", draws)
    elif ess == float("inf") and max_evals is None and max_time is None:
        raise ValueError("ess=inf never stops by itself: give a finite max_evals or max_time")
    if budget.max_evals < (least := 2 * (free + 2)):
        raise ValueError(
            f"max_evals={max_evals} is too few for {free} parameters: allow {least} or, "
            f"better, {25 * least}"
        )
    _warn_of_memory(name, data.y.size, free, budget.max_evals)
    unit = unit_of(sigma) if data.unit is None else None
    fitting = Fitting(
        Residuals(
            Curve(called, data.forms, data.unit), likelihood_of(likelihood, data, noise is not None)
        ),
        parameters,
        noise,
        likelihood,
        x0 is not None,
        budget,
        None if checkpoint is None else Path(checkpoint).expanduser(),
        {
            "workers": workers,
            "batch": batch,
            "timeout": timeout,
            "reject": reject,
            "progress": progress,
        },
        {"method": method, "chains": chains, "draws": draws, "ess": ess},
    )
    if unit is not None and str(unit):
        fitting.notes.append(
            f"sigma is in {unit}, but y has no unit, so nothing was converted. Give y its unit."
        )
    try:
        with warnings.catch_warnings():  # the stages' verdicts are given once, below
            warnings.filterwarnings(
                "ignore", "(?!Could not save|The file system|Most of the|The Dask)", GibbsWarning
            )
            result = fitting.run(seed)
    except TargetError as error:
        if isinstance(error.__cause__, ShapeMismatch):
            raise ValueError(str(error.__cause__)) from None
        if error.__cause__ is None and error.point is not None and not fitting.nfev:
            _explain_start(error, fitting)
        raise
    verdict = (
        ["Do not trust these draws yet. " + " ".join(result._faults)] if result._faults else []
    )
    for message in result._notes + result._cautions + verdict:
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
