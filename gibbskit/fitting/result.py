"""What `fit` returns."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gibbskit._checks import positive
from gibbskit._findings import Finding, as_findings
from gibbskit._keyword_call import by_name
from gibbskit._types import Array, Counts
from gibbskit.analysis.profiles.api import covariance_of, of_draws, profiled
from gibbskit.analysis.profiles.result import Profile
from gibbskit.diagnostics.mixing import FAST, Judge
from gibbskit.fitting import findings, remarks, stored
from gibbskit.fitting.curve import Curve, at_any_nodes
from gibbskit.fitting.data import Data
from gibbskit.fitting.joint import Joint, joint_of
from gibbskit.fitting.mode import peak_of
from gibbskit.fitting.model import Model
from gibbskit.fitting.noise import Noise, with_noise
from gibbskit.fitting.objectives import LogLikelihood, Residuals, value_of
from gibbskit.fitting.plot import Panel, plot_fit
from gibbskit.fitting.prediction import Predictor, by_data_set
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.saving import Writer
from gibbskit.runtime.terms import grouped, spaced
from gibbskit.sampling.named import as_text
from gibbskit.sampling.parts import DrawTerms, Functions
from gibbskit.sampling.result import SampleResult
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ONLY_PRINTED = findings.COPIES.code, findings.PRIOR_DECIDES.code

Function = Callable[..., Any]


class FitResult(SampleResult):
    """A `SampleResult` of the posterior, with the best fit and the data.

    If the noise level was inferred, ``result["noise"]`` holds its draws. `nfev` counts every call
    of the model, the search for the best fit included. `log_evidence` is None unless every
    parameter, and any noise level, was given a proper prior. `summary` begins with the columns
    `best` and `stderr`. With several data sets, `residuals` and `predict` give a dict.
    """

    _kind = "FitResult"
    _fit: dict[str, Any]  # plain values, as they are saved
    _sets: list[Data]
    _models: dict[Any, Model] | None = None  # by data set
    _limits = Functions()

    @classmethod
    def _of(cls, run: SampleResult, fit: dict[str, Any], sets: list[Data]) -> Self:
        # Not by getattr, which would judge the draws once more to give the evidence.
        result = cls(**{item.name: vars(run)[item.name] for item in fields(run)})
        result._fit, result._sets = fit, sets
        result._evaluations = run._evaluations
        result._parts = run._parts
        result._params = run._params
        if "_mixing" in vars(run):
            result._mixing = run._mixing
        return result

    @property
    def best(self) -> dict[str, Any]:
        """The likeliest parameters within the bounds, by name. Priors do not move them."""
        return self._named(self._fit["point"])

    @property
    def stderr(self) -> dict[str, Any]:
        """The linearised standard errors of `best`, by name."""
        return self._named(np.sqrt(np.diag(self.covariance)), are_values=False)

    @property
    def covariance(self) -> Array:
        """The linearised covariance of the model's flat parameters, without bounds or priors.

        A given `sigma` is taken as absolute. It is 0 for a fixed parameter, inf for one that the
        data do not determine, and NaN if there is an `Integer` or the search had no time for it.
        """
        return np.array(self._fit["covariance"])

    @property
    def mode(self) -> dict[str, Any]:
        """The posterior's peak, with the priors and any noise, by name.

        It is read from the highest draws, and is good to about a tenth of an sd.
        """
        return by_name(self._peak.copy(), self._space.slots)

    @cached_property
    def _peak(self) -> Array:
        if not self.draws.size:
            raise ValueError("the run ended before its first draw, so there is no mode")
        return peak_of(*self._equally_weighted(), self._space, self._is_constrained)

    @property
    def _is_constrained(self) -> bool:
        return bool(self._fit.get("is_constrained", self._parts.is_cut))

    @property
    def residuals(self) -> Any:
        """Each fitted y, less the model's value at the best fit."""
        pairs = zip(self._sets, self._values, strict=True)
        return by_data_set(self._sets, [data.y - values for data, values in pairs])

    @property
    def _values(self) -> list[Array]:
        return self._likelihood.at_the_data(self._likelihood.outputs(self._fit["vector"]))

    @property
    def dropped(self) -> int:
        """The number of points that were left out for a NaN, a mask or an infinite sigma."""
        return sum(data.dropped for data in self._sets if data.part != "imag")

    @property
    def chi2(self) -> float:
        """The sum of squared residuals at the best fit, in units of `sigma`, or else of `y`.

        Where the noise is not normal it is the deviance. Several inferred levels are each a unit.
        """
        likelihood, noise = self._likelihood, self._noise.copy()
        is_level = [own.is_level for own in likelihood.noises]
        is_common = sum(is_level) == 1 and all(map(likelihood.infers_level, range(len(self._sets))))
        if is_common and all(d.likelihood != "student-t" and d.limits is None for d in self._sets):
            noise[is_level] = 1
        return float(np.sum(likelihood.deviances(self._fit["vector"], noise) ** 2))

    @property
    def dof(self) -> int:
        """The degrees of freedom: the real numbers fitted, less the model's free parameters."""
        return self._likelihood.count - self._own_space.free.size

    @property
    def aic(self) -> float:
        """2 k − 2 log L at the best fit, where k counts the free parameters and the noise's."""
        return 2 * self._space.free.size - 2 * self._highest

    @property
    def bic(self) -> float:
        """The same with k log n for 2 k, where n counts the real numbers fitted."""
        return self._space.free.size * math.log(self._likelihood.count) - 2 * self._highest

    @cached_property
    def _likeliest_noise(self) -> Array:
        return self._likelihood.estimate(self._fit["vector"], 0)

    @property
    def _highest(self) -> float:
        return value_of(self._likelihood, self._fit["vector"], self._likeliest_noise)

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, each with its `code`, its `message`, and whether it `is_fault`."""
        own = list(map(findings.for_a_fit, super().findings))
        return own + as_findings(self._on_linearisation)

    def _alarms(self) -> list[str]:
        return [own for own in as_findings(super()._alarms()) if own.code not in _ONLY_PRINTED]

    @cached_property
    def _likelihood(self) -> Joint:
        fit, space = self._fit, self._space
        listed = fit.get(
            "noises", [{"name": fit.get("noise"), "sets": [0]}] * bool(fit.get("noise"))
        )
        ends = enumerate(listed, fit["point"].size)
        noises = [Noise(**own, low=space.low[k], high=space.high[k]) for k, own in ends]
        return joint_of(self._sets, noises)

    @property
    def _noise(self) -> Array:
        return self._likelihood.noise_in(self._fit["level"])

    @cached_property
    def _own_space(self) -> Space:
        """That of the model, without the noise."""
        return self._space.without([own.name for own in self._likelihood.noises])

    def _named(self, point: Array, are_values: bool = True) -> dict[str, Any]:
        slots = {
            name: (columns, shape, is_whole and are_values)
            for name, (columns, shape, is_whole) in self._own_space.slots.items()
        }
        return by_name(point.copy(), slots)

    def _summary(self, by: Judge = FAST) -> "DataFrame":
        table, fit, varying = super()._summary(by), self._fit, self._space.varying
        derived = np.full(len(table) - varying.size, np.nan)
        best, errors = np.append(fit["point"], self._noise), np.sqrt(np.diag(self.covariance))
        table.insert(0, "best", np.append(best[varying], derived))
        table.insert(
            1, "stderr", np.append(np.append(errors, np.nan * self._noise)[varying], derived)
        )
        return table

    @cached_property
    def _on_linearisation(self) -> list[str]:
        if not self.draws.size or (self.exact and not self.converged):
            return []  # a surrogate's MCSE holds its error, but that of unmixed chains is a guess
        if remarks.is_rounding(self._likelihood, self._noise):
            return []
        space = self._space
        periods = np.where(space.kinds == PERIODIC, space.high - space.low, np.inf)
        return remarks.on_linearisation(
            self._summary()[: space.varying.size], periods[space.varying]
        )

    def predict(
        self,
        x: Any = None,
        *,
        level: float = 0.9,
        noise: bool = False,
        draws: int | None = None,
        model: Any = None,
    ) -> Any:
        """Return the model's values at the best fit, and their posterior median and band.

        Parameters
        ----------
        x : optional
            As the model takes it. By default the points that were fitted, as a flat array. With
            several data sets it holds for all, or is a mapping for some of them.
        level : float
            The posterior probability within the band, at each x.
        noise : bool
            Give the band of a new observation, not that of the curve. Its x is taken as exact.
        draws : int, optional
            Call the model at this many draws. By default it is 400 if the draws are `exact`.
            Otherwise the model is taken to be costly, and its curves are interpolated: from the
            run's own evaluations at the data, or from 20 or more new ones at a new `x`.
        model : callable or mapping, optional
            The model, which a loaded result does not hold, with any `kwargs` already bound.

        Returns
        -------
        Prediction, or dict of them by data set
        """
        level = positive("level", level, below=1)
        if not self.draws.size:
            raise ValueError("the run ended before its first draw, so there is no band")
        return by_data_set(*Predictor(self, model).bands(x, level, noise, draws))

    def profile(
        self,
        quantity: str | Function,
        *,
        model: Any = None,
        constraints: Any = None,
        max_evals: int | None = None,
        workers: Any = 1,
        timeout: float | None = None,
        reject: Any = (),
    ) -> Profile:
        """Profile the likelihood of a parameter or a derived quantity, as `gibbskit.profile` does.

        Parameters
        ----------
        quantity : str or callable
            Its name, or a function of the parameters that it names.
        model, constraints : optional
            Those of the fit, which a loaded result does not hold.
        max_evals, workers, timeout, reject
            As in `gibbskit.profile`.

        Returns
        -------
        gibbskit.analysis.Profile
        """
        options, fit, space = Options.of(locals()), self._fit, self._space
        constraints = with_noise(constraints, self._own_space) or self._limits.get("constraints")
        if constraints is None and self._is_constrained:
            raise ValueError("a loaded result does not hold its constraints: give them again")
        curves = [at_any_nodes(own, self._likelihood) for own in self._curves(None, model)]
        target = LogLikelihood(Residuals(curves, self._likelihood))
        start = np.append(fit["point"], self._likeliest_noise)
        known = Evaluations(start[None], np.array([[self._highest]]), 1.0)
        for more in (self._evaluations, of_draws(self) if self.exact and self.draws.size else None):
            known = known.joined(replace(more, rows=more.rows[:, :1])) if more else known
        options = replace(options, constraints=constraints)
        inside = space.nearest(start)  # `reweight` may have narrowed the bounds
        return profiled(target, options, self, quantity, inside, covariance_of(self), known)

    def _terms(self) -> DrawTerms | None:
        if self.exact or not self.draws.size:
            return super()._terms()
        likelihood, dim = self._likelihood, self._own_space.dim
        at = spaced(self.log_prob.shape, likelihood.size).ravel()
        chosen = self.draws.reshape(-1, self._space.dim)[at]
        with np.errstate(all="ignore"):
            vectors = np.array(list(map(likelihood.vector, Predictor(self).interpolated(chosen))))
            terms = likelihood.terms(vectors, chosen[:, dim:])
        is_finite = np.isfinite(terms).all(axis=1)
        return DrawTerms(at[is_finite], self.alpha * grouped(terms[is_finite]), likelihood.count)

    def _observations(self, count: int) -> Counts:
        found, first = [], 0
        for data in self._sets:
            found.append(first + (np.arange(data.y.size) if data.places is None else data.places))
            first += data.y.size + data.dropped
        return np.concatenate(found)

    @property
    def _observed(self) -> Array:
        parts = [(data.y, data.limits, data.x_sds) for data in self._sets]
        return np.concatenate([own for part in parts for own in part if own is not None])

    def _curves(self, x: Any, function: Any) -> list[Curve]:
        """Return the calls of the model at a new x, or at the data."""
        models, fit = self._models, self._fit
        if function is not None:
            models = stored.models_of(function, self._sets, fit, list(self._own_space.slots))
        if models is None:
            raise ValueError("a loaded result does not hold its model: give it as model=")
        if x is None and self._models is None and not fit["has_x"]:
            raise ValueError("this x could not be saved, as it was no array of numbers: give x")
        return stored.curves_at(x, models, self._sets)

    def plot_fit(self, *, level: float = 0.9, model: Any = None) -> "Figure":
        """Plot the data, the best fit with its band, and the residuals, for each data set.

        With several predictors, the points stand in their order. The band costs what `predict`
        does at the data, and a loaded result of exact draws has none without its `model`.

        Parameters
        ----------
        level : float
            The posterior probability within the band, at each x.
        model : callable or mapping, optional
            The model, which a loaded result does not hold.

        Returns
        -------
        matplotlib.figure.Figure
        """
        likelihood, level, panels = self._likelihood, positive("level", level, below=1), []
        bands, can_call = None, self._models or (model is not None and self._fit["has_x"])
        if self.draws.size and (can_call or not self.exact):
            bands = Predictor(self, model).bands(None, level, False, None)[1]
        for k, (own, values) in enumerate(zip(likelihood.sets, self._values, strict=True)):
            noise = likelihood.of_set(k, self._noise)[0]
            errors, band = own.errors(values, noise), bands and (bands[k].low, bands[k].high)
            scores = own.scores(self._fit["vector"][likelihood.spans[k]], noise)
            panels.append(Panel(own.data, values, errors, scores, band or None))
        return plot_fit(panels, level)

    def _attrs(self) -> dict[str, Any]:
        fit, names = self._fit, self._space.names
        attrs = super()._attrs() | {"likelihood": fit["likelihood"], "dropped": self.dropped}
        for k in self._space.varying[self._space.varying < fit["point"].size]:
            attrs[f"best_{names[k]}"] = fit["point"][k]
        return attrs

    @property
    def _format(self) -> int:
        is_new = "noises" in self._fit or self._fit["likelihood"] == "lognormal"
        return 3 if is_new else super()._format

    def _write(self, file: Writer) -> dict[str, Any]:
        data = stored.written(self._sets, "noises" not in self._fit)
        return super()._write(file) | {"fit": self._fit, "data": data}

    @classmethod
    def _restore(cls, fit: Any, data: Any, **saved: Any) -> "FitResult":  # type: ignore[override]
        result = super()._restore(**saved)
        assert isinstance(result, FitResult)
        result._fit, result._sets = fit, stored.restored(data, fit)
        return result

    @cached_property
    def _has_priors(self) -> bool:
        """Whether the posterior's peak can differ from the best fit by more than the bounds."""
        priors = (self._log_priors() or {}) if self.draws.size else {}
        return any(np.ndim(priors.get(name, 0)) for name in self._own_space.slots)

    def _heading(self) -> list[str]:
        fit, (verdict, *rest) = self._fit, super()._heading()
        verdict += "; but see the note on the residuals" * (fit["misfits"] > 0 and self.converged)
        has_default = fit["has_default_prior"] and self.pareto_k is None
        lines = [verdict, remarks.on_the_data(self._likelihood, has_default), *rest]
        lines.append(
            f"chi-squared {self.chi2:.5g} on {self.dof:,} degrees of freedom, "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        if self._has_priors:
            lines.append(
                "best and stderr are from the data alone; mode is the peak with the priors"
            )
        best = [f"  {name} = {value}" for name, value in self.best.items() if not self.draws.size]
        return lines + best

    def _table(self) -> "DataFrame | None":
        if not self.draws.size:
            return None
        table, columns = self._summary(), ["mean", "sd", "q5", "q95", "ess", "r_hat"]
        table["ess"] = table[["ess_bulk", "ess_tail"]].min(axis=1)
        if self._has_priors:
            peak = self._peak[self._space.varying]
            table["mode"] = np.append(peak, np.full(len(table) - peak.size, np.nan))
        first = ["best", "stderr"] + ["mode"] * self._has_priors
        return as_text(table[first + columns]).replace({name: {"nan": ""} for name in first})
