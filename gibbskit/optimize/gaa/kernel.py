"""One run of Gaussian Adaptation, from its start until a stopping criterion fires.

Equation numbers and the criteria's names are those of Müller and Sbalzarini (2010).
"""

import math
from typing import NamedTuple

from gibbskit._compile import copy_into, inlined
from gibbskit._random import Stream
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.optimize.serial import FAR, GO_ON
from gibbskit.proposals.gaussian_adaptation import GaussianAdaptation
from gibbskit.proposals.protocol import adapt, propose
from gibbskit.rules.threshold import lowered

# Entries of `Descent.levels`: c_T, and the run's extreme finite values.
THRESHOLD, BEST, WORST = range(3)
# Entries of `Descent.counts`: candidates, accepted ones, and candidates since the last of those.
STEPS, HITS, MISSES = range(3)
TOL_FUN, TOL_X, TOL_R, TOL_CON, PLATEAU = range(1, 6)
# f_target is within reach while it lies no farther below than this many recent ranges of f.
_REACH = 1e3


@state_type
class Criteria(NamedTuple):
    """The tolerances, where 0 never fires, and what they are measured against."""

    tol_fun: float
    tol_x: float
    tol_r: float
    tol_con: float
    f_target: float
    first_step: float


@state_type
class Descent(NamedTuple):
    """The GaA proposal under a falling threshold."""

    proposal: GaussianAdaptation
    stream: Stream
    mean: Array
    levels: Array
    counts: Counts
    losses: Array  # a ring of the last h + 1 candidates' values
    positions: Array  # and of those candidates
    mean_rate: float  # 1 / N_m
    threshold_rate: float  # 1 / N_T
    criteria: Criteria

    def offer(self, out: Array) -> None:
        propose(self.proposal, 0, self.mean, self.stream, out)

    def settle(self, position: Array, loss: float) -> int:
        levels, counts = self.levels, self.counts
        accepted = loss < levels[THRESHOLD]
        counts[MISSES] += 1
        if accepted:
            levels[THRESHOLD] = lowered(levels[THRESHOLD], loss, self.threshold_rate)
            levels[BEST] = min(levels[BEST], loss)
            for i in range(position.size):  # eq. 5
                self.mean[i] = (1 - self.mean_rate) * self.mean[i] + self.mean_rate * position[i]
            counts[HITS] += 1
            counts[MISSES] = 0
        elif loss < math.inf:
            levels[WORST] = max(levels[WORST], loss)
        adapt(self.proposal, 0, self.mean, accepted)

        newest = counts[STEPS] % self.losses.size
        self.losses[newest] = loss
        copy_into(self.positions[newest], position)
        counts[STEPS] += 1
        if counts[STEPS] < self.losses.size:
            return GO_ON
        fired = _criterion(self, position, loss)
        return GO_ON if fired and fired != PLATEAU and _nears_target(self) else fired


@inlined
def recent_range(descent: Descent) -> float:
    """Return the range of the recent finite values and the run's best."""
    high = descent.levels[BEST]
    for i in range(descent.losses.size):
        if high < descent.losses[i] < math.inf:
            high = descent.losses[i]
    return float(high - descent.levels[BEST])


@inlined
def _nears_target(descent: Descent) -> bool:
    gap = descent.levels[BEST] - descent.criteria.f_target
    is_moving = descent.counts[MISSES] < descent.losses.size
    return bool(is_moving and gap < _REACH * recent_range(descent))


@inlined
def _values_agree(losses: Array, newest: float, tolerance: float) -> bool:
    low = high = newest
    for i in range(losses.size):
        low, high = min(low, losses[i]), max(high, losses[i])
        if not high - low < tolerance:
            return False
    return True


@inlined
def _positions_agree(positions: Array, newest: Array, tolerance: float) -> bool:
    """Compare with all recent candidates: two alone may be projected onto the same corner."""
    for i in range(len(positions)):
        distance2 = 0.0
        for k in range(newest.size):
            distance2 += ((positions[i, k] - newest[k]) / tolerance) ** 2
        if not distance2 < 1:
            return False
    return True


@inlined
def _criterion(descent: Descent, position: Array, loss: float) -> int:
    criteria, levels, step = descent.criteria, descent.levels, descent.proposal.step[0]
    # In small units an absolute tolerance would be met at once.
    f_unit, x_unit = min(1.0, levels[WORST] - levels[BEST]), min(1.0, criteria.first_step)
    if step > FAR * criteria.first_step or (f_unit == 0 and loss < math.inf):
        return PLATEAU
    if _values_agree(descent.losses, loss, criteria.tol_fun * f_unit):
        return TOL_FUN
    if _positions_agree(descent.positions, position, criteria.tol_x * x_unit):
        return TOL_X
    if step < criteria.tol_r * x_unit:
        return TOL_R
    # The threshold equals the best value at the start, and always if N_T = 1.
    lags = descent.counts[HITS] >= descent.losses.size and descent.threshold_rate < 1
    if lags and levels[THRESHOLD] - levels[BEST] < criteria.tol_con * f_unit:
        return TOL_CON
    return GO_ON
