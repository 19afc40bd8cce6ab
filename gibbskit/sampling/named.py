"""What results with draws share: access by name, the table, the plots and the exports."""

import copy
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gibbskit import __version__
from gibbskit._checks import unknown
from gibbskit._findings import Finding
from gibbskit._keyword_call import Slots, by_name, element_name
from gibbskit._types import Array, Counts
from gibbskit.diagnostics.export import export
from gibbskit.notation.printed import to_its_error
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.result import BaseResult
from gibbskit.runtime.saving import Stored, Writer
from gibbskit.sampling.parts import DrawTerms, Parts
from gibbskit.sampling.questions import Questions
from gibbskit.targets.kinds import INTEGER, Integer
from gibbskit.targets.params import read_params

if TYPE_CHECKING:
    from pandas import DataFrame

Named = dict[str, np.ndarray]


class NamedDraws(Questions, BaseResult):
    """A result with draws. Where a method takes `rows`, they index the draws as (chain, draw)."""

    draws: Array
    log_prob: Array
    log_likelihood: Array | None
    extras: dict[str, np.ndarray]
    nfev: int
    seed: int
    _notes: list[str]
    _parts = Parts()
    _recipes: Any = None  # the functions of derived quantities, which a file does not hold
    __iter__ = None  # or Python would iterate by asking for 0, 1, …

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return list(self._space.names)

    @property
    def converged(self) -> bool:
        raise NotImplementedError

    @property
    def _record(self) -> Evaluations | None:
        """The evaluations, unless they are simulations, which have no density."""
        return self._evaluations if self._parts.observed is None else None

    @property
    def _factor(self) -> float:
        record = self._record
        return self._parts.factor or (record and record.factor) or 1.0

    @property
    def alpha(self) -> float:
        """A Gibbs measure's α, or else the power on the likelihood: 1, unless it was reweighted."""
        return abs(self._factor)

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

    def _resample(self, draws: int | None) -> Counts:
        """Return flat indices of draws that have equal weights."""
        return np.arange(self.log_prob.size)

    def _equally_weighted(self) -> tuple[Array, Array]:
        """Return such draws, one per row, and their `log_prob`."""
        rows = self._resample(None)
        return self.draws.reshape(-1, self._space.dim)[rows], self.log_prob.ravel()[rows]

    def _terms(self) -> DrawTerms | None:
        return self._parts.terms

    def _observations(self, count: int) -> Counts:
        """Return where the observations behind so many terms stand in the user's data."""
        return np.arange(count)

    @property
    def _observed(self) -> Array | None:
        """The data, if the result holds them."""
        return None

    def _evaluated(self) -> Array:
        """Return the draws, one per row, and then the record's points."""
        flat, record = self.draws.reshape(-1, self._space.dim), self._record
        return flat if record is None else np.vstack([flat, record.points])

    def _log_priors(self) -> dict[str, Any] | None:
        """Return each parameter's log prior at `_evaluated`, or as one number, if that is known."""
        if self._parts.log_priors is not None or self._params is None:
            return self._parts.log_priors
        return log_priors(self._params, self._space.slots, self._evaluated())

    def _with_findings(self, found: list[Finding]) -> Self:
        """Return a copy that also has these."""
        result = copy.copy(self)
        result._notes = self._notes + found
        return result

    def _stored_parts(self) -> dict[str, Any]:
        return replace(self._parts, log_priors=self._log_priors()).stored()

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
        """Return the draws, names and kinds of the flat parameters that vary, or are derived."""
        space, varying, bounds = self._space, self._space.varying, self._space.bounds
        parts = [self.draws if varying.size == space.dim else self.draws[..., varying]]
        names, kinds = [space.names[k] for k in varying], [bounds[k] for k in varying]
        for name in self._parts.derived:
            values, shape = self.extras[name], self.extras[name].shape[self.log_prob.ndim :]
            parts.append(values.reshape(*self.log_prob.shape, math.prod(shape)))
            names += [element_name(name, index) for index in np.ndindex(shape)]
            kinds += [None if values.dtype.kind == "f" else Integer()] * math.prod(shape)
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0], names, kinds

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
        shape, terms = self.log_prob[rows].shape, self._terms()
        if terms and rows is not ...:
            terms = terms.of_rows(rows.ravel())
        by_chain = terms.by_chain(shape) if terms and terms.at.size else None
        return export(shape, *self._groups(rows), self._attrs(), by_chain)

    def _write_posterior(self, file: Writer, rows: Any) -> list[dict[str, Stored]]:
        """Write `_groups`, and return where each array is."""
        axes = dict(zip(("chain", "draw"), self.log_prob[rows].shape, strict=True))
        posterior = file.group("posterior", axes, [*self._space.slots, *self.extras], self._attrs())
        homes = posterior, posterior, file.group("sample_stats", axes)
        return [
            {name: home.add(name, values) for name, values in arrays.items()}
            for home, arrays in zip(homes, self._groups(rows), strict=True)
        ]


def log_priors(params: Any, slots: Slots, points: Array) -> dict[str, Any]:
    """Return the log prior of each of `params`: at the points, or as one number if it is flat."""
    found: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        for name, (_, factor) in zip(params, read_params(params, None)[1].factors, strict=True):
            values, is_flat = points[:, slots[name][0]], factor.constant is not None
            found[name] = (
                factor.constant if is_flat or not len(values) else factor.log_density(values)
            )
    return found


def as_text(table: "DataFrame") -> "DataFrame":
    """Write a summary for reading: each estimate down to the digit that its spread calls for."""
    spreads = [table["sd"], table["q95"] - table["q5"], table.get("stderr", np.nan)]
    errors = np.fmin.reduce([np.where(s > 0, s, np.full(len(table), np.nan)) for s in spreads])
    errors, text = np.where(table["sd"] == 0, 0, errors), table.astype(object)
    for name, values in table.items():
        if name in ("best", "mode", "mean", "q5", "q50", "q95"):
            text[name] = list(map(to_its_error, values, errors))
        else:
            form = "{:.0f}" if "ess" in str(name) else "{:.3f}" if name == "r_hat" else "{:.4g}"
            text[name] = values.map(form.format)
    return text
