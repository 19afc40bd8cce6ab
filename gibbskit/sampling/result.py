"""What `sample` returns."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from gibbskit import diagnostics
from gibbskit._checks import one_of
from gibbskit._findings import Finding, as_findings
from gibbskit._types import Array
from gibbskit.diagnostics.mixing import ARVIZ, FAST, Judge
from gibbskit.diagnostics.predictive import plot_predictive
from gibbskit.diagnostics.table import tabulate
from gibbskit.runtime.saving import Writer, flattened, stacked
from gibbskit.runtime.simulating import OUTPUTS
from gibbskit.sampling.findings import NO_VARIANCE
from gibbskit.sampling.named import NamedDraws, as_text
from gibbskit.sampling.parts import Parts
from gibbskit.sampling.questions import answer
from gibbskit.sampling.verdict import Mixing, find_faults, measure_mixing, note_missing_variances
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class _IfConverged:
    """A field that reads as None while the verdict is against the run."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, owner: type) -> Any:
        value = None if result is None else vars(result)[self.name]
        return value if value is None or result._keeps_evidence or result.converged else None

    def __set__(self, result: Any, value: float | None) -> None:
        vars(result)[self.name] = value


@dataclass(eq=False, repr=False)
class SampleResult(NamedDraws):
    """Draws from a target, and the verdict on them.

    ``result["theta"]`` gives one parameter's draws as (chain, draw, ...), in its own shape, and as
    integers if it is an `Integer`. It also takes an extra's name.

    Attributes
    ----------
    draws : numpy.ndarray
        Shape (chain, draw, parameter), in your own parameters, without warm-up.
    log_prob : numpy.ndarray
        Shape (chain, draw): the target's own values, plus the log prior if `params` gave one.
    log_likelihood : numpy.ndarray or None
        With `params`, the same without the prior.
    extras : dict of numpy.ndarray
        What the function returned beside each draw's value, as (chain, draw, ...).
    method : str
        The method's name.
    nfev : int
        Every evaluation of the function, warm-up included.
    acceptance_rate : float
        The share of proposals accepted after warm-up.
    seed : int
        Passing it as `seed` repeats the run.
    thin : int
        Steps per kept draw. It exceeds the `thin` asked for if the draws outgrew memory.
    log_evidence : float or None
        The log of the integral of exp(target), if the method estimates it and has converged.
    log_evidence_se : float or None
        Its standard error.
    smallest_basin : float or None
        A mode whose basin holds this share of the box or prior would have been found, 19 times in
        20. It is None without a box or prior, or if the modes were found by tempering.
    diverging : numpy.ndarray or None
        From Hamiltonian paths, as (chain, draw): whether one diverged since the draw before.
    """

    draws: Array
    log_prob: Array
    extras: dict[str, np.ndarray]
    method: str
    nfev: int
    acceptance_rate: float
    seed: int
    thin: int
    _space: Space
    _doubts: list[str] = field(default_factory=list)  # these deny convergence
    _notes: list[str] = field(default_factory=list)  # these do not
    log_evidence: float | None = _IfConverged()  # type: ignore[assignment]
    log_evidence_se: float | None = _IfConverged()  # type: ignore[assignment]
    log_likelihood: Array | None = None
    smallest_basin: float | None = None
    diverging: np.ndarray | None = None
    _surrogate_errors: Array | None = None  # of each parameter's mean and sd, in sds

    _kind = "SampleResult"
    _keeps_evidence = False  # whatever the verdict, as a stored one does

    @property
    def exact(self) -> bool:
        """False if the draws and their `log_prob` come from a surrogate or a learned likelihood."""
        return self._surrogate_errors is None

    @property
    def pareto_k(self) -> float | None:
        """After `reweight`, the shape of the weights' tail. Above 0.7, they are unreliable."""
        return self._parts.pareto_k

    @cached_property
    def _mixing(self) -> Mixing:
        return measure_mixing(self.draws, self._space)

    @cached_property
    def _faults(self) -> list[str]:
        shown = self.draws, self.log_prob, self._space, self._mixing, self._record
        found = find_faults(*shown, self._lacks_variance)
        return list(dict.fromkeys(self._doubts + found))

    @cached_property
    def _cautions(self) -> list[str]:
        is_said = self._faults or self._lacks_variance
        return [] if is_said else note_missing_variances(self.draws, self._space)

    @property
    def _lacks_variance(self) -> bool:
        """Whether the method has seen so, beyond the draws."""
        return any(note.code == NO_VARIANCE.code for note in as_findings(self._notes))

    @property
    def converged(self) -> bool:
        """Whether R-hat ≤ 1.01 and bulk and tail ESS ≥ 400, with no sign of other trouble.

        A surrogate must also agree with fresh evaluations of the function.
        """
        return not self._faults

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, each with its `code`, its `message`, and whether it `is_fault`."""
        return as_findings(self._faults, True) + as_findings(self._cautions + self._notes, False)

    def _with_findings(self, found: list[Finding]) -> Self:
        result = super()._with_findings([own for own in found if not own.is_fault])
        result._doubts = self._doubts + (faults := [own for own in found if own.is_fault])
        if "_faults" in vars(self):
            result._faults = self._faults + faults
        return result

    def _reweighted(self, alpha: float) -> Self:
        """Return `reweight`'s result, without its warning."""
        return cast(Self, answer("reweight", self, None, alpha, None, False))

    def _alarms(self) -> list[str]:
        """Return what the end of a run warns of: each note, and all faults as one."""
        faults = " ".join(finding for finding in self.findings if finding.is_fault)
        verdict = [f"Do not trust these draws yet. {faults}"] if faults else []
        return self._notes + self._cautions + verdict

    def summary(self) -> "DataFrame":
        """Return each free parameter's mean, sd, quantiles, MCSE, ESS and R-hat.

        ArviZ computes the diagnostics, as in `gibbskit.diagnostics.summary`. Those of an angle are
        circular. If the draws are not `exact`, each MCSE includes the surrogate's error.

        Returns
        -------
        pandas.DataFrame
            One row per parameter, indexed by name.
        """
        return self._summary(ARVIZ)

    def _summary(self, by: Judge = FAST) -> "DataFrame":
        table = tabulate(by, *self._shown())
        if self._surrogate_errors is not None:
            for column, errors in zip(
                ("mcse_mean", "mcse_sd"), self._surrogate_errors, strict=True
            ):
                errors = np.append(errors, np.full(len(table) - errors.size, errors.max()))
                table[column] = np.hypot(table[column], errors * table["sd"])
        return table

    def plot(self, kind: str = "trace", **options: Any) -> "Figure":
        """Plot the free parameters.

        Parameters
        ----------
        kind : {"trace", "pairs", "autocorrelation", "predictive"}
            What to draw. "pairs" is the corner plot, and "predictive" sets a `gibbskit.Simulator`'s
            predicted outputs beside the data.
        **options
            Keywords of that function in `gibbskit.diagnostics`, such as `truths` for "pairs".

        Returns
        -------
        matplotlib.figure.Figure
        """
        one_of("plot", kind, ("trace", "pairs", "autocorrelation", "predictive"))
        if kind == "predictive":
            if self._parts.observed is None:
                raise ValueError("only the result of a Simulator has predicted outputs to plot")
            return plot_predictive(self.extras[OUTPUTS], self._parts.observed, **options)
        draws, names, kinds = self._shown()
        figure: Figure = getattr(diagnostics, f"plot_{kind}")(draws, names, kinds=kinds, **options)
        return figure

    def _plotted(self) -> tuple[Any, ...]:
        return *self._shown(), None

    def _about_draws(self) -> dict[str, Any]:
        return dict(zip(("chain", "draw"), np.indices(self.log_prob.shape), strict=True))

    def to_arviz(self) -> Any:
        """Export to ArviZ, with fixed parameters as attributes so that they are not diagnosed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The former with ArviZ 0.23, the latter with 1.x.
        """
        return self._export(...)

    @property
    def _format(self) -> int:
        if self._parts.observed is not None:
            return 3
        is_bare = self.smallest_basin is None and self.diverging is None
        return super()._format if self.exact and is_bare else 2

    def _write(self, file: Writer) -> dict[str, Any]:
        space, (chains, count, _) = self._space, self.draws.shape
        record = {item.name.lstrip("_"): getattr(self, item.name) for item in fields(self)}
        # A verdict already given is kept, since a later version might not repeat it.
        record.update(faults=vars(self).get("_faults"), cautions=vars(self).get("_cautions"))
        for name in ("log_likelihood", "surrogate_errors", "smallest_basin", "diverging"):
            if record[name] is None:  # format 1 has no such field
                del record[name]
        parts, record["extras"], stats = self._write_posterior(file, ...)
        record.update(log_prob=stats.pop("lp"), **stats)
        if fixed := [name for name in space.slots if name not in parts]:
            group = file.group("fixed_parameters", {"chain": chains, "draw": count}, space.slots)
            parts.update({name: group.add(name, self[name]) for name in fixed})
        record["parts"], terms = self._stored_parts(), self._parts.terms
        if terms and terms.at.size == chains * count:  # where ArviZ finds them
            group = file.group("log_likelihood", {"chain": chains, "draw": count})
            stored = group.add("y", terms.values.reshape(chains, count, -1))
            record["parts"]["terms"]["values"] = stored
        join = stacked if space.is_plain else flattened
        return record | {"draws": join([parts[name] for name in space.slots])}

    @classmethod
    def _restore(
        cls, space: Space, doubts: Any, notes: Any, faults: Any, cautions: Any, **public: Any
    ) -> "SampleResult":
        public["_surrogate_errors"] = public.pop("surrogate_errors", None)
        parts = Parts.restored(public.pop("parts", None))
        result = cls(**public, _space=space, _doubts=doubts, _notes=notes)
        result._parts, result._keeps_evidence = parts, True
        if faults is not None:
            result._faults = faults
        if cautions is not None:
            result._cautions = cautions
        return result

    def _attrs(self) -> dict[str, Any]:
        attrs = super()._attrs() | {"method": self.method}
        if not self.exact:
            attrs["exact"] = 0
        if self.log_evidence is not None:
            attrs.update(log_evidence=self.log_evidence, log_evidence_se=self.log_evidence_se)
        return attrs

    @property
    def _scope(self) -> str:
        """What the verdict covers."""
        if (basin := self.smallest_basin) is not None:
            return f"missing no mode with a basin of over {100 * basin:.2g}% of the box or prior"
        if self._space.is_box or self._parts.observed is not None:
            return "for the modes that were found"
        where = "near the start" if self.log_likelihood is None else "that were found"
        return f"for the modes {where}: there was no box to search"

    def _heading(self) -> list[str]:
        chains, count, _ = self.draws.shape
        acceptance = f"acceptance {self.acceptance_rate:.2f}, " if self.exact else ""
        lines = [
            f"{self._kind}: {f'converged, {self._scope}' if self.converged else 'NOT converged'}",
            f"{self.method}, {chains} × {count:,} draws from {self.nfev:,} evaluations, "
            f"{acceptance}seed {self.seed}",
        ]
        if count and not self.nfev:  # another sampler's draws, whose cost and seed are unknown
            lines[1] = f"{self.method}, {chains} × {count:,} draws"
        remarks = [f"alpha {self.alpha:.4g}"] * (self.alpha != 1)
        if self.pareto_k is not None:
            remarks.append(
                "reweighted" + f", Pareto k {self.pareto_k:.2f}" * (self.pareto_k > -np.inf)
            )
        lines[1] = ", ".join([lines[1], *remarks])
        if self._parts.observed is not None:
            lines.append("The draws are not exact: their likelihood is learned from simulations.")
        elif not self.exact:
            lines.append("The draws are not exact: they come from a surrogate of the function.")
        if (sd := self._parts.estimate_sd) is not None and sd >= 0:
            lines.append(f"The log likelihood is an unbiased estimate's, with an sd of {sd:.2g}.")
        if self.log_evidence is not None:
            lines.append(f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_se:.3f}")
        return lines

    def _table(self) -> "DataFrame | None":
        left_out = ["q50", "mcse_mean", "mcse_sd"]
        if not self.draws.size:
            return None
        return as_text(self._summary().drop(columns=left_out, errors="ignore"))
