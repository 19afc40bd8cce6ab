"""The figure of a minimiser's progress."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._types import Array
from gibbskit.diagnostics._figures import legible, single

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOG_RATIO = 100  # values that span more than this get a log axis


def plot_convergence(
    *runs: ArrayLike,
    labels: Sequence[str] | None = None,
    f_min: float | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the lowest value so far against the number of evaluations.

    The axis of values is logarithmic if they span over two decades and none is negative. There, a
    run that reaches zero drops off the bottom.

    Parameters
    ----------
    *runs : array_like
        For each run, every value in the order of evaluation, or rows (evaluations so far, value)
        such as `MinimizeResult.history`. Values that are not finite are skipped.
    labels : sequence of str, optional
        One per run, for a legend.
    f_min : float, optional
        The true minimum, which is then subtracted.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Curves already there count in choosing the axis.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not runs:
        raise ValueError("there is nothing to plot: give at least one run")
    labels = [labels] if isinstance(labels, str) else labels
    if labels is not None and len(labels) != len(runs):
        raise ValueError(f"there are {len(labels)} labels for {len(runs)} runs")
    if f_min is not None and not math.isfinite(f_min):
        raise ValueError(f"f_min must be a finite number, not {f_min}")
    curves = [_best_so_far(run) for run in runs]
    figure, ax = single(ax)
    for i, (counts, best) in enumerate(curves):
        label = None if labels is None else legible(labels[i])
        ax.step(counts, best - (f_min or 0), ".-", where="post", markevery=[-1], label=label)
    shown = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    above = shown[shown > 0]
    is_wide = above.size and above.max() / _LOG_RATIO > above.min()
    ax.set_yscale("log" if is_wide and not (shown < 0).any() else "linear")
    ax.set(xlabel="evaluations", ylabel="best value" if f_min is None else "best value − minimum")
    if labels is not None:
        ax.legend(loc="upper right", fontsize="small")
    return figure


def _best_so_far(run: ArrayLike) -> tuple[Array, Array]:
    """Return the corners of a run's staircase, and its end."""
    rows = np.asarray(run, dtype=float)
    if rows.ndim == 1:
        rows = np.column_stack([np.arange(1, len(rows) + 1), rows])
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(
            f"a run must be values or rows (evaluations, value), not of shape {rows.shape}; "
            "pass several runs as separate arguments"
        )
    counts, values = rows.T
    if not (np.diff(counts) >= 0).all():
        raise ValueError("a run's first column counts evaluations, so it must not fall")
    if not np.isfinite(values).any():
        raise ValueError("there is nothing to plot in a run with no finite value")
    best = np.minimum.accumulate(np.where(np.isfinite(values), values, math.inf))
    kept = best < np.append(math.inf, best[:-1])
    kept[-1] = True
    return counts[kept], best[kept]
