"""The rounds: simulate, learn the likelihood, and choose where to simulate next."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gibbskit._findings import as_findings
from gibbskit._state import state_type
from gibbskit._types import Array, Seed
from gibbskit.runtime.budget import UNLIMITED, Budget
from gibbskit.runtime.growing import Growing, padded
from gibbskit.runtime.job import Run, Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.simulating import LARGEST_SEED, OUTPUTS, SEED
from gibbskit.sampling.cut_prior import draw_cut
from gibbskit.sampling.cutting import uncut
from gibbskit.sampling.hints import at_the_bounds
from gibbskit.sampling.learned.mixture_fit import MixtureFit
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.run import SamplingRun
from gibbskit.sampling.simulation import findings
from gibbskit.sampling.simulation.checks import Stability, miscalibration, unlikeness
from gibbskit.sampling.simulation.likelihood import Likelihood, Region
from gibbskit.sampling.simulation.posterior import Posterior, first_fit
from gibbskit.sampling.surrogate.findings import ROUGH_DRAWS
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space
from gibbskit.targets.transform import unbounded_transform

DEFAULT_SIMULATIONS = 20_000  # the most, if the call sets no limit
# The first round's size, a later one's, and its share of all so far: more rounds narrow further,
# and each costs a fit. A small budget is still cut into so many.
_FIRST, _LATER, _GROWTH, _ROUNDS = 200, 130, 0.35, 7
_LEAST, _LEAST_PER_DIM = 20, 4  # simulations with outputs, for any model
# The α at which half the simulations are drawn. Less guards better against a wrong model, and
# spends more far from the posterior.
_FLATTENING = 0.4
_STEADY_ROUNDS = 2  # after which a run with no `max_evals` stops
_LAST_TIME, _TIMED_BATCH = 0.75, 16  # of `max_time`, after which only the draws are made
_ROUGH_DRAWS = 100  # per chain, before the end
_SHOWN = "draws", "rows", "predicted", "doubts", "acceptance_rate", "surrogate_errors"
_REPLACED_NOTES = "noisy", "returned-nan"


@state_type
class SimulatingRun(Run[SampleResult]):
    """Its `problem` has seeds, and the `sampled` one has priors.

    `table` has a row of parameters and outputs for each simulation, and `shown` is the answer.
    """

    task, has_kernels = "simulate", False

    def __init__(
        self,
        sampled: Problem,
        problem: Problem,
        observed: Array,
        plan: Plan,
        seed: Seed,
        diagnose: bool,
    ) -> None:
        super().__init__(problem, seed)
        self.sampled, self.observed, self.diagnose = sampled, observed, diagnose
        self.plan, space = replace(plan, space=sampled.space), sampled.space
        self.table = Growing(np.empty((0, space.dim + observed.size)))
        self.queue, self.asked = np.empty((0, space.dim + 1)), 0
        self.fit: MixtureFit | None = None
        self.region: Region | None = None
        self.stability = Stability(space)
        self.shown: Summary | None = None
        self.has_begun, self.spent, self.left = False, 0, 0

    def take_known(self, known: Evaluations) -> None:
        self._keep(known.points, known.rows)

    def go_on(self, summary: Summary) -> None:
        super().go_on(summary)
        self.has_begun, self.spent = summary["nfev"] > 0, summary["nfev"]
        self.shown = {name: summary[name] for name in _SHOWN}

    def _keep(self, points: Array, rows: Array) -> None:
        self.table.append(np.hstack([points[:, :-1], padded(rows, 1 + self.observed.size)[:, 1:]]))

    def ask(self, budget: Budget) -> Array:
        self.left, batch = budget.evals_left, self.problem.batch
        if budget.time_share > _LAST_TIME:
            self._conclude()
        elif not len(self.queue):
            with quiet_algebra():
                self._plan_round(budget)
        most = (
            self.left if budget.max_time == math.inf else min(self.left, max(batch, _TIMED_BATCH))
        )
        self.asked = min(len(self.queue), most)
        return self.queue[: self.asked]

    def tell(self, rows: Array, is_free: np.ndarray) -> None:
        points, self.queue = np.split(self.queue, [self.asked])
        self.salvage(points, rows, is_free)
        if self.left <= 0:  # there will be no further `ask`
            self._conclude()

    def salvage(self, points: Array, rows: Array, is_free: np.ndarray) -> None:
        self._keep(points[~is_free], rows[~is_free])  # the free ones are known already
        paid = int(np.count_nonzero(~is_free))
        self.spent, self.left = self.spent + paid, self.left - paid

    def _plan_round(self, budget: Budget) -> None:
        share = math.ceil(budget.max_evals / _ROUNDS)
        size = max(min(_LATER, share), int(_GROWTH * self.spent))
        size = size if self.has_begun else min(_FIRST, 2 * share)
        size = self.problem.batch * math.ceil(size / self.problem.batch)
        size = self.left if self.left < 1.5 * size else size  # leave no stub
        if self.has_begun and self.table.size >= _FIRST and not _varies(self._outputs()):
            self._conclude()
            return
        if not (self.has_begun and (posterior := self._learn())):
            points = draw_cut(self.sampled, size, self.rng)
        elif self.stability.steady >= _STEADY_ROUNDS and not self.plan.has_leave:
            self._draw(posterior)
            return
        else:
            points = posterior.choose(size)
        seeds = self.rng.integers(1, LARGEST_SEED, len(points))
        self.queue, self.has_begun = np.column_stack([points, seeds]), True

    def _outputs(self, size: int | None = None) -> Array:
        """Return those of the first simulations, or of all, that did not fail."""
        outputs = self.table.filled[:size, self.sampled.space.dim :]
        return outputs[np.isfinite(outputs).all(axis=1)]

    @property
    def _least(self) -> int:
        return _LEAST + _LEAST_PER_DIM * self.sampled.space.free.size

    def _learn(self, size: int | None = None) -> Posterior | None:
        """Fit a model to the first simulations or all, if they are enough, and show rough draws."""
        table, usable = self.table.filled[:size], self._outputs(size)
        if len(usable) < self._least or not _varies(usable):
            return None
        space, rng = self.sampled.space, self.rng
        transform = uncut(space, unbounded_transform(space))
        points, outputs = np.hsplit(table, [space.dim])
        self.fit = self.fit or first_fit(self.sampled, transform, rng)
        likelihood = Likelihood(
            space, transform, points, outputs, self.observed.ravel(), self.region, rng
        )
        posterior = Posterior(self.sampled, transform, likelihood, self.fit, _FLATTENING, rng)
        self.region = posterior.region()
        self.stability.enter(len(table), posterior.moments())
        count = min(self.plan.draws or _ROUGH_DRAWS, _ROUGH_DRAWS)
        states = posterior.resampled(self.plan.chains * count)
        draws, rows = (
            own.reshape(self.plan.chains, count, -1) for own in (states.point, states.row)
        )
        self._show(likelihood, draws, rows, [ROUGH_DRAWS()])
        return posterior

    def _show(self, likelihood: Likelihood, draws: Array, rows: Array, doubts: list[Any]) -> None:
        predicted = likelihood.draw(draws.reshape(-1, draws.shape[2]), self.rng)
        predicted = predicted.reshape(*draws.shape[:2], *self.observed.shape)
        self.shown = {
            "draws": draws.copy(),
            "rows": rows.copy(),
            "predicted": predicted,
            "doubts": doubts,
        }

    def _conclude(self) -> None:
        self.queue, self.finished = self.queue[:0], True
        with quiet_algebra():
            if (size := self.stability.lacking(self.table.size)) is not None:
                self._learn(size)
            if posterior := self._learn():
                self._draw(posterior)

    def _draw(self, posterior: Posterior) -> None:
        """Make the final draws, and judge them."""
        space, likelihood = self.sampled.space, posterior.likelihood
        # In many dimensions, the flattened posterior's proposal is far too wide for the chains.
        fit = copy.deepcopy(self.fit)
        assert fit is not None
        sharp = Posterior(self.sampled, posterior.transform, likelihood, fit, 1.0, self.rng)
        frozen = sharp.chains(self.plan)
        names, doubts = [space.names[k] for k in space.varying], frozen.doubts()
        self._show(likelihood, frozen.recorder.draws, frozen.recorder.rows, doubts)
        assert self.shown is not None
        predicted = self.shown["predicted"].reshape(-1, self.observed.size)
        doubts += unlikeness(likelihood, frozen.some_draws(), predicted, self.observed.ravel())
        doubts += self.stability.doubts(names) + miscalibration(posterior, names)
        self.shown["acceptance_rate"], self.finished = frozen.acceptance_rate(), True

    def status(self) -> str:
        return f"simulating (round {len(self.stability.history) + 1})"

    def expected_evals(self, budget: Budget) -> int:
        return budget.max_evals if self.plan.has_leave else UNLIMITED

    def externals(self) -> dict[str, Any]:
        return super().externals() | {"sampled": self.sampled, "sampled space": self.sampled.space}

    def describe(self) -> dict[str, Any]:
        prior, constraints = self.sampled.prior, self.sampled.constraints
        return super().describe() | {
            "the prior": prior and prior.describe(),
            "the set of constraints": constraints and constraints.description,
            "observed": self.observed.tolist(),
        }

    def goal(self) -> dict[str, Any]:
        return {
            name: getattr(self.plan, name)
            for name in ("chains", "draws", "thin", "ess", "has_leave")
        }

    def extend(self, call: Self, more_evals: int) -> None:
        is_changed = more_evals > 0 or call.goal() != self.goal()
        self.plan, self.diagnose, self.left = call.plan, call.diagnose, self.left + more_evals
        if self.finished and is_changed and self.left <= 0:
            self._conclude()
        elif is_changed:
            self.finished = False

    def summarise(self, budget: Budget, unsettled: Evaluations | None) -> Summary:
        space, count, usable = self.sampled.space, self.table.size, len(self._outputs())
        shapes = {"draws": (space.dim,), "rows": (2,), "predicted": self.observed.shape}
        nothing: Summary = {name: np.empty((self.plan.chains, 0, *shapes[name])) for name in shapes}
        nothing["doubts"] = [findings.NO_LIKELIHOOD(usable=usable, count=count, least=self._least)]
        failed = findings.FAILED_SIMULATIONS(failed=count - usable, count=count)
        return {
            "method": "simulator",
            "acceptance_rate": math.nan,
            "thin": self.plan.thin,
            "log_evidence": None,
            "log_evidence_se": None,
            "surrogate_errors": self.stability.errors,
            "observed": self.observed,
            "is_cut": self.sampled.constraints is not None,
            "notes": [failed] * (usable < count),
        } | (self.shown or nothing)

    @staticmethod
    def result(summary: Summary) -> SampleResult:
        space = Space(**summary["space"]).without([SEED])
        notes = [own for own in as_findings(summary["notes"]) if own.code not in _REPLACED_NOTES]
        result = SamplingRun.result(
            summary | {"space": space.fields(), "adds_prior": True, "notes": notes}
        )
        result.extras[OUTPUTS] = summary["predicted"].copy()
        return result

    def review(self, result: SampleResult, budget: Budget) -> list[str]:
        if not self.diagnose:
            return list(result._notes)
        if result.converged:
            result._notes += at_the_bounds(
                self.sampled, result.draws.reshape(-1, result.draws.shape[2])
            )
        return result._alarms()


def _varies(outputs: Array) -> bool:
    return bool(np.diff(outputs, axis=0).any())
