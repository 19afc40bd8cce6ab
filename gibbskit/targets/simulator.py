"""Targets that are random: a simulator with its data, and an estimate of a likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._checks import real_numbers
from gibbskit.targets.target import BoundFunction, Pointwise, Target

# The time grows with the square of the outputs, and the simulations needed in proportion to them.
_MOST_OUTPUTS = 1000


class Simulator:
    """A random simulator and the data that it should explain, as a target for `gibbskit.sample`.

    The run simulates in rounds, learns the likelihood from the outputs, and draws from that. It
    needs `params` with proper priors. The result is not `exact`, and its ``run["outputs"]`` holds
    a predictive draw for each draw.

    Parameters
    ----------
    simulate : callable, Command or None
        ``simulate(rng=generator, **params)`` returns numbers in the shape of `observed`, and takes
        all its randomness from the generator. None, NaN or an infinity marks a failed run. A
        `Command` has a ``{seed}`` field instead, and by default prints only its outputs. None
        serves `gibbskit.Sampler`.
    observed : array_like
        The data, or summaries of them: up to 1,000 finite numbers.
    """

    def __init__(self, simulate: Callable[..., Any] | None, observed: ArrayLike) -> None:
        if simulate is not None and not _is_plain(simulate):
            raise TypeError(
                f"Simulator takes a function that returns outputs, not a {type(simulate).__name__}"
            )
        data = np.array(real_numbers(observed, "observed must be real numbers"), dtype=float)
        if not 0 < data.size <= _MOST_OUTPUTS:
            raise ValueError(
                f"observed has {data.size:,} numbers, where 1 to {_MOST_OUTPUTS:,} are needed: "
                "give the data or summaries of them, and have the simulator return the same"
            )
        if (missing := np.flatnonzero(~np.isfinite(data))).size:
            raise ValueError(
                f"observed number {missing[0]} is {data.flat[missing[0]]}: leave it out of both "
                "the data and the simulator's outputs"
            )
        self.simulate, self.observed = simulate, data

    def __repr__(self) -> str:
        name = getattr(self.simulate, "__name__", self.simulate)
        return f"Simulator({name}, {self.observed.size} observed)"


class Unbiased(Target):
    """A random log likelihood whose exponential is unbiased, as a particle filter's is.

    `gibbskit.sample` then runs pseudo-marginal chains, whose draws and evidence are exact. They
    mix best if the value's sd near the posterior is 1 or less.

    Parameters
    ----------
    f : callable, Command or None
        It is called as any log likelihood or log density is, and draws fresh random numbers in
        each call. −inf is an estimate of zero. None serves `gibbskit.Sampler`.
    """

    is_unbiased = True

    def __init__(self, f: Callable[..., Any] | None) -> None:
        if f is not None and not _is_plain(f):
            raise TypeError(
                f"Unbiased takes a function of the parameters, not a {type(f).__name__}"
            )
        super().__init__(f or _not_given)
        self.f = f

    def __repr__(self) -> str:
        return f"Unbiased({getattr(self.f, '__name__', self.f)})"


def _is_plain(function: Any) -> bool:
    return callable(function) and not isinstance(function, BoundFunction | Pointwise)


def _not_given(*x: Any, **parameters: Any) -> float:
    raise TypeError("Unbiased(None) has no function to call, and serves only gibbskit.Sampler")
