"""Keeping draws, and deciding when there are enough."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import psutil

from gibbskit._compile import copy_into, inlined
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.runtime.growing import Growing
from gibbskit.sampling.tails import heavy_tails, shortfall
from gibbskit.sampling.verdict import MIN_ESS, measure_mixing
from gibbskit.targets.space import Space
from gibbskit.targets.transform import Transform

# Entries of `Trace.clock`: draws kept per chain, steps since the last one, steps per draw.
_KEPT, _WAITED, _THIN = range(3)
# A run with no end in sight thins its draws once they take this much memory.
_OPEN_ENDED_BYTES = 2**27
# A heavy tail gets this multiple of the draws that the verdict asks for: a run that stopped at the
# verdict's own limit would favour the moments when the tail is missing.
_TAIL_MARGIN = 5
# Doubts and tails may make a run this many times as long as ESS and R-hat alone would.
_MOST_PROLONGED = 40
PROLONGED = 1.5  # the growth in draws while a doubt is left: fewer checks, against a longer run
WARMUP = 0.5  # of the evaluations and of `max_time`: a better proposal, against draws from it
OPEN_ENDED = 1_000_000  # evaluations that warm-up plans for when there is no limit


@state_type
@dataclass(frozen=True)
class Plan:
    """How much the caller asked for. `max_steps` is what the budget allows each chain.

    The run adds the `space`, by whose kinds the stopping rule judges the draws.
    """

    chains: int
    draws: int | None
    warmup: int | None
    thin: int
    ess: float
    max_steps: int
    space: Space | None = field(default=None, compare=False)
    has_leave: bool = field(default=False, compare=False)  # to spend a budget that the caller set
    is_exact: bool = field(default=False, compare=False)  # since its draws will join exact ones


class Change(NamedTuple):
    """What a resumed call may ask for anew."""

    draws: int | None
    ess: float
    more_steps: int

    def of(self, plan: Plan) -> Plan:
        """Return `plan` with this change made."""
        steps = plan.max_steps + self.more_steps
        return replace(plan, draws=self.draws, ess=self.ess, max_steps=steps)


class Trace(NamedTuple):
    """Room for draws and their rows, as (chain, draw, ·)."""

    draws: Array
    rows: Array
    clock: Counts


@inlined
def record_step(trace: Trace, points: Array, rows: Array) -> None:
    """Count one step of all chains, and keep their states if it is their turn."""
    trace.clock[_WAITED] += 1
    if trace.clock[_WAITED] == trace.clock[_THIN]:
        for chain in range(len(points)):
            copy_into(trace.draws[chain, trace.clock[_KEPT]], points[chain])
            copy_into(trace.rows[chain, trace.clock[_KEPT]], rows[chain])
        trace.clock[_WAITED] = 0
        trace.clock[_KEPT] += 1


def check_memory(plan: Plan, columns: int) -> None:
    """Refuse a request for more draws than memory holds."""
    count = min(plan.draws or 0, plan.max_steps // plan.thin)
    needed, available = 8 * plan.chains * count * columns, psutil.virtual_memory().available
    if needed > available:
        raise ValueError(
            f"{plan.chains} chains of {count:,} draws need {needed / 1e9:,.1f} GB, but "
            f"{available / 1e9:,.1f} GB is free; ask for fewer draws and use thin to run as long"
        )


@state_type
class Recorder:
    """Holds the trace, grows it, and checks the stopping rule whenever it is full."""

    def __init__(self, plan: Plan, free: Counts, dim: int, width: int) -> None:
        self.plan, self.free = plan, free
        self.enough = self.lacks_variance = False  # as the sampler may find, beyond the draws
        self.ess, self.quantum = math.nan, 1  # room grows in multiples of that
        self.sufficed = 0  # the steps after which ESS and R-hat were first good enough
        self._start_anew(self._size_up(dim + width), (dim, width), plan.thin)

    @classmethod
    def idle(cls, plan: Plan, transform: Transform, width: int) -> Self:
        """Return one that stands in until drawing begins."""
        return cls(replace(plan, draws=1), transform.free, transform.template.size, width)

    def _start_anew(self, capacity: int, widths: Iterable[int], thin: int) -> None:
        self.clock = np.array([0, 0, thin], dtype=np.int64)
        rooms = (np.empty((self.plan.chains, capacity, width)) for width in widths)
        self.stores = [Growing(room, 1, self.clock[_KEPT : _KEPT + 1]) for room in rooms]

    @property
    def trace(self) -> Trace:
        return Trace(self.stores[0].room, self.stores[1].room, self.clock)

    @property
    def _widths(self) -> list[int]:
        return [store.room.shape[2] for store in self.stores]

    def _size_up(self, columns: int) -> int:
        """Set the most draws to hold, and return how many to make room for at first."""
        plan = self.plan
        check_memory(plan, columns)
        bytes_per_draw = 8 * plan.chains * columns
        self.ceiling = max(1, plan.max_steps // plan.thin)
        if plan.draws is not None:
            self.ceiling = capacity = min(self.ceiling, plan.draws)
        else:
            if self.ceiling * bytes_per_draw > psutil.virtual_memory().total / 8:
                least = 4 * plan.ess / plan.chains if plan.ess < math.inf else 0
                self.ceiling = 2 * int(max(_OPEN_ENDED_BYTES / bytes_per_draw / 2, least, 500))
            capacity = int(min(self.ceiling, max(1.1 * plan.ess / plan.chains, 100)))
        return capacity

    def replan(self, plan: Plan, reserved_steps: int = 0) -> None:
        """Keep the draws, and go on under `plan`. Steps that are under way still get their room."""
        self.plan, self.enough, self.sufficed = plan, False, 0
        capacity = self._size_up(sum(self._widths))
        least = self.kept + math.ceil((self.clock[_WAITED] + reserved_steps) / self.thin)
        self._resize(max(capacity, least))
        self.review()

    @property
    def kept(self) -> int:
        return int(self.clock[_KEPT])

    @property
    def thin(self) -> int:
        return int(self.clock[_THIN])

    @property
    def draws(self) -> Array:
        return self.stores[0].filled

    @property
    def rows(self) -> Array:
        return self.stores[1].filled

    @property
    def room(self) -> int:
        """The steps per chain that fit before `review` must be called."""
        return (self.stores[0].capacity - self.kept) * self.thin - int(self.clock[_WAITED])

    def review(self) -> None:
        """If the trace is full, set `enough` or make more room."""
        if self.room:
            return
        plan = self.plan
        if plan.draws is not None or self.kept >= plan.max_steps // self.thin:
            self.enough = True
            return
        growth = 4.0 if 4 * self.kept >= self.ceiling else 2.0  # a late copy would double the peak
        if plan.ess < math.inf:
            growth = 2.0
            assert plan.space is not None
            mixing = measure_mixing(self.draws, plan.space, plan.ess)
            self.ess = mixing.least_ess
            if mixing.meets(plan.ess):
                self.sufficed, self.enough = self.sufficed or self.kept * self.thin, True
                tails = heavy_tails(self.draws, plan.space, self.lacks_variance)
                wanted = _TAIL_MARGIN * shortfall(tails)
                if wanted > 1 and plan.ess >= MIN_ESS:
                    self.prolong(min(max(wanted, 1.2), 2.0))
                return
            if self.ess > 0:
                # The least of many noisy estimates understates, so go only part of the way.
                growth = min(max((plan.ess / self.ess) ** 0.7, 1.1), 2.0)
        self._grow(growth)

    def prolong(self, growth: float) -> bool:
        """Make room beyond the stopping rule, and tell whether the plan allowed it."""
        most = min(_MOST_PROLONGED * self.sufficed, self.plan.max_steps) // self.thin
        if self.plan.draws is None and self.kept < most:
            self.enough = False
            self._grow(min(growth, most / self.kept))
        return not self.enough

    def _grow(self, growth: float) -> None:
        if self.kept < self.ceiling:
            wanted = self.quantum * math.ceil(growth * self.kept / self.quantum)
            self._resize(min(self.ceiling, wanted))
        else:
            self._halve()

    def align(self, steps: int) -> None:
        """Review the draws only after whole sweeps of so many steps, so that no batch is narrow."""
        if self.plan.draws is None:
            self.quantum = steps
            self._resize(min(self.ceiling, steps * math.ceil(self.stores[0].capacity / steps)))

    def forget(self) -> None:
        """Drop the draws so far."""
        self.sufficed = 0
        self._start_anew(self.stores[0].capacity, self._widths, self.plan.thin)

    def status(self) -> str:
        """Describe the progress towards the stopping rule."""
        return f"sampling (ESS {self.ess:,.0f})" if self.ess > 0 else "sampling"

    def _resize(self, capacity: int) -> None:
        for store in self.stores:
            store.resize(capacity)

    def _halve(self) -> None:
        halves = [store.filled[:, 1::2] for store in self.stores]
        self._start_anew(self.stores[0].capacity, self._widths, 2 * self.thin)
        self.clock[_KEPT] = halves[0].shape[1]
        for store, half in zip(self.stores, halves, strict=True):
            store.filled[...] = half
