"""A small network for an energy, −log density, that assumes no shape.

Each of three layers reads the input, a constant, and the layers before it. The first layer's units
grow like exponentials and the second's like squares, so that it follows a bend beyond its points,
where the usual activations go straight on. The last gives residuals r, their log scales s and a
remainder c, and the energy is ½ Σ (r eˢ)² + c. A thin ridge is then the zero of a smooth residual,
and an unknown noise level is a linear s.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gibbskit._compile import inlined
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.surrogates.soap import Soap

WIDTH = 32  # of a hidden layer: twice as many fit a little closer, and double our own time
REMAINDER = 3.0  # the unit of c, since it must move further than other outputs do
_RESIDUALS_PER_DIM = 2.5
_BATCH, _RAMP = 256, 20  # the rates rise for so many steps, and then fall to zero
_RATES = 0.003, 0.015, 0.015  # a slow first layer stays near the user's parameters
# A first unit's input keeps its sd and its mean within these: steeper ones overshoot.
_SDS, _MEANS = (0.8, 1.6), (-2.5, -0.5)
# Above the draws' own energies, only relative errors count: these are the log's scale, and the
# height beyond which any higher prediction will do. A wall stands on failed points too.
_SOFTNESS, _CEILING, _WALL = 2.0, 300.0, 10.0
_SMALL_ERROR, _LARGEST_PULL, _FAR = 0.3, 2.0, 1000.0  # beyond each, a point pulls no harder
_CAUTION = 0.4  # the weight of too low an energy: that wastes an offer, but too high hides mass
_WALL_CAUTION = 0.1  # the same on a failed point: a smooth wall must stand outside a sheer one
_ONE, _QUARTER, _SIXTEEN = np.float32(1), np.float32(0.25), np.float32(16)


@inlined
def grow(a: Any) -> tuple[Any, Any]:
    """Return exp(4 asinh(a / 4)), which is near eᵃ but cheaper and tamer, and its slope."""
    a = _QUARTER * a
    root = np.sqrt(_ONE + a * a)
    power = (root + a) * (root + a)
    return power * power, power * power / root


@inlined
def bend(a: Any) -> tuple[Any, Any]:
    """Return a hyperbola that is near a² / 2, and its slope."""
    root = np.sqrt(_ONE + a * a / _SIXTEEN)
    return _SIXTEEN * (root - _ONE), a / root


@inlined
def scale(s: Any) -> tuple[Any, Any]:
    """Return nearly eˢ over a wider range than `grow`, and its log's slope."""
    value, slope = grow(_QUARTER * np.minimum(s, _SIXTEEN))
    return (value * value) * (value * value), slope / value


