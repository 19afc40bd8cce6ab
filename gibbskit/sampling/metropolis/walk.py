"""Any proposal under the Metropolis rule: the engine of the whole Metropolis family."""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._compile import inlined, kernel
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.protocol import Proposal, adapt, propose
from gibbskit.proposals.supplied import Supplier
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.inline import Inline, evaluate
from gibbskit.sampling.chains import Chains, States, metropolis_step
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.optimum import guessed_factor
from gibbskit.sampling.recorder import WARMUP, Change, Plan, Recorder, Trace, record_step
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, place, step_sizes

# Entries of `Walkers.steps`. While offers are out, NEXT is the first chain that lacks its value,
# so that a step which broke off can be completed; otherwise it is −1.
_DONE, _NEXT = range(2)


@state_type
class Walkers(NamedTuple):
    """Chains, and the offer that each has out."""

    chains: Chains
    offers: States
    log_ratios: Array
    transform: Transform
    steps: Counts  # in an array, so that it survives an exception in the kernel

    @classmethod
    def start(
        cls, starts: States, count: int, transform: Transform, rng: np.random.Generator
    ) -> Self:
        """Put `count` chains at the starts."""
        chains = Chains.start(starts, count, rng)
        offers = chains.current.take(np.arange(count))
        return cls(chains, offers, np.zeros(count), transform, np.array([0, -1], dtype=np.int64))


def first_scales(problem: Problem, transform: Transform, starts: States) -> Array:
    """Return each coordinate's expected spread, from `scale` or else a minimiser's curvature."""
    given = problem.space.scale[transform.free]
    sizes = np.nan_to_num(given, nan=1.0)
    scales: Array = np.median([step_sizes(transform, at, sizes) for at in starts.position], axis=0)
    factor = guessed_factor(problem, transform, starts.position[0], starts.point[0])
    if factor is None:
        return scales
    # Independent steps must fit the conditional spreads.
    return np.where(np.isnan(given), 1 / np.linalg.norm(np.linalg.inv(factor), axis=0), scales)


@inlined
def _offer(walkers: Walkers, proposal: Proposal) -> None:
    chains, offers = walkers.chains, walkers.offers
    if walkers.steps[_NEXT] >= 0:
        return
    walkers.steps[_NEXT] = 0
    for chain in range(len(offers.point)):
        position = offers.position[chain]
        walkers.log_ratios[chain] = propose(
            proposal, chain, chains.current.position[chain], chains.streams[chain], position
        )
        offers.log_jacobian[chain] = place(walkers.transform, position, offers.point[chain])
        offers.row[chain, 0] = -math.inf


@inlined
def _decide(walkers: Walkers, proposal: Proposal, learn: bool) -> None:
    chains = walkers.chains
    for chain in range(len(chains.accepted)):
        accepted = metropolis_step(chains, chain, walkers.offers, chain, walkers.log_ratios[chain])
        if learn:
            adapt(proposal, chain, chains.current.position[chain], accepted)
    walkers.steps[_DONE] += 1
    walkers.steps[_NEXT] = -1


@inlined
def _settle(walkers: Walkers, proposal: Proposal, trace: Trace, learn: bool, keep: bool) -> None:
    _decide(walkers, proposal, learn)
    if keep:
        record_step(trace, walkers.chains.current.point, walkers.chains.current.row)


make_offers, decide, _settle_kernel = kernel(_offer), kernel(_decide), kernel(_settle)


@kernel
def _walk(
    walkers: Walkers,
    proposal: Proposal,
    trace: Trace,
    learn: bool,
    keep: bool,
    function: Inline,
    steps: int,
) -> None:
    offers = walkers.offers
    for _ in range(steps):
        _offer(walkers, proposal)
        for chain in range(walkers.steps[_NEXT], len(offers.point)):
            if offers.log_jacobian[chain] > -math.inf:
                walkers.steps[_NEXT] = chain
                evaluate(function, offers.point[chain], offers.row[chain])
        _settle(walkers, proposal, trace, learn, keep)


