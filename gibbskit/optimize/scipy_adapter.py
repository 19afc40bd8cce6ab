"""Our methods as custom minimisers for `scipy.optimize.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from gibbskit._errors import TargetError
from gibbskit.optimize.call import MinimizeOptions, prepare
from gibbskit.optimize.optimizer import Strategy
from gibbskit.optimize.result import MinimizeResult
from gibbskit.runtime.batch import Batch
from gibbskit.runtime.driver import drive
from gibbskit.runtime.job import Job
from gibbskit.runtime.returns import GRADIENT
from gibbskit.targets.constraints import Constraints
from gibbskit.targets.space import build_space

_DERIVATIVES = {"jac": "gradient", "hess": "Hessian", "hessp": "Hessian-vector product"}
_ADVICE = {
    "maxiter": "gibbskit's methods count evaluations, so give maxfev",
    "tol": "give f_target, or a tolerance in the method's settings if it has one",
}
_STOPPED = 99  # SciPy's status for a callback's StopIteration


def minimize_for_scipy(
    method: Strategy,
    fun: Any,
    x0: Any,
    /,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Run `minimize` on what SciPy passes to a custom minimiser."""
    if method._takes_gradient and callable(options.get("jac")):
        options["gradient"] = options.pop("jac")
    keywords = _read_options(options)
    if bounds is not None:
        x0 = _clipped(x0, bounds)
    space = build_space(np.size(x0), bounds, None, None)
    if limits := Constraints.read(constraints, space):
        x0 = limits.moved_inside(np.array(x0, dtype=float, ndmin=1))
    if callback is not None and keywords.get("checkpoint") is not None:
        raise ValueError("a callback cannot be combined with a checkpoint")
    settled = MinimizeOptions(x0=x0, bounds=bounds, constraints=constraints, args=args, **keywords)
    job = prepare(fun, method, settled)
    watcher = None if callback is None else _Watcher(job, callback)
    try:
        result = drive(job, settled)
        result.status = 0 if result.success else 1
    except TargetError as error:
        if watcher is None or watcher.raised is None:
            raise
        result = watcher.completed(error.partial)
    if watcher and watcher.raised and not isinstance(watcher.raised, StopIteration):
        raise watcher.raised  # the callback's own error, which is no fault of the function
    if disp:
        print(result)
    return result


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `minimize`, and warn about the rest."""
    # SciPy passes None for whatever the user left out, and may add such arguments.
    options = {name: value for name, value in options.items() if value is not None}
    if "maxfev" in options:
        if "max_evals" in options:
            raise ValueError("maxfev and max_evals mean the same: give only one")
        options["max_evals"] = options.pop("maxfev")
    valid = {field.name for field in fields(MinimizeOptions)} - {"x0", "derivative"}
    for name in [name for name in options if name not in valid]:
        if name in _DERIVATIVES:
            message = f"This method does not use {_DERIVATIVES[name]} information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        else:
            advice = _ADVICE.get(name, f"valid ones: {', '.join(sorted(valid))}, maxfev, disp")
            warnings.warn(f"Unknown solver options: {name}; {advice}", OptimizeWarning, 4)
    return {name: value for name, value in options.items() if name in valid}


def _clipped(x0: Any, bounds: Any) -> Any:
    """Move the start into the box, as SciPy does: `basinhopping` hops with no regard for it."""
    space = build_space(np.size(x0), bounds, None, None)
    if np.any((x0 < space.low) | (x0 > space.high)):
        warnings.warn("Initial guess is not within the specified bounds", OptimizeWarning, 4)
        return np.clip(x0, space.low, space.high)
    return x0


class _Watcher:
    """Tells the callback of each new best point, in the caller's process and outside `reject`."""

    def __init__(self, job: Job[MinimizeResult], callback: Callable[..., Any]) -> None:
        if not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self.tally, self.callback = job.tally, callback
        job.tally.watcher, job.run.has_kernels = self, False
        try:
            self.wants_result = {*inspect.signature(callback).parameters} == {"intermediate_result"}
        except ValueError:  # some built-ins have no signature
            self.wants_result = False
        self.nfev, self.x, self.row = 0, np.empty(0), np.array([math.inf])
        self.history: list[tuple[int, float]] = []
        self.raised: Exception | None = None
        self.batch: Batch | None = None
        self.seen = 0  # of its points

    def __call__(self, batch: Batch) -> None:
        if batch is not self.batch:
            self.batch, self.seen = batch, 0
        while self.raised is None and self.seen < len(batch.done) and batch.done[self.seen]:
            point, row = batch.points[self.seen], batch.rows[self.seen]
            self.nfev, self.seen = self.nfev + int(not batch.is_free[self.seen]), self.seen + 1
            if -math.inf < row[0] < self.row[0]:
                self.x, self.row = point.copy(), row.copy()
                self.history.append((self.nfev, row[0]))
                self._notify()

    def _notify(self) -> None:
        try:
            if self.wants_result:
                best = OptimizeResult(x=self.x.copy(), fun=float(self.row[0]), nfev=self.nfev)
                self.callback(intermediate_result=best)
            else:
                self.callback(self.x.copy())
        except Exception as error:
            self.raised = error
            raise TargetError("the callback ended the run") from error

    def completed(self, result: MinimizeResult) -> MinimizeResult:
        """Bring a broken-off run's result up to the point that the callback saw last."""
        extras = {name: value[()] for name, value in self.tally.layout.unpack(self.row).items()}
        if GRADIENT in extras:
            result["jac"] = extras.pop(GRADIENT)
        result.update(
            x=self.x,
            fun=float(self.row[0]),
            extras=extras,
            history=np.array(self.history),
            success=False,
            status=_STOPPED,
            message="`callback` raised `StopIteration`.",
        )
        return result
