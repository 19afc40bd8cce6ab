"""Checking a gradient or Jacobian against differences, at the start of a run.

One short step in all parameters at once clears a sound one. Otherwise halving finds the parameter
with the most to answer for. It is only blamed if steps of very different lengths agree, so that
neither rounding, noise nor a kink at the start can convict it.
"""

import math

import numpy as np

from gibbskit._checks import SINGLE_ROUNDING
from gibbskit._errors import TargetError
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import Noise
from gibbskit.runtime.derivatives import derivatives_in
from gibbskit.runtime.findings import GRADIENT_UNCHECKED, SINGLE_PRECISION
from gibbskit.targets.problem import Problem

_ALL_AT_ONCE, _REPEAT, _HALVE, _CONFIRM = range(4)
_STEP, _ROUNDING = 1e-5, 1e-13  # relative; longer steps see through more rounding, and bend more
_TELLING = 1e-3  # of the value, that a unit of a parameter should change
_LENGTHS = np.logspace(-3, 3, 7)  # of the step, along the suspect
_WRONG = 0.005  # of both slopes together; less would refuse the gradient of an adaptive solver
_AGREED = 0.1  # the share by which two lengths' errors may differ; more would blame noise


@state_type
class SlopeCheck:
    """Begins from a `point` and its screened `row`, which holds `count` residuals, if any."""

    def __init__(
        self, problem: Problem, point: Array, row: Array, count: int, rng: np.random.Generator
    ) -> None:
        space, self.problem, self.count = problem.space, problem, count
        self.point, self.row, self.stage = point.copy(), row.copy(), _ALL_AT_ONCE
        values, slopes = (np.linalg.norm(own[0], axis=0) for own in self._read(row[None]))
        with np.errstate(all="ignore"):  # a start may be nearly zero by chance
            sizes = np.fmax(abs(point), np.fmin(_TELLING * values / slopes, 1) * ~space.log_scaled)
        sizes = np.where(np.isnan(space.scale) | space.log_scaled, sizes, space.scale)
        sizes = np.minimum(np.where(sizes > 0, sizes, 1), space.high - space.low)
        self.step = (
            _STEP * sizes * rng.uniform(0.5, 1, point.size) * rng.choice([-1, 1], point.size)
        )
        self.suspects, self.error = np.flatnonzero(space.is_smooth), np.empty(0)
        self.finished = not self.suspects.size
        self.is_single = self.is_turned = False
        self.notes: list[str] = []

    def ask(self, evals_left: int) -> Array:
        """Return the next points."""
        space, moved = self.problem.space, self.suspects
        moved = moved[: moved.size // 2] if self.stage == _HALVE else moved
        lengths = _LENGTHS if self.stage == _CONFIRM else np.array([self.stage != _REPEAT])
        moves = np.zeros((lengths.size, space.dim))
        reach = self.point + lengths[-1] * self.step
        steps = np.where((space.low < reach) & (reach < space.high), self.step, -self.step)
        moves[:, moved] = np.outer(lengths, steps[moved])
        self.points = space.nearest(self.point + moves)[:evals_left]
        return self.points

    def _read(self, rows: Array) -> tuple[Array, Array]:
        """Return the function's own values as (row, value), and their slopes."""
        problem, first = self.problem, 1 + self.count
        own = rows[:, [-1 if problem.adds_prior else 0]] / problem.factor
        values = np.where(
            rows[:, :1] > -math.inf, rows[:, 1:first] if self.count else own, math.nan
        )
        return values, derivatives_in(rows, self.count, self.point.size)

    def _compare(self, points: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rises between neighbours, the trapezoid rule's, and the slack between."""
        (values, slopes), moves = self._read(rows), np.diff(points, axis=0)[..., None]
        before, after = (slopes[:-1] @ moves)[..., 0], (slopes[1:] @ moves)[..., 0]
        terms = abs(values[1:]) + (abs(slopes[1:]) @ abs(points[1:, :, None]))[..., 0]
        rounding = (SINGLE_ROUNDING if self.is_single else _ROUNDING) * terms
        slack = np.linalg.norm(rounding + _WRONG * abs(after - before), axis=1)
        return np.diff(values, axis=0), (before + after) / 2, slack

    def tell(self, rows: Array, noise: Noise) -> None:
        """Take the rows of those points, and raise if the derivatives are wrong."""
        slopes = self._read(self.row[None])[1][0]
        for k in np.flatnonzero(~np.isfinite(slopes).all(axis=0)):
            raise self._blame(k, "is not finite", "Give an x0 where it is")
        with np.errstate(all="ignore"):
            if self.stage == _CONFIRM:
                self._confirm(rows)
                return
            ends = np.vstack([self.point, self.points]), np.vstack([self.row, rows])
            (rise,), (foretold,), (slack,) = self._compare(*ends)
            self._narrow(rows, rise - foretold, slack, noise)

    def _narrow(self, rows: Array, error: Array, slack: float, noise: Noise) -> None:
        if self.stage == _REPEAT:
            factor = self.problem.factor
            noise.compare(self.row[0] / factor, rows[0, 0] / factor, factor)
        elif self.stage == _HALVE:
            first, rest = np.split(self.suspects, [self.suspects.size // 2])
            is_first = np.linalg.norm(error) > np.linalg.norm(self.error - error)
            self.suspects, self.error = (first, error) if is_first else (rest, self.error - error)
        elif not np.isfinite(error).all():
            self.notes += [GRADIENT_UNCHECKED()] * self.is_turned
            self.step, self.finished, self.is_turned = -self.step, self.is_turned, True
            return
        else:
            numbers = np.concatenate([own.ravel() for own in self._read(rows)])
            is_single = numbers[0] and numbers[-self.point.size :].any()
            if is_single and not self.is_single and (numbers.astype(np.float32) == numbers).all():
                self.is_single, self.step = True, self.step * _LENGTHS[-1]
                self.notes.append(SINGLE_PRECISION())
                return
            self.finished = bool(np.linalg.norm(error) <= slack)
            self.stage, self.error = _REPEAT, error
            return
        self.stage = _HALVE if self.suspects.size > 1 else _CONFIRM
        self.step /= _LENGTHS[-1] if self.stage == _CONFIRM and self.is_single else 1

    def _confirm(self, rows: Array) -> None:
        (rises, foretold, slack), k = self._compare(self.points, rows), self.suspects[0]
        sizes = np.linalg.norm(rises, axis=1) + np.linalg.norm(foretold, axis=1)
        errors = (rises - foretold) / sizes[:, None]
        shares = np.linalg.norm(errors, axis=1)
        is_clear = (shares > _WRONG) & (shares * sizes > slack)
        agree = np.linalg.norm(np.diff(errors, axis=0), axis=1) < _AGREED * shares[1:]
        proofs = np.flatnonzero(agree & is_clear[1:] & is_clear[:-1])
        if proofs.size and not (shares < _WRONG).any():
            i = proofs[0]
            worst, run = abs(errors[i]).argmax(), self.points[i + 1, k] - self.points[i, k]
            raise self._blame(
                k,
                "is wrong",
                f"It gives {foretold[i, worst] / run:.4g}{f' in row {worst}' * bool(self.count)}, "
                f"where differences give {rises[i, worst] / run:.4g}. It must be that of the "
                "function as it is written, with its sign, and without the prior of params. Mend "
                "it, and delete any checkpoint of this run",
            )
        self.finished = True

    def _blame(self, k: int, fault: str, advice: str) -> TargetError:
        space, noun = self.problem.space, "Jacobian" if self.count else "gradient"
        return TargetError(
            f"the {noun} {fault} for {space.names[k]} at the start, {space.describe(self.point)}. "
            f"{advice}",
            self.point.copy(),
        )
