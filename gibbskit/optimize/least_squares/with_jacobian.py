"""A descent that is given the Jacobian, and so needs neither probes nor checks."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.least_squares.descent import EDGE, FLAT, Descent
from gibbskit.optimize.least_squares.neighbours import Neighbours, sums_of_squares
from gibbskit.optimize.optimizer import Setup
from gibbskit.surrogates.taylor import TaylorModel

_FIRST_RADIUS = 1.0  # longer than without a Jacobian, whose model holds further


class _Tensor(TaylorModel):
    """The linear model, bent to match the Jacobian at one other `offset` too.

    That is the bend along the last step, which a curved valley needs (compare Schnabel and Frank,
    1984).
    """

    def __init__(self, residuals: Array, jac: Array, offset: Array, other: Array) -> None:
        self.constant, self.slopes, self.change = residuals, jac.T, other - jac
        self.offset, self.along = offset, offset / (offset @ offset or 1)

    def value(self, offset: Array) -> Array:
        share = self.along @ offset
        bend = self.change @ (share * (offset - share / 2 * self.offset))
        return np.asarray(self.constant + offset @ self.slopes + bend)

    def jacobian(self, offset: Array) -> Array:
        share = self.along @ offset
        turn = np.outer(self.change @ (offset - share * self.offset), self.along)
        return np.asarray(self.slopes.T + share * self.change + turn)

    def hessian(self, offset: Array, mix: Array) -> Array:
        pull = mix @ self.change
        half = np.outer(pull - (pull @ self.offset) / 2 * self.along, self.along)
        return np.asarray(half + half.T)


@state_type
class JacobianDescent(Descent):
    """`here` and `other` are each a position and its Jacobian."""

    def __init__(self, setup: Setup, near: Neighbours, rival: float) -> None:
        super().__init__(setup, near, rival)
        assert setup.slopes is not None
        self.slopes, self.batch, self.radius = setup.slopes, 1, _FIRST_RADIUS
        self.queue = near.positions[: int(self.slopes.at(near.centre) is None)].copy()
        self.here = self.other = near.centre, np.empty(0)

    def learn(self, positions: Array, residuals: Array) -> None:
        self.evals, near = self.evals + len(positions), self.near
        if not self.here[1].size:
            if (jac := self.slopes.at(near.centre)) is None:
                self.ending = EDGE
                return
            self.here = self.other = near.centre.copy(), jac
            self.gauge.suit(near.centre, np.linalg.norm(jac, axis=0), math.sqrt(near.loss))
            self._plan(self._model())
        elif (jac := self.slopes.at(positions[0])) is None:
            self._judge(math.inf)
        else:
            loss, trial = float(sums_of_squares(residuals)[0]), (positions[0].copy(), jac)
            if loss < near.loss:
                self.here, self.other = trial, self.here
                near.forget_within(math.inf, self.units)
                self._keep(positions, residuals)
            elif not self._is_wild(loss):
                self.other = trial
            self._judge(loss)

    def _model(self) -> TaylorModel:
        (centre, jac), (position, other), near, units = self.here, self.other, self.near, self.units
        norms = np.linalg.norm(jac, axis=0)
        near.set_floor(float(norms @ np.maximum(abs(centre), units)), self.slopes.rounding)
        self.is_idle = norms * units <= near.floor
        live = np.where(self.is_idle, 0, units)
        return _Tensor(near.residuals[0], jac * live, (position - centre) / units, other * live)

    def _check(self) -> None:
        self.checks, self.other = self.checks + 1, self.here
        self.checked_at, self.checked_loss = self.near.centre.copy(), self.near.loss
        self._plan(self._model())

    def _verdict(self, model: TaylorModel) -> int:
        return FLAT if self.is_idle.all() and not self._is_exact else super()._verdict(model)

    def jacobian(self) -> Array | None:
        return np.where(self.is_idle, 0, self.here[1]) if self.here[1].size else None
