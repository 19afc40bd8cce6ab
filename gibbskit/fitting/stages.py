"""One call of `fit`: the search for the best fit, then the posterior, on one budget."""

import math
import os
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit._errors import TargetError
from gibbskit._findings import listing
from gibbskit.fitting import remarks
from gibbskit.fitting.best import BestFit, first_guess, handed_over, is_noisy, read_best, search
from gibbskit.fitting.data import GAPS
from gibbskit.fitting.model import Parameters
from gibbskit.fitting.noise import Noise
from gibbskit.fitting.objectives import LogLikelihood, OfVector, Residuals
from gibbskit.fitting.result import FitResult
from gibbskit.optimize.least_squares.covariance import linearised
from gibbskit.optimize.least_squares.run import SquaresRun
from gibbskit.optimize.result import MinimizeResult
from gibbskit.optimize.run import MinimizingRun
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.checkpoint import saved
from gibbskit.sampling.api import sample
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.surrogate.sampler import Surrogate, VectorSurrogate, calls_for_surrogate
from gibbskit.targets.params import read_params
from gibbskit.targets.readings import on_square_bounds

# The most of a budget that the search takes. More would reach the best fit from poorer starts, and
# leave less for the posterior.
_SEARCH_SHARE = 0.5
_MOST_SEARCHED = 1000  # evaluations for each parameter and one more, as `least_squares` has
_SPOT_CHECK = 2  # calls by which `sample` finds that a model is noisy
_BETTER = 0.5  # in log likelihood: a point that beats the best fit by less changes no conclusion
_NEAR = 2.0  # standard errors, within which a bound cuts the posterior
_INSTANT = 1e-9  # seconds, for a stage whose time is up


