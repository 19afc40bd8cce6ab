"""The local moves. To add one, write a `Move` and list it in `local_moves`."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.factor import OPTIMAL_STEP
from gibbskit.proposals.transport.proposal import Located, TransportMixture
from gibbskit.sampling.chains import States
from gibbskit.targets.transform import Transform, to_positions, whole_limits

_HIT_RATE = 0.28  # that steps are tuned to: long steps, against accepted ones
# Steps are shortened at random, since one that suits the bulk may be too long in a tail.
_MEAN_LOG_SHORTENING = 0.6
_RANDOM_WALK_SHARE = 0.25  # slower where the map is good, and a way out where it is not
_LONGEST_WALK = 10.0  # in standard deviations, or a flat target would stretch it for ever
_HOP_SHARE = 0.8  # if every parameter is whole; the rest can go further than to a neighbour
_PAIR_SHARE = 0.3  # two hops at once can swap rival indicators, but are accepted less often


class Ends(NamedTuple):
    """Where the chains are, or where they are offered to go, also as the proposal sees it."""

    states: States
    located: Located


class Move(ABC):
    """A Metropolis–Hastings move, which each chain picks with the chance `share`."""

    def __init__(self, share: float, step: float = 1.0, longest: float = 1.0) -> None:
        self.share, self.step, self.longest = share, step, longest
        self.first_share = share

    @abstractmethod
    def offer(self, here: Ends, proposal: TransportMixture, rng: np.random.Generator) -> Array:
        """Return a position for each chain."""

    def log_ratio(self, here: Ends, there: Ends) -> Array | float:
        """Return the Hastings term, log q(here | there) − log q(there | here)."""
        return 0.0

    def tune(self, is_accepted: np.ndarray, rate: float) -> None:
        """Move the step towards its best acceptance rate. Only warm-up may do this."""
        surplus = float(np.sum(is_accepted - _HIT_RATE))
        self.step = min(self.step * math.exp(rate * surplus), self.longest)

    def _steps(self, here: Ends, rng: np.random.Generator) -> Array:
        return self.step * np.exp(-rng.exponential(_MEAN_LOG_SHORTENING, len(here.states.point)))


@state_type
class CrankNicolson(Move):
    """A step that leaves the proposal invariant (Cotter, Roberts, Stuart and White, 2013)."""

    def offer(self, here: Ends, proposal: TransportMixture, rng: np.random.Generator) -> Array:
        return proposal.step_from(here.located, self._steps(here, rng), rng)

    def log_ratio(self, here: Ends, there: Ends) -> Array:
        return here.located.log_student - there.located.log_student


@state_type
class RandomWalk(Move):
    """A plain step, which no poor map can spoil."""

    def offer(self, here: Ends, proposal: TransportMixture, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(here.states.position.shape) @ proposal.factor.T
        return np.asarray(here.states.position + self._steps(here, rng)[:, None] * noise)


@state_type
class Hop(Move):
    """One or two whole numbers go to a neighbouring value, and anywhere in its interval."""

    def __init__(self, share: float, transform: Transform) -> None:
        super().__init__(share)
        self.transform = transform

    def offer(self, here: Ends, proposal: TransportMixture, rng: np.random.Generator) -> Array:
        return hopped(self.transform, here.states, rng)

    def log_ratio(self, here: Ends, there: Ends) -> Array:
        # The move is symmetric in the user's units, so this cancels the Jacobians.
        return here.states.log_jacobian - there.states.log_jacobian


def hopped(transform: Transform, states: States, rng: np.random.Generator) -> Array:
    """Return the positions that a `Hop` offers."""
    whole, low, high = whole_limits(transform)
    count, columns = len(states.point), transform.free[whole]
    chosen, rows = np.zeros((count, whole.size), dtype=bool), np.arange(count)
    chosen[rows, rng.integers(whole.size, size=count)] = True
    chosen[rows, rng.integers(whole.size, size=count)] |= rng.random(count) < _PAIR_SHARE
    points, old = states.point.copy(), states.point[:, columns]
    new = np.clip(old + rng.choice([-1, 1], old.shape), low, high)
    new = np.where(high - low == 1, low + high - old, new)  # a binary always flips
    points[:, columns] = np.where(chosen, new, old)
    positions, moved = states.position.copy(), to_positions(transform, points, rng)
    positions[:, whole] = np.where(chosen, moved[:, whole], positions[:, whole])
    return positions


def local_moves(transform: Transform) -> list[Move]:
    """Return the moves that suit these coordinates, untuned. Their shares sum to one."""
    dim = transform.free.size
    hops = _HOP_SHARE * whole_limits(transform)[0].size / dim
    walks = _RANDOM_WALK_SHARE * (1 - hops)
    return [
        CrankNicolson(1 - hops - walks, min(1.0, 3 / math.sqrt(dim))),
        RandomWalk(walks, OPTIMAL_STEP / math.sqrt(dim), _LONGEST_WALK),
        Hop(hops, transform),
    ]
