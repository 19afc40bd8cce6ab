"""The importance weights of the independent offers, and all that follows from them.

They need no mixing, so they give the evidence and each mode's mass, and check the chains. A chain
that never reaches a tail mixes well everywhere else, so ESS and R-hat stay silent; but the weights
grow without bound towards that tail.
"""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.rules.pareto import MAX_PARETO_K, smoothed
from gibbskit.rules.weights import Weights, log_sum_exp
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned import findings
from gibbskit.sampling.learned.sweeps import INDEPENDENT, Sweep
from gibbskit.targets.transform import Transform, unrolled, whole_limits

_WEIGHTS_KEPT, _HEAVIEST = 50_000, 16  # memory and time, against noise
# Below this acceptance of independent draws, local moves do the work and R-hat sees their faults.
_RELIED_ON = 0.05
# A weight under this multiple of the mean is harmless, whatever the shape of the weights' tail.
_HARMLESS = 15
# A long wait is costly if its square is this share of the run's. Less would discard more sound
# draws; more would let one point set the ESS.
_COSTLY_SHARE = 1 / 3
# False alarms, against missed tails: one point may carry this share of a variance, or this share
# of the weight if Pareto k is high.
_MAX_INFLUENCE, _MAX_SHARE = 0.1, 0.005
# A mode's shares of the draws and of the weight may differ by this, and by two standard errors.
_SHARE_TOLERANCE = 0.05


@state_type
class Ledger:
    """Keeps each weight and its mode, the `heaviest` points, and the longest wait for a move."""

    def __init__(self, start: States) -> None:
        self.heaviest, self.heaviest_weights = start.none, np.empty(0)
        self.log_total = -math.inf
        self.offered = self.weighed = self.accepted = self.longest_wait = 0
        self.waits = np.zeros(len(start.point), dtype=np.int64)
        self.entries: list[tuple[Array, Counts]] = []

    def enter(self, sweep: Sweep) -> None:
        """Take note of a sweep's offers, but for the local ones."""
        path, chains, rows = sweep.path, self.waits.size, np.flatnonzero(sweep.kinds < 0)
        if not rows.size:
            return
        if sweep.kinds[-1] == INDEPENDENT and self.weighed < _WEIGHTS_KEPT:
            self.entries.append((sweep.log_weights[rows], sweep.modes[rows]))
            self.weighed += rows.size
        gaps, steps = sweep.gaps[rows], rows.size // chains
        self.log_total = float(np.logaddexp(self.log_total, log_sum_exp(gaps)))
        self.offered += rows.size
        self.accepted += int(np.count_nonzero(np.diff(path, axis=0, prepend=-1)[-steps:]))
        since = len(path) - 1 - path[-1] // chains
        self.waits = np.where(since < steps, since, self.waits + steps)
        self.longest_wait = max(self.longest_wait, int(self.waits.max()))
        top = int(np.argmax(gaps))
        if self.heaviest_weights.size < _HEAVIEST or gaps[top] > self.heaviest_weights[-1]:
            weights = np.append(self.heaviest_weights, gaps[top])
            order = np.argsort(-weights)[:_HEAVIEST]
            newcomer = sweep.offers.take(rows[[top]])
            self.heaviest = States.joined([self.heaviest, newcomer]).take(order)
            self.heaviest_weights = weights[order]

    @property
    def log_weights(self) -> Array:
        return np.concatenate([np.empty(0), *(own for own, _ in self.entries)])

    def weigh(self) -> tuple[Weights, float] | None:
        """Return the smoothed weights and their Pareto k. Their mean is the target's mass."""
        if not ((log_weights := self.log_weights) > -math.inf).any():
            return None
        log_weights, shape = smoothed(log_weights)
        return Weights(log_weights), shape

    @property
    def hit_rate(self) -> float:
        return self.accepted / max(self.offered, 1)

    @property
    def largest(self) -> float:
        """The largest weight over the mean weight."""
        if self.log_total == -math.inf:
            return 0.0
        return math.exp(self.heaviest_weights[0] - self.log_total) * self.offered

    def is_costly(self) -> bool:
        """Tell whether one point held, or could hold, a chain long enough to spoil the ESS."""
        wait = max(self.longest_wait, self.largest * self.hit_rate)
        usual_waits = wait * self.hit_rate
        return usual_waits > 2 * _HARMLESS and wait * usual_waits > _COSTLY_SHARE * self.offered

    def uncovered_tails(
        self, draws: Array, transform: Transform, has_variance: bool = True
    ) -> list[Finding]:
        """Doubt `draws`, one per row, if a few weights could change their spread."""
        if self.hit_rate < _RELIED_ON or self.largest < _HARMLESS or not (weighed := self.weigh()):
            return []
        shares = np.exp(self.heaviest_weights - self.log_total)
        heavy = shares * self.offered >= _HARMLESS
        points, draws = unrolled(transform, self.heaviest.point[heavy]), unrolled(transform, draws)
        least = np.zeros(draws.shape[1])
        least[transform.free[whole_limits(transform)[0]]] = 12**-0.5  # the sd of a unit interval
        with np.errstate(all="ignore"):
            scores = (points - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), least)
            influence = np.nan_to_num(shares[heavy, None] * scores**2).max(initial=0) * has_variance
        if influence > _MAX_INFLUENCE or (weighed[1] > MAX_PARETO_K and shares[0] > _MAX_SHARE):
            return [findings.UNCOVERED_TAILS(largest=self.largest, shape=weighed[1])]
        return []

    def wrong_shares(self, drawn: Array) -> list[Finding]:
        """Doubt the modes' `drawn` shares, if one is far from its share of the weight."""
        if not (weighed := self.weigh()):
            return []
        modes, weights = np.concatenate([own for _, own in self.entries]), weighed[0].normalised
        shares, squares = (np.bincount(modes, weights**power, drawn.size) for power in (1, 2))
        errors = np.sqrt(squares * (1 - shares) ** 2 + (squares.sum() - squares) * shares**2)
        worst = np.argmax(gaps := np.abs(drawn - shares) - 2 * errors)
        if gaps[worst] <= _SHARE_TOLERANCE:
            return []
        return [findings.MODE_WEIGHTS(drawn=drawn[worst], weight=shares[worst])]
