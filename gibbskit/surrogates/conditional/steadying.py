"""A transform for each output, under which its noise is about equally large everywhere."""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._types import Array

_POWERS = 1.0, 0.5, 0.0
_GAIN = 3.0  # in log likelihood, that a power must earn: less would follow chance
# A tail is tamed from so many quartile ranges on, if that gains this much for each simulation. A
# smaller gain is better left to a model whose variance changes.
_BULK, _WILD = 2.0, 0.5
# Of an output's spread. It keeps a density finite on ties and on outputs that follow from others,
# and hides any detail that is finer.
_BLUR = 0.01


class Steadying(NamedTuple):
    """Adds the `shift`, takes the power, centres, scales, and takes asinh where `is_wild`.

    A count stands for the unit interval above it.
    """

    is_count: np.ndarray
    powers: Array
    centre: Array
    spread: Array
    is_wild: np.ndarray

    @classmethod
    def choose(
        cls, outputs: Array, basis: Array, all_outputs: Array, rng: np.random.Generator
    ) -> Self:
        """Take what suits a regression of `outputs` on an orthonormal `basis` (Box and Cox, 1964).

        It is valid for `all_outputs`.
        """
        is_count = (all_outputs == np.round(all_outputs)).all(axis=0)
        least = all_outputs.min(axis=0) + is_count / 2
        outputs, width = outputs + is_count * rng.random(outputs.shape), outputs.shape[1]
        options, scores = [], []
        for is_wild in (False, True):
            for power in _POWERS:
                is_valid = (least >= 0 if power else least > 0) | (power == 1)
                powers = np.where(is_valid, power, 1.0)
                low, centre, high = np.quantile(_raised(outputs, powers), [0.25, 0.5, 0.75], axis=0)
                spread = np.where(high > low, high - low, _raised(outputs, powers).std(axis=0))
                spread = np.where(
                    spread > 0, spread, np.ptp(_raised(all_outputs + is_count / 2, powers), axis=0)
                )
                own = cls(is_count & False, powers, centre, spread, np.full(width, is_wild))
                values, log_slopes = own(outputs)
                left = np.mean((values - basis @ (basis.T @ values)) ** 2, axis=0) + _BLUR**2
                price = _GAIN * (power != 1) / len(outputs) + _WILD * is_wild
                options.append(own[1:])
                scores.append(log_slopes.mean(axis=0) - np.log(left) / 2 - price)
        best = np.argmax(np.nan_to_num(scores, nan=-np.inf), axis=0), np.arange(width)
        return cls(is_count, *(np.array(own)[best] for own in zip(*options, strict=True)))

    def __call__(
        self, outputs: Array, rng: np.random.Generator | None = None
    ) -> tuple[Array, Array]:
        """Return the new values and the log of each slope. With `rng`, they are blurred to fit."""
        outputs = outputs + self.is_count * (rng.random(outputs.shape) if rng else 0.5)
        values = (_raised(outputs, self.powers) - self.centre) / self.spread
        # The floor is for zeros, whose root has no finite slope.
        floor = np.where(
            self.powers == 1, 1.0, np.where(self.powers, (_BLUR * self.spread) ** 2, 0)
        )
        log_slopes = (self.powers - 1) * np.log(np.maximum(outputs, floor)) - np.log(self.spread)
        log_slopes -= self.is_wild * np.log(np.hypot(1, values / _BULK))
        values = np.where(self.is_wild, _BULK * np.arcsinh(values / _BULK), values)
        return values + (rng.normal(0, _BLUR, values.shape) if rng else 0), log_slopes

    def nodes(self, outputs: Array) -> Array:
        """Return values with the mean and variance of one row's blur, to average a fit over.

        A fit's shape within the blur is chance, and it would pass for information at the middle.
        """
        signs = np.outer([1, -1], (-1.0) ** np.arange(outputs.size))
        values = self(outputs + self.is_count * signs / math.sqrt(12))[0]
        middle = values.mean(axis=0)
        return np.asarray(middle + signs * np.hypot(values - middle, _BLUR))

    def undone(self, values: Array) -> Array:
        """Return the outputs that have these values."""
        values = np.where(self.is_wild, _BULK * np.sinh(values / _BULK), values)
        values = self.centre + self.spread * values
        outputs = np.where(self.powers, np.maximum(values / 2, 0) ** 2, np.exp(values))
        outputs = np.where(self.powers == 1, values, outputs)
        return np.where(self.is_count, np.floor(outputs), outputs)


def _raised(outputs: Array, powers: Array) -> Array:
    return np.where(powers == 1, outputs, np.where(powers, 2 * np.sqrt(outputs), np.log(outputs)))
