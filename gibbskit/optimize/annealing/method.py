"""Simulated annealing: the Metropolis rule on exp(−α f) while α rises."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbskit._checks import fraction, one_of, positive, unknown
from gibbskit._random import new_streams
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.annealing import kernel
from gibbskit.optimize.annealing.kernel import ALPHA, BEST, HITS, LEFT, LOSS, SIZE, TRIED, Chain
from gibbskit.optimize.incumbent import Incumbent
from gibbskit.optimize.method import Method
from gibbskit.optimize.optimizer import Optimizer, Outcome, Setup
from gibbskit.optimize.serial import ADRIFT, RAN_OFF, Serial
from gibbskit.proposals.density import Density
from gibbskit.proposals.designs import KINDS
from gibbskit.proposals.factor import OPTIMAL_HIT_RATE
from gibbskit.proposals.pairing import Kind, Rule, TakesProposal, kind_of, read_proposal
from gibbskit.proposals.protocol import Proposal
from gibbskit.proposals.supplied import Supplier
from gibbskit.proposals.walks import AM, AP, Coordinate, Gaussian, GaussianAdaptation, RandomWalk
from gibbskit.rules.laplace import guess_alpha0
from gibbskit.rules.schedules import adaptive_step, geometric_step, logarithmic_alpha
from gibbskit.runtime.inline import Inline
from gibbskit.targets.kinds import ORDERED, PERIODIC, SIMPLEX
from gibbskit.targets.space import Space

# What each name stands for, given the dimension. Annealing sizes the steps itself, and keeps AP's
# window short because the measure changes under it.
PROPOSALS: dict[str, Callable[[int], RandomWalk]] = {
    "metropolis": lambda dim: Gaussian(step=1.0),
    "single-component": lambda dim: Coordinate(step=1.0),
    "ap": lambda dim: AP(window=20 * dim),
    "am": lambda dim: AM(hit_rate=None),
    "mgaa": lambda dim: GaussianAdaptation(),
}
_CYCLIC = ("geometric", "adaptive")
_LEAPS = 0.3
_STAGES = 200  # of a cycle
_FIRST_CYCLE = 1000  # evaluations per dimension
# A chain is frozen if, late in a cycle, its values span less than this share of the first spread.
_FROZEN, _LATE = 1e-7, 0.75
# It must also have been in balance: one that still crawls downhill gives off far more than the
# few units of α f per dimension that cooling does. Too few stages cannot show this.
_MOST_HEAT, _LEAST_STAGES = 50, 20
_ASTRAY = 1e3  # first steps between the chain and its best point


@dataclass(frozen=True, kw_only=True)
class Annealing(Method, TakesProposal):
    """Simulated annealing. The default budget is 10,000 d.

    Parameters
    ----------
    proposal : str, one of gibbskit.proposals, UserProposal, or density
        The steps of `gibbskit.proposals`, and of "mgaa", "metropolis", "single-component", "ap"
        and "am", shrink as α rises. An object whose ``propose(x, rng)`` returns
        ``(candidate, log_ratio)`` is used as it is. So is a density or a design's name, as in
        `gibbskit.sampling.Metropolis`, which therefore finds a basin but does not polish.
    schedule : str or callable
        "geometric" and "adaptive" cool in ever longer cycles, each from the best point so far.
        "logarithmic" cools once, slowly. ``schedule(n)`` returns α/α₀ after n steps.
    alpha0 : float, optional
        The first α. By default it comes from the spread of f around the start.
    rise : float
        The factor by which α grows in a geometric or adaptive cycle.
    leaps : float, optional
        The share of candidates that are long Gaussian steps, to reach other basins once the
        proposal's own have shrunk. The default is 0.3. Your own proposal, or a density, is used
        alone.
    """

    _name = "annealing"
    _kinds = PERIODIC, SIMPLEX, ORDERED

    proposal: Any = "mgaa"
    schedule: str | Callable[[int], float] = "geometric"
    alpha0: float | None = None
    rise: float = 1e12
    leaps: float | None = None

    def __post_init__(self) -> None:
        given = self.proposal
        if isinstance(given, str) and not self._is_walk and "+" not in given:
            designs = [word for words in KINDS.values() for word in words]
            if given not in designs:
                raise ValueError(unknown("proposal", given, PROPOSALS) + ", or a design's name")
        if not self._is_walk:
            read_proposal(given, Rule.ANNEALING)
            if self.leaps is not None:
                raise ValueError("leaps goes with a built-in random walk; build them into your own")
        if self.leaps is not None and fraction("leaps", self.leaps) == 1:
            raise ValueError("leaps must be below 1, or the proposal would never be used")
        if not callable(self.schedule):
            one_of("schedule", self.schedule, [*_CYCLIC, "logarithmic"])
        if self.alpha0 is not None:
            positive("alpha0", self.alpha0)
        if positive("rise", self.rise, below=1e100) < 1:
            raise ValueError(f"rise must be at least 1, not {self.rise}")

    @property
    def _is_walk(self) -> bool:
        given = self.proposal
        return given in PROPOSALS if isinstance(given, str) else isinstance(given, RandomWalk)

    @property
    def _is_density(self) -> bool:
        return not self._is_walk and kind_of(self.proposal) is Kind.DENSITY

    def _walk(self, dim: int) -> RandomWalk:
        return PROPOSALS[self.proposal](dim) if isinstance(self.proposal, str) else self.proposal

    def _check(self, space: Space) -> None:
        if self._is_walk:
            self._walk(space.free.size)._check(space.free.size)
            return
        space.refuse(self._kinds, "annealing with your own proposal", "use a built-in random walk")
        if self._is_density:
            Density(self.proposal, space, None).check_covers()

    def _default_evals(self, dim: int) -> int:
        return 10_000 * dim

    def _begin(self, setup: Setup, rng: np.random.Generator) -> Optimizer:
        return (Annealer if self._is_walk else SuppliedAnnealer)(self, setup, rng)


@state_type
class Annealer(Serial):
    """Cycles of cooling. Each probes the spread of f, then holds α still for a stage at a time."""

    walker: Chain

    def __init__(self, settings: Annealing, setup: Setup, rng: np.random.Generator) -> None:
        super().__init__(setup, setup.spreads(1 / 4), rng)
        self.settings, self.is_cyclic = settings, settings.schedule in _CYCLIC
        walk = settings._walk(setup.dim) if settings._is_walk else None
        self.tunes_size = getattr(walk, "hit_rate", None) is None  # or else the proposal does
        self.is_independent = settings._is_density
        self.spent = self.cycles = 0
        self.frozen_at = math.inf  # the least value that a frozen chain can vouch for
        self.walker = Chain(
            self._proposal(),
            stream=new_streams(rng, 1)[0],
            position=setup.start.copy(),
            best=setup.start.copy(),
            mean=setup.start.copy(),
            zeros=np.zeros(setup.dim),
            spreads=self.spreads,
            low=setup.box.walls[0],
            high=setup.box.walls[1],
            levels=np.full(kernel.SQUARES + 1, setup.loss),
            counts=np.zeros(4, dtype=np.int64),
            leaps=_LEAPS if settings.leaps is None else float(settings.leaps),
        )
        self.cold_mean = self.walker.mean  # the chain's own, until a cycle has ended
        self._probe([setup.loss])

    def _proposal(self) -> Proposal:
        return self.settings._walk(self.setup.dim)._start(self.spreads, 1)

    def _probe(self, probes: list[float]) -> None:
        """Send out one more scout, or start a cycle if `probes` are enough."""
        self.probes, dim, alpha0 = probes, self.setup.dim, self.settings.alpha0
        if alpha0 is None and len(probes) <= min(20 + dim, max(2, self.setup.evals // 10)):
            self.scout = self.walker.best + self.spreads * self.rng.standard_normal(dim)
            return
        self.scout, self.stage = None, 0
        self.alpha0 = float(alpha0 or min(guess_alpha0(np.array(probes), dim), 1e200))
        self.stages, self.stage_evals = 0, max(50, 10 * dim)
        if self.is_cyclic:
            left, evals = self.setup.evals - self.spent, _FIRST_CYCLE * dim * 2**self.cycles
            evals = left - 1 if left < 3 * evals else evals  # the last cycle takes what is left
            self.stages = max(1, min(_STAGES, evals // 10))
            self.stage_evals = max(1, evals // self.stages)
        self.late, self.heat = (math.inf, -math.inf), 0.0
        self.walker.levels[ALPHA] = self.alpha0 if self.is_cyclic else self._alpha_of(0)
        self._return_to_best()
        self.walker.open_stage(self.stage_evals)

    def _scouted(self, position: Array, loss: float) -> None:
        self.spent += 1
        if loss < self.walker.levels[BEST]:
            self.walker.levels[BEST], self.walker.best[:] = loss, position
        self._probe([*self.probes, loss])

    def _return_to_best(self) -> None:
        self.walker = chain = self.walker._replace(proposal=self._proposal())
        chain.position[:], chain.levels[LOSS] = chain.best, chain.levels[BEST]
        chain.levels[SIZE] = math.sqrt(self.alpha0 / chain.levels[ALPHA] / self.setup.dim)

    def _alpha_of(self, stage: int) -> float:
        schedule, chain = self.settings.schedule, self.walker
        if callable(schedule):
            steps = stage * self.stage_evals
            alpha = self.alpha0 * positive(f"schedule({steps})", schedule(steps))
            return min(max(alpha, 1e-300), 1e300)
        if schedule == "logarithmic":
            return logarithmic_alpha(self.alpha0, stage)
        alpha, end = float(chain.levels[ALPHA]), self.alpha0 * self.settings.rise
        stages = max(1, self.stages - stage)
        if schedule == "geometric":
            return geometric_step(alpha, end, stages)
        return adaptive_step(alpha, end, stages, chain.variance(), self.setup.dim)

    def _paused(self, reason: int) -> None:
        chain, levels, counts = self.walker, self.walker.levels, self.walker.counts
        # Where f levels off, a warm chain would wander away for good.
        is_far = (np.abs(chain.position - chain.best) > _ASTRAY * self.spreads).any()
        is_open = not self.setup.box.is_finite
        if reason == ADRIFT and not (is_far and levels[LOSS] > levels[BEST] >= self.slot.floor):
            self.outcome = RAN_OFF
            return
        next_alpha = self._alpha_of(self.stage + 1)  # first, as a user's schedule may raise
        self.spent += self.stage_evals - int(counts[LEFT])
        self.stage += 1
        if self.is_cyclic and levels[ALPHA] >= self.alpha0 * self.settings.rise**_LATE:
            low, high = self.late
            self.late = min(low, levels[kernel.LOW]), max(high, levels[kernel.HIGH])
            self.heat += float(levels[ALPHA]) * float(levels[kernel.ORIGIN] - levels[LOSS])
        if self.stage == self.stages:
            self._close_cycle()
            return
        alpha, levels[ALPHA] = float(levels[ALPHA]), next_alpha
        size = float(levels[SIZE]) * math.sqrt(alpha / levels[ALPHA])  # as the measure narrows
        if self.tunes_size and counts[TRIED]:
            size *= math.exp(2 * (counts[HITS] / counts[TRIED] - OPTIMAL_HIT_RATE))
        levels[SIZE] = size
        if is_far and is_open:
            self._return_to_best()
        self.walker.open_stage(self.stage_evals)

    def _close_cycle(self) -> None:
        self.cycles, self.cold_mean = self.cycles + 1, self.walker.mean.copy()
        low, high = self.late
        tolerance = _FROZEN * self.setup.dim / (2 * self.alpha0)  # see `guess_alpha0`
        in_balance = self.stages >= _LEAST_STAGES and self.heat < _MOST_HEAT * self.setup.dim
        if in_balance and 0 <= high - low < tolerance and not self.setup.is_noisy:
            self.frozen_at = min(self.frozen_at, low - tolerance)
        if self.setup.evals - self.spent > _STAGES + 1:
            self._probe([float(self.walker.levels[BEST])])
        else:
            self.outcome = self._verdict("Cooled to the end of the budget")

    def _verdict(self, ending: str) -> Outcome:
        if self.is_independent:  # its chain freezes for want of close offers, anywhere
            return Outcome(
                False,
                f"{ending}. A density's steps do not shrink, so there is no test of convergence; "
                "minimize again from this point to polish it.",
            )
        if self.walker.levels[BEST] >= self.frozen_at:
            return Outcome(
                True,
                f"{ending}. The chain froze at the best value: late in a cycle f varied by less "
                f"than {_FROZEN:g} of its first spread.",
            )
        if not self.is_cyclic:
            return Outcome(False, f"{ending}. This schedule has no test of convergence.")
        return Outcome(False, f"{ending}, but the chain did not freeze at the best value.")

    def extend(self, more_evals: int) -> None:
        self.setup = self.setup._replace(evals=self.setup.evals + more_evals)
        if more_evals > 0 and self.outcome not in (None, RAN_OFF):
            self.outcome = None
            self._probe([float(self.walker.levels[BEST])])

    def at_budget(self, limit: str) -> Outcome:
        return self._verdict(f"Reached {limit}")

    def estimate(self) -> Array:
        return self.cold_mean.copy()


def _space_of(setup: Setup) -> Space:
    """Recover all that a density needs to know of the parameters: everything but their names."""
    box, dim = setup.box, setup.box.template.size
    low, high = box.template.copy(), box.template.copy()
    scale, log_scaled = np.full(dim, math.nan), np.zeros(dim, dtype=bool)
    low[box.free], high[box.free] = box.limits
    scale[box.free], log_scaled[box.free] = setup.scale, box.log_scaled
    return Space([f"x{i}" for i in range(dim)], low, high, scale, log_scaled)


@state_type
class SuppliedAnnealer(Annealer):
    """Annealing whose candidates come from Python, in the user's units."""

    def __init__(self, settings: Annealing, setup: Setup, rng: np.random.Generator) -> None:
        starts = setup.box.project(setup.start[None])[1] if setup.is_given else None
        self.supplier = Supplier(settings.proposal, _space_of(setup), starts, 1, rng)
        super().__init__(settings, setup, rng)

    def _proposal(self) -> Proposal:
        return self.supplier.supplied

    def _current(self) -> Array:
        box = self.setup.box
        return box.project(self.walker.position[None])[1][:, box.free]

    def _offer(self) -> None:
        box, supplied, point = self.setup.box, self.supplier.supplied, self.slot.point
        for _ in range(kernel.MOST_TRIES):
            self.supplier.supply(self._current())
            candidate = supplied.candidates[0]
            point[box.free] = np.clip(candidate, *box.limits)
            point[box.free[box.log_scaled]] = np.maximum(point[box.free[box.log_scaled]], 1e-299)
            if (point[box.free] == candidate).all():
                break
            self.supplier.adapt(self._current(), [False])
        self.walker.levels[kernel.LOG_RATIO] = supplied.log_ratios[0]
        self.slot.put(box.positions(point))

    def propose(self, limit: int) -> Array:
        self._attend()
        if self.scout is None and not self.slot.is_out:
            self._offer()
        return super().propose(limit)

    def _step(self, loss: float) -> None:
        hits = self.walker.counts[HITS]
        super()._step(loss)
        self.supplier.adapt(self._current(), [self.walker.counts[HITS] > hits])

    def run_inline(self, function: Inline, incumbent: Incumbent, evals: int) -> bool:
        return False
