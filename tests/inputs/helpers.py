"""Functions in each form that `sample` accepts, and checks sized by Monte Carlo error."""

import functools

import numba
import numpy as np
import pytest

import gibbskit as gk

each_method = pytest.mark.parametrize("method", ["auto", "am"])
each_form = pytest.mark.parametrize("form", ["plain", "vectorised", "compiled"])
each_python_form = pytest.mark.parametrize("form", ["plain", "vectorised"])
START = [0.5, -0.5]


def normal(x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


compiled = functools.cache(numba.njit)


def in_form(function, form):
    """Return a one-point function as a target that takes the named path."""
    if form == "vectorised":
        return gk.Target(
            lambda points, *args: np.array([function(x, *args) for x in points]), vectorized=True
        )
    return compiled(function) if form == "compiled" else function


def short_run(target, x0=START, **options):
    """Run too briefly to converge, without the verdict."""
    return gk.sample(
        target, x0, **{"draws": 50, "warmup": 100, "seed": 1, "diagnose": False} | options
    )


class Counted:
    """Wraps a function, and keeps a copy of each point that it is called at."""

    def __init__(self, function=normal):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)

    @property
    def calls(self):
        return len(self.points)


def assert_follows(draws, distribution):
    """Check one parameter's (chain, draw) array at five quantiles, to 4.5 standard errors."""
    for p in (0.05, 0.25, 0.5, 0.75, 0.95):
        below = draws < distribution.ppf(p)
        batches = np.array([part.mean(axis=1) for part in np.array_split(below, 16, axis=1)])
        error = batches.std(ddof=1) / np.sqrt(batches.size)
        assert error < 0.04, "the draws mix too slowly to be checked"
        assert abs(below.mean() - p) < 4.5 * error, f"{below.mean()} lie below the {p} quantile"


def holds_on_some_seed(claim, seeds=range(4)):
    """Tell whether a check that is right about four times in five is so on one of these seeds.

    That fails by chance once in 600, and always if the check has been lost.
    """
    return any(claim(seed) for seed in seeds)
