"""Descents from one start after another, until the best minimum needs no more checking."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from gibbskit._checks import whole
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.census import Census
from gibbskit.optimize.least_squares.covariance import inverse_gram
from gibbskit.optimize.least_squares.descent import (
    BEATEN,
    DROWNED,
    EDGE,
    EXACT,
    FLAT,
    MINIMUM,
    STALLED,
    Descent,
)
from gibbskit.optimize.least_squares.neighbours import Neighbours, sums_of_squares
from gibbskit.optimize.least_squares.with_jacobian import JacobianDescent
from gibbskit.optimize.optimizer import Optimizer, Outcome, Setup, Strategy
from gibbskit.targets.kinds import ORDERED, PERIODIC, SIMPLEX

_SAME = 1e-2  # sums of squares that differ by less than this share belong to one minimum
_LOWER = 1e-7  # a smaller share is no improvement
_DEGENERATE = 1e-6  # least singular value over largest; below it, terms have merged or died out
# Descents for one minimum and for each other, after which a tenth of the starts may yet lead to a
# new one; and in a row without gain. More would find narrower basins.
_LEAST_STARTS, _STARTS_PER_RIVAL, _MOST_FRUITLESS = 6, 3, 30
_PATIENCE = 30  # times d + 1, the evaluations of a restart that has not yet beaten the best
_SPREADS = (0.5, 1.0, 2.0)  # of the logarithm of a parameter's size, in turn
_ENDINGS = {
    MINIMUM: "Located a minimum.",
    EXACT: "The residuals are zero to within rounding, so this is a global minimum.",
    STALLED: "No step lowers the sum of squares, but its slope is not zero: the residuals may "
    "have a kink or a jump at x.",
    DROWNED: "The noise in the residuals hides the effect of some parameters, so x may not be a "
    "minimum. Fix them, or reduce the noise.",
    FLAT: "x lies on a plateau, where no parameter has any effect. Start where the model responds.",
    EDGE: "x lies at the edge of a region where the function fails, and may not be the lowest "
    "point along it. Describe the edge with bounds or constraints.",
}


@dataclass(frozen=True)
class LeastSquares(Strategy):
    """Settings for `gibbskit.least_squares`, and for a `Minimizer` that is told residuals.

    Parameters
    ----------
    restarts : int, optional
        The number of descents after the first; 0 makes the search local. An exact fit needs none.
        By default there are few from a given start, and more within finite bounds or after a
        doubtful minimum. With a Jacobian, a sound minimum from a given start gets none.
    """

    restarts: int | None = None

    _name, _takes_batch, _takes_gradient = "least-squares", True, True
    _kinds = (PERIODIC, SIMPLEX, ORDERED)

    def __post_init__(self) -> None:
        if self.restarts is not None:
            whole("restarts", self.restarts, least=0)

    def _default_evals(self, dim: int) -> int:
        return 1000 * (dim + 1)

    def _begin(self, setup: Setup, rng: np.random.Generator) -> "Search":
        return Search(setup, rng, self.restarts)


@state_type
class Search(Optimizer):
    """Is told rows of residuals where other methods are told losses.

    Between two descents, `starts` holds the candidates for the next, and `seed` the best so far.
    `levels` has the sum of squares at which each descent ended.
    """

    def __init__(self, setup: Setup, rng: np.random.Generator, restarts: int | None) -> None:
        self.setup, self.rng, self.restarts = setup, rng, restarts
        self.descent: Descent | None = None
        self.best: Descent | None = None
        self.seed: Neighbours | None = None
        self.starts, self.levels = np.empty((0, setup.dim)), np.empty(0)
        self.evals = self.found_after = 0
        self.census = Census(_LEAST_STARTS, _STARTS_PER_RIVAL, patience=_MOST_FRUITLESS)
        self.is_sound = False  # whether the best is a minimum that determines every parameter

    def recall(self, positions: Array, losses: Array) -> None:
        """Start from the best of these, now or after the current descent."""
        sums, seed, leader = sums_of_squares(losses), self.seed, self._leader
        top = int(sums.argmin())
        if seed is not None and (positions[top] == seed.centre).all():
            if self.setup.is_noisy:
                seed.hear(losses[top])
        elif sums[top] < min(math.inf if seed is None else seed.loss, self._least(leader)):
            self.seed = Neighbours(positions[top], losses[top])
            if self.descent is not None:
                self.descent = None

    @staticmethod
    def _least(descent: Descent | None) -> float:
        return math.inf if descent is None else descent.near.loss

    @property
    def _leader(self) -> Descent | None:
        """The descent that holds the answer."""
        return self.descent if self._beats_the_best(self.descent) else self.best

    def _beats_the_best(self, descent: Descent | None) -> bool:
        if descent is None or self.best is None:
            return descent is not None
        best = self.best.near
        return descent.near.loss < best.loss * (1 - _LOWER) - best.margin

    def propose(self, limit: int) -> Array:
        if self.descent is None and not len(self.starts):
            if (seed := self.seed) is None:
                self.starts = self._draw()
            else:
                if self.best is not None and not seed.heard.level:
                    seed.heard = copy.copy(self.best.near.heard)
                kind = JacobianDescent if self.setup.slopes else Descent
                self.descent, self.seed = kind(self.setup, seed, self._least(self.best)), None
        return (self.starts if self.descent is None else self.descent.queue)[:limit]

    def _draw(self) -> Array:
        """Draw d + 1 starts: anywhere in a finite interval, and otherwise around the first."""
        setup, box, shape = self.setup, self.setup.box, (self.setup.dim + 1, self.setup.dim)
        assert setup.region is not None
        if setup.region.problem.can_draw_starts:
            return box.positions(setup.region.problem.draw_starts(shape[0], self.rng))
        turn = len(self.levels) - 1
        moves = _SPREADS[turn // 2 % len(_SPREADS)] * self.rng.standard_normal(shape)
        centre = setup.start if self.best is None or turn % 2 else self.best.near.centre
        units = setup.magnitudes if self.best is None else self.best.gauge.peak
        is_sized = (centre != 0) & ~box.log_scaled & np.isnan(setup.scale) & (turn % 3 < 2)
        is_sized &= self.best is None or self.best.gauge.most > abs(centre)
        near = np.where(is_sized, centre * np.exp(moves), centre + units * moves)
        if self.best is not None and turn % 2:  # an idle parameter may be far off in size
            near = np.where(self.best.is_idle, moves, near)
        return np.where(
            np.isfinite(box.widths), box.low + box.widths * self.rng.random(shape), near
        )

    def learn(self, positions: Array, losses: Array) -> None:
        self.evals += len(positions)
        if (descent := self.descent) is None:
            self.starts, sums = self.starts[len(positions) :], sums_of_squares(losses)
            if sums[top := sums.argmin()] < (math.inf if self.seed is None else self.seed.loss):
                self.seed = Neighbours(positions[top], losses[top])
            if self.seed is None and not len(self.starts):
                self._close(None)
            return
        descent.learn(positions, losses)
        if descent.ending or (self._is_out_of_patience and not self._beats_the_best(descent)):
            self._close(descent)

    @property
    def _is_local(self) -> bool:
        """Whether the call gave no region to search, and nothing casts doubt on the minimum."""
        assert self.setup.region is not None
        is_open = not self.setup.region.problem.can_draw_starts
        return (
            self.is_sound and is_open and self.restarts is None and self.setup.f_target == -math.inf
        )

    @property
    def _is_out_of_patience(self) -> bool:
        assert self.descent is not None
        if self._is_local:  # restarts may cost what finding the minimum did
            return self.evals >= 2 * self.found_after
        return self.descent.evals >= self._patience

    @property
    def _patience(self) -> int:
        return _PATIENCE * (self.setup.dim + 1)

    def _close(self, descent: Descent | None) -> None:
        self.descent, self.census.fruitless = None, self.census.fruitless + 1
        self.levels = np.append(self.levels, self._least(descent))
        if descent is not None and descent.ending != BEATEN and self._beats_the_best(descent):
            if descent.near.loss < (1 - _SAME) * self._least(self.best):
                self.found_after, self.census.fruitless = self.evals, 0
            self.best, jac = descent, descent.jacobian()
            is_full_rank = jac is not None and inverse_gram(jac, _DEGENERATE)[2] == self.setup.dim
            self.is_sound = descent.ending == MINIMUM and is_full_rank
        if self.best is not None and self._has_done_enough(self.best):
            self.outcome = self._outcome(self.best)

    def _has_done_enough(self, best: Descent) -> bool:
        count, near = len(self.levels), best.near
        if best.ending == EXACT:
            return True
        if self.restarts is not None:
            return count > self.restarts
        if self._is_local:
            is_done = self._hits(best) > 1 or self.evals >= 2 * self.found_after
            return is_done or (count == 1 and self.setup.slopes is not None)
        if self.setup.f_target > -math.inf:
            return False
        if best.ending == FLAT:  # descents that agree on a plateau have found nothing
            return self.census.fruitless >= _MOST_FRUITLESS
        levels = np.sort(self.levels)
        rivals = np.count_nonzero(np.diff(levels) > _SAME * levels[:-1] + near.margin)
        # A doubtful minimum needs twice the starts.
        self.census.starts, self.census.rivals = count / (1 if self.is_sound else 2), int(rivals)
        return self.census.is_complete

    def _hits(self, best: Descent) -> int:
        return int(np.sum(self.levels <= (1 + _SAME) * best.near.loss + best.near.margin))

    def _outcome(self, best: Descent) -> Outcome:
        message, count = _ENDINGS[best.ending], len(self.levels)
        if best.ending == MINIMUM and best.near.noise:
            message = "Located a minimum, as closely as the noise in the residuals allows."
        if best.ending == MINIMUM and count > 1:
            message += f" {self._hits(best)} of {count} descents reached it, and none went lower."
        if best.ending == MINIMUM:
            message += " There may be a lower one elsewhere."
        return Outcome(best.ending in (MINIMUM, EXACT), message)

    def at_budget(self, limit: str) -> Outcome:
        if self.best is None or self._leader is not self.best:
            return Outcome(False, f"Reached {limit} before the descent had converged.")
        success, message = self._outcome(self.best)
        if success and not self.is_sound and self._hits(self.best) < max(len(self.levels), 3):
            return Outcome(
                False,
                f"Reached {limit} during the restarts. x is stationary, but some parameters have "
                "almost no effect there, which often marks a false minimum.",
            )
        return Outcome(success, f"{message} Reached {limit} during the restarts.")

    def estimate(self) -> Array | None:
        return None if (leader := self._leader) is None else leader.estimate()

    def jacobian(self) -> Array | None:
        """Return the Jacobian at the answer, in positions, if there is a model yet."""
        return None if (leader := self._leader) is None else leader.jacobian()
