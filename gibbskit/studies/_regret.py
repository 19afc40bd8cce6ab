"""Regret against μ/λ: Figures 1 and 2 of Meunier and others (2020), and Figure 2 of 2021."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
    design_points,
    draw_band,
    grouped,
    panels,
    read_settings,
    standard_error,
)
from gibbskit.studies._table import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FUNCTIONS = ("sphere", "rastrigin-shallow", "perturbed-sphere")
_DIMS = (3, 6, 9)
_OFFSETS = {"centred": 0.0, "off-centre": 1 / 3}
_RANDOM_RADIUS = 0.9


@dataclass(frozen=True)
class _Case:
    """λ = `n` points, uniform in the unit ball. `minimiser` says where x* lies."""

    minimiser: str
    function: str
    dim: int
    n: int
    runs: int

    @property
    def mus(self) -> list[int]:
        """Even steps for a linear axis, and geometric ones where the best μ may be tiny."""
        if self.minimiser == "random":
            grid = np.geomspace(1, self.n - 1, 16)
        else:
            grid = np.append(np.geomspace(1, self.n / 20, 5), np.linspace(0, self.n - 1, 21)[2:])
        return sorted({round(mu) for mu in grid.tolist()})


def _cases(size: str, runs: int | None) -> list[_Case]:
    is_paper = size == "paper"
    centred, off_centre, random = (1_000, 10_000, 30) if is_paper else (200, 200, 10)
    counts = (5_000, 10_000, 20_000, 50_000) if is_paper else (1_000, 5_000)
    return [
        _Case("centred", "sphere", 5, 1_000, runs or centred),
        *(_Case("off-centre", "sphere", 5, n, runs or off_centre) for n in (100, 10_000)),
        *(
            _Case("random", function, dim, n, runs or random)
            for function in _FUNCTIONS
            for dim in _DIMS
            for n in counts
        ),
    ]


def _regrets(job: tuple[_Case, list[int]]) -> Array:
    case, seed = job
    rng = np.random.default_rng(seed)
    if case.minimiser == "random":
        x_min = _RANDOM_RADIUS * design_points("ball", case.dim, 1, rng)[0]
    else:
        x_min = _OFFSETS[case.minimiser] * np.eye(case.dim)[0]
    f = gk.targets.objective(case.function, case.dim, x_min)
    points = design_points("ball", case.dim, case.n, rng)
    values = f(points)
    methods = [gk.optimize.MuBest(mu=mu) for mu in case.mus]
    return np.asarray(f([gk.refine(points, values, method=method).x for method in methods]))


def regret(
    *,
    size: str = "quick",
    runs: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = "auto",
) -> StudyTable:
    """Measure the regret of averaging the μ best of λ points, beside the exact theory.

    The arguments are those of `liso`. The papers' size has 1,000 runs centred, 10,000 off
    centre and 30 with a random minimiser; the quick one has 200, 200 and 10, and smaller λ.

    Returns
    -------
    StudyTable
        A row for each case and μ. It prints each case's μ of least regret.
    """
    settings = read_settings(size, runs, seed)
    cases = _cases(size, settings["runs"])
    jobs = [
        (case, [settings["seed"], i, repeat])
        for i, case in enumerate(cases)
        for repeat in range(case.runs)
    ]
    outcomes = run_all(
        _regrets,
        jobs,
        seconds=sum(3e-3 + 2e-6 * case.n for case, _ in jobs),
        warm_up=jobs[:1],
        workers=workers,
        progress=progress,
        label="regret",
    )
    stream = iter(outcomes)
    rows = [
        row
        for case in cases
        for row in _rows(case, np.array([next(stream) for _ in range(case.runs)]))
    ]
    title = f"Regret of the mean of the mu best of n points in the unit ball: seed {seed}"
    note = (
        "The minimiser is at the centre, 1/3 away from it, or uniform within 0.9 of it. ± is one "
        "standard error.\n"
        "mu: the one of least mean regret among those tried, which flatters that regret a little. "
        "gain: the best point's regret over it.\n"
        "theory: the exact regret at that mu (Theorem 6 of Meunier and others, 2020), or its "
        "bounds (Theorem 9)."
    )
    return _RegretTable(title, rows, settings, note)


def _theory(case: _Case, mu: int) -> tuple[float | None, float | None]:
    if case.minimiser == "random":
        return None, None
    if case.minimiser == "centred":
        exact = float(gk.optimize.expected_regret(mu, case.n, case.dim, 1.0))
        return exact, exact
    low, high = gk.optimize.regret_bounds(mu, case.n, case.dim, _OFFSETS[case.minimiser], 1.0)
    return float(low), float(high)


def _rows(case: _Case, regrets: Array) -> Iterator[Row]:
    for mu, mean, se in zip(case.mus, regrets.mean(axis=0), standard_error(regrets), strict=True):
        low, high = _theory(case, mu)
        yield {
            **vars(case),
            "mu": mu,
            "ratio": mu / case.n,
            "regret": mean,
            "regret_se": se,
            "theory_low": low,
            "theory_high": high,
        }


class _RegretTable(StudyTable):
    def _layout(self) -> tuple[Sequence[str], list[list[str]]]:
        lines = []
        for case, curve in grouped(self.rows, "minimiser", "function", "dim", "n", "runs").items():
            best = min(curve, key=lambda row: row["regret"])
            bounds = (best["theory_low"], best["theory_high"])
            theory = dict.fromkeys(f"{bound:.2e}" for bound in bounds if bound is not None)
            lines.append(
                [
                    *map(str, (*case, best["mu"])),
                    f"{best['regret']:.2e}±{best['regret_se']:.0e}",
                    figure(curve[0]["regret"] / best["regret"]),
                    "..".join(theory) or "-",
                ]
            )
        return ["minimiser", "function", "d", "n", "runs", "mu", "regret", "gain", "theory"], lines

    def figures(self) -> dict[str, Figure]:
        return {
            "regret-theory": _against_theory([r for r in self if r["minimiser"] != "random"]),
            "regret-functions": _by_function([r for r in self if r["minimiser"] == "random"]),
        }


def _against_theory(rows: list[Row]) -> Figure:
    title = "Regret on the sphere in 5 dimensions, with 95% bands"
    drawing, curves = canvas(title, 13, 4.5, y="mean regret"), grouped(rows, "minimiser", "n")
    grid = drawing.subplots(1, len(curves), squeeze=False)
    for axes, ((minimiser, n), curve) in zip(grid.flat, curves.items(), strict=True):
        draw_band(axes, curve, "ratio", "regret", label="measured")
        ratios, low = column(curve, "ratio"), column(curve, "theory_low")
        if minimiser == "centred":
            axes.plot(ratios, low, "k--", label="exact (Theorem 6)")
        else:
            axes.plot(ratios, low, "k--", label="bounds (Theorem 9)")
            axes.plot(ratios, column(curve, "theory_high"), "k--")
            advised = (1 - _OFFSETS[minimiser]) ** curve[0]["dim"]
            axes.axvline(advised, color="tab:red", linestyle=":", label="μ/λ = (1 − ε)ᵈ")
        axes.set(yscale="log", xlabel="μ/λ", title=f"{minimiser}, λ = {n:,}")
        axes.legend(fontsize="small", loc="upper right", bbox_to_anchor=(1, 0.93))
    return drawing


def _by_function(rows: list[Row]) -> Figure:
    drawing = canvas("Regret with a random minimiser, with 95% bands", 12, 9, "μ/λ", "mean regret")
    for axes, panel in panels(drawing, rows, ("function", "dim"), "{}, d = {}", sharex=True):
        for n, curve in grouped(panel, "n").items():
            draw_band(axes, curve, "ratio", "regret", label=f"λ = {n:,}")
        axes.set(xscale="log", yscale="log")
    drawing.axes[0].legend(fontsize="small")
    return drawing
