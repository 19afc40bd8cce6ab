"""The (x, σ, η) strategy on L_p norms: Figures 1 and 2 of Auger, Jebalia and Teytaud (2005)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

import gibbskit as gk
from gibbskit._types import Array
from gibbskit.studies._parallel import Progress, run_all
from gibbskit.studies._study import (
    Row,
    StudyTable,
    canvas,
    column,
    grouped,
    panels,
    read_settings,
    standard_error,
)
from gibbskit.studies._table import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POWERS = (1, 3, 5)
_POINTS = ("low-dispersion", "random", "resampled")
_FLOOR = -16.0  # of log10 f, so that a few very deep runs do not decide a mean
_MARKS = 40  # points on a convergence curve
# By size: runs and each dimension's budget for convergence; runs and dimensions for dispersion.
_CONVERGENCE = {"quick": (3, {2: 5_000, 10: 15_000}), "paper": (10, {2: 20_000, 10: 200_000})}
_DISPERSION = {"quick": (12, (2, 3, 5)), "paper": (100, (2, 3, 5, 10))}


@dataclass(frozen=True)
class _Case:
    experiment: str
    dim: int
    p: int
    points: str
    budget: int
    runs: int

    @property
    def marks(self) -> list[int]:
        """The numbers of evaluations at which a run is read."""
        count = _MARKS if self.experiment == "convergence" else 1
        return [self.budget * (i + 1) // count for i in range(count)]


def _cases(size: str, runs: int | None) -> list[_Case]:
    (curves, budgets), (repeats, dims) = _CONVERGENCE[size], _DISPERSION[size]
    return [
        *(
            _Case("convergence", dim, p, _POINTS[0], budget, runs or curves)
            for dim, budget in budgets.items()
            for p in _POWERS
        ),
        *(
            _Case("dispersion", dim, p, points, round(500 * (dim / 3) ** 2), runs or repeats)
            for dim in dims
            for p in _POWERS
            for points in _POINTS
        ),
    ]


def _log_errors(job: tuple[_Case, list[int]]) -> Array:
    case, seed = job
    history = gk.minimize(
        gk.Target(lambda x: np.linalg.norm(x, case.p, axis=1), vectorized=True),
        bounds=[(-1, 1)] * case.dim,
        method=gk.optimize.XSE(points=case.points),
        max_evals=case.budget,
        seed=np.random.default_rng(seed),
        progress=False,
    ).history
    best = history[np.searchsorted(history[:, 0], case.marks, side="right") - 1, 1]
    return np.asarray(np.log10(np.maximum(best, 10**_FLOOR)))


def xse(
    *,
    size: str = "quick",
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = "auto",
) -> StudyTable:
    """Measure how the (x, σ, η) strategy converges, and what low-dispersion points gain.

    The arguments are those of `liso`. The paper's size has 10 runs for each convergence plot and
    100 for each histogram; the quick one has 3 shorter runs and 12.

    Returns
    -------
    StudyTable
        A row for each run and number of evaluations. It prints each case's mean at the end.
    """
    settings = read_settings(size, runs, seed)
    jobs = [
        (case, [settings["seed"], i, repeat])
        for i, case in enumerate(_cases(size, settings["runs"]))
        for repeat in range(case.runs)
    ]
    outcomes = run_all(
        _log_errors,
        jobs,
        seconds=sum(5e-3 + 1e-5 * case.budget for case, _ in jobs),
        warm_up=jobs[:1],
        workers=workers,
        progress=progress,
        label="xse",
    )
    rows = [
        {**vars(case), "run": repeat, "evals": evals, "log10_f": value}
        for (case, (*_, repeat)), values in zip(jobs, outcomes, strict=True)
        for evals, value in zip(case.marks, values, strict=True)
    ]
    title = f"Mean log10 of the best L_p norm that xse finds on [-1, 1]^d: seed {seed}"
    note = (
        f"Lower is better; a run counts as {_FLOOR:g} at best. ± is one standard error.\n"
        "The ball's points are spread evenly (low-dispersion), drawn whenever their number grows "
        "(random), or drawn in every generation (resampled)."
    )
    return _XSETable(title, rows, settings, note)


class _XSETable(StudyTable):
    def _layout(self) -> tuple[Sequence[str], list[list[str]]]:
        ends = [row for row in self if row["evals"] == row["budget"]]
        lines = []
        for case, rows in grouped(ends, "experiment", "dim", "p", "budget", "runs").items():
            cells = dict.fromkeys(_POINTS, "-")
            for points, runs in grouped(rows, "points").items():
                values = column(runs, "log10_f")
                cells[points] = figure(float(values.mean()), float(standard_error(values)))
            lines.append([*map(str, case), *cells.values()])
        return ["experiment", "d", "p", "evals", "runs", *_POINTS], lines

    def figures(self) -> dict[str, Figure]:
        rows = grouped(self.rows, "experiment")
        return {
            "xse-convergence": _curves(rows["convergence"]),
            "xse-dispersion": _histograms(rows["dispersion"]),
        }


def _curves(rows: list[Row]) -> Figure:
    title = "Single runs of xse: a straight line is linear convergence"
    drawing = canvas(title, 12, 7, "evaluations", "log₁₀ of the best value")
    for axes, panel in panels(drawing, rows, ("dim", "p"), "d = {}, p = {}", sharey="row"):
        for curve in grouped(panel, "run").values():
            axes.plot(column(curve, "evals"), column(curve, "log10_f"))
        axes.locator_params(axis="x", nbins=5)
    return drawing


def _histograms(rows: list[Row]) -> Figure:
    title = "Where runs of xse stand after 500 (d/3)² evaluations"
    height = len(grouped(rows, "dim"))
    drawing = canvas(title, 12, 1 + 2.4 * height, "log₁₀ of the best value", "runs")
    for axes, panel in panels(drawing, rows, ("dim", "p"), "d = {}, p = {}"):
        kinds = grouped(panel, "points")
        axes.hist([column(runs, "log10_f") for runs in kinds.values()], 8, label=list(kinds))
        axes.locator_params(axis="y", integer=True)
    drawing.axes[0].legend(fontsize="small")
    return drawing
