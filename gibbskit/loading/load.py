"""`load`, and reading other samplers' files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gibbskit.fitting.result import FitResult
from gibbskit.fitting.search.run import SecondRun
from gibbskit.optimize.least_squares.result import LeastSquaresResult
from gibbskit.optimize.least_squares.run import SquaresRun
from gibbskit.optimize.refining import Estimate
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.run import MinimizingRun
from gibbskit.runtime.atomic import patiently
from gibbskit.runtime.checkpoint import saved
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.saving import read
from gibbskit.sampling.calibration.run import CalibratingRun
from gibbskit.sampling.importance.result import ImportanceResult
from gibbskit.sampling.importance.run import ImportanceRun
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.run import SamplingRun
from gibbskit.sampling.simulation.run import SimulatingRun

_KINDS: dict[str, Callable[..., Any]] = {
    "Estimate": Estimate,
    "FitResult": FitResult._restore,
    "ImportanceResult": ImportanceResult._restore,
    "LeastSquaresResult": LeastSquaresResult._restore,
    "MinimizeResult": MinimizeResult._restore,
    "SampleResult": SampleResult._restore,
}
_RUNS: dict[str, Any] = {
    run.task: run
    for run in (
        CalibratingRun,
        ImportanceRun,
        MinimizingRun,
        SamplingRun,
        SecondRun,
        SimulatingRun,
        SquaresRun,
    )
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved result, or the result so far in a checkpoint. Nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        A file written by a result's ``save``, or by a run with ``checkpoint=``.

    Returns
    -------
    SampleResult, FitResult, ImportanceResult, MinimizeResult, LeastSquaresResult or Estimate
        Whichever was saved.

    Raises
    ------
    ValueError
        If the file is empty, truncated, damaged, from another program or in a newer format.
    OSError
        If it is missing or cannot be read.
    """
    return patiently(lambda: _load(Path(path).expanduser()))


def _load(path: Path) -> Any:
    if saved.is_checkpoint(path):
        summary, record = saved.read(path)
        with saved.blaming_damage(path):
            return _with_record(_RUNS[summary["task"]].result(summary), record)
    kind, fields, evaluations = read(path)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a newer kind of result, {kind!r}: upgrade gibbskit")
    try:
        return _with_record(_KINDS[kind](**fields), evaluations)
    except TypeError as error:
        raise ValueError(f"{path} is damaged: its record is unusable ({error})") from None


def _with_record(result: Any, evaluations: Evaluations | None) -> Any:
    if evaluations is not None:
        result._evaluations = evaluations
    return result
