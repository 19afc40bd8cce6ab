"""The corner plot."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import unknown
from gibbskit._types import Array
from gibbskit.diagnostics import _figures
from gibbskit.diagnostics._contours import contours
from gibbskit.diagnostics._draws import as_chains, as_real, parameter_names
from gibbskit.diagnostics._figures import bin_edges, grid, legible, middle_of_circle, tick
from gibbskit.diagnostics._kinds import Kinds, around, parameter_kinds
from gibbskit.targets.kinds import Integer, Periodic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHOWN = 8
_LEVELS, _INTERVAL = (0.68, 0.95), (0.16, 0.5, 0.84)
_LEAST_FOR_CONTOURS = 100  # effective draws
_JITTER = 0.3  # how far whole numbers are scattered, so that dots show how many there are


class Cloud(NamedTuple):
    """One set of draws, as named columns, with weights that sum to one."""

    columns: dict[str, Array]
    kinds: dict[str, Any]
    weights: Array

    def quantiles(self, name: str, levels: Sequence[float]) -> Array:
        values = self.columns[name]
        return np.quantile(values, levels, weights=self.weights, method="inverted_cdf")

    def picks(self, count: int) -> np.ndarray:
        """Return evenly spread rows, the heavier the oftener."""
        count = min(count, round(1 / (self.weights @ self.weights)))
        return np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)


def plot_pairs(
    draws: Any,
    names: Sequence[str] | None = None,
    *,
    kinds: Kinds = None,
    weights: ArrayLike | None = None,
    truths: ArrayLike | Mapping[str, Any] | None = None,
    parameters: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Draw a corner plot: 68% and 95% contours, under each median and its 68% interval.

    Parameters
    ----------
    draws : array_like, result, or mapping
        As for `plot_trace`, with the chains pooled; or a result of sampling. A mapping from labels
        to either, or a list of results, is overlaid, and the titles describe the first.
    names, kinds
        As for `plot_trace`. A result brings its own.
    weights : array_like, optional
        One for each draw of a lone array. A result brings its own.
    truths : array_like or mapping, optional
        Values to mark: one for each parameter, or some by name.
    parameters : sequence of str, optional
        Those to show; an array's name stands for its elements. By default, of more than 8, the most
        strongly correlated.
    labels : mapping, optional
        Text for the axes in place of names, such as ``{"k": "$K$ (ppm)"}``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    clouds = _clouds(draws, names, kinds, weights)
    first = next(iter(clouds.values()))
    marks = _marks(truths, list(first.columns))
    shown, note = _chosen(list(clouds.values()), parameters)
    for name in shown:
        _cut_open(name, list(clouds.values()), marks)
    edges = {name: _edges(name, list(clouds.values()), marks.get(name)) for name in shown}
    side, words = 1.6 + 1.7 * len(shown), {k: legible((labels or {}).get(k, k)) for k in shown}
    figure, axes = grid(len(shown), len(shown), (side, side))
    for (row, column), ax in np.ndenumerate(axes):
        x, y = shown[column], shown[row]
        if column > row:
            ax.remove()
            continue
        for number, cloud in enumerate(clouds.values()):
            if x == y:
                _marginal(ax, cloud, x, edges[x], f"C{number}")
            else:
                _joint(ax, cloud, (x, y), edges, f"C{number}", len(clouds) == 1)
        _dress(ax.xaxis, edges[x], first.kinds[x], marks.get(x), row == len(shown) - 1, words[x])
        if x == y:
            ax.set_title(f"{words[x]} = {_interval(first, x)}", fontsize="medium")
            ax.set(yticks=[], ylim=(0, None))
        else:
            _dress(ax.yaxis, edges[y], first.kinds[y], marks.get(y), column == 0, words[y])
    if len(clouds) > 1:
        lines = [axes[0, 0].plot([], color=f"C{number}")[0] for number in range(len(clouds))]
        figure.legend(lines, list(map(legible, clouds)), loc="upper right", frameon=False)
    if note:
        figure.suptitle(note)
    return figure


def _clouds(draws: Any, names: Any, kinds: Kinds, weights: Any) -> dict[str, Cloud]:
    if isinstance(draws, list | tuple) and draws and hasattr(draws[0], "_plotted"):
        draws = {str(number): result for number, result in enumerate(draws, 1)}
    given = draws if isinstance(draws, Mapping) else {"": draws}
    if not given:
        raise ValueError("there is nothing to plot in an empty mapping")
    if weights is not None and (len(given) > 1 or hasattr(draws, "_plotted")):
        raise ValueError("weights are for a lone array of draws; a result brings its own")
    return {
        str(label): _cloud(
            *(one._plotted() if hasattr(one, "_plotted") else (one, names, kinds, weights))
        )
        for label, one in given.items()
    }


def _cloud(draws: Any, names: Any, kinds: Kinds, weights: Any) -> Cloud:
    chains = as_chains(draws)
    count, dim = chains.shape[0] * chains.shape[1], chains.shape[2]
    flat, names = chains.reshape(count, dim), parameter_names(names, dim)
    weights = np.ones(count) if weights is None else as_real(weights, "weights").ravel()
    if weights.size != count or not ((weights >= 0) & (weights < math.inf)).all():
        raise ValueError(f"weights must be {count} finite numbers, none of them negative")
    if not (dim and (kept := (weights > 0) & np.isfinite(flat).all(axis=1)).any()):
        raise ValueError(f"there is nothing to plot in draws of shape {np.shape(draws)}")
    return Cloud(
        dict(zip(names, flat[kept].T, strict=True)),
        dict(zip(names, parameter_kinds(kinds, dim), strict=True)),
        weights[kept] / weights[kept].sum(),
    )


def _elements(name: str, names: list[str]) -> list[str]:
    found = [own for own in names if own == name or own.startswith(f"{name}[")]
    if not found:
        raise ValueError(unknown("parameter", name, names))
    return found


def _marks(truths: Any, names: list[str]) -> dict[str, float]:
    if truths is None:
        return {}
    is_named = isinstance(truths, Mapping)
    groups = (
        [(_elements(k, names), v) for k, v in truths.items()] if is_named else [(names, truths)]
    )
    marks: dict[str, float] = {}
    for own, given in groups:
        if (values := np.array(given, dtype=float).ravel()).size != len(own):
            raise ValueError(f"truths has {values.size} values for {', '.join(own)}")
        marks |= {k: v for k, v in zip(own, values.tolist(), strict=True) if math.isfinite(v)}
    return marks


def _chosen(clouds: list[Cloud], wanted: Sequence[str] | None) -> tuple[list[str], str | None]:
    """Return the parameters to show, and a note if some are left out."""
    first = clouds[0]
    names = [name for name in first.columns if all(name in cloud.columns for cloud in clouds)]
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else wanted
        names = list(dict.fromkeys(own for name in wanted for own in _elements(name, names)))
    if not names:
        raise ValueError("there is no parameter to plot that all the results have")
    if wanted is not None or len(names) <= _MOST_SHOWN:
        return names, None
    rows = first.picks(_figures.MOST_DOTS)
    with np.errstate(all="ignore"):
        ties = np.nan_to_num(np.abs(np.corrcoef([first.columns[name][rows] for name in names])))
    np.fill_diagonal(ties, 0)
    strongest = np.sort(np.argsort(-ties.max(axis=1), kind="stable")[:_MOST_SHOWN])
    note = f"The {_MOST_SHOWN} most correlated of {len(names)} parameters"
    return [names[k] for k in strongest], note


def _cut_open(name: str, clouds: list[Cloud], marks: dict[str, float]) -> None:
    """Lay an angle on one line for all clouds."""
    if isinstance(kind := clouds[0].kinds[name], Periodic):
        pooled = np.concatenate([c.columns[name][c.picks(_figures.MOST_DOTS)] for c in clouds])
        middle = middle_of_circle(pooled, kind)
        for cloud in clouds:
            cloud.columns[name] = around(middle, cloud.columns[name], kind)
        if name in marks:
            marks[name] = float(around(middle, np.array(marks[name]), kind))


def _edges(name: str, clouds: list[Cloud], mark: float | None) -> Array:
    ends = [
        end
        for cloud in clouds
        for end in cloud.quantiles(name, (_figures.OUTSIDE, 1 - _figures.OUTSIDE))
    ]
    kind = clouds[0].kinds[name]
    if mark is not None:
        ends.append(round(mark) if isinstance(kind, Integer) else mark)
    return bin_edges(min(ends), max(ends), kind)


def _marginal(ax: "Axes", cloud: Cloud, name: str, edges: Array, colour: str) -> None:
    if edges.size == 1:
        ax.axvline(edges[0], color=colour)
        return
    masses = np.histogram(cloud.columns[name], edges, weights=cloud.weights)[0]
    widths = np.diff(edges)
    ax.stairs(masses * (widths.max() / widths), edges, color=colour, linewidth=1.3)


def _joint(
    ax: "Axes",
    cloud: Cloud,
    pair: tuple[str, str],
    edges: dict[str, Array],
    colour: str,
    has_dots: bool,
) -> None:
    values, bins = [cloud.columns[name] for name in pair], [edges[name] for name in pair]
    is_whole = np.array([isinstance(cloud.kinds[name], Integer) for name in pair])
    rows, rng = cloud.picks(_figures.MOST_DOTS), np.random.default_rng(0)
    spans = [np.ptp(v) > 0 and b.size > 20 for v, b in zip(values, bins, strict=True)]
    # Between few whole numbers a contour would enclose values that cannot be.
    has_contours = len(rows) >= _LEAST_FOR_CONTOURS and all(spans)
    if has_dots or not has_contours:
        dots = np.column_stack(values)[rows] + is_whole * rng.uniform(
            -_JITTER, _JITTER, (len(rows), 2)
        )
        style: dict[str, Any] = {
            "markersize": 2,
            "alpha": 0.15 if has_contours else 0.3,
            "markeredgewidth": 0,
        }
        ax.plot(*dots.T, "o", color=colour, rasterized=True, zorder=0, **style)
    if has_contours:
        x, y = (
            v + whole * rng.uniform(-0.5, 0.5, v.size)
            for v, whole in zip(values, is_whole, strict=True)
        )
        if found := contours(x, y, cloud.weights, _LEVELS):
            for level in found.levels:
                ax.contourf(*found[:3], [level, math.inf], colors=[colour], alpha=0.25)
            ax.contour(*found[:3], found.levels, colors=[colour], linewidths=1.0)


def _dress(
    axis: Any, edges: Array, kind: Any, mark: float | None, is_outer: bool, word: str
) -> None:
    ax, is_x = axis.axes, axis.axis_name == "x"
    if mark is not None:
        (ax.axvline if is_x else ax.axhline)(mark, color="black", linewidth=0.8)
    if edges.size > 2 or isinstance(kind, Integer):
        margin = 0.03 * (edges[-1] - edges[0])
        (ax.set_xlim if is_x else ax.set_ylim)(edges[0] - margin, edges[-1] + margin)
    axis.get_major_locator().set_params(nbins=4)
    tick(axis, kind)
    axis.set_tick_params(label1On=is_outer, labelrotation=45 * is_x, labelsize="small")
    axis.get_offset_text().set_visible(is_outer)
    axis.set_label_text(word if is_outer else "")


def _interval(cloud: Cloud, name: str) -> str:
    """Write the median and its 68% interval, to two digits of the shorter side."""
    low, middle, high = cloud.quantiles(name, _INTERVAL)
    sides = [side for side in (high - middle, middle - low) if side > 0]
    if not sides:
        return f"{middle:g}"
    last, power = math.floor(math.log10(min(sides))) - 1, 0
    if isinstance(cloud.kinds[name], Integer):
        last = 0
    elif not -6 < last < 4:
        power = math.floor(math.log10(max(abs(middle), *sides)))
    centre, above, below = (
        f"{value / 10.0**power:z.{max(power - last, 0)}f}"
        for value in (middle, high - middle, middle - low)
    )
    return f"${centre}^{{+{above}}}_{{-{below}}}" + (rf"\times 10^{{{power}}}$" if power else "$")
