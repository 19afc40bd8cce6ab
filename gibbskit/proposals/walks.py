"""The settings of the built-in random walks. Each starts a compiled proposal for any rule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gibbskit._checks import Settings, positive, whole
from gibbskit._types import Array
from gibbskit.proposals import gaussian_adaptation
from gibbskit.proposals.adaptive_metropolis import RunningCovariance
from gibbskit.proposals.adaptive_proposal import WindowedCovariance
from gibbskit.proposals.factor import OPTIMAL_HIT_RATE, OPTIMAL_STEP
from gibbskit.proposals.fixed import BallWalk, CoordinateWalk, IsotropicWalk
from gibbskit.proposals.protocol import Proposal

# AP's window, in accepted points: a longer one gives a steadier covariance, but later.
_LEAST_WINDOW, _WINDOW_PER_PARAMETER = 200, 10


@dataclass(frozen=True)
class RandomWalk(Settings, ABC):
    """A proposal that steps from the chain's state."""

    def _check(self, dim: int) -> None:
        """Refuse a number of free parameters that the settings do not suit."""

    @abstractmethod
    def _start(self, scales: Array, chains: int) -> Proposal:
        """Set to work, given each coordinate's expected spread."""


@dataclass(frozen=True, kw_only=True)
class Gaussian(RandomWalk):
    """A Gaussian step that does not adapt.

    Parameters
    ----------
    step : float, optional
        Its standard deviation, in units of `scale`. The default is 2.4/√d.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            positive("step", self.step)

    def _sds(self, scales: Array) -> Array:
        return scales * (self.step or OPTIMAL_STEP / math.sqrt(scales.size))

    def _start(self, scales: Array, chains: int) -> Proposal:
        return IsotropicWalk(self._sds(scales))


class Coordinate(Gaussian):
    """A Gaussian step in one coordinate at a time."""

    def _start(self, scales: Array, chains: int) -> Proposal:
        return CoordinateWalk(self._sds(scales), np.zeros(chains, dtype=np.int64))


@dataclass(frozen=True, kw_only=True)
class Ball(RandomWalk):
    """A uniform step within a ball, which does not adapt. Its points cannot be weighed.

    Parameters
    ----------
    radius : float, optional
        In units of `scale`. The default, 2.4 √(1 + 2/d), gives the covariance of `Gaussian`.
    """

    radius: float | None = None

    def __post_init__(self) -> None:
        if self.radius is not None:
            positive("radius", self.radius)

    def _start(self, scales: Array, chains: int) -> Proposal:
        return BallWalk(scales * (self.radius or OPTIMAL_STEP * math.sqrt(1 + 2 / scales.size)))


@dataclass(frozen=True, kw_only=True)
class AP(RandomWalk):
    """Adaptive Proposal (Haario, Saksman and Tamminen, 1999): the latest points' covariance.

    Parameters
    ----------
    window : int, optional
        Accepted points per covariance estimate. The default is 200, or 10 d if that is more.
    """

    window: int | None = None

    def __post_init__(self) -> None:
        if self.window is not None:
            whole("window", self.window, least=2)

    def _check(self, dim: int) -> None:
        if self.window is not None and self.window <= dim:
            raise ValueError(f"window must exceed the {dim} free parameters")

    def _start(self, scales: Array, chains: int) -> Proposal:
        window = self.window or max(_LEAST_WINDOW, _WINDOW_PER_PARAMETER * scales.size)
        return WindowedCovariance.start(scales, chains, int(window))


@dataclass(frozen=True, kw_only=True)
class AM(RandomWalk):
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001): the whole history's covariance.

    Parameters
    ----------
    hit_rate : float or None
        The acceptance rate that the step size is tuned to. None keeps the paper's 2.4/√d,
        which recovers slowly from a poor start or `scale`.
    """

    hit_rate: float | None = OPTIMAL_HIT_RATE

    def __post_init__(self) -> None:
        if self.hit_rate is not None:
            positive("hit_rate", self.hit_rate, below=1)

    def _start(self, scales: Array, chains: int) -> Proposal:
        return RunningCovariance.start(scales, chains, self.hit_rate)


@dataclass(frozen=True, kw_only=True)
class GaussianAdaptation(RandomWalk):
    """Gaussian Adaptation (Müller and Sbalzarini, 2010): it stretches along accepted steps.

    Parameters
    ----------
    hit_rate : float
        The acceptance rate P that the step size keeps. The paper's table uses 0.1.
    step : float
        The first step size r, in units of `scale`.
    """

    hit_rate: float = OPTIMAL_HIT_RATE
    step: float = 1.0

    def __post_init__(self) -> None:
        positive("hit_rate", self.hit_rate, below=1)
        positive("step", self.step)

    def _start(self, scales: Array, chains: int) -> Proposal:
        start = gaussian_adaptation.GaussianAdaptation.start
        return start(scales, chains, self.step, float(self.hit_rate))


@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Settings):
    """Hamiltonian paths, for the Metropolis rule alone. The call must give a `gradient`.

    Warm-up adapts the step, the length of the paths, and the coordinates that they move in.

    Parameters
    ----------
    hit_rate : float
        The acceptance rate that the step is tuned to. A higher one diverges less, and costs more.
    """

    hit_rate: float = 0.8

    def __post_init__(self) -> None:
        positive("hit_rate", self.hit_rate, below=1)
