"""A descent where some coordinates are whole numbers.

It repeats three stages: a compass search in the whole numbers (Kolda, Lewis and Torczon, 2003), a
quasi-Newton descent in the reals, and a quadratic model of them all. The model finds the moves that
need several coordinates to change together.
"""

import math
from contextlib import suppress

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON, SIGNIFICANT
from gibbskit.numerics.stencil import CENTRAL, FULL, Stencil, inwards
from gibbskit.optimize.auto.attempt import RUNAWAY, Attempt
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.ground import Faces, Walls
from gibbskit.optimize.region import Region
from gibbskit.targets.box import Box

_ARRIVE, _POLL, _COMBINE, _REALS, _STENCIL, _JUMP = range(6)
_MOST_POLLS = 40  # in a row; more zigzag along a valley that the model would cross at once
_MOST_CYCLES = 30  # more would follow a bent valley, which CMA-ES does better
_PAIRED_DIM = 24  # beyond it, trying every pair of coordinates costs more than a restart
_REAL_STEP = 1e-2  # of the sizes, in the model; longer is less local, shorter rounds more
_MODEL_STARTS, _MODEL_SWEEPS = 300, 6  # more find the model's minimum more surely
_MODEL_REACH = 2.0  # steps, by which those starts scatter; more suits a model with many minima
_JUMPS = 4  # of the model's minima are tried; more allow for a poorer model


