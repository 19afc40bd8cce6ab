"""`SMC`'s settings, and its run: annealing, then chains that start from the particles."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gibbskit._checks import positive, whole
from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.density import size_of
from gibbskit.proposals.pairing import Rule, read_proposal
from gibbskit.runtime.budget import Budget
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.sampling.learned.frozen import Frozen
from gibbskit.sampling.learned.sweeps import Sweeps, sweep_length
from gibbskit.sampling.method import Method, SamplerState
from gibbskit.sampling.recorder import Change, Plan, Recorder
from gibbskit.sampling.smc import findings
from gibbskit.sampling.smc.checks import disagreements, particle_doubts, pooled_evidence
from gibbskit.sampling.smc.moves import OWN, fit_proposal
from gibbskit.sampling.smc.reference import Reference
from gibbskit.sampling.smc.tempering import ISLANDS, LEAST_PARTICLES, Tempering
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_MAX_DRAWS = 2000  # from the reference, per particle
_MAX_TEMPERATURES = 2000


@dataclass(frozen=True, kw_only=True)
class SMC(Method):
    """Sequential Monte Carlo, for separate modes and for the evidence.

    Particles follow reference^(1−α) · exp(target)^α from α = 0 to 1. The draws come from
    Metropolis chains that start from the particles, under a proposal fitted to them.

    With `params` and proper priors, the evidence is the marginal likelihood. Constraints cut the
    prior, which is normalised again; the error of that estimate is in `log_evidence_se`.

    Parameters
    ----------
    prior : density, list of densities, or a design's name, optional
        The reference: a frozen `scipy.stats` distribution (a univariate one serves every
        parameter), or an object with ``draw(n, seed)`` and a normalised ``log_density(points)``.
        It is not multiplied in: the target must be the whole log posterior. By default the
        reference is the prior that `params` declares, or else the box of the bounds, uniform in
        the log of a log-scaled parameter.
    particles : int, optional
        At least 128, and rounded up to a multiple of 32. By default it follows from the budget
        and the number of parameters, and falls if the budget runs low.
    ess_share : float
        The share of the particles' ESS that each step in α keeps. More means shorter steps.
    """

    prior: Any = None
    particles: int | None = None
    ess_share: float = 0.6

    def __post_init__(self) -> None:
        if self.prior is not None:
            read_proposal(self.prior, Rule.SMC)
        if self.particles is not None:
            whole("particles", self.particles, LEAST_PARTICLES)
        positive("ess_share", self.ess_share, below=1)

    def _dim(self) -> int | None:
        return None if self.prior is None else size_of(self.prior)

    def _prepare(self, problem: Problem, plan: Plan) -> Problem:
        if plan.warmup is not None:
            raise ValueError("method='smc' anneals instead of warming up: leave out warmup")
        return replace(problem, source=Reference(problem, self.prior))

    def _begin(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> SamplerState:
        assert isinstance(problem.source, Reference)
        count = self.particles or _affordable_particles(transform.free.size, plan)
        count = ISLANDS * math.ceil(count / ISLANDS)
        least, width = count if self.particles else LEAST_PARTICLES, starts.row.shape[1]
        tempering = Tempering(problem.source, transform, count, least, self.ess_share, width, rng)
        return SMCSampler(tempering, plan, width, log_mass_left(problem, rng))


def _affordable_particles(dim: int, plan: Plan) -> int:
    total = plan.max_steps * plan.chains
    spare = max(total - (plan.draws or 0) * plan.thin * plan.chains, total / 2)
    # Typical costs: the number of temperatures, and a particle's evaluations at each.
    cost = (2 + 4 * math.sqrt(dim)) * (5 + dim / 3)
    return int(max(LEAST_PARTICLES, min(0.7 * spare / cost, max(4000, 200 * dim))))


@state_type
class SMCSampler(SamplerState):
    """Keeps no particle as a draw: copies made by resampling would fool ESS and R-hat."""

    def __init__(
        self, tempering: Tempering, plan: Plan, width: int, cut: tuple[float, float]
    ) -> None:
        self.tempering, self.plan = tempering, plan
        self.log_cut, self.cut_error = cut  # of the prior's mass that the constraints leave
        self.recorder = Recorder.idle(plan, tempering.transform, width)
        self.frozen: Frozen | None = None
        self.watched = self.beyond_prior = 0  # states of the chains

    def ask(self, budget: Budget) -> Array:
        tempering = self.tempering
        with quiet_algebra():
            if not tempering.finished:
                points = tempering.ask(budget.evals_left)
                self.finished = (
                    len(points) > budget.evals_left
                    or (tempering.moves is None and tempering.drawn > _MAX_DRAWS * tempering.count)
                    or len(tempering.memories) >= _MAX_TEMPERATURES
                )
                return points[:0] if self.finished else points
            self.frozen = self.frozen or self._freeze(budget)
            points = self.frozen.ask(budget)
            self.finished = self.frozen.finished
            return points

    def tell(self, rows: Array) -> None:
        with quiet_algebra():
            if self.frozen is None:
                self.tempering.tell(rows)
            else:
                self.frozen.tell(rows)
                self.finished = self.frozen.finished
                self._watch_prior(self.frozen)

    def _watch_prior(self, frozen: Frozen) -> None:
        """Count the latest draws that lie where the prior has no density."""
        draws = frozen.recorder.draws[:, -frozen.length :]
        if draws.size and self.tempering.reference.prior is not None:
            densities = self.tempering.reference.log_density(draws.reshape(-1, draws.shape[2]))
            self.watched += densities.size
            self.beyond_prior += int(np.count_nonzero(densities == -math.inf))

    def replan(self, change: Change) -> None:
        self.plan = change.of(self.plan)
        if self.frozen is not None:
            self.frozen.replan(change)
        self.finished = self.frozen is not None and self.frozen.finished

    def _freeze(self, budget: Budget) -> Frozen:
        tempering, plan, rng = self.tempering, self.plan, self.tempering.rng
        particles, weights, moves = tempering.particles, tempering.weights, tempering.moves
        assert moves is not None
        worth = weights.normalised * weights.ess
        proposal = fit_proposal(particles.position, worth, tempering.components, rng)
        starts = particles.take(weights.resample(plan.chains, rng))
        starts = starts._replace(row=np.ascontiguousarray(starts.row[:, OWN:]))
        chains = Chains.start(starts, plan.chains, rng)
        sweeps = Sweeps(proposal, moves.sweeps[0].moves, chains, rng)
        length = sweep_length(moves.hit_rate / (2 - moves.hit_rate))
        plan = replace(plan, max_steps=budget.evals_left // plan.chains)
        frozen = Frozen(sweeps, tempering.transform, plan, length)
        self.recorder = frozen.recorder
        return frozen

    def evidence(self) -> tuple[float, float] | None:
        if not self.tempering.finished or self.beyond_prior:
            return None
        value, error = self.tempering.evidence()
        if self.frozen is not None:
            with quiet_algebra():
                value, error = pooled_evidence(self.tempering, self.frozen.ledger)
        return value - self.log_cut, math.hypot(error, self.cut_error)

    def acceptance_rate(self) -> float:
        return self.frozen.acceptance_rate() if self.frozen else math.nan

    def doubts(self) -> list[Finding]:
        tempering = self.tempering
        if not tempering.finished:
            return [self._explain_early_end()]
        if self.beyond_prior:
            return [findings.BEYOND_PRIOR(percent=100 * self.beyond_prior / self.watched)]
        doubts = particle_doubts(tempering)
        if self.frozen is not None:
            with quiet_algebra():
                doubts += disagreements(tempering, self.frozen.ledger, self.frozen.some_draws())
            doubts += self.frozen.doubts()
        return doubts

    def _explain_early_end(self) -> Finding:
        tempering = self.tempering
        if (drawn := tempering.drawn) and tempering.found < tempering.count:
            return findings.FEW_PARTICLES(found=tempering.found, drawn=drawn, count=tempering.count)
        advice = "Raise max_evals or max_time, or use fewer particles."
        if len(tempering.memories) >= _MAX_TEMPERATURES:
            advice = f"It took {_MAX_TEMPERATURES:,} steps; check that the target has finite mass."
        return findings.ANNEALING_UNFINISHED(alpha=tempering.alpha, advice=advice)

    def status(self) -> str:
        return (
            self.frozen.status() if self.frozen else f"annealing (alpha {self.tempering.alpha:.2g})"
        )
