"""Fitting a transport map to the log-density values paid for, and to where chains have been.

The loss adds two likelihoods. One takes the values for the map's log density plus a constant
plus noise of unknown size; the other takes the visited positions for draws from the map. Where
the map can match the target, the values settle it from few points and extrapolate. Where it
cannot, the positions take over and make it cover the mass.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gibbskit._types import Array
from gibbskit.proposals.transport.layers import Affine
from gibbskit.proposals.transport.map import Transport, student_log_density
from gibbskit.proposals.transport.normal_equations import Block, NormalEquations

_CLOSE_ENOUGH = 0.03  # a misfit of the log density that costs no efficiency
_SOFTNESS = 3.0
_ITERATIONS = 12  # of a full fit: time, against what the last steps gain


def _soften(heights: Array) -> tuple[Array, Array]:
    """Return heights with the negative ones on a log scale, and the slope of that change.

    Far below the typical set, only the relative error of a log density is worth fitting.
    """
    depths = np.maximum(-heights, 0) / _SOFTNESS
    return np.maximum(heights, 0) - _SOFTNESS * np.log1p(depths), 1 / (1 + depths)


class Scored(NamedTuple):
    """A map and how well it does. `misfit` is the root mean square of `errors`."""

    transport: Transport
    offset: float
    loss: float
    misfit: float
    errors: Array
    slopes: Array
    pulls: Array


class MapLoss:
    """Evaluated positions, with the loss that they define.

    `visits` weighs each as a draw, and sums to the number of independent draws they are worth.
    `walled` is the share of draws that met zero density: values cannot place such a wall.
    """

    def __init__(
        self,
        positions: Array,
        values: Array,
        visits: Array,
        current: Transport,
        walled: float = 0.0,
    ) -> None:
        self.close_enough = _CLOSE_ENOUGH + 4 * walled**2
        dim = positions.shape[1]
        log_det = current.forward(positions)[1]
        usable = np.isfinite(current.log_density(positions))
        self.positions, self.visits, log_det = positions[usable], visits[usable], log_det[usable]
        # Depth is judged in the map's coordinates, where a funnel's neck and mouth are level.
        levels = values[usable] - log_det
        levels -= np.quantile(levels, 0.9) - (4 + 3 * math.sqrt(dim / 2))
        self.log_det, self.levels, self.heights = log_det, levels, _soften(levels)[0]
        self.weights = np.maximum((1 + np.maximum(-levels, 0) / 100) ** -0.5, 0.1)
        self.edge = student_log_density(chdtri(dim, 1e-3), current.dof, dim)
        # Errors of fit are not independent noise, so more values soon stop adding information.
        self.effective_size = float(min(len(levels), 300 + 2 * dim**2))

    def judge(self, transport: Transport, offset: float | None = None) -> Scored:
        """Score a map. `offset` is the unknown constant between its values and the target's."""
        own = transport.log_density(self.positions) - self.log_det
        if offset is None:
            offset = float(np.median((self.levels - own)[self.levels > 0]))
        heights, slopes = _soften(own + offset)
        gaps = heights - self.heights
        errors = self.weights * np.arcsinh(gaps)  # a few wild errors must not hide the rest
        slopes *= self.weights / np.sqrt(1 + gaps * gaps)
        likelihoods, pulls = _soften(own - self.edge)
        misfit = math.sqrt(np.mean(errors**2))
        loss = self.effective_size * math.log(math.hypot(misfit, self.close_enough)) - float(
            self.visits @ likelihoods
        )
        loss += sum(0.5 * np.sum(precision * values**2) for values, precision in transport.prior())
        loss = float(loss) if math.isfinite(loss) else math.inf
        return Scored(transport, offset, loss, misfit, errors, slopes, pulls * self.visits)

    def improve(self, fit: Scored, iterations: int = _ITERATIONS) -> Scored:
        """Lower the loss by Levenberg–Marquardt steps."""
        damping = 1e-3
        for _ in range(iterations if fit.loss < math.inf else 0):
            try:
                better, damping = self._step(fit, damping)
            except np.linalg.LinAlgError:
                break
            gain, fit = fit.loss - better.loss, better
            if gain < 1 + 0.003 * self.effective_size:
                break
        return fit

    def _step(self, fit: Scored, damping: float) -> tuple[Scored, float]:
        transport, count = fit.transport, len(self.positions)
        precision = self.effective_size / count / (fit.misfit**2 + self.close_enough**2)
        ones = np.ones((count, 1))
        weights = precision * fit.slopes**2 + fit.pulls * fit.slopes
        system = NormalEquations([*transport.responses(self.positions), Block(ones, ones)], weights)
        downhill = system.project(fit.pulls - precision * fit.slopes * fit.errors)
        downhill[-1] -= fit.pulls.sum()  # the offset plays no part in the positions' likelihood
        ridge = np.zeros(downhill.size)
        slopes, ridges = system.split(downhill), system.split(ridge)
        for index, (values, prior_precision) in enumerate(transport.prior()):
            slopes[index] -= prior_precision * values
            ridges[index] += prior_precision
        affine = _affine_blocks(transport)
        for index in affine:
            slopes[index] += fit.pulls.sum() * np.eye(*slopes[index].shape)
        for _ in range(6):
            step = system.solve(downhill, ridge + damping * weights.sum())
            if not np.isfinite(step).all():
                break
            steps = system.split(step)
            step /= max(1, *(float(np.linalg.norm(steps[index][:, :-1], 2)) for index in affine))
            offset = fit.offset + step[-1] - sum(np.trace(steps[index]) for index in affine)
            trial = self.judge(transport.stepped(steps[:-1]), offset)
            if trial.loss < fit.loss:
                return trial, damping / 10
            damping = max(10 * damping, 1e-5)
        return fit, damping


def _affine_blocks(transport: Transport) -> list[int]:
    owners = [layer for layer in transport.layers for _ in layer.prior()]
    return [index for index, layer in enumerate(owners) if isinstance(layer, Affine)]