@state_type
class LatticeDescent(Attempt):
    """Ends where no neighbour is lower, and the reals are at a minimum."""

    def __init__(
        self,
        box: Box,
        region: Region | None,
        start: Array,
        loss: float,
        sizes: Array,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(start, sizes)
        self.box, self.region, self.loss, self.rng = box, region, loss, rng
        self.is_whole = box.is_whole
        self.steps = np.maximum(np.round(sizes[self.is_whole]), 1)
        self.stage = _POLL if loss < math.inf else _ARRIVE
        self.trials = start[None]
        self.reals: Descent | None = None
        self.polls = self.cycles = 0
        self.is_flat, self.cycle_loss = True, loss

    def propose(self) -> Array:
        x, axes = self.position, np.eye(self.position.size)
        if self.stage == _POLL:
            moves = self.steps[:, None] * axes[self.is_whole]
            return np.clip(x + np.vstack([moves, -moves]), *self.box.walls)
        if self.stage == _REALS:
            assert self.reals is not None
            moved = self.reals.propose()
            trials = np.tile(x, (len(moved), 1))
            trials[:, ~self.is_whole] = moved
            return trials
        if self.stage == _STENCIL:
            self.stencil = self._stencil()
            return np.asarray(x + self.stencil.moves)
        return self.trials

    def learn(self, positions: Array, losses: Array) -> None:
        self.spent += len(losses)
        origin, level, top = self.position, self.loss, int(losses.argmin())
        self.is_flat &= self.stage == _ARRIVE or bool((losses == level).all())
        if self.stage == _REALS:
            self._descend(positions, losses)
            return
        if losses[top] < level or self.stage == _ARRIVE:
            self._move(positions[top], float(losses[top]))
        if self.stage == _ARRIVE:
            self.stage, self.ending = _POLL, "stalled" if self.loss == math.inf else ""
        elif self.stage == _POLL:
            self._read_poll(origin, positions, losses - level)
        elif self.stage == _COMBINE:
            self._poll_again()
        elif self.stage == _STENCIL:
            self.stage, self.trials = _JUMP, self._jumps(origin, losses - level)
            if self.region is not None and self.region.problem.constraints:
                self.trials = np.vstack([self.trials, self._exchanges()])
        else:
            self._end_cycle()

    def follow(self, slope: Array) -> None:
        if self.stage == _REALS and self.reals and not self.ending:
            self.reals.follow(slope[~self.is_whole])
            self._review_reals()

    def _move(self, position: Array, loss: float) -> None:
        self.depth += self.loss - loss if self.loss < math.inf else 0
        self.position = self.centre = position.copy()
        self.loss = loss

    def _read_poll(self, origin: Array, positions: Array, rises: Array) -> None:
        """Combine each coordinate's better side, and each one's parabola, and adapt the steps."""
        rises, whole = rises.reshape(2, -1), np.flatnonzero(self.is_whole)
        runs = np.einsum("sii->si", (positions - origin)[:, whole].reshape(2, whole.size, -1))
        has_fallen = rises.min(axis=0) < 0
        sides = np.where(has_fallen, np.where(rises[0] < rises[1], *runs), 0)
        slopes = rises / runs
        bends = 2 * (slopes[0] - slopes[1]) / (runs[0] - runs[1])
        vertices = runs[0] / 2 - slopes[0] / bends
        is_convex = (bends > 0) & np.isfinite(vertices)
        self.trials = np.tile(origin, (2, 1))
        self.trials[:, whole] += [sides, np.where(is_convex, vertices, sides)]
        is_settled = not has_fallen.any() and self.steps.max() == 1
        goes_on = has_fallen & ~(is_convex & (abs(vertices) < 2 * self.steps))
        self.steps = np.where(goes_on, 2 * self.steps, np.ceil(self.steps / 2))
        self.polls = _MOST_POLLS if is_settled else self.polls + (self.loss < self.cycle_loss)
        self.stage = _COMBINE
        if is_settled:
            self._poll_again()

    def _poll_again(self) -> None:
        if abs(self.position / self.sizes).max() > RUNAWAY:
            self.ending = "runaway"
        elif self.polls < _MOST_POLLS:
            self.stage = _POLL
        elif self.is_whole.all():
            self.stage, self.cycle_loss = _STENCIL, self.loss
        else:
            x, is_real, self.stage = self.position, ~self.is_whole, _REALS
            ground = Walls(self.box.reals()) if self.region is None else Faces(self.region, x)
            self.reals = Descent(ground, x[is_real], self.loss, self.sizes[is_real])

    def _descend(self, positions: Array, losses: Array) -> None:
        reals, position = self.reals, self.position.copy()
        assert reals is not None
        is_held = (positions == position)[:, self.is_whole].all(axis=1)  # a projection may not
        reals.learn(positions[:, ~self.is_whole], np.where(is_held, losses, math.inf))
        position[~self.is_whole] = reals.position
        self._move(position, reals.loss)
        self._review_reals()

    def _review_reals(self) -> None:
        reals = self.reals
        assert reals is not None
        if reals.ending == "runaway":
            self.ending = "runaway"
        elif reals.ending:
            self.stage, self.cycle_loss = _STENCIL, self.loss

    def _stencil(self) -> Stencil:
        """Return two steps along each axis, and one along each pair of axes."""
        lengths = np.minimum(_REAL_STEP * self.sizes, self.box.widths / 4)
        steps, others = inwards(
            np.where(self.is_whole, 1, lengths), *abs(self.box.walls - self.position)
        )
        return Stencil(np.diag(steps), others, FULL if steps.size <= _PAIRED_DIM else CENTRAL)

    def _exchanges(self) -> Array:
        """Return every move of two whole numbers: along a constraint, one must pay for another."""
        axes = np.eye(self.position.size)[self.is_whole]
        i, j = np.triu_indices(len(axes) if len(axes) <= _PAIRED_DIM else 0, 1)
        moves = np.vstack([axes[i] + axes[j], axes[i] - axes[j]])
        return self.position + np.vstack([moves, -moves])

    def _jumps(self, origin: Array, rises: Array) -> Array:
        """Return the lowest points of the quadratic through the stencil."""
        dim, steps = origin.size, self.stencil.rays.diagonal()
        if not np.isfinite(rises).all():
            return self.position[None]
        is_binary = self.is_whole & (self.box.widths <= 2)  # it has no third value, and so no bend
        rises[dim : 2 * dim] = np.where(is_binary, 2 * rises[:dim], rises[dim : 2 * dim])
        slopes, bends = self.stencil.read(rises)
        gradient, hessian = slopes / steps, bends / steps / steps[:, None]
        # The reals that no bound holds follow the whole numbers along the model's valley.
        whole, (low, high) = self.is_whole, self.box.walls - origin
        follows, basis = ~whole & (low < 0) & (high > 0), np.eye(dim)[:, whole]
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(own := hessian[np.ix_(follows, follows)])
            basis[follows] = -np.linalg.solve(own, hessian[np.ix_(follows, whole)])
        moves = _lattice_minima(
            gradient @ basis, basis.T @ hessian @ basis, low[whole], high[whole], self.rng
        )
        return origin + np.nan_to_num(moves @ basis.T)

    def _end_cycle(self) -> None:
        self.cycles, self.polls, self.stage = self.cycles + 1, 0, _POLL
        is_smooth = self.reals is None or self.reals.ending != "stalled"
        if self.is_flat:
            self.ending = "flat"
        elif self.cycle_loss - self.loss <= SIGNIFICANT * EPSILON * abs(self.loss):
            self.ending = "converged" if is_smooth else "stalled"
        elif self.cycles == _MOST_CYCLES or not (is_smooth or self.cycles < 2):
            self.ending = "stalled"


def _lattice_minima(
    gradient: Array, hessian: Array, low: Array, high: Array, rng: np.random.Generator
) -> Array:
    """Return whole moves that lower a quadratic: by coordinate descents, and by Newton's step."""
    newton = np.zeros(gradient.size)
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(hessian)
        newton = -np.linalg.solve(hessian, gradient)
    along = np.clip(np.round(newton), low, high)
    moves = _MODEL_REACH * rng.standard_normal((_MODEL_STARTS, gradient.size))
    moves *= rng.random((_MODEL_STARTS, 1))
    moves[::2] += along
    moves = np.clip(np.round(moves), low, high)
    for k in list(range(gradient.size)) * _MODEL_SWEEPS:
        slope, bend = gradient[k] + moves @ hessian[k], hessian[k, k]
        step = np.round(-slope / bend) if bend > 0 else -np.sign(slope)
        moves[:, k] = np.clip(moves[:, k] + step, low[k], high[k])
    moves = np.unique(moves[moves.any(axis=1)], axis=0)
    values = moves @ gradient + np.einsum("ij,ij->i", moves @ hessian, moves) / 2
    return np.vstack([moves[np.argsort(values, kind="stable")[:_JUMPS]], along])
