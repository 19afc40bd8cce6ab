"""The descent with a known gradient: L-BFGS within walls, at one evaluation for most steps.

Its matrix has the compact form of Byrd, Nocedal and Schnabel (1994), on a diagonal that is learned
too (Gilbert and Lemaréchal, 1989). A trial that falls is always taken, since its gradient is paid
for. Lengths are in units of the sizes.
"""

import math

import numpy as np
from scipy.linalg.lapack import dtrtrs

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.attempt import ROUNDINGS, RUNAWAY, Attempt
from gibbskit.optimize.auto.ground import Walls
from gibbskit.optimize.slopes import Slopes

_MEMORY = 60  # steps; more save evaluations, and cost our own time
_FIRST_STEP, _REACH_GROWTH = 0.3, 8.0  # of the sizes, and of the last step: speed, against basins
_SKEW = 1e-3  # of the first step, or a symmetric start would lead to a saddle
_LEAST_CUT, _MOST_CUT = 0.6, 0.05  # factors on a step that rose
_MOST_FAILURES = 12  # trials in a row without a gain; more would delay CMA-ES at a kink
# A minimum promises less than this share of its value, or else a step of less than this length.
# Its slope is below the root of that share. Each further digit costs a few steps.
_LEAST_GAIN, _LEAST_STEP = 1e-10, 1e-7
_FLAT = 1e-6  # of the value: a coordinate that bends less may be on a plateau
_MOST_INVERTED = 1000  # coordinates, beyond which the inverse Hessian is too large to be of use


