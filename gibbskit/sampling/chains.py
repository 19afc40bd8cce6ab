"""The state of several Markov chains, and the Metropolis step that moves one."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gibbskit._compile import copy_into, inlined
from gibbskit._random import Stream, new_streams
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.rules.metropolis import accepts
from gibbskit.targets.transform import Transform, to_points, to_positions


@state_type
class States(NamedTuple):
    """Evaluated places, one per row of each array."""

    position: Array
    point: Array
    row: Array
    log_jacobian: Array

    @classmethod
    def at_points(
        cls,
        transform: Transform,
        points: Array,
        rows: Array,
        rng: np.random.Generator | None = None,
    ) -> Self:
        """Describe points that were evaluated in the user's parameters. See `to_positions`."""
        positions = to_positions(transform, points, rng)
        return cls(positions, points.copy(), rows.copy(), to_points(transform, positions)[1])

    @classmethod
    def at_positions(cls, transform: Transform, positions: Array, width: int) -> Self:
        """Describe positions that are yet to be evaluated. Until then they have no density."""
        points, log_jacobians = to_points(transform, positions)
        rows = np.full((len(points), width), -np.inf)
        return cls(np.ascontiguousarray(positions), points, rows, log_jacobians)

    def under(self, transform: Transform) -> Self:
        """Describe the same points in other coordinates."""
        return self.at_points(transform, self.point, self.row)

    @classmethod
    def joined(cls, parts: "Sequence[States]") -> Self:
        """Put several sets of states end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def usable(self) -> np.ndarray:
        """Which points lie inside the bounds."""
        return self.log_jacobian > -np.inf

    @property
    def log_density(self) -> Array:
        """The log density of the positions."""
        return self.row[:, 0] + self.log_jacobian

    @property
    def best(self) -> Self:
        """The state with the highest density."""
        return self.take(np.argmax(self.log_density, keepdims=True))

    @property
    def none(self) -> Self:
        """No states, but of the same widths."""
        return self.take(np.arange(0))

    def take(self, indices: np.ndarray) -> Self:
        """Copy the chosen states."""
        return type(self)(*(values[indices] for values in self))


@state_type
class Chains(NamedTuple):
    """Where each chain is, its random stream, and how often it has moved."""

    current: States
    streams: Stream
    accepted: Counts

    @classmethod
    def start(cls, starts: States, count: int, rng: np.random.Generator) -> Self:
        """Put `count` chains at the starts, sharing them if there are fewer."""
        current = starts.take(np.arange(count) % len(starts.point))
        return cls(current, new_streams(rng, count), np.zeros(count, dtype=np.int64))


@inlined
def metropolis_step(chains: Chains, chain: int, offers: States, i: int, log_ratio: float) -> bool:
    """Move a chain to offer `i` or leave it. `log_ratio` is the proposal's Hastings term."""
    current = chains.current
    gain = offers.row[i, 0] - current.row[chain, 0]
    gain += offers.log_jacobian[i] - current.log_jacobian[chain]
    if not accepts(gain + log_ratio, chains.streams[chain]):
        return False
    copy_into(current.position[chain], offers.position[i])
    copy_into(current.point[chain], offers.point[i])
    copy_into(current.row[chain], offers.row[i])
    current.log_jacobian[chain] = offers.log_jacobian[i]
    chains.accepted[chain] += 1
    return True
