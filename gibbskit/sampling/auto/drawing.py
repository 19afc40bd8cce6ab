"""Keeping draws under the frozen proposal, and probing beyond them now and then."""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.diagnostics._estimators import bulk_ess
from gibbskit.rules.weights import bridged
from gibbskit.runtime.budget import Budget
from gibbskit.sampling.auto import findings
from gibbskit.sampling.auto.far_probe import FAR_PROBES, FarProbe
from gibbskit.sampling.auto.tail_probe import PROBES, TailProbe
from gibbskit.sampling.auto.warmup import LearnedModes
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.frozen import Frozen
from gibbskit.sampling.learned.learner import MOST_TRAVELLED
from gibbskit.sampling.learned.paths import has_open_edge
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.sampling.modes.mode import Known
from gibbskit.sampling.recorder import PROLONGED, Plan

_LEAST_DRAWS = 1000  # with fewer, the outer ones show no trend to follow
_LEAST_BRIDGED = 10  # draws in a chain, to tell their ESS
# The growth in draws between probes, and before the last: evaluations against late finds.
_PROBE_GROWTH, _LAST_PROBE_GROWTH = 4, 1.3
# Chains do not mix if so many evaluations give fewer effective draws than this for each. Sooner
# saves evaluations, but the first estimates of an ESS are low.
_TELLING, _NOT_MIXING = 3000, 0.03
_PAID = 1.5  # the gain in efficiency by which one return for that reason earns another
_POOR_ACCEPTANCE = 0.25  # below it, a larger budget is better spent on learning than on draws


