"""A network for what a regression leaves: noise whose centre, size and shape follow the inputs.

The residuals are shifted, each is corrected by those before it, and they are scaled. What is left
is a mixture of normals. It starts near the identity, so it is only as rich as training makes it.
"""

import math
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from gibbskit._log_sum import log_sum_exp
from gibbskit._types import Array
from gibbskit.surrogates.soap import Soap

_WIDTH, _BATCH = 32, 128
_RATE, _BASE_RATE = 0.01, 0.05
_DECAY = 200.0  # over the number of simulations: a smoother fit, against a closer one
# Steps between looks at the held-out simulations, and the looks without a gain that end training.
_LOOK, _PATIENCE = 25, 6
_FAR, _WIDEST = 30.0, 8.0  # limits on a residual's pull, as a mean square, and on a log scale
_LARGEST = 1e15  # slope, whose square single precision still holds


class Recipe(NamedTuple):
    """What a network may learn.

    With `lags`, the scales follow the inputs, and so do the links to so many earlier outputs. If
    `is_pooled`, all outputs with so many before them share those, and the centre stays. Experts
    follow the inputs too. If `is_separate`, each output has a mixture of its own.
    """

    is_deep: bool
    components: int = 1
    lags: int = 0
    is_pooled: bool = False
    has_experts: bool = False
    is_separate: bool = False


@cache
def _columns(recipe: Recipe, width: int) -> list[slice]:
    """Say where the last layer has the experts' odds, means and sds; the centre; scales; links."""
    experts = recipe.components * recipe.has_experts
    own = recipe.lags + 1 if recipe.is_pooled else width
    sizes = [own - lag for lag in range(recipe.lags + 1) if recipe.lags]
    sizes = [0 if recipe.is_pooled else width, *sizes]
    odds = experts * (width if recipe.is_separate else 1)
    ends = accumulate([0, odds, experts * width, experts * width, *sizes])
    return [slice(*pair) for pair in pairwise(ends)]


