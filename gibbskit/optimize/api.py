"""`minimize`: checking its arguments, choosing the method, and warning about the function."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, Never

from numpy.typing import ArrayLike

from gibbskit._checks import choose_method
from gibbskit._types import Seed
from gibbskit.optimize.annealing.method import Annealing
from gibbskit.optimize.auto.restarts import Auto
from gibbskit.optimize.averaging.adaptive_liso import AdaptiveLISO
from gibbskit.optimize.averaging.averages import LISO, MuBest
from gibbskit.optimize.averaging.baselines import AdaptiveRandomSearch, IsotropicES
from gibbskit.optimize.averaging.one_shot import RandomSearch
from gibbskit.optimize.call import MinimizeOptions, prepare
from gibbskit.optimize.gaa.method import GaA
from gibbskit.optimize.least_squares.api import least_squares
from gibbskit.optimize.least_squares.function import summed, told_residuals
from gibbskit.optimize.least_squares.run import SquaresRun, prepare_squares
from gibbskit.optimize.least_squares.search import LeastSquares
from gibbskit.optimize.method import Method
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.scipy_adapter import minimize_for_scipy
from gibbskit.optimize.xse.method import XSE
from gibbskit.runtime.ask_tell import AskTell, elsewhere, read_options
from gibbskit.runtime.driver import drive

METHODS: dict[str, type[Method]] = {
    method._name: method
    for method in (
        Auto,
        GaA,
        Annealing,
        LISO,
        AdaptiveLISO,
        MuBest,
        RandomSearch,
        AdaptiveRandomSearch,
        IsotropicES,
        XSE,
    )
}


def minimize(
    f: Any,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    method: str | Method = "auto",
    gradient: Callable[..., Any] | bool | None = None,
    params: Mapping[str, Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    names: Sequence[str] | None = None,
    scale: Any = None,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    known: Any = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    f_target: float | None = None,
    seed: Seed = None,
    vectorized: bool = False,
    workers: Any = 1,
    batch: int | None = None,
    timeout: float | None = None,
    reject: Any = (),
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | str = "auto",
    **others: Never,
) -> MinimizeResult:
    """Minimise a function, given its values and perhaps its gradient.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` returns the value, or that and a dict of numeric extras. NaN and +inf
        reject a point. A `numba.njit` function is called without passing through Python.
    x0 : array_like or mapping, optional
        The start. Finite bounds or `params` may stand in for it.
    method : str or settings
        "auto", "gaa", "annealing", "xse", "liso", "adaptive-liso", "mu-best", "random-search",
        "adaptive-random-search" or "isotropic-es", or settings such as
        ``gibbskit.optimize.LISO(alpha0=1)``.
    gradient : callable or True, optional
        As in `gibbskit.sample`. Only "auto" takes it.
    params : mapping, optional
        As in `gibbskit.sample`, but priors give only bounds, scales and starts.
    bounds, constraints, names, args, kwargs, known
        As in `gibbskit.sample`.
    seed, vectorized, workers, batch, timeout, reject, checkpoint, progress
        As in `gibbskit.sample`.
    scale : float, "log", or a sequence of those and None, optional
        How far from the start to look at first, in each parameter. "log" searches a positive
        parameter through its logarithm.
    max_evals : int, optional
        The most evaluations. If neither it nor `max_time` is given, it is 10,000 per parameter for
        "auto", "gaa" and "annealing", and 10,000 in all for the others.
    max_time : float, optional
        The most seconds to run for.
    f_target : float, optional
        Stop once a value this low is seen.

    Returns
    -------
    MinimizeResult
        A `scipy.optimize.OptimizeResult` with ``fun == f(x)``. Read its `message`.

    Raises
    ------
    TargetError
        If the function raises, returns −inf or a non-number, or is not finite at `x0`. Like a
        KeyboardInterrupt, it carries the result so far as `partial`.

    Warns
    -----
    GibbsWarning
        If the function is noisy, returned NaN, or ignores a parameter.
    """
    options = MinimizeOptions.of(locals())
    if _is_for_squares(method):
        raise ValueError("that method needs the residuals: call gibbskit.least_squares")
    return drive(prepare(f, choose_method(method, METHODS)[1], options), options)


def _is_for_squares(method: Any) -> bool:
    return isinstance(method, LeastSquares) or method in (LeastSquares, LeastSquares._name)


class Minimizer(AskTell[MinimizeResult]):
    """`minimize` for a function that runs elsewhere: `ask` for points, `tell` their values.

    Given the same seed and values, the result equals `minimize`'s.

    Parameters
    ----------
    x0 : array_like, optional
        The start. Finite bounds may stand in for it.
    **options
        The keywords of `gibbskit.minimize`, except those about calling the function. With
        ``method="least-squares"`` it is `gibbskit.least_squares`: `tell` then takes a vector of
        residuals for each point. With ``gradient=True``, or there ``jacobian=True``, it takes
        pairs of those and their derivatives.
    """

    def __init__(self, x0: ArrayLike | Mapping[str, Any] | None = None, **options: Any) -> None:
        is_squares = _is_for_squares(options.get("method"))
        function: Any = least_squares if is_squares else minimize
        keywords = read_options(function, options) | {"x0": x0}
        method, call = keywords["method"], MinimizeOptions.of(keywords)
        if is_squares:
            settings = choose_method(method, {LeastSquares._name: LeastSquares})[1]
            job = prepare_squares(elsewhere, settings, call)
        else:
            job = prepare(elsewhere, choose_method(method, METHODS)[1], call)
        super().__init__(job, call)

    def _listed(self, values: Any, count: int) -> list[Any]:
        is_squares = isinstance(self._job.run, SquaresRun)
        return (told_residuals if is_squares else super()._listed)(values, count)

    def _as_returned(self, value: Any) -> Any:
        value = super()._as_returned(value)
        return summed(value) if isinstance(self._job.run, SquaresRun) else value


def scipy_method(method: str | Method = "auto") -> Callable[..., MinimizeResult]:
    """Return a method in the form that ``scipy.optimize.minimize(method=...)`` takes.

    Settings such as ``gibbskit.optimize.XSE()`` can also be passed to SciPy as they are.

    Parameters
    ----------
    method : str or settings
        As in `gibbskit.minimize`.

    Returns
    -------
    callable
        A custom minimiser. Its `options` are the keywords of `gibbskit.minimize`, `maxfev` (the
        same as `max_evals`) and `disp` (print the result). It calls `callback` whenever the lowest
        value seen falls. A start that breaks a constraint is moved inside, and an equality raises
        an error. "auto" uses `jac`. Other derivatives, `tol`,
        `maxiter` and unknown options draw a warning.
    """
    return partial(minimize_for_scipy, choose_method(method, METHODS)[1])
