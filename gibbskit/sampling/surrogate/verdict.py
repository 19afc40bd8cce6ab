"""Whether a surrogate has earned trust: by checks on fresh values, and by climbs from afar."""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit.numerics.census import Census
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import SEPARATE, Mode, bulk_depth
from gibbskit.sampling.surrogate import findings
from gibbskit.sampling.surrogate.model import LEAST_POOL_ESS, Model
from gibbskit.sampling.surrogate.pool import Errors
from gibbskit.targets.space import Space

# Every mean and sd must be within this many sds of the truth, by so many standard errors. The check
# before must have come near, since one may miss a tail by luck.
_TOLERANCE, _SURE, _NEAR = 0.12, 3.0, 2.5
_NOISY_TOLERANCE = 0.2  # where noise makes the error, its standard error needs no margin
_LEAST_CHECKED = 25  # evaluations in a check, for its standard errors to mean anything
# Climbs from afar that must end in the surrogate's bulk. Eight all miss a basin that holds 30% of
# the starts one time in 17. Each that ends elsewhere shows rough ground, and calls for more.
_RETURNS, _MORE_PER_STRAY = 8, 2
# For the advice alone: a climb's gradients, and the most that a bound is taken to be too large by.
_STEPS_PER_CLIMB, _FARTHEST_GUESS = 12, 9
_RIVAL, _BETTER = -7.0, 2.0  # its rough log mass over the surrogate's, to matter and to take over


@state_type
class Checks:
    """The latest two checks, and where the climbs have `ended`."""

    def __init__(self, space: Space, ess: float, is_searched: bool) -> None:
        self.space, self.ess, self.is_searched = space, ess, is_searched
        self.errors: Errors | None = None
        self.bounds, self.checked = [math.inf, math.inf], 0
        self.returns, self.tolerance = 0, _TOLERANCE
        self.ended: list[Mode] = []

    def check(self, model: Model, offers: States, seen: States) -> None:
        """Judge the surrogate by a round's values, fit it to them, and judge the new one."""
        pool = model.answer.pool
        checked = offers.take(np.arange(len(pool.chosen)))
        errors = pool.check(checked.log_density, model.noise > 0)
        if model.noise and self.errors is not None and self.bounds[1] < 1:
            errors = errors.pooled(self.errors)  # no one round can see through the noise
        self.errors, foretold = errors, errors.bound(0)
        model.refit(seen, checked)
        refitted = model.answer.predicted(pool.states.position)[0].log_density
        errors.corrected -= pool.moments_under(refitted)
        bound = math.inf
        if min(pool.ess, model.answer.pool.ess) > LEAST_POOL_ESS:
            # The check says nothing of mass that the new fit has put beyond the old pool.
            bound = max(errors.bound(_SURE), foretold, model.answer.pool.drift_from(pool))
        self.tolerance = _NOISY_TOLERANCE if model.noise else _TOLERANCE
        # A value's surrogate has wild mass in every direction until it is nearly right.
        if model.vector is not None or bound < _NEAR * self.tolerance:
            model.send_scout()
            bound = max(bound, model.gap)
        self.bounds, self.checked = [self.bounds[1], bound], len(offers.point)

    @property
    def _bound(self) -> float:
        return max(self.bounds[1], self.bounds[0] / _NEAR)

    @property
    def is_accurate(self) -> bool:
        return self.checked >= _LEAST_CHECKED and self._bound < self.tolerance

    @property
    def is_precise(self) -> bool:
        """Whether the error is no more than that of the `ess` exact draws that were asked for."""
        return self.is_accurate and self._bound < 1 / math.sqrt(self.ess)

    @property
    def check_size(self) -> int:
        """The least size of the next round, which may be the one that settles it."""
        return _LEAST_CHECKED + 2 if self.bounds[1] < _NEAR * self.tolerance else 0

    def note_climb(self, mode: Mode, is_known: bool, is_settled: bool, model: Model) -> bool:
        """Count a climb from afar, and tell whether the surrogate should move to where it led."""
        if is_known:
            self.returns += 1
            return False
        here = model.mode
        is_higher = mode.best.log_density[0] > here.best.log_density[0]
        is_better = is_higher and mode.log_mass > here.log_mass + _BETTER
        if is_better and model.log_weight(mode.best) > SEPARATE:
            self.ended += [here] * (1 + self.returns)
            self.errors, self.bounds, self.checked, self.returns = None, [math.inf] * 2, 0, 0
            return True
        if is_settled or mode.log_mass > here.log_mass + _RIVAL:
            self.ended.append(mode)
        return False

    def _sort_endings(self, model: Model) -> tuple[int, int]:
        """Return how many climbs ended in another mode that matters, and how many low down."""
        rivals = strays = 0
        floor = model.mode.best.log_density[0] - 2 * bulk_depth(model.mode.mean.size)
        for mode in self.ended:
            is_outside = model.log_weight(mode.best) > SEPARATE
            if is_outside and mode.log_mass > model.mode.log_mass + _RIVAL:
                rivals += 1
            elif is_outside or mode.best.log_density[0] < floor:
                strays += 1
        return rivals, strays

    def climbs_owed(self, model: Model) -> int:
        """Return how many more climbs must come back before other modes are ruled out."""
        if self.is_searched:
            return 0
        rivals, strays = self._sort_endings(model)
        returns = self.returns + len(self.ended) - rivals - strays
        return max(int(Census(_RETURNS, _MORE_PER_STRAY, rivals=strays).wanted) - returns, 0)

    def doubts(self, model: Model | None, spent: int) -> list[Finding]:
        """Say what stands between the surrogate and trust, and what it would take."""
        if model is None:
            return [findings.NO_SURROGATE()]
        with np.errstate(all="ignore"):
            rivals, owed = self._sort_endings(model)[0], self.climbs_owed(model)
        if rivals:
            return [findings.RIVAL_MODE()]
        found, more = [], owed * _STEPS_PER_CLIMB * (model.mode.mean.size + 1)
        if not self.is_accurate:
            shortfall = min(max(self._bound / self.tolerance, 1), _FARTHEST_GUESS)
            more += int(spent * (math.sqrt(shortfall) - 1)) + 2 * _LEAST_CHECKED
            is_measured = 1 < shortfall < _FARTHEST_GUESS
            found.append(findings.INACCURATE if is_measured else findings.WEAK_CHECK)
        found += [findings.FEW_CLIMBS] * bool(owed)
        fields = {"bound": self._bound, "tolerance": self.tolerance, "more": float(f"{more:.2g}")}
        # One estimate covers them all, so only the last gives it.
        return [kind._replace(advice=kind.advice * (kind is found[-1]))(**fields) for kind in found]