class Shape(NamedTuple):
    """The noise at some inputs. An axis along which a part does not vary has length one."""

    centre: Array  # (input, output)
    log_scales: Array
    links: list[Array]  # for each lag
    log_shares: Array  # (component, input, mixture)
    means: Array  # (component, input, output)
    log_sds: Array
    turns: Array | None  # (component, earlier output, later output)

    def steps(self, residuals: Array) -> tuple[Array, ...]:
        """Return the residuals at each stage, and last each component's share of the density."""
        shifted = residuals - self.centre
        linked = shifted.copy()
        for lag, links in enumerate(self.links, 1):
            linked[:, lag:] += links * shifted[:, :-lag]
        scaled = linked * np.exp(-self.log_scales)
        offsets = scaled - self.means
        scores = offsets if self.turns is None else offsets + offsets @ self.turns
        scores = scores * np.exp(-self.log_sds)
        if self.log_shares.shape[2] > 1:
            costs = self.log_sds + scores * scores / 2
        else:
            costs = (self.log_sds.sum(axis=2) + np.vecdot(scores, scores) / 2)[:, :, None]
        return shifted, scaled, offsets, scores, self.log_shares - costs

    def log_density(self, residuals: Array) -> Array:
        """Return it at each input, but for the normal's constant."""
        log_scale = self.log_scales.mean(axis=1) * residuals.shape[1]
        return np.asarray(log_sum_exp(self.steps(residuals)[-1].T).sum(axis=0) - log_scale)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return residuals for each of the `count` inputs."""
        parts, width = len(self.means), self.means.shape[2]
        luck = rng.gumbel(size=(parts, count, self.log_shares.shape[2]))
        chosen = np.argmax(self.log_shares + luck, axis=0, keepdims=True)
        offsets = rng.standard_normal((parts, count, width)) * np.exp(self.log_sds)
        if self.turns is not None:
            offsets = offsets @ np.linalg.inv(np.eye(width) + self.turns)
        values = np.take_along_axis(offsets + self.means, chosen, 0)[0] * np.exp(self.log_scales)
        for k in range(width):
            for lag, links in enumerate(self.links[:k], 1):
                values[:, k] -= links[:, k - lag] * values[:, k - lag]
        return np.asarray(values + self.centre)


class Noise(NamedTuple):
    """Each of the `layers` reads the inputs, a constant and those before it.

    `base` has for each component any turns, then a row each for its means, log sds and odds.
    """

    recipe: Recipe
    layers: list[Array]
    base: Array

    @classmethod
    def standard(cls, recipe: Recipe, dim: int, residuals: Array, rng: np.random.Generator) -> Self:
        """Start near a standard normal, with components towards some of the `residuals`."""
        width, parts = residuals.shape[1], recipe.components
        rows = [dim + 1 + k * _WIDTH for k in range(3 if recipe.is_deep else 1)]
        layers = [rng.normal(0, size**-0.5, (size, _WIDTH)) for size in rows[:-1]]
        layers.append(np.zeros((rows[-1], _columns(recipe, width)[-1].stop)))
        base = np.zeros((parts, width * (parts > 1 and not recipe.is_separate) + 3, width))
        if recipe.is_separate:
            base[:, -3] = np.quantile(residuals, (np.arange(parts) + 0.5) / parts, axis=0)
            base[:, -2] = -0.7
        elif parts > 1:
            base[:, -3] = residuals[rng.integers(len(residuals), size=parts)].clip(-3, 3) / 2
            base[:, -2] = np.linspace(-1, 0, parts)[:, None] / math.sqrt(width)
        return cls(recipe, [own.astype(np.float32) for own in layers], base.astype(np.float32))

    def _features(self, inputs: Array) -> tuple[Array, list[Array]]:
        features, slopes = np.ones((len(inputs), len(self.layers[-1])), self.base.dtype), []
        features[:, : inputs.shape[1]] = inputs
        for layer in self.layers[:-1]:
            sums = features[:, : len(layer)] @ layer
            gates = 0.5 + 0.5 * np.tanh(sums)
            features[:, len(layer) : len(layer) + _WIDTH] = values = sums * gates
            slopes.append(gates + 2 * values * (1 - gates))
        return features, slopes

    def _shape(self, features: Array) -> Shape:
        recipe, base, (parts, _, width) = self.recipe, self.base, self.base.shape
        out, zero = features @ self.layers[-1], np.zeros((1, 1), base.dtype)
        odds, means, sds, centre, *rest = (out[:, own] for own in _columns(recipe, width))
        if recipe.is_pooled:  # the last of each serves all later outputs
            rest = [own.take(range(width - lag), 1, mode="clip") for lag, own in enumerate(rest)]
        mixtures = width if recipe.is_separate else 1
        own = [base[:, None, -1, :mixtures], base[:, None, -3], base[:, None, -2]]
        if recipe.has_experts:
            heads = odds, means, sds.clip(-_WIDEST, _WIDEST)
            for k, head in enumerate(heads):
                own[k] = own[k] + head.reshape(len(out), parts, -1).swapaxes(0, 1)
        return Shape(
            zero if recipe.is_pooled else centre,
            rest[0].clip(-_WIDEST, _WIDEST) if rest else zero,
            rest[1:],
            own[0] - log_sum_exp(own[0].T).T,
            own[1],
            own[2],
            base[:, :-3] if base.shape[1] > 3 else None,
        )

    def at(self, inputs: Array) -> Shape:
        return self._shape(self._features(inputs)[0])

    def slopes(self, inputs: Array, residuals: Array, far: float = _FAR) -> list[Array]:
        """Return the gradient of the summed log density, by each layer and then by the base."""
        recipe, (features, slopes) = self.recipe, self._features(inputs)
        shape, base = self._shape(features), np.zeros_like(self.base)
        shifted, scaled, offsets, scores, terms = shape.steps(residuals)
        shares = np.exp(terms - terms.max(axis=0))
        shares /= shares.sum(axis=0)
        calm = 1 / (1 + np.vecdot(shares * scores, scores).sum(axis=0) / (far * base.shape[2]))
        calm = calm[:, None]
        by_odds, shares = (shares - np.exp(shape.log_shares)) * calm, shares * calm
        by_sds, by_means = shares * (scores * scores - 1), shares * scores * np.exp(-shape.log_sds)
        if shape.turns is not None:
            base[:, :-3] = -np.triu(offsets.swapaxes(1, 2) @ by_means, 1)
            by_means = by_means + by_means @ shape.turns.swapaxes(1, 2)
        base[:, -3], base[:, -2] = by_means.sum(axis=1), by_sds.sum(axis=1)
        base[:, -1, : by_odds.shape[2]], pull = by_odds.sum(axis=1), by_means.sum(axis=0)
        heads = [pull * scaled - calm] * (recipe.lags > 0)
        pull *= np.exp(-shape.log_scales)
        by_centre = pull.copy()
        for lag, links in enumerate(shape.links, 1):
            by_centre[:, :-lag] += links * pull[:, lag:]
            heads.append(-shifted[:, :-lag] * pull[:, lag:])
        if recipe.is_pooled:
            ends = [np.arange(recipe.lags + 1 - lag) for lag in range(len(heads))]
            heads = [np.add.reduceat(*pair, axis=1) for pair in zip(heads, ends, strict=True)]
        else:
            heads = [by_centre, *heads]
        if recipe.has_experts:
            heads[:0] = [np.hstack(list(own)) for own in (by_odds, by_means, by_sds)]
        pulls = np.hstack(heads)
        found, back = [features.T @ pulls, base], pulls @ self.layers[-1].T
        for layer, slope in zip(self.layers[-2::-1], slopes[::-1], strict=True):
            pulls = back[:, len(layer) : len(layer) + _WIDTH] * slope
            back[:, : len(layer)] += pulls @ layer.T
            found.insert(0, features[:, : len(layer)].T @ pulls)
        return found

    def trained(
        self, seen: list[Array], held: list[Array], steps: int, rng: np.random.Generator
    ) -> Self:
        """Return the running average of weights that did best on `held` inputs and residuals."""
        inputs, residuals = (own.astype(np.float32) for own in seen)
        weights = [own.copy() for own in (*self.layers, self.base)]
        working, steppers = self._holding(weights), [Soap(own) for own in self.layers]
        mean, squares, averages = 0 * self.base, 0 * self.base, [own.copy() for own in weights]
        best, top, waited = self, self.at(held[0]).log_density(held[1]).mean(), 0
        for step in range(1, steps + 1):
            rows = rng.integers(len(inputs), size=_BATCH)
            *slopes, by_base = working.slopes(inputs[rows], residuals[rows])
            if not all(np.abs(own).max() < _LARGEST for own in (*slopes, by_base)):
                continue
            pace = min(step / _LOOK, 1, 2 * (1 - step / steps) + 0.05)
            for layer, slope, stepper in zip(weights, slopes, steppers, strict=False):
                layer += pace * _RATE * (stepper.step(slope) - _DECAY / len(inputs) * layer)
            mean += 0.2 * (by_base - mean)  # Adam, since the base's entries have no shared axes
            squares += max(0.03, 1 / step) * (by_base * by_base - squares)
            weights[-1] += pace * _BASE_RATE * mean / (np.sqrt(squares) + 1e-6)
            for average, own in zip(averages, weights, strict=True):
                average += (own - average) / min(1 + step / 8, 2 * _LOOK)
            if step % _LOOK == 0:
                smooth = self._holding([own.copy() for own in averages])
                score, waited = smooth.at(held[0]).log_density(held[1]).mean(), waited + 1
                if score > top:
                    best, top, waited = smooth, score, 0
                if waited > max(_PATIENCE, step / _LOOK / 3):
                    break
        return best

    def _holding(self, weights: list[Array]) -> Self:
        return self._replace(layers=weights[:-1], base=weights[-1])
