"""What `importance_sample` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gibbskit import diagnostics
from gibbskit._checks import one_of, whole
from gibbskit._findings import Finding, as_findings
from gibbskit._types import Array
from gibbskit.diagnostics._draws import as_real
from gibbskit.diagnostics._kinds import around, circular_mean, flat_sd, mean_influence
from gibbskit.diagnostics.mixing import PROBABILITIES
from gibbskit.diagnostics.table import ESTIMATES
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.rules.pareto import MAX_PARETO_K
from gibbskit.rules.weights import Weights
from gibbskit.runtime.saving import Writer, stacked
from gibbskit.sampling.importance.findings import FEW_WEIGHTS, HEAVY_WEIGHTS
from gibbskit.sampling.named import NamedDraws, as_text
from gibbskit.sampling.parts import Parts
from gibbskit.targets.kinds import Periodic
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_LEAST_ESS = 100
_MISSED_MASS = (
    "short-step",
    "support-gaps",
    "unconverged-proposal",
    "unreached-draws",
    "walks-disagree",
)


class Expectation(NamedTuple):
    """An estimate and its Monte Carlo standard error: two floats, or two arrays."""

    value: Any
    se: Any


@dataclass(eq=False, repr=False)
class ImportanceResult(NamedDraws):
    """Weighted draws from a target. Estimates are NaN if no draw has any weight.

    ``result["theta"]`` gives one parameter's draws as (draw, ...), in its own shape and type.

    Attributes
    ----------
    draws : numpy.ndarray
        Shape (draw, parameter). They follow the proposal: use them only with their weights.
    log_weights : numpy.ndarray
        Log target less log proposal, not normalised; -inf outside the bounds.
    log_prob : numpy.ndarray
        The target's own values, plus the log prior if `params` gave one; -inf where it gave NaN or
        was not called.
    log_likelihood : numpy.ndarray or None
        With `params`, the same without the prior.
    extras : dict of numpy.ndarray
        What the function returned beside each value; NaN where `log_prob` is -inf.
    nfev : int
        The evaluations of the function. Draws outside the bounds cost none.
    seed : int
        Passing it as `seed` repeats the run.
    """

    draws: Array
    log_weights: Array
    log_prob: Array
    extras: dict[str, np.ndarray]
    nfev: int
    seed: int
    _space: Space
    _notes: list[str] = field(default_factory=list)
    log_likelihood: Array | None = None

    _kind = "ImportanceResult"

    @cached_property
    def _weights(self) -> Weights | None:
        return Weights(self.log_weights) if np.isfinite(self.log_weights).any() else None

    def _needed_weights(self) -> Weights:
        if self._weights is None:
            raise ValueError("no draw has any weight, so there is nothing to estimate from")
        return self._weights

    @property
    def weights(self) -> Array:
        """The weights, summing to one."""
        return self._needed_weights().normalised.copy()

    @property
    def mean(self) -> Array:
        """The weighted mean of each parameter; of an angle, the circular one."""
        space, weights = self._space, self._weights
        mean = weights.mean(self.draws) if weights else np.full(space.dim, math.nan)
        for k, kind in enumerate(space.bounds):
            if weights and isinstance(kind, Periodic):
                kept = weights.normalised > 0
                mean[k] = circular_mean(self.draws[kept, k], kind, weights.normalised[kept])
        return np.where(space.low == space.high, space.low, mean)

    @property
    def ess(self) -> float:
        """The weights' effective sample size, (Σw)² / Σw²."""
        return self._weights.ess if self._weights else 0.0

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the weights' tail. Above 0.7, do not trust the estimates."""
        return fast_pareto_k(self.log_weights) if self._weights else math.nan

    @property
    def log_evidence(self) -> float:
        """The log of the integral of exp(target) over the free parameters, within the bounds."""
        return self._weights.log_mean if self._weights else math.nan

    @property
    def log_evidence_se(self) -> float:
        """The standard error of `log_evidence`."""
        return self._weights.log_mean_se if self._weights else math.nan

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, each with its `code`, its `message`, and whether it `is_fault`."""
        found = []
        if self.pareto_k > MAX_PARETO_K:
            found.append(HEAVY_WEIGHTS(k=self.pareto_k, most=MAX_PARETO_K))
        if round(self.ess) < _LEAST_ESS:
            found.append(FEW_WEIGHTS(ess=self.ess, count=len(self.draws)))
        return found + as_findings(self._notes)

    @property
    def converged(self) -> bool:
        """Whether the weights can be trusted, and nothing shows that they miss some of the mass."""
        return not any(own.is_fault or own.code in _MISSED_MASS for own in self.findings)

    def expect(self, fn: Callable[[Array], ArrayLike]) -> Expectation:
        """Estimate the expectation of a function under the target.

        Parameters
        ----------
        fn : callable
            Takes one point, and returns a number or an array. It is called only at draws that
            have weight.

        Returns
        -------
        Expectation
            The named tuple ``(value, se)``, each shaped like what `fn` returns.
        """
        weights = self._needed_weights().normalised
        # Each value is copied at once, in case `fn` reuses its output.
        values = [np.array(fn(point)) for point in self.draws[weights > 0]]
        if len(shapes := {value.shape for value in values}) > 1:
            raise ValueError(f"fn must always return one shape, but returned {sorted(shapes)}")
        return _estimate(weights[weights > 0], as_real(np.array(values), "the values of fn"))

    def summary(self) -> "DataFrame":
        """Return each free parameter's weighted mean, sd and quantiles, and the mean's error.

        Returns
        -------
        pandas.DataFrame
            One row per parameter, with columns mean, sd, q5, q50, q95 and mcse_mean.
        """
        from pandas import DataFrame

        weights, (draws, names, kinds), rows = self._needed_weights().normalised, self._shown(), []
        kept = weights > 0
        weights = weights[kept]
        for k, kind in enumerate(kinds):
            values = draws[kept, k]
            mean, se = _estimate(weights, values)
            if isinstance(kind, Periodic):
                mean = circular_mean(values, kind, weights)
                se = min(
                    _estimate(weights, mean_influence(values, kind, weights)).se, flat_sd(kind)
                )
                values = around(mean, values, kind)
            sd = np.linalg.norm(np.sqrt(weights) * (values - weights @ values))
            quantiles = np.quantile(values, PROBABILITIES, weights=weights, method="inverted_cdf")
            rows.append([mean, sd, *quantiles, se])
        columns = [*ESTIMATES, "mcse_mean"]
        return DataFrame(rows, index=names, columns=columns)

    def to_arviz(self, draws: int | None = None) -> Any:
        """Resample to equal weights, and export the draws to ArviZ as one chain.

        ArviZ cannot see the weights: judge the run by the attributes ``weight_ess`` and
        ``pareto_k``, not by its ESS or R-hat.

        Parameters
        ----------
        draws : int, optional
            How many to resample; by default `ess`, which is about what they are worth.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The former with ArviZ 0.23, the latter with 1.x.
        """
        return self._export(self._resample(draws)[None])

    def _write(self, file: Writer) -> dict[str, Any]:
        space, draws = self._space, self.draws
        if self._weights:  # ArviZ sees the resampled draws of `to_arviz` as the posterior
            self._write_posterior(file, self._resample(None)[None])
        # With no chain or draw axis, ArviZ cannot take these for a posterior.
        names = ["log_weights", "log_prob", *space.names, *self.extras]
        group = file.group("weighted_draws", {"point": len(draws)}, names)
        record = {name: getattr(self, name) for name in ("nfev", "seed", "pareto_k")} | {
            "space": space,
            "notes": self._notes,
            "parts": self._stored_parts(),
            "log_weights": group.add("log_weights", self.log_weights),
            "log_prob": group.add("log_prob", self.log_prob),
            "draws": stacked([group.add(name, draws[:, k]) for k, name in enumerate(space.names)]),
            "extras": {name: group.add(name, values) for name, values in self.extras.items()},
        }
        if self.log_likelihood is not None:
            record["log_likelihood"] = group.add("log_likelihood", self.log_likelihood)
        return record

    @classmethod
    def _restore(
        cls, space: Space, notes: list[str], pareto_k: float, parts: Any = None, **public: Any
    ) -> "ImportanceResult":
        result = cls(**public, _space=space, _notes=notes)
        result.pareto_k, result._parts = pareto_k, Parts.restored(parts)
        return result

    def _resample(self, draws: int | None) -> np.ndarray:
        weights = self._needed_weights()
        count = round(weights.ess) if draws is None else whole("draws", draws)
        rng = np.random.default_rng(self.seed).spawn(1)[0]
        return rng.permutation(weights.resample(count, rng))

    def _attrs(self) -> dict[str, Any]:
        return super()._attrs() | {
            "method": "importance",
            "resampled": f"systematically, from {len(self.draws)} weighted draws",
            "weight_ess": self.ess,
            "pareto_k": self.pareto_k,
            "log_evidence": self.log_evidence,
            "log_evidence_se": self.log_evidence_se,
        }

    def plot(self, kind: str = "pairs", **options: Any) -> "Figure":
        """Draw the corner plot of the weighted draws.

        Parameters
        ----------
        kind : {"pairs"}
            What to draw.
        **options
            Keywords of `gibbskit.diagnostics.plot_pairs`, such as `truths`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        one_of("plot", kind, ("pairs",))
        return diagnostics.plot_pairs(self, **options)

    def _plotted(self) -> tuple[Any, ...]:
        return *self._shown(), self.weights

    def _about_draws(self) -> dict[str, Any]:
        return {"weight": self.weights if self._weights else np.zeros(len(self.draws))}

    def _heading(self) -> list[str]:
        first = f"ImportanceResult: {len(self.draws):,} weighted draws"
        second = f"ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}"
        if len(self.draws) and self._weights and not self.nfev:  # another sampler's
            return [first, second]
        return [
            f"{first} from {self.nfev:,} evaluations, seed {self.seed}",
            f"{second}, log evidence {self.log_evidence:.4f} ± {self.log_evidence_se:.4f}",
        ]

    def _table(self) -> "DataFrame | None":
        return as_text(self.summary()) if self._weights else None


def _estimate(weights: Array, values: Array) -> Expectation:
    """Average along the first axis, with the delta method's error (Owen 2013, eq. 9.9)."""
    value = np.tensordot(weights, values, axes=1)
    se = np.linalg.norm((values - value).T * weights, axis=-1).T
    if len(weights) == 1:
        se = np.full(value.shape, math.inf)
    return Expectation(value, se) if value.ndim else Expectation(float(value), float(se))
