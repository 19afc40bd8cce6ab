"""Watching for tails that an independence proposal does not cover.

A chain that never reaches a tail mixes well everywhere else, so ESS and R-hat stay silent. The
importance weights of the independent draws do not: they grow without bound towards that tail.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.rules.weights import log_importance_weights, log_sum_exp
from gibbskit.sampling.chains import States
from gibbskit.sampling.sweeps import Sweep
from gibbskit.targets.transform import Transform, unrolled, whole_limits

MAX_PARETO_K = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry (2024)
_WEIGHTS_KEPT, _HEAVIEST, _DRAWS_USED = 50_000, 16, 2000  # memory and time, against noise
# Below this acceptance of independent draws, local moves do the work and R-hat sees their faults.
_RELIED_ON = 0.05
# A weight under this multiple of the mean is harmless, whatever the shape of the weights' tail.
_HARMLESS = 15
# A wait is costly above this many usual waits, if its square is also this share of the run's.
# Lower values discard more sound draws; higher ones let one point set the ESS.
_LONG_WAIT, _COSTLY_SHARE = 2 * _HARMLESS, 1 / 3
# False alarms, against missed tails: one point may carry this share of a variance, or this share
# of the weight if Pareto k is high.
_MAX_INFLUENCE, _MAX_SHARE = 0.1, 0.005
_UNIT_SD = 12**-0.5  # of the interval that a whole number owns, however certain it is


@state_type
class Coverage:
    """Keeps the importance weights, the heaviest points, and the longest run of rejections."""

    def __init__(self, start: States) -> None:
        self.heaviest, self.heaviest_weights = start.take(np.arange(0)), np.empty(0)
        self.log_total = -math.inf
        self.offered = self.accepted = self.longest_wait = 0
        self.waits = np.zeros(len(start.point), dtype=np.int64)
        self.log_weights: list[Array] = []

    def watch(self, sweep: Sweep) -> None:
        """Take note of a sweep's independent draws."""
        path, chains = sweep.path, self.waits.size
        if len(path) == 1:
            return
        log_weights = log_importance_weights(sweep.offers.log_density, sweep.log_proposals)[chains:]
        if self.offered < _WEIGHTS_KEPT:
            self.log_weights.append(log_weights)
        self.log_total = float(np.logaddexp(self.log_total, log_sum_exp(log_weights)))
        self.offered += log_weights.size
        self.accepted += int(np.count_nonzero(path[1:] != path[:-1]))
        last_move = path[-1] // chains
        self.waits = np.where(last_move > 0, -last_move, self.waits) + len(path) - 1
        self.longest_wait = max(self.longest_wait, int(self.waits.max()))
        top = int(np.argmax(log_weights))
        if self.heaviest_weights.size < _HEAVIEST or log_weights[top] > self.heaviest_weights[-1]:
            weights = np.append(self.heaviest_weights, log_weights[top])
            order = np.argsort(-weights)[:_HEAVIEST]
            newcomer = sweep.offers.take(np.array([chains + top]))
            self.heaviest = States.joined([self.heaviest, newcomer]).take(order)
            self.heaviest_weights = weights[order]

    @property
    def _hit_rate(self) -> float:
        return (self.accepted + 1) / (self.offered + 1)

    @property
    def _largest(self) -> float:
        """The largest weight over the mean weight."""
        if self.log_total == -math.inf:
            return 0.0
        return math.exp(self.heaviest_weights[0] - self.log_total) * self.offered

    def is_costly(self) -> bool:
        """Tell whether one point held, or could hold, a chain long enough to spoil the ESS."""
        wait = max(self.longest_wait, self._largest * self._hit_rate)
        usual_waits = wait * self._hit_rate
        return usual_waits > _LONG_WAIT and wait * usual_waits > _COSTLY_SHARE * self.offered

    def doubts(self, draws: Array, transform: Transform | None = None) -> list[str]:
        """Judge the weights, given the draws as (chain, draw, parameter)."""
        largest = self._largest
        if self._hit_rate < _RELIED_ON or largest < _HARMLESS or draws.shape[1] < 2:
            return []
        sample = draws[:, :: max(1, draws.shape[1] // _DRAWS_USED)].reshape(-1, draws.shape[2])
        shares = np.exp(self.heaviest_weights - self.log_total)
        heavy = shares * self.offered >= _HARMLESS
        points, least = self.heaviest.point[heavy], np.zeros(draws.shape[2])
        if transform is not None:
            points, sample = unrolled(transform, points), unrolled(transform, sample)
            least[transform.free[whole_limits(transform)[0]]] = _UNIT_SD
        with np.errstate(all="ignore"):
            scores = (points - sample.mean(axis=0)) / np.maximum(sample.std(axis=0), least)
            influence = np.nan_to_num(shares[heavy, None] * scores**2).max(initial=0)
        shape = fast_pareto_k(np.concatenate(self.log_weights))
        if influence < _MAX_INFLUENCE and not (shape > MAX_PARETO_K and shares[0] > _MAX_SHARE):
            return []
        return [
            "The proposal does not cover the tails: one point's importance weight is "
            f"{largest:,.0f} times the mean (Pareto k {shape:.2f}), so spreads may be understated "
            "whatever ESS and R-hat say. Allow more evaluations, or reparametrise."
        ]
