"""Figures 1 to 3 of Müller and Sbalzarini (2010)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

import gibbskit as gk
from gibbskit._checks import whole
from gibbskit._types import Array
from gibbskit.studies._haario_protocol import PROBLEMS, Problem, Run, repeat_runs, twisted_gaussian
from gibbskit.studies._haario_published import PUBLISHED_DIM
from gibbskit.studies._parallel import Progress
from gibbskit.studies._study import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = dict(zip(PROBLEMS, ("tab:red", "tab:blue", "tab:green"), strict=True))
_LINE_STYLES = {"mgaa": "-", "metropolis": "--"}
_MAX_LAG = 1_000


def haario_figures(
    *,
    runs: int = 100,
    dim: int = PUBLISHED_DIM,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = "auto",
) -> dict[str, Figure]:
    """Redraw Figures 1 to 3 of Müller and Sbalzarini (2010).

    The arguments are those of `haario`, and with the same values so are the chains.

    Returns
    -------
    dict of matplotlib.figure.Figure
        "figure1-regions": the exact 68.3% and 99% regions. "figure2-draws": one M-GaA run on each
        target. "figure3-autocorrelation": M-GaA against Metropolis, averaged over the runs.
    """
    dim, seed = whole("dim", dim, 2), whole("seed", seed, 0)
    curves = repeat_runs(
        _autocorrelation,
        PROBLEMS[:2],
        list(_LINE_STYLES),
        runs=whole("runs", runs, 1),
        dim=dim,
        seed=seed,
        workers=workers,
        progress=progress,
        label="figures",
    )
    return {
        "figure1-regions": _regions_figure(dim),
        "figure2-draws": _draws_figure(dim, seed),
        "figure3-autocorrelation": _autocorrelation_figure(curves, runs),
    }


def _autocorrelation(run: Run) -> Array:
    return gk.diagnostics.autocorrelation(run.sample().draws[np.newaxis], _MAX_LAG)


def _label(problem: Problem) -> str:
    return rf"$\pi_{problem.name[-1]}$ (b = {problem.b:g})"


def _regions_figure(dim: int) -> Figure:
    figure = canvas(
        f"68.3% (solid) and 99% (dashed) regions in {dim} dimensions, projected", 7, 4.5
    )
    ax = figure.subplots()
    for problem, colour in _COLOURS.items():
        target = twisted_gaussian(problem.b, dim)
        ax.plot(*target.contour(0.683).T, color=colour, label=_label(problem))
        ax.plot(*target.contour(0.99).T, color=colour, linestyle="--")
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend()
    return figure


def _draws_figure(dim: int, seed: int) -> Figure:
    figure = canvas("One M-GaA run on each target, over the exact regions", 13, 4.5)
    for ax, problem in zip(figure.subplots(1, len(PROBLEMS)), PROBLEMS, strict=True):
        run = Run(problem, "mgaa", dim, seed, repeat=0)
        gk.diagnostics.plot_regions(run.sample().draws, run.target, ax=ax, color=_COLOURS[problem])
        ax.set(title=_label(problem), xlabel="$x_1$", ylabel="$x_2$")
    return figure


def _autocorrelation_figure(curves: dict[tuple[Problem, str], list[Array]], runs: int) -> Figure:
    figure = canvas(f"Autocorrelation by component, averaged over {runs} runs", 11, 4.5)
    problems = PROBLEMS[:2]
    axes = figure.subplots(1, len(problems), sharey=True)
    for ax, problem in zip(axes, problems, strict=True):
        for method, style in _LINE_STYLES.items():
            first, second, *others = np.mean(curves[problem, method], axis=0).T
            ax.plot(first, style, color="tab:red", label=f"{method}, $x_1$")
            ax.plot(second, style, color="tab:blue", label=f"{method}, $x_2$", zorder=3)
            for index, curve in enumerate(others):
                label = f"{method}, others" if index == 0 else None
                ax.plot(curve, style, color="0.6", linewidth=0.8, label=label)
        ax.set(title=_label(problem), xlabel="lag", xlim=(0, _MAX_LAG))
    axes[0].set_ylabel("autocorrelation")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure
