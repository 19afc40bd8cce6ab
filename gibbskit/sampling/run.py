"""One call of `sample`: the starts, then the method, then the result."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gibbskit._findings import listing
from gibbskit._state import state_type
from gibbskit._types import Array, Seed
from gibbskit.runtime.budget import UNLIMITED, Budget
from gibbskit.runtime.growing import Growing, entries, padded
from gibbskit.runtime.inline import Inline
from gibbskit.runtime.job import Run, Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import GRADIENT, Layout
from gibbskit.runtime.search import Search
from gibbskit.runtime.slope_check import SlopeCheck
from gibbskit.sampling import findings
from gibbskit.sampling.chains import States
from gibbskit.sampling.heritage import Heritage
from gibbskit.sampling.hints import hints
from gibbskit.sampling.method import Method, SamplerState
from gibbskit.sampling.optimum import MOST_KNOWN
from gibbskit.sampling.parts import Parts
from gibbskit.sampling.recorder import Change, Plan
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.roughness import Roughness
from gibbskit.sampling.starts import ChainStarts
from gibbskit.sampling.surrogate.interpolation import ROUGH, Interpolation
from gibbskit.sampling.verdict import LEAST_DRAWS, MIN_ESS, measure_mixing, note_missing_variances
from gibbskit.targets.problem import Problem, with_prior
from gibbskit.targets.space import Space

# A result takes over the run's own array if this share of it is draws. A copy would free the
# rest, but double the peak.
_SNUG = 0.9
_OF_THE_DRAWS = ("acceptance_rate", "thin", "doubts", "log_evidence", "log_evidence_se")


@state_type
class SamplingRun(Run[SampleResult]):
    """Hands the driver's calls to the starts until they are found, then to the sampler.

    `earlier` is the summary of draws that another version made, which the sampler's will follow.
    """

    task = "sample"

    def __init__(
        self, problem: Problem, name: str, method: Method, plan: Plan, seed: Seed, diagnose: bool
    ) -> None:
        super().__init__(problem, seed)
        self.name, self.method, self.plan = name, method, replace(plan, space=problem.space)
        self.diagnose = diagnose
        self.transform = method._transform(problem.space)
        self.starts = ChainStarts(problem, self.transform, plan.chains, self.noise, self.rng)
        self.sampler: SamplerState | None = None
        self.known: States | None = None  # the highest of those given, until the method begins
        self.earlier: Summary | None = None
        self.roughness = Roughness()
        self.own_ess = plan.ess  # what the sampler is asked for
        self.heritage: Heritage | None = None  # until the method begins

    @property
    def _earlier_draws(self) -> int:
        return self.earlier["draws"].size if self.earlier else 0

    def _own_plan(self, plan: Plan) -> Plan:
        draws = plan.draws and plan.draws - self._earlier_draws
        return replace(plan, draws=draws, ess=self.own_ess, is_exact=self.earlier is not None)

    def _as_sampled(self, rows: Array) -> Array:
        """Return the function's rows as the sampler is to see them."""
        return rows

    def _stage(self, budget: Budget) -> Search:
        if self.sampler is None and self.starts.finished:
            plan = replace(
                self._own_plan(self.plan), max_steps=budget.evals_left // self.plan.chains
            )
            first = self._first_states()
            first = first._replace(row=self._as_sampled(first.row))
            self.sampler = self.method._begin(self.problem, self.transform, first, plan, self.rng)
            self._hand_over_known()
            if self.heritage is not None and not self.earlier:
                self.sampler.inherit(self.heritage)
            self.heritage = None
        elif self.sampler is not None:
            self.sampler = self.method._reconsider(self.sampler, budget.evals_left)
        return self.sampler or self.starts

    def _first_states(self) -> States:
        """Return the starts, with the best known point for the worst if it beats them all."""
        states = States.at_points(self.transform, self.starts.points, self.starts.rows)
        known, worst = self.known, np.argmin(states.log_density)
        if known is not None and known.log_density.max() > states.log_density.max():
            best = self._widened(known.best)
            for ours, theirs in zip(states, best, strict=True):
                ours[worst] = theirs[0]
        return states

    def _widened(self, states: States) -> States:
        """Give rows that came without the function's extras the width of the starts'."""
        if states.row.shape[1] == (width := self.starts.rows.shape[1]):
            return states
        row = padded(states.row[:, :1], width)
        row[:, -1] = states.row[:, -1] if self.problem.adds_prior or width == 1 else math.nan
        return states._replace(row=row)

    def _hand_over_known(self) -> None:
        assert self.sampler is not None
        known, self.known = self.known and self._widened(self.known), None
        known = known and known._replace(row=self._as_sampled(known.row))
        self.sampler.recall(known, self.noise.size > 0)

    def take_known(self, known: Evaluations) -> None:
        if self.earlier or not len(known):
            return
        rows = with_prior(known.screened(), self.problem.log_prior(known.points))
        states = States.at_points(self.transform, known.points, rows)
        states = states.take(states.usable)
        if self.known is not None and self.known.row.shape[1] == rows.shape[1]:
            states = States.joined([self.known, states])
        if len(states.point):
            self.known = states.take(np.sort(np.argsort(-states.log_density)[:MOST_KNOWN]))
        if self.sampler is not None:
            self._hand_over_known()

    @property
    def finished(self) -> bool:  # type: ignore[override]
        if self.sampler is None:
            return self.plan.draws == self._earlier_draws
        return self.sampler.finished

    def ask(self, budget: Budget) -> Array:
        if self.problem.has_gradient and self.starts.finished and not (self.check or self.earlier):
            start = self.starts.points[0], self.starts.rows[0]
            self.check = SlopeCheck(self.problem, *start, 0, self.rng)
        if self.check and self.is_checking:
            return self.check.ask(budget.evals_left)
        stage, sampler = self._stage(budget), self.sampler
        # The other methods spend their evaluations exactly as their papers do.
        is_tested = self.name == "auto" and not (self.noise.size or self.problem.has_gradient)
        if is_tested and sampler and sampler.surrogate_errors() is None:
            line = self.roughness.ask(sampler.recorder.draws, self.problem.space, budget.evals_left)
            if line is not None:
                return line
        return stage.ask(budget)

    def tell(self, rows: Array, is_free: np.ndarray) -> None:
        if self.check and self.is_checking:
            self.check.tell(rows, self.noise)
            return
        if self.roughness.line is not None:
            self.notes += self.roughness.tell(self._as_sampled(rows)[:, 0])
            return
        if self.sampler is not None:
            self.starts.screen(rows)
            rows = self._as_sampled(rows)
        (self.sampler or self.starts).tell(rows)
        self._judge_with_earlier()

    def run_inline(self, function: Inline, budget: Budget, evals: int) -> bool:
        has_run = self._stage(budget).run_inline(function, budget, evals)
        self._judge_with_earlier()
        return has_run

    def _judge_with_earlier(self) -> None:
        """Ask for more if the sampler has enough, but not once the earlier draws are counted in."""
        sampler, plan = self.sampler, self.plan
        if not (self.earlier and sampler and sampler.finished and sampler.recorder.enough):
            return
        if plan.draws is None and plan.ess < math.inf:
            draws = np.concatenate([self.earlier["draws"].filled, sampler.recorder.draws], axis=1)
            if not measure_mixing(draws, self.problem.space, plan.ess).meets(plan.ess):
                self.own_ess *= 2
                sampler.replan(Change(None, self.own_ess, 0))

    def draws(self) -> Array:
        own = self.sampler.recorder.draws if self.sampler else None
        both = [self.earlier["draws"].filled] if self.earlier else []
        both += [] if own is None else [own]
        return np.concatenate(both, axis=1) if len(both) > 1 else [*both, np.empty(0)][0]

    def status(self) -> str:
        return (self.sampler or self.starts).status()

    def expected_evals(self, budget: Budget) -> int:
        plan = self.plan
        if plan.draws is not None and plan.warmup is not None and not self.problem.has_gradient:
            return min(budget.max_evals, plan.chains * (plan.warmup + plan.draws * plan.thin))
        return budget.max_evals if plan.draws is None and plan.ess == math.inf else UNLIMITED

    def externals(self) -> dict[str, Any]:
        return super().externals() | {"method": self.method} | self.method._foreign()

    def describe(self) -> dict[str, Any]:
        own = {name: getattr(self.plan, name) for name in ("chains", "warmup", "thin")}
        own = {"the task": self.task, "method": self.name} | own
        return own | self.method._describe() | super().describe()

    def defaults(self) -> list[str]:
        return self.method._defaults()

    def keep(self, former: dict[str, Any]) -> dict[str, Any]:
        kept = {name: value for name, value in former.items() if name in ("chains", "thin")}
        if kept:
            self.plan = plan = replace(self.plan, **kept)
            self.starts = ChainStarts(
                self.problem, self.transform, plan.chains, self.noise, self.rng
            )
        return kept

    def goal(self) -> dict[str, Any]:
        return {"draws": self.plan.draws, "ess": self.plan.ess}

    def extend(self, call: Self, more_evals: int) -> None:
        old, new, self.diagnose = self.plan, call.plan, call.diagnose
        is_kept = self.sampler is not None and self.sampler.surrogate_errors() is None
        kept = self.sampler.recorder.kept if self.sampler and is_kept else 0
        _check_room(new, self._earlier_draws + kept)
        self.plan, self.own_ess = new, self.own_ess if new.ess == old.ess else new.ess
        if self.sampler is not None and new != old:
            own = self._own_plan(new)
            self.sampler.replan(Change(own.draws, own.ess, new.max_steps - old.max_steps))

    def go_on(self, summary: Summary) -> None:
        super().go_on(summary)
        if summary.get("surrogate_errors") is not None:
            return  # such draws cost nothing, and the record will give better ones
        draws, rows = _all(summary, "draws"), _all(summary, "rows")
        _check_room(self.plan, draws.shape[1])
        if draws.shape[1]:
            kept = {
                name: summary[name] for name in (*_OF_THE_DRAWS, "diverging") if name in summary
            }
            self.earlier = kept | {"draws": Growing.of(draws, 1), "rows": Growing.of(rows, 1)}
            self.starts.adopt(draws[:, -1], rows[:, -1])
            if self.plan.ess < math.inf:
                self.own_ess = min(self.plan.ess, MIN_ESS)

    def terms(self) -> Summary:
        # Annealing has its own checks, so a call for next to no draws gets its evidence anyway.
        is_for_evidence = self.name == "smc" and (self.plan.draws or LEAST_DRAWS) < LEAST_DRAWS
        return {"awaits_verdict": not is_for_evidence}

    def review(self, fit: SampleResult, budget: Budget) -> list[str]:
        plan, kept, end, notes = self.plan, fit.draws.shape[1], budget.describe_end(), fit._notes
        spent = budget.evals_left < plan.chains or budget.time_share >= 1
        if plan.draws is not None and kept < plan.draws:
            notes.append(findings.SHORT_OF_DRAWS(end=end, kept=kept, wanted=plan.draws))
        if not self.diagnose:
            return list(notes)
        assert fit._evaluations is not None
        notes += hints(self.problem, fit.draws, fit.log_prob, fit._evaluations)
        blob, dim = fit.extras.get("blob0"), self.problem.space.dim
        if blob is not None and blob.shape[2:] == (dim,) and not self.problem.has_gradient:
            notes.append(findings.MAY_BE_A_GRADIENT())
        if getattr(self.method, "adapt_forever", False):
            notes.append(findings.ADAPTS_FOREVER())
        if plan.draws is None and plan.ess < MIN_ESS and not (spent or fit.converged):
            notes.append(findings.LOW_GOAL(ess=plan.ess, least=MIN_ESS))
        is_cut_short = spent and plan.draws is None and plan.ess < math.inf and fit.converged
        if is_cut_short and measure_mixing(fit.draws, fit._space, plan.ess).least_ess < plan.ess:
            notes.append(findings.SHORT_OF_ESS(end=end, ess=plan.ess))
        return fit._alarms()

    def summarise(self, budget: Budget, unsettled: Evaluations | None) -> Summary:
        sampler, plan, earlier = self.sampler, self.plan, self.earlier
        if earlier and not (sampler and sampler.recorder.kept):
            return earlier | {"method": self.name}
        nothing = [np.empty((plan.chains, 0, width)) for width in (self.problem.space.dim, 1)]
        draws, rows = sampler.recorder.stores if sampler else nothing
        log_evidence, error = (sampler.evidence() if sampler else None) or (None, None)
        summary: Summary = {
            "method": self.name,
            "draws": draws,
            "rows": rows,
            "is_final": self.finished,
            "acceptance_rate": sampler.acceptance_rate() if sampler else math.nan,
            "thin": sampler.recorder.thin if sampler else plan.thin,
            "doubts": sampler.doubts() if sampler else self.starts.doubts(),
            "log_evidence": log_evidence,
            "log_evidence_se": error,
            "smallest_basin": sampler.smallest_basin() if sampler else None,
            "surrogate_errors": sampler.surrogate_errors() if sampler else None,
        }
        if sampler and (diverging := sampler.diverging()) is not None:
            before = np.zeros((plan.chains, self._earlier_draws), dtype=bool)
            before = earlier.get("diverging", before) if earlier else before
            summary["diverging"] = np.hstack([before, diverging])
        if sampler and (seen := sampler.evaluated()):
            summary["evaluated"] = {"points": seen.point, "rows": seen.row}
        summary["notes"] = [findings.THINNED(thin=summary["thin"])] * (summary["thin"] > plan.thin)
        summary["notes"] += sampler.remarks() if sampler else []
        if sampler and sampler.recorder.lacks_variance:
            kept = sampler.recorder.draws
            summary["notes"] += note_missing_variances(kept, self.problem.space, is_known=True)
        if earlier:
            summary["earlier"] = {name: earlier[name] for name in ("draws", "rows")}
            summary["doubts"] = earlier["doubts"] + summary["doubts"]
        return summary

    @staticmethod
    def result(summary: Summary) -> SampleResult:
        store, errors = summary["draws"], summary.get("surrogate_errors")
        layout = Layout(summary["extras"] if errors is None else None)
        draws, rows = _all(summary, "draws"), layout.widen(_all(summary, "rows"))
        is_snug = isinstance(store, Growing) and store.size >= _SNUG * store.capacity
        result = SampleResult(
            draws=draws if is_snug and summary.get("is_final") else draws.copy(),
            log_prob=rows[:, :, 0].copy(),
            log_likelihood=rows[:, :, -1].copy() if summary.get("adds_prior") else None,
            extras={name: own for name, own in layout.unpack(rows).items() if name != GRADIENT},
            diverging=summary.get("diverging"),
            _space=Space(**summary["space"]),
            smallest_basin=summary.get("smallest_basin"),
            _surrogate_errors=errors,
            _doubts=list(summary["doubts"]),
            _notes=list(summary["notes"]),
            **{name: summary[name] for name in ("method", "nfev", "seed")},
            **{name: summary[name] for name in _OF_THE_DRAWS if name != "doubts"},
        )
        between = None if errors is None else result._space
        result._parts = Parts.of_run(summary, result.draws, between)
        if "evaluated" in summary and draws.size:
            _interpolate_extras(result, Layout(summary["extras"]), **summary["evaluated"])
        # A summary from before the evidence awaited the verdict shows it, as it did then.
        awaits = summary.get("awaits_verdict")
        result._keeps_evidence = awaits is None or not (awaits or summary["doubts"])
        return result


def _interpolate_extras(result: SampleResult, layout: Layout, points: Array, rows: Array) -> None:
    """Give a surrogate's draws the extras, from where the function returned them."""
    flat, rough = result.draws.reshape(-1, points.shape[1]), []
    between = Interpolation(flat, result._space)
    for name, (shape, kind) in layout.extras.items():
        if name == GRADIENT or not math.prod(shape):
            continue
        values = rows[:, layout.columns(name)]
        has = (rows[:, 0] > -math.inf) & ~np.isnan(values).all(axis=1)
        values, errors = between.checked(points[has], values[has], rows[has, 0])
        if kind != "f" and np.isfinite(values).all():
            values = values > 1 / 2 if kind == "b" else np.round(values).astype(np.int64)
        result.extras[name] = values.reshape(*result.log_prob.shape, *shape)
        rough += [name] * bool(errors.max() > ROUGH)
    if rough:
        result._notes.append(findings.ROUGH_EXTRAS(names=listing(rough)))


def _all(summary: Summary, name: str) -> Array:
    """Return a summary's draws or rows, after any earlier ones."""
    own = entries(summary[name])
    if "earlier" not in summary:
        return own
    return np.concatenate([entries(summary["earlier"][name]), own], axis=1)


def _check_room(plan: Plan, kept: int) -> None:
    if plan.draws is not None and plan.draws < kept:
        raise ValueError(
            f"the checkpoint already holds {kept:,} draws, more than draws={plan.draws}"
        )
