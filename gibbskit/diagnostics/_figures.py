"""What the figures of draws share."""

import re
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics._kinds import around, circular_mean
from gibbskit.targets.kinds import Integer, Periodic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DOTS = 2000  # draws in one panel: more would hide each other, and slow the figure down
OUTSIDE = 0.002  # of the mass at each end, so that a few far draws do not set an axis or a grid
_BINS = 40
_ARCS = 12  # in which a circle's emptiest place is sought: more are sharper, but noisier


def middle_of_circle(values: Array, kind: Periodic) -> float:
    """Return the angle opposite a cut that meets few draws: the bounds, if they will do."""
    turn, mean = kind.high - kind.low, circular_mean(values, kind)
    centres = [kind.low + turn / 2, mean, *(mean + turn * np.arange(-_ARCS / 2, _ARCS / 2) / _ARCS)]
    near = turn / 2 - turn / _ARCS / 2
    cut = np.array([np.sum(np.abs(around(c, values, kind) - c) > near) for c in centres])
    return float(centres[np.argmax(cut <= 2 * cut.min())])


def bin_edges(low: float, high: float, kind: Any) -> Array:
    """Return the edges of a histogram, which whole numbers never lie on. A constant has one."""
    if not isinstance(kind, Integer):
        # Edges coincide when the draws span only a few floating-point numbers.
        return np.unique(np.linspace(low, high, _BINS + 1))
    width = np.ceil((high - low + 1) / _BINS)
    edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    edges[-1] = high + 0.5
    return np.asarray(edges)


def legible(text: str) -> str:
    """Let Matplotlib typeset a user's text if it is valid mathematics, or else show it as it is."""
    from matplotlib.mathtext import MathTextParser

    text = "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))
    if "$" in text:
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            text = re.sub(r"(?<!\\)\$", r"\\$", text)
    return "\u200b" * text.startswith("_") + text  # a legend would leave it out


def tick(axis: Any, kind: Any) -> None:
    """Keep a whole number's ticks whole."""
    from matplotlib.ticker import MaxNLocator

    if isinstance(kind, Integer):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def grid(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", Any]:
    """Return a new figure and its table of axes."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    # A notebook shows a cell's value and then every open figure, so this one twice. Closing it
    # here would hide it whenever the call is not the cell's last line.
    if "inline" in pyplot.get_backend():
        figure.__dict__["_ipython_display_"] = partial(_display_once, figure)
    return figure, axes


def _display_once(figure: "Figure") -> None:
    """Show a figure in a notebook now, and not again when the cell ends."""
    from matplotlib import pyplot

    del figure.__dict__["_ipython_display_"]
    import_module("IPython.display").display(figure)
    pyplot.close(figure)


def single(ax: "Axes | None") -> tuple["Figure", "Axes"]:
    """Return these axes or new ones, and their figure."""
    if ax is None:
        figure, axes = grid(1, 1, (6.4, 4.4))
        return figure, axes[0, 0]
    return ax.figure.figure, ax  # a subfigure's figure is the whole one
