"""What results with draws share: access by name, the table, the plots and the exports."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gibbskit import __version__
from gibbskit._checks import unknown
from gibbskit._keyword_call import by_name, element_name
from gibbskit._types import Array
from gibbskit.diagnostics.export import export
from gibbskit.notation.printed import to_its_error
from gibbskit.runtime.result import BaseResult
from gibbskit.runtime.saving import Stored, Writer
from gibbskit.targets.kinds import INTEGER

if TYPE_CHECKING:
    from pandas import DataFrame

Named = dict[str, np.ndarray]


class NamedDraws(BaseResult):
    """A result with draws. Where a method takes `rows`, they index the draws as (chain, draw)."""

    draws: Array
    log_prob: Array
    log_likelihood: Array | None
    extras: dict[str, np.ndarray]
    nfev: int
    seed: int
    __iter__ = None  # or Python would iterate by asking for 0, 1, …

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return list(self._space.names)

    @property
    def warnings(self) -> list[str]:
        """What is wrong and what to try, in plain sentences."""
        return [finding.message for finding in self.findings]

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the draws of a parameter, of one element such as "theta[0]", or of an extra."""
        space = self._space
        if name not in self:
            raise KeyError(unknown("parameter", name, [*space.slots, *self.extras]))
        if name in space.slots:
            return np.asarray(by_name(self.draws, {name: space.slots[name]})[name])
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

    def _shown(self) -> tuple[Array, list[str], list[Any]]:
        """Return the draws, names and kinds of the flat parameters that are not fixed."""
        space, varying, kinds = self._space, self._space.varying, self._space.bounds
        draws = self.draws if varying.size == space.dim else self.draws[..., varying]
        return draws, [space.names[k] for k in varying], [kinds[k] for k in varying]

    def _attrs(self) -> dict[str, Any]:
        space = self._space
        return {
            "inference_library": "gibbskit",
            "inference_library_version": __version__,
            "nfev": self.nfev,
            "seed": str(self.seed),  # it may not fit in 64 bits
        } | {f"fixed_{space.names[k]}": space.low[k] for k in np.where(space.low == space.high)[0]}

    def _groups(self, rows: Any) -> tuple[Named, Named, Named]:
        """Return the parameters that vary, the extras, and each draw's values, as ArviZ's."""
        space = self._space
        varies = space.low < space.high
        stats = {"lp": self.log_prob, "log_likelihood": self.log_likelihood}
        stats["diverging"] = getattr(self, "diverging", None)
        return (
            {name: self[name][rows] for name in space.slots if varies[space.columns(name)].any()},
            {name: values[rows] for name, values in self.extras.items()},
            {name: values[rows] for name, values in stats.items() if values is not None},
        )

    def _export(self, rows: Any) -> Any:
        return export(self.log_prob[rows].shape, *self._groups(rows), self._attrs())

    def _write_posterior(self, file: Writer, rows: Any) -> list[dict[str, Stored]]:
        """Write `_groups`, and return where each array is."""
        axes = dict(zip(("chain", "draw"), self.log_prob[rows].shape, strict=True))
        posterior = file.group("posterior", axes, [*self._space.slots, *self.extras], self._attrs())
        homes = posterior, posterior, file.group("sample_stats", axes)
        return [
            {name: home.add(name, values) for name, values in arrays.items()}
            for home, arrays in zip(homes, self._groups(rows), strict=True)
        ]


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