@state_type
class Walk(SamplerState):
    """Chains that step together: warm-up first, then draws until there are enough."""

    def __init__(
        self,
        proposal: Proposal,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
        adapt_forever: bool = False,
    ) -> None:
        self.proposal, self.plan, self.adapt_forever = proposal, plan, adapt_forever
        self.walkers = Walkers.start(starts, plan.chains, transform, rng)
        self.chains = self.walkers.chains
        self.recorder = Recorder(plan, transform.free, transform.template.size, starts.row.shape[1])
        self.warmup = (
            self._default_warmup(transform.free.size) if plan.warmup is None else plan.warmup
        )
        self.warm = False

    def _default_warmup(self, dim: int) -> int:
        plan = self.plan
        # A covariance has d² entries, and a random walk needs about d steps to forget.
        wanted = max(2000, 100 * dim**2)
        spare = plan.max_steps - (plan.draws or 0) * plan.thin
        return min(wanted, spare if plan.draws and spare > 0 else plan.max_steps // 2)

    @property
    def steps(self) -> int:
        return int(self.walkers.steps[_DONE])

    @property
    def _valued(self) -> int:
        """How many chains of a step that broke off have their values."""
        return max(int(self.walkers.steps[_NEXT]), 0)

    @property
    def _open(self) -> Counts:
        """The chains whose offers need evaluating."""
        return self._valued + self.walkers.offers.usable[self._valued :].nonzero()[0]

    @property
    def _mode(self) -> tuple[bool, bool]:
        """Whether steps now adapt the proposal, and whether they are kept."""
        return self.adapt_forever or not self.warm, self.warm

    def _steps_allowed(self, budget: Budget) -> int:
        """Enter the next phase if it is due, and return how many steps fit in this one."""
        if not self.warm:
            if self.plan.warmup is None and budget.time_share > WARMUP:
                self.warmup = self.steps
            if self.steps >= self.warmup:
                self.warm = True
                self.chains.accepted[:] = 0
        room = self.recorder.room if self.warm else self.warmup - self.steps
        # Steps that leave the bounds cost no evaluation, but must not go on for ever.
        evals = budget.evals_left
        if self._valued:
            evals += int(self.walkers.offers.usable[: self._valued].sum())
        allowed = min(room, evals // self.plan.chains, self.plan.max_steps - self.steps)
        self.finished = allowed <= 0
        return allowed

    def _review(self) -> None:
        self.recorder.review()
        self.finished = self.recorder.enough

    def ask(self, budget: Budget) -> Array:
        offers = self.walkers.offers
        if self._steps_allowed(budget) <= 0:
            return offers.point[:0]
        make_offers(self.walkers, self.proposal)
        return offers.point[self._open]

    def tell(self, rows: Array) -> None:
        self.walkers.offers.row[self._open] = rows
        _settle_kernel(self.walkers, self.proposal, self.recorder.trace, *self._mode)
        self._review()

    def run_inline(self, function: Inline, budget: Budget, evals: int) -> bool:
        steps = min(self._steps_allowed(budget), max(1, evals // self.plan.chains))
        if steps > 0:
            _walk(self.walkers, self.proposal, self.recorder.trace, *self._mode, function, steps)
            self._review()
        return True

    def replan(self, change: Change) -> None:
        self.plan = change.of(self.plan)
        self.recorder.replan(self.plan, int(self.warm and self.walkers.steps[_NEXT] >= 0))
        self.finished = self.recorder.enough

    def acceptance_rate(self) -> float:
        steps = self.steps - self.warmup if self.warm else self.steps
        return float(self.chains.accepted.mean() / steps) if steps else math.nan

    def status(self) -> str:
        return self.recorder.status() if self.warm else "warm-up"


@state_type
class SuppliedWalk(Walk):
    """A walk whose candidates come from Python, one step at a time."""

    def __init__(
        self,
        supplier: Supplier,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(supplier.supplied, transform, starts, plan, rng)
        self.supplier = supplier

    def ask(self, budget: Budget) -> Array:
        self.supplier.supply(self.chains.current.position)
        return super().ask(budget)

    def tell(self, rows: Array) -> None:
        chains = self.chains
        before = chains.accepted.copy()
        super().tell(rows)
        if not self.warm:
            self.supplier.adapt(chains.current.position, chains.accepted > before)

    def run_inline(self, function: Inline, budget: Budget, evals: int) -> bool:
        return False