@dataclass(eq=False)
class Fitting:
    """`calling` has the keywords of both stages, and `drawing` those of `sample` alone."""

    residuals: Residuals
    parameters: Parameters
    noise: Noise | None
    likelihood_name: str
    is_started: bool  # whether the call gave x0
    budget: Budget
    checkpoint: Path | None
    calling: dict[str, Any]
    drawing: dict[str, Any]
    nfev: int = 0
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(self, seed: Any) -> FitResult:
        """Run both stages. If the second breaks off, its exception's `partial` is a fit's."""
        self.budget.start_clock()
        found, method = self._earlier()
        if found is None:
            found = self._search(seed)
        seed = found.seed if seed is None or not isinstance(seed, int | np.integer) else seed
        self.nfev = found.nfev + _SPOT_CHECK * is_noisy(found)
        if not math.isfinite(found.fun):
            raise TargetError(
                f"the search found no point where the model is finite. {found.message}",
                partial=found,
            )
        best = self._read(found)
        try:
            run = self._sample(found, best, method, seed)
        except (TargetError, KeyboardInterrupt, SystemExit) as stop:
            if isinstance(partial := getattr(stop, "partial", None), SampleResult):
                self.nfev += partial.nfev
                stop.partial = self._result(partial, found, best, best.level)  # type: ignore[union-attr]
            raise
        self.nfev, unit = self.nfev + run.nfev, best.level
        if not is_noisy(found):
            found, best = self._improved(run, found, best)
        return self._result(run, found, best, unit)

    def _read(self, found: MinimizeResult) -> BestFit:
        return read_best(found, self.residuals.likelihood, self.noise, self.parameters.space)

    def _limits(self, share: float = 1.0) -> dict[str, Any]:
        """Return this share of what is left."""
        budget, seconds = self.budget, None
        if budget.max_time < math.inf:
            seconds = max(share * (budget.deadline - time.perf_counter()), _INSTANT)
        return {"max_evals": int(share * (budget.max_evals - self.nfev)), "max_time": seconds}

    def _search_limits(self, share: float) -> dict[str, Any]:
        limits, most = self._limits(share), _MOST_SEARCHED * (self.parameters.space.free.size + 1)
        return limits | {"max_evals": min(limits["max_evals"], most)}

    def _earlier(self) -> tuple[MinimizeResult | None, Any]:
        """Once sampling has begun, keep its best fit and its method, whatever the new budget."""
        method, path = self.drawing["method"], self.checkpoint
        if path is None or not (path.is_file() and beside(path).is_file()):
            return None, method
        begun, (summary, record) = saved.read(path)[0], saved.read(beside(path))
        with saved.blaming_damage(beside(path)):
            found = (SquaresRun if summary["task"] == SquaresRun.task else MinimizingRun).result(
                summary
            )
        if (
            found.names != self.parameters.space.names
            or record.rows.shape[1] != 1 + self.residuals.likelihood.count
        ):
            raise ValueError(
                f"{path} was made with other parameters or data. Repeat the original call, or "
                "choose another checkpoint path."
            )
        found.__dict__["_evaluations"] = record
        if method == "auto":
            method = "surrogate" if begun["method"] == "surrogate" else None
        return found, method

    def _search(self, seed: Any) -> MinimizeResult:
        return search(
            self.residuals,
            self.parameters,
            self.parameters.start,
            self.is_started,
            seed=seed,
            checkpoint=self.checkpoint and beside(self.checkpoint),
            **self._search_limits(_SEARCH_SHARE),
            **self.calling,
        )

    def _sample(self, found: MinimizeResult, best: BestFit, method: Any, seed: Any) -> SampleResult:
        """Draw from the posterior. `method` is None for the exact default."""
        noise, likelihood, space = self.noise, self.residuals.likelihood, self.parameters.space
        params, limits = dict(self.parameters.params), self._limits()
        if limits["max_evals"] < 1:
            raise ValueError(
                f"the checkpoint already needs more than max_evals={self.budget.max_evals:,}"
            )
        if noise:
            params[noise.name] = noise.prior(best.level, likelihood)
        is_short = calls_for_surrogate(space.free.size + bool(noise), limits["max_evals"])
        is_surrogate = method == "surrogate" or method is Surrogate or isinstance(method, Surrogate)
        is_surrogate |= method == "auto" and is_short
        if is_surrogate:
            method = VectorSurrogate(likelihood=OfVector(likelihood, space.dim, best.level))
        target = LogLikelihood(
            self.residuals, noise.name if noise else None, best.level if is_surrogate else None
        )
        spare = likelihood.count - space.free.size if noise else None
        options: dict[str, Any] = self.drawing | {"method": method or "auto"}
        return sample(
            target,
            first_guess(best, self.parameters, spare),
            params=params,
            known=handed_over(found, target, best.level),
            seed=seed,
            checkpoint=self.checkpoint,
            **options,
            **limits,
            **self.calling,
        )

    def _improved(
        self, run: SampleResult, found: MinimizeResult, best: BestFit
    ) -> tuple[MinimizeResult, BestFit]:
        """Search again if the sampler has come upon a better fit, and there is room to."""
        record, space, likelihood = (
            vars(run)["_evaluations"],
            self.parameters.space,
            self.residuals.likelihood,
        )
        points, values = record.points, record.scores
        if run.exact and run.log_likelihood is not None:
            points = np.vstack([points, run.draws.reshape(-1, points.shape[1])])
            values = np.append(values, run.log_likelihood)
        level = max(likelihood.level(best.vector, 0), np.finfo(float).tiny)
        highest = LogLikelihood(self.residuals, None, None).value(best.vector, level)
        if not values.max(initial=-math.inf) > highest + _BETTER:
            return found, best
        start, limits = points[values.argmax(), : space.dim], self._search_limits(1.0)
        if limits["max_evals"] > 0 and self.budget.time_share < 1:
            again = search(
                self.residuals,
                self.parameters,
                start,
                True,
                seed=run.seed,
                **limits,
                **self.calling,
            )
            self.nfev += again.nfev
            if again.fun < found.fun:
                return again, self._read(again)
        self.doubts.append(
            f"The sampler found a better fit than best, at {space.describe(start)}, so best and "
            "stderr are wrong. Fit again with that as x0."
        )
        return found, best

    def _result(
        self, run: SampleResult, found: MinimizeResult, best: BestFit, unit: float
    ) -> FitResult:
        model, likelihood, noise = self.residuals.curve.model, self.residuals.likelihood, self.noise
        space, data = self.parameters.space, likelihood.data
        misfits = remarks.on_residuals(likelihood, best.vector, best.level, space.free.size)
        doubts, notes = list(self.doubts), list(self.notes)
        if data.dropped:
            notes.append(
                f"{data.dropped:,} of {data.dropped + data.y.size:,} points were left out, for "
                f"{GAPS}."
            )
        covariance = linearised(best.root, space)[0]
        if self.parameters.has_square_bounds:
            margins = _NEAR * np.sqrt(np.diag(covariance))
            notes += on_square_bounds(space, best.point, margins)
        if not found.success:  # exact chains look for the mass themselves
            advice = "Give a closer x0, or a larger budget."
            (notes if run.exact else doubts).append(
                f"The best fit is in doubt. {found.message} {advice}"
            )
        # A search goes far afield, so a NaN on its way is no news.
        notes += [note for note in found.warnings if "returned NaN" not in note]
        is_proper = self.parameters.prior.is_proper
        if run.exact and not is_proper and not run.converged:
            factors = zip(space.slots, self.parameters.prior.factors, strict=True)
            names = [name for name, (_, factor) in factors if not factor.is_proper]
            notes.append(
                f"The flat prior of {listing(names)} has an open end. If the model stops changing "
                "as one of them grows, no budget will converge: give it an interval or a prior."
            )
        if noise:
            is_proper &= (
                noise.declared is not None
                and read_params({noise.name: noise.declared}, None)[1].is_proper
            )
        run_notes = [note for note in run._notes if not (is_noisy(found) and "is noisy" in note)]
        own = replace(
            run, nfev=self.nfev, _doubts=doubts + run._doubts, _notes=misfits + notes + run_notes
        )
        vars(own)["_evaluations"] = vars(run)["_evaluations"]
        if not is_proper:
            own.log_evidence = own.log_evidence_se = None
        fit = {
            "point": best.point,
            "covariance": covariance,
            "vector": best.vector,
            "level": best.level,
            "unit": unit,
            "likelihood": self.likelihood_name,
            "noise": noise and noise.name,
            "has_default_prior": bool(noise and noise.declared is None),
            "misfits": len(misfits),
            "ordered": model.ordered,
            "starred": model.starred,
            "has_x": data.x is None or (isinstance(data.x, np.ndarray) and data.x.dtype == float),
        }
        if data.unit is not None:
            fit["unit_of_y"] = str(data.unit)
        if isinstance(data.x_units, str):
            fit["unit_of_x"] = data.x_units
        result = FitResult._of(own, fit, data, model.function)
        if "_mixing" in vars(run):
            vars(result)["_mixing"] = run._mixing
        return result


def beside(path: str | os.PathLike[str]) -> Path:
    """Return where the search keeps its own checkpoint."""
    return Path(f"{os.fspath(path)}.best")
