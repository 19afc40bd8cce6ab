"""Proposals that run in Python, a user's own or a density, in the form that kernels use."""

import copy
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from gibbskit._random import Stream
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.density import Density
from gibbskit.proposals.pairing import Kind, kind_of
from gibbskit.targets.space import Space

_BLOCK = 1024  # draws from a density at a time: more spread its overhead, but enlarge a checkpoint


class UserProposal(Protocol):
    """The interface of your own proposal, for ``Metropolis(proposal=...)``.

    It may also have ``adapt(x, accepted)``, which is called after each warm-up step with the
    chain's new state. Each chain works on its own deep copy of the object.
    """

    def propose(self, x: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Return a candidate y and log q(x | y) − log q(y | x), which is 0 if q is symmetric.

        `x` holds the free parameters in your own units. Take all randomness from `rng`.
        """


@state_type
class Supplied(NamedTuple):
    """Candidates that were made outside the kernel."""

    candidates: Array
    log_ratios: Array

    def propose(self, chain: int, centre: Array, stream: Stream, out: Array) -> float:
        for i in range(out.size):
            out[i] = self.candidates[chain, i]
        return self.log_ratios[chain]

    def adapt(self, chain: int, position: Array, accepted: bool) -> None:
        pass


@state_type
class Independent:
    """A density as a `UserProposal`: under the Metropolis rule, an independence sampler."""

    def __init__(self, given: Any, space: Space, starts: Array | None) -> None:
        # A checkpoint can name `given`, but cannot hold the `Density` made from it.
        self.given, self.space, self.starts = given, space.fields(), starts
        self.draws, self.log_q, self.used = np.empty((0, 0)), np.empty(0), 0
        self.known: list[tuple[Array, float]] = []  # the last state and candidate, with log q

    def _density(self) -> Density:
        return Density(self.given, Space(**self.space), self.starts)

    def _log_density(self, x: Array) -> float:
        for point, log_q in self.known:
            if (point == x).all():
                return log_q
        density = self._density()
        point = density.space.low.copy()
        point[density.space.free] = x
        return float(density.log_density(point[None])[0])

    def propose(self, x: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Return the next draw, and log q(x) − log q(draw)."""
        if self.used == len(self.draws):
            density = self._density()
            points, self.log_q = density.draw(_BLOCK, rng)
            self.draws, self.used = points[:, density.space.free], 0
        y = self.draws[self.used]
        log_qx = self._log_density(x)
        log_qy = float(self.log_q[self.used])
        self.known, self.used = [(x, log_qx), (y, log_qy)], self.used + 1
        if log_qy == math.inf:  # it overflowed, or hit a pole
            return x, -math.inf
        # A start on a bound may have no density, and would then never be left.
        return y, log_qx - log_qy if log_qx > -math.inf else math.inf


@state_type
class Supplier:
    """Runs one copy of a proposal per chain, in the user's units, and checks what it returns."""

    def __init__(
        self, given: Any, space: Space, starts: Array | None, chains: int, rng: np.random.Generator
    ) -> None:
        is_own = kind_of(given) is Kind.OWN
        self.copies: list[Any] = [
            copy.deepcopy(given) if is_own else Independent(given, space, starts)
            for _ in range(chains)
        ]
        self.rngs = rng.spawn(chains)
        self.supplied = Supplied(np.zeros((chains, space.free.size)), np.zeros(chains))

    def supply(self, positions: Array) -> None:
        """Fill `supplied` with a candidate for each chain."""
        for chain, (proposal, rng) in enumerate(zip(self.copies, self.rngs, strict=True)):
            returned = proposal.propose(positions[chain].copy(), rng)
            name = f"{type(proposal).__name__}.propose"
            if not (isinstance(returned, tuple) and len(returned) == 2):
                raise TypeError(
                    f"{name} must return (candidate, log_ratio), with log_ratio = "
                    "log q(x | candidate) - log q(candidate | x), or 0.0 if q is symmetric"
                )
            candidate, log_ratio = np.ravel(returned[0]), np.ravel(returned[1])
            if candidate.shape != positions[chain].shape or log_ratio.size != 1:
                raise ValueError(
                    f"{name} must return {positions.shape[1]} free parameters and one log ratio, "
                    f"not {candidate.size} and {log_ratio.size}"
                )
            if math.isnan(log_ratio[0]) or np.isnan(candidate).any():
                raise ValueError(f"{name} returned NaN from {positions[chain]}")
            self.supplied.candidates[chain] = candidate
            self.supplied.log_ratios[chain] = log_ratio[0]

    def adapt(self, positions: Array, accepted: Any) -> None:
        """Pass each chain's verdict on, if the proposal wants it."""
        for proposal, position, verdict in zip(self.copies, positions, accepted, strict=True):
            if hasattr(proposal, "adapt"):
                proposal.adapt(position.copy(), bool(verdict))