@state_type
class Network(NamedTuple):
    """Each layer's matrix has a row for each feature that it reads."""

    first: Array
    second: Array
    last: Array

    @classmethod
    def standard(cls, axes: Array, rng: np.random.Generator) -> Self:
        """Start near a standard normal, with a rising and a falling unit along each of `axes`."""
        dim = len(axes)
        units, outputs = (WIDTH * math.ceil(2 * n / WIDTH) for n in (dim, _RESIDUALS_PER_DIM * dim))
        first = rng.normal(0, dim**-0.5, (dim + 1, units))
        axes = axes.T / np.linalg.norm(axes, axis=1)
        first[:dim, : 2 * dim] = np.mean(_SDS) * np.hstack([axes, -axes])
        first[dim] = np.mean(_MEANS)
        rows = dim + 1 + units
        second = rng.normal(0, rows**-0.5, (rows, WIDTH))
        last = rng.normal(0, 0.01, (rows + WIDTH, outputs - 1))
        last[:dim, :dim] += np.eye(dim)
        return cls(*(layer.astype(np.float32) for layer in (first, second, last)))

    def reading(self, old_inputs: Array) -> Self:
        """Go over to new inputs x, in which the old ones are [x, 1] @ `old_inputs`."""
        dim, layers = old_inputs.shape[1], [layer.copy() for layer in self]
        for layer in layers:
            constant, layer[: dim + 1] = layer[dim].copy(), old_inputs @ layer[:dim]
            layer[dim] += constant
        return type(self)(*layers)

    def suited(self, x: Array, energies: Array) -> Self:
        """Keep each unit in its working range on these typical points, and match their level."""
        (first, second, last), dim = map(np.copy, self), x.shape[1]
        sds = (x @ first[:dim]).std(axis=0)
        first[:dim] *= np.clip(sds, *_SDS) / sds
        first[dim] = np.clip(first[dim], *_MEANS)
        network = type(self)(first, second, last)
        sums = network._run(x)[1][:, : len(second)] @ second
        second /= np.maximum(1, np.median(np.abs(sums), axis=0) / _SDS[1])
        last[dim, -1] += np.median(energies - network.energies(x)) / REMAINDER
        return network

    def _run(self, x: Array) -> tuple[Array, Array, list[Array]]:
        """Return the energies, the features, and for each layer the slopes of what it feeds."""
        features, slopes = np.ones((len(x), len(self.last)), np.float32), []
        features[:, : x.shape[1]] = x
        for layer, activation in zip(self, (grow, bend), strict=False):
            values, slope = activation(features[:, : len(layer)] @ layer)
            features[:, len(layer) : sum(layer.shape)] = values
            slopes.append(slope)
        out, count = features @ self.last, self.last.shape[1] // 2
        scales, rates = scale(out[:, count:-1])
        terms = out[:, :count] * scales
        energies = 0.5 * np.einsum("ij,ij->i", terms, terms) + REMAINDER * out[:, -1]
        out[:, :count], out[:, count:-1] = terms * scales, terms * terms * rates
        out[:, -1] = REMAINDER
        return energies, features, [*slopes, out]

    def _pulls(self, slopes: list[Array]) -> list[Array]:
        """Return the derivatives by each layer's outputs, given those by the last's."""
        hidden = slopes[2] @ self.last[len(self.first) :].T
        second = hidden[:, -WIDTH:] * slopes[1]
        first = (hidden[:, :-WIDTH] + second @ self.second[len(self.first) :].T) * slopes[0]
        return [first, second, slopes[2]]

    def energies(self, x: Array) -> Array:
        """Return the energy of each row."""
        return self._run(x)[0].astype(float)

    def fitted(self, x: Array, energies: Array, batches: np.ndarray) -> Self:
        """Take a step on each batch of rows. Energies above zero are of little interest."""
        is_wall = ~(energies < _CEILING)
        cautions = np.where(np.isfinite(energies), _CAUTION, _WALL_CAUTION).astype(np.float32)
        energies = np.where(np.isfinite(energies), np.minimum(energies, _CEILING), _WALL)
        inputs, targets = x.astype(np.float32), _softened(energies.astype(np.float32))[0]
        network, steppers = type(self)(*map(np.copy, self)), [Soap(layer) for layer in self]
        for step, rows in enumerate(batches):
            predicted, features, slopes = network._run(inputs[rows])
            predicted, softness = _softened(predicted)
            errors = predicted - targets[rows]
            pulls = softness * errors / np.hypot(errors, _SMALL_ERROR)
            pulls *= np.where(errors < 0, cautions[rows], ~is_wall[rows])
            slopes[2] *= pulls[:, None]
            lengths, distances = (np.einsum("ij,ij->i", own, own) for own in (slopes[2], features))
            sizes = np.sqrt((1 + lengths / _LARGEST_PULL**2) * (1 + distances / _FAR))
            slopes[2] /= sizes[:, None]
            if (is_wild := ~np.isfinite(sizes)).any():
                for own in (features, *slopes):
                    own[is_wild] = 0
            share = min((step + 1) / _RAMP, 1 - step / len(batches))
            for layer, own, stepper, rate in zip(
                network, network._pulls(slopes), steppers, _RATES, strict=True
            ):
                layer -= share * rate * stepper.step(features[:, : len(layer)].T @ own)
        return network


def draw_batches(interest: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` batches of rows, each drawn in proportion to its interest."""
    return rng.choice(interest.size, (count, _BATCH), p=interest / interest.sum())


def _softened(energies: Array) -> tuple[Array, Array]:
    excess = np.maximum(energies, 0) / _SOFTNESS
    return np.minimum(energies, 0) + _SOFTNESS * np.log1p(excess), 1 / (1 + excess)
