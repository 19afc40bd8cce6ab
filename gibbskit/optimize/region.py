"""The positions that meet every constraint: their local linear model, and a projection."""

import math

import numpy as np
from scipy.optimize import nnls

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON
from gibbskit.targets.box import Box
from gibbskit.targets.kinds import SIMPLEX
from gibbskit.targets.problem import Problem

_NUDGE = 1e-6  # of a coordinate's magnitude, for slopes; longer rounds less and truncates more
_LEAST_MAGNITUDE, _LEAST_UNIT = 1e-2, 1e-3  # of a unit, and of |x|, so that a nudge is never lost
_NEWTON_STEPS = 15  # of a projection; more would save a few distant points from bisection
_MARGIN_GROWTH = 3  # with each of them it aims ever further inside, to outrun rounding
_BISECTIONS = 20  # more end nearer to the boundary
_TOUCHING = 1e-8  # units; a nearer point is on the boundary, as far as a search can tell
_REMOTE = 1e6  # times the worst breach; a more distant constraint would only spoil the rounding
_INFEASIBLE = 1e-12  # a smaller residual means that the inequalities contradict each other


def least_distance(rows: Array, limits: Array) -> tuple[Array, Array] | None:
    """Return the shortest z with ``rows @ z >= limits`` and its multipliers, if there is one.

    This is algorithm LDP of Lawson and Hanson (1974), Solving Least Squares Problems.
    """
    norms = np.linalg.norm(rows, axis=1)
    limits = limits / norms
    worst = limits.max(initial=0)
    if not worst:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    table = np.vstack([rows.T / norms, np.maximum(limits / worst, -_REMOTE)])
    try:
        weights = nnls(table, np.append(np.zeros(rows.shape[1]), 1.0))[0]
    except (RuntimeError, ValueError):  # it cycled, or met an overflow
        return None
    rest = 1 - table[-1] @ weights
    if not rest > _INFEASIBLE:
        return None
    weights *= worst / rest
    return table[:-1] @ weights, weights / norms


@state_type
class Region:
    """The user's constraints, and those of a Simplex or an Ordered. Lengths are in `units`."""

    def __init__(self, problem: Problem, box: Box, units: Array) -> None:
        self.problem, self.box, self.units = problem, box, units
        self.loose = box._replace(blocks=box.blocks[:0])  # it lets a nudge cross a block's face
        axes, is_closed = np.eye(units.size), np.isfinite(box.walls)
        rows = [axes[is_closed[0]], -axes[is_closed[1]]]
        offsets = [-box.walls[0, is_closed[0]], box.walls[1, is_closed[1]]]
        for kind, start, stop in box.blocks:
            own = axes[start:stop]
            rows.append(-own.sum(axis=0)[None] if kind == SIMPLEX else np.diff(own, axis=0))
            offsets.append(np.full(len(rows[-1]), float(kind == SIMPLEX)))
        self.rows, self.offsets = np.vstack(rows), np.concatenate(offsets)

    def holds(self, positions: Array) -> bool:
        """Tell whether all these positions are inside."""
        if (positions @ self.rows.T + self.offsets < 0).any():
            return False
        constraints = self.problem.constraints
        return not constraints or bool(constraints.are_met(self.box.project(positions)[1]).all())

    def linearised(self, position: Array, moves: np.ndarray) -> tuple[Array, Array]:
        """Return each inequality's slack, and its slopes along the coordinates in `moves`."""
        constraints = self.problem.constraints
        slack, slopes = self.rows @ position + self.offsets, self.rows[:, moves]
        if not constraints:
            return slack, slopes
        magnitudes = np.minimum(self.units, abs(position) + _LEAST_MAGNITUDE * self.units)
        nudges = _NUDGE * np.maximum(magnitudes, _LEAST_UNIT * abs(position))
        nudges = np.diag(np.where(self.box.is_whole, 1, nudges))[moves]
        tried, points = self.loose.project(
            np.vstack([position, position + nudges, position - nudges])
        )
        values = constraints.slack(self.problem.space.completed(points))
        rises = (values[1:] - values[0]).reshape(2, len(nudges), -1)
        runs = (tried[1:] - tried[0]).sum(axis=1).reshape(2, -1, 1) * np.isfinite(rises)
        rises = np.where(np.isfinite(rises), rises, 0)  # one side will do, if the other has none
        own = np.nan_to_num((rises[0] - rises[1]) / (runs[0] - runs[1]), posinf=0, neginf=0)
        return np.append(slack, values[0]), np.vstack([slopes, own.T])

    def touches(self, position: Array) -> bool:
        """Tell whether a position is on the boundary."""
        slack, slopes = self.linearised(position, ~self.box.is_whole)
        return bool((slack < _TOUCHING * abs(slopes) @ self.units[~self.box.is_whole]).any())

    def project(self, positions: Array, anchor: Array) -> tuple[Array, Array]:
        """Do as `Box.project`, and meet the constraints too. `anchor` is a position that does."""
        (positions, points), is_whole = self.box.project(positions), self.box.is_whole
        if constraints := self.problem.constraints:
            for i in np.flatnonzero(~constraints.are_met(points)):
                found = self._restored(positions[i], ~is_whole)
                if not found and is_whole.any():
                    found = self._restored(positions[i], np.ones_like(is_whole))
                found = found or self._bisected(positions[i], anchor)
                positions[i], points[i] = found
        return positions, points

    def _tried(self, position: Array) -> tuple[Array, Array, bool]:
        assert self.problem.constraints is not None
        positions, points = self.box.project(position[None])
        return positions[0], points[0], bool(self.problem.constraints.are_met(points)[0])

    def _restored(self, position: Array, moves: np.ndarray) -> tuple[Array, Array] | None:
        """Move some coordinates by Newton's method, in the shortest steps that will do."""
        position, units, is_whole = position.copy(), self.units[moves], self.box.is_whole[moves]
        for count in range(_NEWTON_STEPS if units.size else 0):
            slack, slopes = self.linearised(position, moves)
            matters = slopes.any(axis=1)
            if (slack[~matters] < 0).any() or slack.min() == -math.inf:
                return None
            margins = abs(slopes) @ (abs(position[moves]) + EPSILON * units) + abs(slack)
            margins[: len(self.rows)] = 0  # the box's projection meets these exactly
            limits = EPSILON * _MARGIN_GROWTH ** (count + 1) * margins - slack
            matters &= slack < math.inf
            if (found := least_distance((slopes * units)[matters], limits[matters])) is None:
                return None
            step = units * found[0]
            if is_whole.any():  # rounding must not undo all of it
                longest = np.argmax(abs(step) * is_whole)
                step[longest] = np.sign(step[longest]) * max(abs(step[longest]), 1)
            position[moves] += step
            position, point, is_inside = self._tried(position)
            if is_inside:
                return position, point
        return None

    def _bisected(self, outside: Array, inside: Array) -> tuple[Array, Array]:
        """Find the boundary on the way to a position that is inside."""
        found, is_real = self._tried(inside)[:2], ~self.box.is_whole
        for _ in range(_BISECTIONS):
            if not is_real.any() and abs(outside - inside).max() < 1 / 2:
                break
            middle = inside / 2 + outside / 2
            position, point, is_inside = self._tried(middle)
            if is_inside:
                inside, found = middle, (position, point)
            else:
                outside = middle
        return found
