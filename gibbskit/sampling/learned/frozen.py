"""Drawing under a learned proposal that no longer changes."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.runtime.budget import Budget
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.sampling.method import SamplerState
from gibbskit.sampling.recorder import Change, Plan, Recorder
from gibbskit.sampling.tails import heavy_tails
from gibbskit.targets.transform import Transform

_DRAWS_USED = 2000  # of each chain, to compare with the ledger: time, against noise


@state_type
class Frozen(SamplerState):
    """Records sweeps of `length` steps until there are enough draws."""

    def __init__(self, sweeps: Sweeps, transform: Transform, plan: Plan, length: int) -> None:
        self.sweeps, self.transform, self.plan, self.length = sweeps, transform, plan, length
        self.offers = current = sweeps.chains.current
        self.recorder = Recorder(plan, transform.free, current.point.shape[1], current.row.shape[1])
        self.ledger = Ledger(current)
        self.steps = self.steps_out = 0

    def ask(self, budget: Budget) -> Array:
        plan = self.plan
        length = min(
            self.length,
            self.recorder.room,
            budget.evals_left // plan.chains,
            plan.max_steps - self.steps,
        )
        self.finished = length <= 0
        if self.finished:
            return self.offers.point[:0]
        positions = self.sweeps.propose(length)
        self.steps_out = len(positions) // plan.chains
        self.offers = States.at_positions(self.transform, positions, self.offers.row.shape[1])
        return self.offers.point[self.offers.usable]

    def tell(self, rows: Array) -> None:
        if self.finished:  # nothing was asked
            return
        self.offers.row[self.offers.usable] = rows
        sweep = self.sweeps.settle(self.offers, self.recorder.trace)
        self.steps, self.steps_out = self.steps + self.steps_out, 0
        self.ledger.enter(sweep)
        self.recorder.review()
        self.finished = self.recorder.enough

    def run_on(self, predict: Callable[[Array], Array]) -> Self:
        """Draw to the end from a model, which gives the rows of positions at no cost."""
        unlimited = Budget(None, None)
        while not self.finished:
            self.ask(unlimited)
            self.tell(predict(self.offers.position[self.offers.usable]))
        return self

    def replan(self, change: Change) -> None:
        self.plan = change.of(self.plan)
        self.recorder.replan(self.plan, self.steps_out)
        self.finished = self.recorder.enough

    def acceptance_rate(self) -> float:
        return float(np.mean(self.sweeps.chains.accepted) / self.steps) if self.steps else math.nan

    def some_draws(self) -> Array:
        """Return evenly spaced draws, one per row."""
        return _some(self.recorder.draws)

    def some_states(self) -> States:
        """Return the same draws with their values."""
        rows, rng = _some(self.recorder.rows), np.random.default_rng(0)
        return States.at_points(self.transform, self.some_draws(), rows, rng)

    def doubts(self) -> list[Finding]:
        draws, proposal = self.some_draws(), self.sweeps.proposal
        if self.recorder.kept < 2:
            return []
        found = self.ledger.uncovered_tails(draws, self.transform)
        if found and self.plan.space:
            tails = heavy_tails(self.recorder.draws, self.plan.space, self.recorder.lacks_variance)
            if not all(tail.has_variance for tail in tails):
                found = self.ledger.uncovered_tails(draws, self.transform, has_variance=False)
        if found or len(proposal.patches) == 1:
            return found
        modes = proposal.modes_of(proposal.locate(self.some_states().position))
        return self.ledger.wrong_shares(
            np.bincount(modes, None, len(proposal.patches)) / modes.size
        )

    def status(self) -> str:
        return self.recorder.status()


def _some(trace: Array) -> Array:
    return trace[:, :: max(1, trace.shape[1] // _DRAWS_USED)].reshape(-1, trace.shape[2])
