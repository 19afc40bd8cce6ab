"""Any result as a verdict, a summary, JSON and figures."""

import json
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit.cli import _output
from gibbskit.cli._status import Status
from gibbskit.fitting import FitResult
from gibbskit.optimize import Estimate, LeastSquaresResult, MinimizeResult
from gibbskit.runtime.result import PRINTED_ROWS
from gibbskit.sampling import ImportanceResult, SampleResult

_ASCII = str.maketrans({"×": "x", "±": "+-", "≤": "<=", "≥": ">=", "…": "...", "−": "-"})
_SAMPLED = "method seed nfev acceptance_rate thin log_evidence log_evidence_se names exact"
_FIELDS = {
    FitResult: f"{_SAMPLED} best stderr dropped",
    SampleResult: f"{_SAMPLED} smallest_basin",
    ImportanceResult: "seed nfev ess pareto_k log_evidence log_evidence_se names",
    LeastSquaresResult: "method seed nfev success message fun x names params extras stderr "
    "covariance undetermined",
    MinimizeResult: "method seed nfev success message fun x names params extras",
    Estimate: "method reason x ess best dropped",
}
_KINDS = dict(
    zip(
        _FIELDS, ("fit", "sample", "importance", "least-squares", "minimize", "refine"), strict=True
    )
)


def verdict(result: Any) -> Status:
    """Return the exit code of a run that came to its end."""
    if isinstance(result, SampleResult):
        is_good = result.converged
    elif isinstance(result, ImportanceResult):
        is_good = not any(finding.is_fault for finding in result.findings)
    else:
        is_good = isinstance(result, Estimate) or result.success
    return Status.DONE if is_good else Status.NOT_CONVERGED


def say(message: str) -> None:
    """Write a line to standard error."""
    print(f"gibbskit: {message}", file=sys.stderr)


def show(result: Any, status: Status, as_json: bool, **more: Any) -> None:
    """Print the summary, or JSON with `more` in it. A run that never began has no result."""
    if as_json:
        fields = {"status": status.name.lower(), **more}
        if result is not None:
            fields |= _fields(result) | {"converged": status is Status.DONE}
        for warning in fields.get("warnings", ()):
            say(f"warning: {warning}")
        print(json.dumps(_plain(fields), indent=2, allow_nan=False))
    elif result is not None:
        text, encoding = repr(result), sys.stdout.encoding or "utf-8"
        if (count := len(getattr(result, "names", ()))) > PRINTED_ROWS:
            text += f"\n--json lists all {count} parameters."
        if not encoding.lower().startswith("utf"):
            text = text.translate(_ASCII)
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def plot(result: Any, destination: Path) -> None:
    """Write the result's figures to a directory, or the first of them to a file."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    is_single = _output.is_figure_file(destination)
    if isinstance(result, MinimizeResult) and len(result.history):
        figures = {"convergence": result.plot()}
    elif isinstance(result, FitResult) and result.draws.shape[1] > 1:
        others = () if is_single else ("pairs", "trace")
        figures = {"fit": result.plot_fit()} | {kind: result.plot(kind) for kind in others}
    elif isinstance(result, SampleResult) and result.draws.shape[1] > 1:
        kinds = ("trace",) if is_single else ("trace", "pairs", "autocorrelation")
        figures = {kind: result.plot(kind) for kind in kinds}
    elif isinstance(result, ImportanceResult) and result.ess >= 2:
        figures = {"pairs": result.plot()}
    else:
        say("warning: this result has nothing to plot")
        return
    if is_single:
        destination.parent.mkdir(parents=True, exist_ok=True)
        next(iter(figures.values())).savefig(destination, dpi=150)
    else:
        _output.save_figures(figures, destination)
    for figure in figures.values():
        pyplot.close(figure)


def _fields(result: Any) -> dict[str, Any]:
    kind = next(kind for kind in _FIELDS if isinstance(result, kind))
    fields = {"kind": _KINDS[kind]} | {key: getattr(result, key) for key in _FIELDS[kind].split()}
    if isinstance(result, SampleResult):
        fields["chains"], fields["draws"], _ = result.draws.shape
        fields["summary"] = result.summary().to_dict("index") if result.draws.size else {}
        if result.draws.size and not result.nfev:  # another sampler's, which does not tell
            fields.update(nfev=None, seed=None, thin=None)
    elif isinstance(result, ImportanceResult):
        fields["draws"] = len(result.draws)
        fields["summary"] = result.summary().to_dict("index") if result.ess else {}
        if result.ess and not result.nfev:
            fields.update(dict.fromkeys(("nfev", "seed", "log_evidence", "log_evidence_se")))
    found = [{"code": f.code, "message": f, "is_fault": f.is_fault} for f in result.findings]
    return fields | {"warnings": [entry["message"] for entry in found], "findings": found}


def _plain(value: Any) -> Any:
    """Convert to what strict JSON can hold: NaN and infinities become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
