"""Whether a surrogate has earned trust: by checks on fresh values."""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit.sampling.chains import States
from gibbskit.sampling.surrogate import findings
from gibbskit.sampling.surrogate.model import LEAST_POOL_ESS, Model
from gibbskit.sampling.surrogate.pool import Errors

# Every mean and sd must be within this many sds of the truth, by so many standard errors. The check
# before must have come near, since one may miss a tail by luck. The largest of 2 d estimates holds
# about two standard errors by chance already: more would flag more runs that are right.
_TOLERANCE, _SURE, _NEAR = 0.2, 2.0, 2.0
_LEAST_CHECKED = 25  # evaluations in a check, for its standard errors to mean anything
_FARTHEST_GUESS = 9  # for the advice alone: the most that a bound is taken to be too large by


@state_type
class Checks:
    """The latest two checks."""

    def __init__(self, ess: float) -> None:
        self.ess = ess
        self.errors: Errors | None = None
        self.latest: Errors | None = None  # by one round alone
        self.bounds, self.checked = [math.inf, math.inf], 0

    def check(self, model: Model, offers: States, seen: States) -> None:
        """Judge the surrogate by a round's values, fit it to them, and judge the new one."""
        pool = model.answer.pool
        checked = offers.take(np.arange(len(pool.chosen)))
        latest = pool.check(checked.log_density, model.noise > 0)
        errors = self._with_earlier(latest, len(offers.point), model.noise > 0)
        self.errors, self.latest, foretold = errors, latest, errors.bound(0)
        model.refit(seen, checked)
        moved = pool.moments_under(model.answer.predicted(pool.states.position)[0].log_density)
        errors.corrected, latest.corrected = errors.corrected - moved, latest.corrected - moved
        bound = math.inf
        if min(pool.ess, model.answer.pool.ess) > LEAST_POOL_ESS:
            # The check says nothing of mass that the new fit has put beyond the old pool.
            bound = max(errors.bound(_SURE), foretold, model.answer.pool.drift_from(pool))
        # A value's surrogate has wild mass in every direction until it is nearly right.
        if model.vector is not None or bound < _NEAR * _TOLERANCE:
            model.send_scout()
            bound = max(bound, model.gap)
        self.bounds, self.checked = [self.bounds[1], bound], len(offers.point)

    def _with_earlier(self, latest: Errors, count: int, is_noisy: bool) -> Errors:
        """Add what earlier rounds say of the same moments, if that narrows the bound."""
        if self.errors is None or self.latest is None or self.bounds[1] >= 1:
            return latest
        if is_noisy:  # no one round can see through the noise
            return latest.pooled(self.errors)
        # By size, since a round that missed the worst errors would claim the most precision.
        both = latest.pooled(self.latest, count / (count + self.checked))
        return min(latest, both, key=lambda errors: errors.bound(_SURE))

    @property
    def _bound(self) -> float:
        return max(self.bounds[1], self.bounds[0] / _NEAR)

    @property
    def is_accurate(self) -> bool:
        return self.checked >= _LEAST_CHECKED and self._bound < _TOLERANCE

    @property
    def is_precise(self) -> bool:
        """Whether the error is no more than that of the `ess` exact draws that were asked for."""
        return self.is_accurate and self._bound < 1 / math.sqrt(self.ess)

    @property
    def check_size(self) -> int:
        """The least size of the next round, which may be the one that settles it."""
        return _LEAST_CHECKED + 2 if self.bounds[1] < _NEAR * _TOLERANCE else 0

    def doubts(self, spent: int, owed: int) -> list[Finding]:
        """Say what stands between the surrogate and trust, if the search is `owed` so much."""
        found, more = [], owed
        if not self.is_accurate:
            shortfall = min(max(self._bound / _TOLERANCE, 1), _FARTHEST_GUESS)
            more += int(spent * (math.sqrt(shortfall) - 1)) + 2 * _LEAST_CHECKED
            is_measured = 1 < shortfall < _FARTHEST_GUESS
            found.append(findings.INACCURATE if is_measured else findings.WEAK_CHECK)
        found += [findings.FEW_CLIMBS] * bool(owed)
        fields = {"bound": self._bound, "tolerance": _TOLERANCE, "more": float(f"{more:.2g}")}
        # One estimate covers them all, so only the last gives it.
        return [kind._replace(advice=kind.advice * (kind is found[-1]))(**fields) for kind in found]
