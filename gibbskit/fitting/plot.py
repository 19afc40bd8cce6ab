"""The figure of a fit: the data, the curve with its band, and the residuals."""

from typing import TYPE_CHECKING

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics._figures import MOST_DOTS, grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 300  # more error bars would hide the curve


def plot_fit(
    points: tuple[np.ndarray, Array, Array],
    scores: Array,
    curve: tuple[np.ndarray, Array],
    band: tuple[Array, Array, float] | None,
    x_label: str,
) -> "Figure":
    """Draw `points` (x, y, error), a `curve` (x, y), and a `band` (low, high, level) along it."""
    figure, axes = grid(2, 1, (7, 5), height_ratios=(3, 1), sharex=True)
    (top, bottom), (x, y, errors), order = axes[:, 0], points, np.argsort(curve[0])
    is_sparse = len(x) <= _MOST_BARS
    dots = {"color": "0.25", "markersize": 5 if is_sparse else 1.5, "zorder": 1}
    dots["rasterized"] = len(x) > MOST_DOTS  # to keep a PDF small
    top.errorbar(x, y, errors if is_sparse else None, fmt=".", elinewidth=0.6, label="data", **dots)
    top.plot(curve[0][order], curve[1][order], color="C0", label="best fit")
    if band is not None:
        low, high, level = band
        style = {"color": "C0", "alpha": 0.3, "linewidth": 0, "zorder": 2}
        top.fill_between(
            curve[0][order], low[order], high[order], label=f"{100 * level:g}% band", **style
        )
    top.set_ylabel("y")
    top.legend(frameon=False)
    bottom.axhline(0, color="C0", linewidth=1)
    bottom.plot(x, scores, ".", **dots)
    bottom.set(xlabel=x_label, ylabel="residual / noise")
    return figure
