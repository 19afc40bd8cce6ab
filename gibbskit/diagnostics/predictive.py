"""The figure of a simulator's predictive draws beside the data."""

from typing import TYPE_CHECKING

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics._figures import grid, tick
from gibbskit.targets.kinds import Integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_predictive(predicted: Array, observed: Array) -> "Figure":
    """Draw each output's intervals, and under them the share of draws that lie below the data."""
    observed = observed.ravel()
    predicted, index = predicted.reshape(-1, observed.size), np.arange(observed.size)
    if not len(predicted):
        raise ValueError("the result has no draws")
    figure, ((top,), (bottom,)) = grid(2, 1, (7.0, 5.0), height_ratios=(5, 2), sharex=True)
    for level, alpha in ((0.9, 0.25), (0.5, 0.45)):
        low, high = np.quantile(predicted, [(1 - level) / 2, (1 + level) / 2], axis=0)
        top.bar(
            index, high - low, 0.8, low, color="C0", alpha=alpha, label=f"{level:.0%} predicted"
        )
    top.use_sticky_edges = False
    dots = {"color": "0.15", "markersize": float(np.clip(400 / observed.size, 2, 7))}
    top.plot(index, observed, ".", label="observed", **dots)
    top.set(ylabel="value")
    top.legend(frameon=False)
    shares = np.mean(predicted < observed, axis=0) + np.mean(predicted == observed, axis=0) / 2
    bottom.axhspan(0.05, 0.95, color="C0", alpha=0.25, linewidth=0)
    bottom.plot(index, shares, ".", **dots)
    bottom.set(xlabel="output", ylabel="share below", ylim=(-0.08, 1.08))
    tick(bottom.xaxis, Integer())
    return figure
