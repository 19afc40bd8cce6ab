"""Pseudo-marginal sampling (Andrieu and Roberts, 2009).

A chain keeps the estimate that it arrived with, as it keeps any value, so the methods are exact as
they stand. What is added is a measure of the noise.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.rules.weights import Weights
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.job import Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.run import SamplingRun
from gibbskit.sampling.simulation import findings

_REPEATS = 24  # at each point, which measures the noise to within a seventh
_SETTLED = 100  # draws in a chain before that: later is nearer the posterior, but may never come
_NO_NOISE = 1e-6  # which rounding can explain
_SLOW, _STUCK = 1.7, 3.0  # sds of the estimate's log, above which there is a note, and a fault


@state_type
class UnbiasedRun(SamplingRun):
    """Once there are draws, it repeats the estimate at a central one and at the outermost.

    Chains stop short of a place where the noise is large. The first of the `sds` is the centre's.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.noise.size = math.inf  # declared, and so not warned of
        self.sds: list[float] = []
        self.is_repeating = False

    def _own_plan(self, plan: Plan) -> Plan:
        return replace(super()._own_plan(plan), is_exact=True)

    def _room(self, budget: Budget) -> int:
        """Return at how many points the noise may be measured now."""
        if self.sds or self.sampler is None:
            return 0
        kept, plan = self.sampler.recorder.kept, self.plan
        owed = max((plan.draws or 0) - kept, 0) * plan.thin * plan.chains
        is_time = kept >= _SETTLED or 2 * kept >= (plan.draws or math.inf)
        return is_time * max(budget.evals_left - owed, 0) // _REPEATS

    def ask(self, budget: Budget) -> Array:
        self.is_repeating = (room := self._room(budget)) > 0
        if not self.is_repeating:
            return super().ask(budget)
        draws = self.draws().reshape(-1, self.problem.space.dim)
        free = draws[:, self.problem.space.free]
        distances = np.sum(
            ((free - np.median(free, axis=0)) / (free.std(axis=0) + 1e-300)) ** 2, axis=1
        )
        rows = dict.fromkeys([np.argmin(distances), *free.argmin(axis=0), *free.argmax(axis=0)])
        return np.repeat(draws[list(rows)[:room]], _REPEATS, axis=0)

    def tell(self, rows: Array, is_free: np.ndarray) -> None:
        if self.is_repeating:
            self.sds, self.is_repeating = [*map(_sd, rows[:, 0].reshape(-1, _REPEATS))], False
        else:
            super().tell(rows, is_free)

    def summarise(self, budget: Budget, unsettled: Evaluations | None) -> Summary:
        summary, sds = super().summarise(budget, unsettled), self.sds or [math.nan]
        if (sd := max(sds)) > _STUCK:
            summary["doubts"] = [findings.TOO_NOISY(sd=sd, times=sd**2), *summary["doubts"]]
        elif sd < _NO_NOISE:
            summary["notes"] = [findings.CONSTANT_ESTIMATE(), *summary.get("notes", [])]
        elif (sd := sds[0]) > _SLOW:
            summary["notes"] = [
                findings.NOISY_ESTIMATE(sd=sd, times=sd**2),
                *summary.get("notes", []),
            ]
        return summary | {"estimate_sd": sds[0]}


def _sd(values: Array) -> float:
    """Zeros count through the estimates' relative variance, which is exp(sd²) for log-normals."""
    finite = values[np.isfinite(values)]
    share = (Weights(finite).ess if finite.size else 0.5) / values.size
    spread = float(finite.std(ddof=1)) if finite.size > 1 else 0.0
    return max(spread, math.sqrt(max(-math.log(share), 0)))
