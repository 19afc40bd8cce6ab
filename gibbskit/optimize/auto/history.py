"""What the finished attempts say together: the best minimum, and how often it was found."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.census import Census
from gibbskit.numerics.noise import EPSILON, SIGNIFICANT
from gibbskit.optimize.auto.attempt import Attempt, Ending
from gibbskit.optimize.auto.cma_run import CMARun
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.optimizer import Outcome

# Ties: looser ones confirm a minimum sooner, but may take a neighbour for it.
_DEPTH_ROUNDING = 1e-16  # of the fall from the start, for a minimum whose value is 0
_NEAR, _NEAR_GAP = 1e-4, 1e-4  # of the sizes in x, together with of that fall in f

# An attempt is outclassed once its margin is this share of what it lacks. A higher share saves
# evaluations, but abandons attempts that were only crossing a plateau.
_CMA_OUTCLASSED = 1e-2
_OUTCLASSED = 1e-7  # a descent, whose margin is a guess, or a leader, which may yet be the answer

_MOST_EXTRA_RETURNS = 3  # one for each miss; more are surer among many minima, and slower
# A noisy population's values lie above its centre's, so it displaces a descent from so many noise
# levels higher. More favours the population.
_NOISY_REACH = 10


@state_type
class RestartHistory:
    """The `leader` is the best finished attempt.

    `returns` counts the CMA runs that reached its minimum; `misses`, attempts that found another.
    """

    def __init__(self, start: Array, f_target: float, is_noisy: bool) -> None:
        self.start, self.f_target, self.is_noisy = start, f_target, is_noisy
        self.leader: Attempt | None = None
        self.inverse_hessian: Array | None = None  # at the leader's minimum
        self.attempts = self.returns = self.misses = 0
        self.is_flat, self.has_converged = True, False
        self.is_varied = False  # whether attempts have ended at different levels

    @property
    def position(self) -> Array:
        return self.start if self.leader is None else self.leader.position

    def ties(self, attempt: Attempt) -> bool:
        """Tell whether an attempt is at the leader's minimum, or at one just as low."""
        leader = self.leader
        if leader is None or max(attempt.loss, leader.loss) == math.inf:
            return False
        gap, rounding = abs(attempt.loss - leader.loss), EPSILON * abs(leader.loss)
        if gap <= SIGNIFICANT * rounding + _DEPTH_ROUNDING * min(attempt.depth, leader.depth):
            return True
        is_near = (np.abs(attempt.position - leader.position) < _NEAR * attempt.sizes).all()
        return bool(is_near and gap < _NEAR_GAP * attempt.depth)

    def early_ending(self, attempt: Attempt) -> Ending:
        """End an attempt that has nothing more to tell."""
        least = math.inf if self.leader is None else self.leader.loss
        if attempt.loss <= least:
            lacking = _OUTCLASSED * (attempt.loss - self.f_target)
            return "outclassed" if attempt.margin < lacking < math.inf else ""
        if self.is_noisy:
            return ""
        if self.has_converged and self.ties(attempt):
            return "converged"
        if isinstance(attempt, Descent) and self.is_varied and attempt.is_outpaced(least):
            return "stalled"
        share = _CMA_OUTCLASSED if isinstance(attempt, CMARun) else _OUTCLASSED
        return "outclassed" if attempt.margin < share * (attempt.loss - least) else ""

    def add(self, attempt: Attempt) -> None:
        """Take a finished attempt."""
        has_converged, leader = attempt.ending == "converged", self.leader_with(attempt)
        # Under noise a descent only gets near. It is for the populations to settle.
        has_converged &= not (self.is_noisy and isinstance(attempt, Descent))
        self.is_flat &= attempt.ending == "flat" or attempt.loss == math.inf
        self.is_varied |= self.leader is not None and not self.ties(attempt)
        if self.ties(attempt):
            self.has_converged |= has_converged
            self.returns += isinstance(attempt, CMARun) and not self.is_flat
            if self.inverse_hessian is None or attempt.is_modelled:
                self.inverse_hessian = attempt.inverse_curvature
        elif leader is attempt:
            self.misses += self.has_converged + self.returns
            self.returns = int(has_converged and isinstance(attempt, CMARun))
            self.has_converged, self.inverse_hessian = has_converged, attempt.inverse_curvature
        elif not (isinstance(attempt, CMARun) and attempt.is_barren):  # a plateau is no rival
            self.misses += has_converged or attempt.ending == "outclassed"
        self.leader, self.attempts = leader, self.attempts + 1

    def leader_with(self, attempt: Attempt) -> Attempt:
        """Return the better of the leader and `attempt`. Under noise, luck must not decide."""
        leader = self.leader
        if leader is None:
            return attempt
        if self.is_noisy and isinstance(attempt, CMARun):
            if isinstance(leader, Descent):
                level = leader.loss + _NOISY_REACH * leader.error
            else:
                level = leader.level if isinstance(leader, CMARun) else leader.loss
            return attempt if attempt.level < level else leader
        return attempt if attempt.loss < leader.loss else leader

    def is_overtaken_by(self, attempt: Attempt) -> bool:
        """Tell whether an unfinished attempt is ahead of all finished ones."""
        return self.leader_with(attempt) is attempt and not self.ties(attempt)

    def inverse_curvature(self, attempt: Attempt) -> Array | None:
        """Return what is known of the curvature at the best point."""
        return attempt.inverse_curvature if self.is_overtaken_by(attempt) else self.inverse_hessian

    def is_confirmed(self, wanted: float) -> bool:
        """Tell whether enough CMA runs agree. Other minima call for more."""
        most = wanted + _MOST_EXTRA_RETURNS
        census = Census(wanted, 1, most, starts=self.returns, rivals=self.misses)
        return self.has_converged and census.is_complete

    def outcome(self) -> Outcome:
        """Say how far the leader can be trusted."""
        if not self.has_converged:
            cause = "Noise hides the minimum" if self.is_noisy else "No search converged"
            return Outcome(False, f"{cause}, so x may be imprecise.")
        if self.attempts == 1:
            return Outcome(True, "Converged to a local minimum, and no other search has ended.")
        if not self.misses:
            return Outcome(True, f"Converged, and {self.attempts} searches found no other minimum.")
        if self.returns > 1:
            return Outcome(
                True,
                f"Converged: {self.returns} restarts reached this minimum, the lowest of several.",
            )
        return Outcome(
            True,
            "Converged to the lowest of several local minima, but restarts have not confirmed it: "
            "a lower one may remain.",
        )