@state_type
class Drawing(Frozen):
    """Draws from the `modes` as they stand. The latest `probe` may have found `missed` mass."""

    def __init__(self, modes: LearnedModes, plan: Plan, rng: np.random.Generator) -> None:
        learners, batch = modes.cores, modes.goal.batch
        length = min(learner.sweep_length for learner in learners)
        length = max(2, math.ceil(batch / plan.chains)) if batch else length
        chains = Chains.start(modes.walkers(), plan.chains, rng)
        for paths in modes.paths:  # they cannot carry a chain from one mode to another
            paths.is_learning, paths.share = False, min(paths.share, 1 / len(learners))
        travel = modes.paths, modes.log_mass, bool(batch)
        sweeps = Sweeps(modes.proposal(), learners[0].moves, chains, rng, *travel)
        super().__init__(sweeps, modes.search.transform, plan, length)
        if batch:
            self.recorder.align(length)
        # More learning is ruled out by a fixed warm-up, and wasted on an improper target.
        self.may_improve = plan.warmup is None and not modes.runaways().any()
        self.may_probe = self.may_improve and not modes.is_tempered  # many modes show no trend
        self.unfinished = [findings.LOST_RIDGE()] * any(own.has_lost_a_ridge for own in learners)
        self.unfinished += [findings.STILL_SPREADING()] * any(own.is_spreading for own in learners)
        self.is_travelling = any(own.is_travelling for own in learners)
        self.poor_efficiency: float | None = None  # once the chains are seen not to mix
        self.earlier_efficiency = modes.poor_efficiency
        self.space, self.evals_left = modes.search.space, 0
        self.probe: TailProbe | None = None
        self.probed_at, self.is_probing, self.missed = 0, False, chains.current.none

    def ask(self, budget: Budget) -> Array:
        self.is_probing = self._is_probe_due(budget.evals_left)
        if self.is_probing:
            recorder, width = self.recorder, self.offers.row.shape[1]
            kept = recorder.draws, recorder.rows, self.sweeps.rng
            self.probe = TailProbe(self.transform, *kept)
            self.far = FarProbe(self.transform, self.space, *kept)
            positions = np.vstack([self.probe.positions, self.far.positions])
            self.offers = States.at_positions(self.transform, positions, width)
            return self.offers.point[self.offers.usable]
        points = super().ask(budget)
        self.evals_left = budget.evals_left - len(points)
        return points

    def tell(self, rows: Array) -> None:
        if self.is_probing and self.probe:
            self.offers.row[self.offers.usable] = rows
            is_near = np.arange(len(self.offers.point)) < len(self.probe.positions)
            self.recorder.lacks_variance |= self.far.judge(self.offers.take(~is_near))
            near, sweeps = self.offers.take(is_near), self.sweeps
            shortfalls = Known(sweeps.proposal, sweeps.log_mass).shortfall(near)
            self.missed = self.probe.judge(near, shortfalls > 0)
            self.probed_at = self.recorder.kept
            self.is_probing, self.finished = False, self.recorder.enough
        else:
            before = self.recorder.ess
            super().tell(rows)
            if self.recorder.ess != before:
                self.poor_efficiency = self.recorder.ess / self.spent if self._is_stuck() else None
            self.missed = self.missed.none
            self.finished &= not (self.recorder.enough and self._is_probe_due(self.evals_left))

    def _is_stuck(self) -> bool:
        """Tell whether the chains hardly mix, and more learning may help."""
        ess, is_small = self.recorder.ess, self.transform.free.size <= MOST_TRAVELLED
        is_poor = _PAID * self.earlier_efficiency < ess / self.spent < _NOT_MIXING
        is_early = self.spent >= _TELLING and not self.finished and ess < self.plan.ess / 2
        return is_small and is_poor and is_early

    def _is_probe_due(self, evals_left: int) -> bool:
        """Probe as the draws grow and at their end, if the budget can spare it."""
        plan, kept, first = self.plan, self.recorder.kept, _LEAST_DRAWS / self.plan.chains
        owed = ((plan.draws or kept) - kept) * plan.thin * plan.chains
        due = _PROBE_GROWTH * max(first, self.probed_at)
        if self.recorder.enough:
            due = max(first, _LAST_PROBE_GROWTH * self.probed_at)
        has_room = evals_left - owed >= 2 * PROBES * self.transform.free.size + FAR_PROBES
        return self.may_probe and kept >= due and has_room

    def doubts(self) -> list[Finding]:
        found = super().doubts() or self.unfinished
        has_edges = self.is_travelling and self.recorder.kept * self.plan.chains > _LEAST_DRAWS
        if not found and has_edges and has_open_edge(self.some_states(), self.sweeps.paths):
            return [findings.STILL_SPREADING()]
        if found or not self.probe:
            return found
        return self.probe.doubts(self.recorder.draws, self.space.names)

    def log_mass(self) -> tuple[float, float] | None:
        """Return the log of the target's mass, and its standard error."""
        if not (weighed := self.ledger.weigh()):
            return None
        if not self.sweeps.paths or self.recorder.kept < _LEAST_BRIDGED:
            return weighed[0].log_mean, weighed[0].log_mean_se
        states = self.some_states()  # paths go where the proposal may not
        drawn = states.log_density - self.sweeps.proposal.locate(states.position).log_density
        drawn = np.nan_to_num(drawn, nan=math.inf)
        ess = np.fmin(bulk_ess(drawn.reshape(self.plan.chains, -1)), self.recorder.ess)
        return bridged(self.ledger.log_weights, drawn, float(np.fmax(ess, 1)))

    def is_undercovering(self) -> bool:
        """Tell whether the ledger, the probe or the ESS calls for a better proposal."""
        is_wanting = len(self.missed.point) > 0 or self.ledger.is_costly()
        return (
            is_wanting
            or self.poor_efficiency is not None
            or (self.finished and bool(self.doubts()))
        )

    @property
    def undercovered(self) -> States:
        """Where the proposal is too thin, the worst place first."""
        states = self.missed if len(self.missed.point) else self.ledger.heaviest
        return states.take(states.log_density > -math.inf)

    def prolong(self) -> None:
        """Go on drawing beyond the stopping rule, if the plan allows."""
        self.finished = not self.recorder.prolong(PROLONGED)

    def is_slow(self) -> bool:
        """Tell whether the chains reject most offers."""
        return self.acceptance_rate() < _POOR_ACCEPTANCE

    @property
    def is_idle(self) -> bool:
        """Whether no batch is out."""
        return not (self.steps_out or self.is_probing)

    @property
    def spent(self) -> int:
        return self.steps * self.plan.chains
