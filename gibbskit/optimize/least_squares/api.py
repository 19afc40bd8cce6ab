"""`least_squares`."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Never, cast

from numpy.typing import ArrayLike

from gibbskit._checks import choose_method
from gibbskit._types import Seed
from gibbskit.optimize.call import MinimizeOptions
from gibbskit.optimize.least_squares.result import LeastSquaresResult
from gibbskit.optimize.least_squares.run import prepare_squares
from gibbskit.optimize.least_squares.search import LeastSquares
from gibbskit.runtime.driver import drive

METHODS = {"auto": LeastSquares, "least-squares": LeastSquares}


def least_squares(
    residuals: Any,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    method: str | LeastSquares = "auto",
    jacobian: Callable[..., Any] | bool | None = None,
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
) -> LeastSquaresResult:
    """Minimise a sum of squares, given the residuals and perhaps their Jacobian.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns an array of any shape, always of the same size, or that
        and a dict of numeric extras. NaN or an infinity in it rejects the point.
    x0 : array_like or mapping, optional
        The start. Finite bounds or `params` may stand in for it.
    method : str or settings
        "auto", or settings such as ``gibbskit.optimize.LeastSquares(restarts=0)``.
    jacobian : callable or True, optional
        A function of the same arguments that returns a row of derivatives for each residual, or
        their columns by name; or True if `residuals` returns both. A call for both is one
        evaluation.
    params, bounds, constraints, names, scale, args, kwargs
        As in `gibbskit.minimize`, but an `Integer` is refused.
    known : tuple, result or path, optional
        Earlier evaluations: (points, a row of residuals for each), or a result or checkpoint of
        `least_squares`.
    max_evals : int, optional
        The most evaluations. If neither it nor `max_time` is given, it is 1,000 (d + 1) for d
        free parameters.
    max_time, seed, vectorized, workers, batch, timeout, reject, checkpoint, progress
        As in `gibbskit.minimize`.
    f_target : float, optional
        Stop once a sum of squares this low is seen.

    Returns
    -------
    LeastSquaresResult
        `minimize`'s result, with `residuals`, `jac` and `covariance`. `fun` is the sum of squares.

    Raises
    ------
    TargetError
        If the function raises, changes its number of residuals, or is not finite at `x0`. It
        carries the result so far as `partial`.

    Warns
    -----
    GibbsWarning
        If the data do not determine a parameter, or the function is noisy or returned NaN.
    """
    options = MinimizeOptions.of(locals())
    job = prepare_squares(residuals, choose_method(method, METHODS)[1], options)
    return cast(LeastSquaresResult, drive(job, options))