@state_type
class QuasiNewton(Attempt):
    """Steps by the gradients that `slopes` keeps. Sizes that are guessed may be evened out."""

    def __init__(
        self,
        ground: Walls,
        start: Array,
        loss: float,
        sizes: Array,
        slopes: Slopes,
        is_guessed: bool,
    ) -> None:
        super().__init__(start, sizes)
        self.ground, self.slopes, self.is_guessed = ground, slopes, is_guessed
        self.steps = self.changes = np.empty((0, start.size))
        self.gradient = self.direction = np.zeros(start.size)
        self.diagonal, self.reach = np.ones(start.size), _FIRST_STEP
        self.failures = self.rests = 0
        if loss < math.inf and (slope := slopes.at(start)) is not None and slope.any():
            self._begin(loss, slope)
        if self.ending:  # only `learn` may end it
            self.loss, self.ending = math.inf, ""

    def _begin(self, loss: float, slope: Array) -> None:
        if self.is_guessed and np.count_nonzero(slope) > 1:
            # A start's magnitudes are units only as far as the slopes bear them out.
            logs, pulls = np.log(self.sizes[slope != 0]), np.log(abs(slope[slope != 0]))
            logs -= logs.mean()
            power = np.clip(np.nan_to_num(-logs @ pulls / (logs @ logs)), 0, 1)
            self.sizes = self.sizes**power * np.mean(self.sizes ** (1 - power))
        self.loss, self.gradient = loss, slope * self.sizes
        self._aim()
        skew = np.arange(1, slope.size + 1) * math.sqrt(2) % 1 - 1 / 2
        self.direction = self.direction + _SKEW * skew * self.direction.std()

    def propose(self) -> Array:
        move = self.sizes * self.direction if self.loss < math.inf else 0
        return np.clip(self.position + move, *self.ground.box.walls)[None]

    def learn(self, positions: Array, losses: Array) -> None:
        position, slope, self.spent = positions[0], self.slopes.at(positions[0]), self.spent + 1
        if self.loss == math.inf:
            self.position = self.centre = position
            if slope is None or not slope.any():
                self.loss, self.ending = float(losses[0]), "stalled" if slope is None else "flat"
            else:
                self._begin(float(losses[0]), slope)
            return
        step, gain = (position - self.position) / self.sizes, self.loss - float(losses[0])
        self.failures = 0 if gain > self._error else self.failures + 1
        if slope is None:
            self.direction = _MOST_CUT * self.direction
        elif gain > -self._error:
            self._remember(step, slope * self.sizes - self.gradient)
            self.position = self.centre = position
            self.loss, self.depth = float(losses[0]), self.depth + gain
            self.gradient = slope * self.sizes
            self.reach = max(self.reach / 2, _REACH_GROWTH * abs(step).max())
            self._aim()
        else:
            cut = _cubic_minimum(-gain, self.gradient @ step, slope * self.sizes @ step)
            self.direction = np.clip(cut, _MOST_CUT, _LEAST_CUT) * self.direction
            self.reach = abs(self.direction).max()
        if abs(step).max() > RUNAWAY:
            self.ending = "runaway"
        elif self.failures > _MOST_FAILURES:
            self.ending = self.ending or "stalled"

    @property
    def _error(self) -> float:
        return ROUNDINGS * self.slopes.rounding * abs(self.loss)

    def _remember(self, step: Array, change: Array) -> None:
        if not (bend := step @ change) > 0:
            self.diagonal = _REACH_GROWTH * self.diagonal  # f falls ever faster
            return
        self.steps = np.vstack([self.steps[1 - _MEMORY :], step])
        self.changes = np.vstack([self.changes[1 - _MEMORY :], change])
        bends = (change**2 @ self.diagonal) / bend / self.diagonal
        updated = bends + change**2 / bend - (bends * step) ** 2 / (bends @ step**2)
        self.diagonal = 1 / np.where(updated > 0, updated, bends)

    def _solve(self, vectors: Array, is_free: np.ndarray) -> Array:
        """Multiply columns by the inverse Hessian among the free coordinates."""
        steps, changes = self.steps[:, is_free], self.changes[:, is_free]
        is_convex, diagonal = np.vecdot(steps, changes) > 0, self.diagonal[is_free, None]
        if not is_convex.any():
            return np.asarray(diagonal * vectors)
        steps, changes = steps[is_convex], changes[is_convex]
        products = steps @ changes.T
        shares = dtrtrs(products, steps @ vectors)[0]
        rest = diagonal * (vectors - changes.T @ shares)
        more = dtrtrs(products, products.diagonal()[:, None] * shares - changes @ rest, trans=1)[0]
        return np.asarray(rest + steps.T @ more)

    def _aim(self) -> None:
        """Set the next step. A coordinate that it would take through a wall goes to that wall."""
        x, gradient, walls = self.position, self.gradient, self.ground.box.walls
        room = (np.where(gradient > 0, *walls) - x) / self.sizes
        is_free = ~self.ground.holds(x, -gradient)
        pull, direction = abs(gradient[is_free]), np.zeros(x.size)
        if not pull.any():
            self.ending, self.is_verified = "converged", bool(gradient.all() or len(self.steps))
            return
        for _ in range(2):
            direction[is_free] = -self._solve(gradient[is_free, None], is_free)[:, 0]
            promise, length = -float(gradient @ direction), abs(direction).max()
            direction *= min(1, self.reach / length) if len(self.steps) else self.reach / length
            if not (is_stopped := is_free & (direction / room > 1)).any():
                break
            direction[is_stopped], is_free = room[is_stopped], is_free & ~is_stopped
        self.direction, self.margin = direction, promise if len(self.steps) else math.inf
        level = min(abs(self.loss), self.depth)
        least = max(_LEAST_GAIN * level, self._error)
        is_level = promise < least and pull.max() ** 2 < least * max(level, self.depth * 1e-3)
        self.rests = self.rests + 1 if len(self.steps) and (is_level or length < _LEAST_STEP) else 0
        if not np.isfinite(direction).all():
            self.ending = "stalled"
        elif self.rests > (len(self.steps) < 2 * x.size):  # twice, unless the matrix is well known
            bends = abs(self.changes[-x.size :]) / abs(self.steps[-x.size :]).max(axis=1)[:, None]
            self.ending = "converged"
            self.is_verified = bool((bends.max(axis=0) > _FLAT * level)[is_free].all())

    @property
    def inverse_curvature(self) -> Array | None:
        dim = self.position.size
        if not len(self.steps) or dim > _MOST_INVERTED:
            return None
        return self.sizes[:, None] * self._solve(np.diag(self.sizes), np.ones(dim, dtype=bool))


def _cubic_minimum(rise: float, first: float, last: float) -> float:
    """Return where on [0, 1] a cubic with this rise and these slopes at its ends is least."""
    middle = first + last - 3 * rise
    root = np.sqrt(middle**2 - first * last)  # Nocedal and Wright (2006), eq. 3.59
    return float(np.nan_to_num(1 - (last + root - middle) / (last - first + 2 * root)))
