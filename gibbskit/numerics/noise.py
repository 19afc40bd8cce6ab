"""The noise in a function: whether a repeat shows any, how large it is, and how it follows f."""

import math

import numpy as np
from scipy.special import ndtri

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.findings import NOISY

EPSILON = 2.0**-52
SIGNIFICANT = 1e4  # roundings in a real change of f; fewer would take a sum's error for a change
_POWERS = np.array([1.0, 0.5, 0.0])  # of |f|, to which the noise may be proportional
_MEMORY = 8  # samples; more are steadier, and slower to follow a change
_ORDER = 4  # of the differences along a line: they cancel a cubic, and each order costs a point


@state_type
class Noise:
    """How far two calls at one point were apart, and what to tell the user of it."""

    def __init__(self) -> None:
        self.size = 0.0
        self.notes: list[str] = []

    def compare(self, first: float, second: float, factor: float) -> None:
        """Take two of the function's own values at one point."""
        # Vectorised arithmetic may round differently from one batch to the next.
        if not (self.size or math.isclose(first, second, rel_tol=SIGNIFICANT * EPSILON)):
            gap = abs(factor * (first - second))
            self.size = gap if math.isfinite(gap) else math.inf
            self.notes.append(NOISY(first=first, second=second))


@state_type
class NoiseLevel:
    """Recent errors in f, each with the value at which it was seen."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self.errors: list[float] = []
        self.level = self.power = 0.0  # at the last of the values, and its law

    def add(self, value: float, error: float) -> None:
        """Take an error, and choose the power law under which the errors are likeliest."""
        if not (value and 0 < abs(error) < math.inf):
            return
        self.values = [*self.values, abs(value)][-_MEMORY:]
        self.errors = [*self.errors, abs(error)][-_MEMORY:]
        laws = (np.array(self.values) / abs(value)) ** _POWERS[:, None]
        levels = np.sqrt(np.mean((np.array(self.errors) / error / laws) ** 2, axis=1))
        best = np.argmin(np.log(levels) + np.log(laws).mean(axis=1))
        self.level, self.power = abs(error) * float(levels[best]), float(_POWERS[best])

    def compare(self, *values: float) -> None:
        """Take two or more values at one point."""
        mean, spare = sum(values) / len(values), len(values) - 1
        self.add(mean, math.hypot(*(value - mean for value in values)) / math.sqrt(spare))

    def at(self, value: float) -> float:
        """Return the standard deviation at this value, or 0 if no error has been seen."""
        return self.level and self.level * float(abs(value) / self.values[-1]) ** self.power


def jitter(values: Array) -> Array:
    """Return what a smooth curve leaves of evenly spaced values, scaled to the size of their noise.

    This hears noise that a repeat would not (Moré and Wild, 2011, Estimating computational noise).
    """
    return np.diff(values, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))


def scatter(values: Array) -> float:
    """Return the standard deviation of the noise in evenly spaced values, or 0 if they show none.

    The median and the changes of sign spare a smooth function, and one with a few steps or kinks.
    """
    if not np.isfinite(values).all():
        return 0.0
    noise = jitter(values)
    is_ragged = np.mean(np.sign(noise[1:]) * np.sign(noise[:-1]) < 0) >= 1 / 2
    return float(np.median(np.abs(noise)) / ndtri(3 / 4)) if is_ragged else 0.0
