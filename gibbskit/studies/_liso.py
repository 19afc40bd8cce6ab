"""The error curves of the LISO paper's Section 4 and Appendix D."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import gibbskit as gk
from gibbskit._types import Array
from gibbskit.studies._parallel import Progress, run_all
from gibbskit.studies._study import (
    Row,
    StudyTable,
    canvas,
    column,
    draw_band,
    grouped,
    panels,
    ratio_of_means,
    read_settings,
    standard_error,
)
from gibbskit.studies._table import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FUNCTIONS = ("sphere", "rastrigin-wide", "ackley")
_DIMS = (2, 4, 8, 12)
_RUNS = {"quick": 10, "paper": 100}
_COUNTS = {
    "quick": (300, 900, 3_000, 6_000, 12_000),
    "paper": (300, 600, 1_500, 3_000, 6_000, 12_000, 24_000, 48_000, 100_000),
}
# The first of each setting answers with its best point, and is what gains are measured against.
_METHODS = {
    "static": ("random-search", "liso"),
    "adaptive": ("adaptive-random-search", "adaptive-liso", "isotropic-es"),
}
_BATCH = 300


@dataclass(frozen=True)
class Run:
    """One run of every method of a setting, scored after each of `counts` evaluations."""

    setting: str
    function: str
    dim: int
    counts: tuple[int, ...]
    seed: int
    repeat: int

    @property
    def alpha0(self) -> float:
        return (1.0, self.dim / 80, self.dim / 4)[FUNCTIONS.index(self.function)]

    def errors(self) -> Array:
        """Return ‖x − x*‖² by method and count."""
        f = gk.targets.objective(self.function, self.dim)
        rng = np.random.default_rng(
            [self.seed, FUNCTIONS.index(self.function), self.dim, self.repeat]
        )
        answers = self._static(f, rng) if self.setting == "static" else self._adaptive(f, rng)
        return np.square(np.array(answers) - f.x_min).sum(axis=2)

    def _static(self, f: Any, rng: np.random.Generator) -> list[list[Array]]:
        noise = rng.standard_normal((self.counts[-1], self.dim))
        points = (1 + noise) / math.sqrt(self.dim)
        values, log_q = f(points), -0.5 * np.square(noise).sum(axis=1)
        method = gk.optimize.LISO(alpha0=self.alpha0)
        return [
            [points[values[:n].argmin()] for n in self.counts],
            [
                gk.refine(points[:n], values[:n], log_q=log_q[:n], method=method).x
                for n in self.counts
            ],
        ]

    def _adaptive(self, f: Any, rng: np.random.Generator) -> list[list[Array]]:
        sd, seed = 1 / math.sqrt(self.dim), int(rng.integers(2**63))
        start = np.full(self.dim, 4 * sd)
        # Beside its n draws, a run evaluates the start twice and any estimate once.
        methods = (
            (gk.optimize.AdaptiveRandomSearch(batch=_BATCH), 2),
            (gk.optimize.AdaptiveLISO(batch=_BATCH, alpha0=self.alpha0), 3),
            (gk.optimize.IsotropicES(batch=_BATCH), 3),
        )
        common: dict[str, Any] = {"scale": sd, "seed": seed, "progress": False}
        return [
            [
                gk.minimize(f, start, method=method, max_evals=n + extra, **common).x
                for n in self.counts
            ]
            for method, extra in methods
        ]


def liso(
    *,
    size: str = "quick",
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = "auto",
) -> StudyTable:
    """Measure how the error of LISO and its baselines falls with the number of evaluations.

    Parameters
    ----------
    size : {"quick", "paper"}
        10 runs of up to 12,000 evaluations, or 100 runs of up to 100,000.
    runs : int, optional
        Independent runs, in place of the size's own number.
    seed : int
        The same seed gives the same table, for any `workers`.
    workers : int, optional
        Processes; by default, every core that would be kept busy.
    progress : bool or "auto"
        Whether to show a bar.

    Returns
    -------
    StudyTable
        A row for each setting, function, dimension, method and n. It prints the largest n.
    """
    settings = read_settings(size, runs, seed)
    runs = settings["runs"] = settings["runs"] or _RUNS[size]
    counts = _COUNTS[size]
    cases = [
        Run(setting, function, dim, counts, settings["seed"], 0)
        for setting in _METHODS
        for function in FUNCTIONS
        for dim in _DIMS
    ]
    jobs = [replace(case, repeat=repeat) for case in cases for repeat in range(runs)]
    errors = run_all(
        Run.errors,
        jobs,
        seconds=1e-6 * len(jobs) * sum(counts),
        warm_up=[replace(case, counts=counts[:1]) for case in (cases[0], cases[-1])],
        workers=workers,
        progress=progress,
        label="liso",
    )
    rows = [
        row
        for i, case in enumerate(cases)
        for row in _rows(case, np.array(errors[i * runs : (i + 1) * runs]))
    ]
    title = f"LISO and its baselines after {counts[-1]:,} evaluations: {runs} runs, seed {seed}"
    note = (
        "error: mean squared distance to the minimiser. ± is one standard error.\n"
        "gain: the error of (adaptive) random search, the best point, over this one.\n"
        f"slope: of log error against log n, from n = {counts[len(counts) // 2]:,} on. theory: its "
        "limit for large n, -4/(d+2) for LISO and -2/d for the best point. LISO's needs a smooth "
        "minimum, which Ackley's function lacks."
    )
    return _LisoTable(title, rows, settings, note)


def fitted_slope(counts: Sequence[int], errors: Array) -> tuple[float, float]:
    """Fit log mean error to log n over the later half of `counts`; also give the standard error."""
    half = len(counts) // 2
    logs, errors = np.log(counts[half:]), errors[:, half:]
    centred, means = logs - logs.mean(), errors.mean(axis=0)
    contrast = centred / (centred @ centred)
    return float(contrast @ np.log(means)), float(standard_error(errors / means @ contrast))


def _theory(method: str, case: Run) -> float | None:
    if method.endswith("random-search"):
        return -2 / case.dim
    return -4 / (case.dim + 2) if method.endswith("liso") and case.function != "ackley" else None


def _rows(case: Run, errors: Array) -> Iterator[Row]:
    for m, method in enumerate(_METHODS[case.setting]):
        slope, slope_se = fitted_slope(case.counts, errors[:, m])
        for k, n in enumerate(case.counts):
            own = errors[:, m, k]
            gain, gain_se = ratio_of_means(errors[:, 0, k], own) if m else (None, None)
            yield {
                "setting": case.setting,
                "function": case.function,
                "dim": case.dim,
                "method": method,
                "n": n,
                "error": own.mean(),
                "error_se": float(standard_error(own)),
                "gain": gain,
                "gain_se": gain_se,
                "slope": slope,
                "slope_se": slope_se,
                "theory_slope": _theory(method, case),
            }


class _LisoTable(StudyTable):
    def _layout(self) -> tuple[Sequence[str], list[list[str]]]:
        lines = [
            [
                row["function"],
                str(row["dim"]),
                row["method"],
                f"{row['error']:.2e}±{row['error_se']:.0e}",
                figure(row["gain"], row["gain_se"]),
                figure(row["slope"], row["slope_se"]),
                figure(row["theory_slope"]),
            ]
            for *_, row in grouped(self.rows, "function", "dim", "method").values()
        ]
        return ["function", "d", "method", "error", "gain", "slope", "theory"], lines

    def figures(self) -> dict[str, Figure]:
        by_setting = grouped(self.rows, "setting")
        return {f"liso-{setting}": _curves(setting, rows) for setting, rows in by_setting.items()}


def _curves(setting: str, rows: list[Row]) -> Figure:
    title = f"Error of the {setting} methods, with 95% bands; dotted: the theory's slope"
    drawing = canvas(title, 13, 9, "evaluations n", "mean ‖x − x*‖²")
    for axes, panel in panels(drawing, rows, ("function", "dim"), "{}, d = {}", sharex=True):
        for method, curve in grouped(panel, "method").items():
            colour = draw_band(axes, curve, "n", "error", label=method)
            last, n = curve[-1], column(curve[len(curve) // 2 :], "n")
            if last["theory_slope"] is not None:
                line = last["error"] * (n / last["n"]) ** last["theory_slope"]
                axes.plot(n, line, ":", color=colour)
        axes.set(xscale="log", yscale="log")
    drawing.axes[0].legend(fontsize="small", loc="lower left")
    return drawing
