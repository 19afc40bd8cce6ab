"""The minimiser's quick descents across a box, for a landscape that has shown traps."""

import math

import numpy as np
from scipy.special import expit, logit

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.ground import Walls
from gibbskit.optimize.auto.sift import CANDIDATES, Sift
from gibbskit.sampling.chains import States
from gibbskit.sampling.stage import Stage
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space

_SIZE, _EDGE = 0.2, 1e-4  # of each interval: a descent's unit, and what it keeps from a bound
# In log density: levels that tie, and a gain that ends a descent.
SAME_LEVEL, _LEAST_PACE = 1.0, 0.1
# It ends once so many descents from anywhere, and half of them, have come to the best level. Fewer
# save evaluations, but miss a better region that few descents reach.
_RETURNS = 4


@state_type
class Prospect(Stage):
    """Descends in the user's own parameters, where plateaus are not stretched as in a logit.

    After one from the `best` point, it starts anywhere and hops from there by turns.
    Positions are logits less `shifts`.
    """

    def __init__(
        self, best: States, shifts: Array, limit: int, batch: int, rng: np.random.Generator
    ) -> None:
        self.best, self.shifts, self.limit, self.batch, self.rng = best, shifts, limit, batch, rng
        self.box = Box.of(build_space(shifts.size, [(_EDGE, 1 - _EDGE)] * shifts.size, None, None))
        self.least = -float(best.row[0, 0])  # of the descents that have ended
        self.spent, self.descents, self.returns = 0, -1, 0
        self.attempt: Sift | Descent = self._descent(
            np.clip(self._summit, _EDGE, 1 - _EDGE), math.inf
        )
        self.asked = np.empty((0, shifts.size))
        self.tops = [best]  # of each attempt

    @property
    def _summit(self) -> Array:
        return np.asarray(expit(self.best.position[0] + self.shifts))

    @property
    def rivals(self) -> States:
        """Where descents ended at about the best level: perhaps on other modes."""
        tops = States.joined(self.tops)
        return tops.take(tops.row[:, 0] > _height(self.best) - SAME_LEVEL)

    def _descent(self, start: Array, loss: float) -> Descent:
        return Descent(Walls(self.box), start, loss, np.full(start.size, _SIZE), self.batch)

    def _sift(self) -> Sift:
        candidates = self.rng.random((max(CANDIDATES, self.batch), self.shifts.size))
        minimum = self._summit if self.descents % 2 else None
        return Sift(candidates, minimum, np.full(self.shifts.size, _SIZE), self.rng)

    def propose(self) -> Array:
        self.asked = np.clip(self.attempt.propose(), _EDGE, 1 - _EDGE)
        return np.asarray(logit(self.asked) - self.shifts)

    def learn(self, offers: States) -> None:
        attempt, losses = self.attempt, -np.fmax(offers.row[:, 0], -math.inf)
        attempt.learn(self.asked, losses)
        self.spent += len(losses)
        top = offers.take(np.argmin(losses, keepdims=True))
        self.tops[-1] = top if isinstance(attempt, Sift) else max(self.tops[-1], top, key=_height)
        self.best = max(self.best, top, key=_height)
        if isinstance(attempt, Sift):
            self.attempt = self._descent(attempt.position, attempt.loss)
        elif attempt.ending or attempt.pace < _LEAST_PACE or attempt.is_outpaced(self.least):
            if attempt.loss < self.least - SAME_LEVEL:
                self.least, self.returns = attempt.loss, 0
            self.returns += attempt.loss < self.least + SAME_LEVEL and not self.descents % 2
            self.descents += 1
            self.attempt = self._sift()
            self.tops.append(self.best)
        is_settled = self.returns >= max(_RETURNS, self.descents / 4)
        # A descent that leads is worth finishing, even beyond the limit.
        is_leading = isinstance(self.attempt, Descent) and (
            self.descents < 0 or self.attempt.loss < self.least
        )
        self.finished = is_settled or (self.spent >= self.limit and not is_leading)


def _height(state: States) -> float:
    return float(np.fmax(state.row[0, 0], -math.inf))
