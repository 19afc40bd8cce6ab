"""Figures of draws. Each is made through pyplot and returned, never shown."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._types import Array
from gibbskit.diagnostics import _figures
from gibbskit.diagnostics._draws import as_chains, parameter_names
from gibbskit.diagnostics._figures import bin_edges, grid, legible, middle_of_circle, single, tick
from gibbskit.diagnostics._kinds import Kinds, around, parameter_kinds
from gibbskit.diagnostics.haario import INNER, OUTER, RegionTarget, chains_of
from gibbskit.diagnostics.mixing import autocorrelation, integrated_time
from gibbskit.targets.kinds import Integer, Periodic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

_MAX_PARAMETERS = 12


def plot_trace(
    draws: ArrayLike, names: Sequence[str] | None = None, *, kinds: Kinds = None
) -> "Figure":
    """Plot each chain's trace and histogram, for the first 12 parameters.

    Parameters
    ----------
    draws : array_like
        Shape (chain, draw, parameter), or (draw, parameter) or (draw,) for one chain. Long
        traces are thinned for display; histograms use every finite draw.
    names : sequence of str, optional
        One per parameter; by default x0, x1, ...
    kinds : sequence, optional
        As for `ess`. An angle's axis is moved if its ends would cut a mode in two, and whole
        numbers get whole bins.

    Returns
    -------
    matplotlib.figure.Figure
    """
    chains, labels, kinds, note = _first_parameters(draws, names, kinds)
    size = (9, 0.7 + 1.4 * len(labels))
    figure, axes = grid(len(labels), 2, size, width_ratios=(4, 1), sharey="row")
    step = math.ceil(chains.shape[1] / _figures.MOST_DOTS)
    shown = np.arange(0, chains.shape[1], step)
    for i, (trace, marginal) in enumerate(axes):
        values = _laid_out(chains[:, :, i], kinds[i])
        if isinstance(kinds[i], Periodic):  # a line would cross the figure at each wrap
            trace.plot(shown, values[:, shown].T, ".", markersize=1.5, alpha=0.6)
        else:
            trace.plot(shown, values[:, shown].T, linewidth=0.6, alpha=0.8)
        trace.set_ylabel(legible(labels[i]))
        trace.margins(x=0)
        trace.tick_params(labelbottom=i == len(labels) - 1)
        _histograms(marginal, values, kinds[i])
        tick(trace.yaxis, kinds[i])
        marginal.set_xticks([])
    axes[-1, 0].set_xlabel("draw" if step == 1 else f"draw (1 in {step} shown)")
    if note:
        figure.suptitle(note)
    return figure


def plot_autocorrelation(
    draws: ArrayLike,
    names: Sequence[str] | None = None,
    max_lag: int | None = None,
    ax: "Axes | None" = None,
    *,
    kinds: Kinds = None,
) -> "Figure":
    """Plot autocorrelation against lag, for the first 12 parameters.

    Parameters
    ----------
    draws, names, kinds
        As for `plot_trace`.
    max_lag : int, optional
        The last lag; by default three times the longest integrated time, and at least 20.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    chains, labels, kinds, note = _first_parameters(draws, names, kinds)
    if max_lag is None:
        max_lag = int(np.nanmax([20, *(3 * integrated_time(chains, kinds=kinds))]))
    curves = autocorrelation(chains, max_lag, kinds=kinds)
    figure, ax = single(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    for i, (label, curve) in enumerate(zip(labels, curves.T, strict=True)):
        suffix = " (undefined)" if np.isnan(curve).all() else ""
        # Matplotlib's colours repeat after ten.
        ax.plot(curve, "-" if i < 10 else "--", label=legible(label) + suffix)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.legend(loc="upper right", ncols=1 + len(labels) // 7, title=note, fontsize="small")
    return figure


def plot_regions(
    draws: ArrayLike,
    target: RegionTarget,
    ax: "Axes | None" = None,
    color: "ColorType | None" = None,
) -> "Figure":
    """Plot the first two parameters' draws over a target's exact 68.3% and 99% contours.

    Parameters
    ----------
    draws : array_like
        As for `plot_trace`. Chains are pooled.
    target : RegionTarget
        Such as `gibbskit.targets.TwistedGaussian`, with at least two parameters.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    color : colour, optional
        For both draws and contours, to tell targets on the same axes apart. By default the
        draws take the axes' next colour and the contours are black.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if target.dim < 2:
        raise ValueError("contours need a target with at least two parameters; try plot_trace")
    chains = chains_of(draws, target)[:, :, :2]
    points = chains[:, :: math.ceil(chains[..., 0].size / _figures.MOST_DOTS) or 1].reshape(-1, 2)
    figure, ax = single(ax)
    ax.plot(*points.T, ".", color=color, markersize=2, alpha=0.3, rasterized=True)
    labelled = ax.get_legend_handles_labels()[1]
    for probability, style in ((INNER, "-"), (OUTER, "--")):
        label = f"{100 * probability:g}% region"
        ax.plot(
            *target.contour(probability).T,
            linestyle=style,
            linewidth=1.2,
            color="black" if color is None else color,
            label=None if label in labelled else label,
        )
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(loc="lower center", fontsize="small")
    return figure


def _first_parameters(
    draws: ArrayLike, names: Sequence[str] | None, kinds: Kinds
) -> tuple[Array, list[str], list[Any], str | None]:
    """Keep the parameters that fit in a figure, with a note if some do not."""
    chains = as_chains(draws)
    if chains.size == 0:
        raise ValueError(f"there is nothing to plot in draws of shape {np.shape(draws)}")
    dim, limit = chains.shape[2], _MAX_PARAMETERS
    note = f"First {limit} of {dim} parameters" if dim > limit else None
    names, kinds = parameter_names(names, dim), parameter_kinds(kinds, dim)
    return chains[:, :, :limit], names[:limit], kinds[:limit], note


def _laid_out(values: Array, kind: Any) -> Array:
    """Cut a circle open where it has few draws."""
    if not isinstance(kind, Periodic) or not np.isfinite(values).all():
        return values
    return around(middle_of_circle(values, kind), values, kind)


def _histograms(ax: "Axes", chains: Array, kind: Any) -> None:
    """Outline a histogram for each row, on common bins; a constant is marked by a line."""
    finite = chains[np.isfinite(chains)]
    if finite.size == 0:
        return
    edges = bin_edges(finite.min(), finite.max(), kind)
    if edges.size == 1:
        ax.axhline(edges[0])
        return
    for chain in chains:
        counts = np.histogram(chain[np.isfinite(chain)], edges)[0].astype(float)
        if isinstance(kind, Integer):  # the last bin may be narrower
            counts /= np.diff(edges)
        ax.stairs(counts, edges, orientation="horizontal")
