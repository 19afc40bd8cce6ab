"""Flat draws, by name and shape."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gibbskit._checks import unknown
from gibbskit._keyword_call import by_name, element_name
from gibbskit._types import Array
from gibbskit.notation.printed import to_its_error
from gibbskit.runtime.csv_export import CsvExport
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from pandas import DataFrame


class NamedDraws(CsvExport):
    """Gives a result ``result[name]`` and ``name in result``, and its export to a table."""

    draws: Array
    log_prob: Array
    log_likelihood: Array | None
    extras: dict[str, np.ndarray]
    _space: Space
    __iter__ = None  # or Python would iterate by asking for 0, 1, …

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the draws of a parameter, of one element such as "theta[0]", or of an extra."""
        space = self._space
        if name not in self:
            raise KeyError(unknown("parameter", name, [*space.slots, *self.extras]))
        if name in space.slots:
            return part(self.draws, space, name)
        if name in self.extras:
            return self.extras[name]
        k = space.names.index(name)
        return self.draws[..., k].astype(np.int64 if space.kinds[k] == INTEGER else float)

    def __contains__(self, name: object) -> bool:
        places = self._space.slots, self._space.names, self.extras
        return isinstance(name, str) and any(name in place for place in places)

    def _about_draws(self) -> dict[str, Any]:
        """Return the columns that say where each draw stands in the run."""
        raise NotImplementedError

    def to_frame(self) -> "DataFrame":
        """Return a row for each draw, and a column for each element of a parameter or extra.

        Returns
        -------
        pandas.DataFrame
            It also has `log_prob`, and `chain` and `draw` or else `weight`. Where a parameter has
            one of those names, our column gains an underscore.
        """
        from pandas import DataFrame

        columns = {name: np.ravel(self[name]) for name in self._space.names}
        axes = self.log_prob.ndim
        ours = self._about_draws() | {"log_prob": self.log_prob}
        if self.log_likelihood is not None:
            ours["log_likelihood"] = self.log_likelihood
        for name, values in [*self.extras.items(), *ours.items()]:
            for index in np.ndindex(values.shape[axes:]):
                label = element_name(name, index)
                while label in columns:
                    label += "_"
                columns[label] = values[(..., *index)].ravel()
        return DataFrame(columns)


def part(draws: Array, space: Space, name: str) -> np.ndarray:
    """Return one parameter's draws, in its own shape and type."""
    values: np.ndarray = by_name(draws, {name: space.slots[name]})[name]
    return values


def varying_names(space: Space) -> list[str]:
    """Name the parameters, whole arrays included, of which some element is not fixed."""
    varies = space.low < space.high
    return [name for name in space.slots if varies[space.columns(name)].any()]


def shown(draws: Array, space: Space) -> tuple[Array, list[str], list[Any]]:
    """Return the draws, names and kinds of the flat parameters that are not fixed."""
    varying, kinds = space.varying, space.bounds
    return (
        draws if varying.size == space.dim else draws[..., varying],
        [space.names[k] for k in varying],
        [kinds[k] for k in varying],
    )


def sample_stats(log_prob: Array, log_likelihood: Array | None) -> Mapping[str, Array]:
    """Name each draw's values as ArviZ will see them."""
    stats = {"lp": log_prob}
    return stats if log_likelihood is None else stats | {"log_likelihood": log_likelihood}


def as_text(table: "DataFrame") -> "DataFrame":
    """Write a summary for reading: each estimate down to the digit that its spread calls for."""
    spreads = [table["sd"], table["q95"] - table["q5"], table.get("stderr", np.nan)]
    errors = np.fmin.reduce([np.where(s > 0, s, np.full(len(table), np.nan)) for s in spreads])
    errors, text = np.where(table["sd"] == 0, 0, errors), table.astype(object)
    for name, values in table.items():
        if name in ("best", "mean", "q5", "q50", "q95"):
            text[name] = list(map(to_its_error, values, errors))
        else:
            form = "{:.0f}" if "ess" in str(name) else "{:.3f}" if name == "r_hat" else "{:.4g}"
            text[name] = values.map(form.format)
    return text
