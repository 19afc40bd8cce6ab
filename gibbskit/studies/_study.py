"""What the studies behind ``gibbskit study`` share: sizes, designs, errors and figures."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import gibbskit as gk
from gibbskit._checks import one_of, whole
from gibbskit._types import Array
from gibbskit.studies._table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZES = ("quick", "paper")
Row = dict[str, Any]


class StudyTable(Table, ABC):
    """A `Table` that can draw itself. Its rows hold every plotted number."""

    @abstractmethod
    def figures(self) -> dict[str, Figure]:
        """Draw the rows, with no new runs, and return the figures by name."""


def read_settings(size: str, runs: int | None, seed: int) -> dict[str, Any]:
    """Check the arguments that every study takes. A standard error needs two runs."""
    one_of("size", size, SIZES)
    runs = None if runs is None else whole("runs", runs, 2)
    return {"size": size, "runs": runs, "seed": whole("seed", seed, 0)}


def design_points(design: str, dim: int, budget: int, rng: np.random.Generator) -> Array:
    """Return the points that `minimize` draws, without its start, which would be a middle point."""
    batches = []

    def record(points: Array) -> Array:
        batches.append(points.copy())
        return np.zeros(len(points))

    gk.minimize(
        gk.Target(record, vectorized=True),
        np.zeros(dim),
        method=gk.optimize.RandomSearch(design=design),
        scale=1.0,
        max_evals=budget + 2,  # the start is evaluated twice
        seed=int(rng.integers(2**63)),
        progress=False,
    )
    return np.concatenate(batches)[-budget:]


def standard_error(values: Array) -> Array:
    """Return the standard error of the mean over the first axis, which holds the runs."""
    return np.asarray(values.std(axis=0, ddof=1) / math.sqrt(len(values)))


def ratio_of_means(above: Array, below: Array) -> tuple[float, float]:
    """Return the ratio of two means over paired runs, and its delta-method standard error."""
    ratio = above.mean() / below.mean()
    return float(ratio), float(standard_error(above - ratio * below) / below.mean())


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Split rows by the values of `keys`, in order of appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        label = tuple(row[key] for key in keys)
        groups.setdefault(label if len(keys) > 1 else label[0], []).append(row)
    return groups


def column(rows: Iterable[Mapping[str, Any]], key: str) -> Array:
    """Return one column, with NaN for a missing figure."""
    return np.array([row[key] for row in rows], dtype=float)


def canvas(title: str, width: float, height: float, x: str = "", y: str = "") -> Figure:
    """Return an empty figure, with labels `x` and `y` for all its axes."""
    # Not through pyplot: no window opens and the caller's backend is left alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    for label, text in ((figure.suptitle, title), (figure.supxlabel, x), (figure.supylabel, y)):
        if text:
            label(text)
    return figure


def panels(
    drawing: Figure, rows: list[Row], keys: tuple[str, str], title: str, **options: Any
) -> Iterator[tuple[Axes, list[Row]]]:
    """Yield the axes and rows of a grid, down by one key and across by the other."""
    groups, height = grouped(rows, *keys), len(grouped(rows, keys[0]))
    grid = drawing.subplots(height, len(groups) // height, squeeze=False, **options)
    for axes, (values, own) in zip(grid.flat, groups.items(), strict=True):
        axes.set_title(title.format(*values))
        yield axes, own


def draw_band(axes: Axes, rows: list[Row], x: str, y: str, **style: Any) -> Any:
    """Draw a positive mean with its 95% band, formed in logs, and return the line's colour."""
    xs, means = column(rows, x), column(rows, y)
    factor = np.exp(1.96 * column(rows, f"{y}_se") / means)
    colour = axes.plot(xs, means, **style)[0].get_color()
    axes.fill_between(xs, means / factor, means * factor, color=colour, alpha=0.2, linewidth=0)
    return colour
