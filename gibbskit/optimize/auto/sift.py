"""Choosing where the next descent starts: anywhere, or a hop away from the best minimum."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.attempt import Attempt

CANDIDATES = 60  # more avoid failed and steep ground, but favour the widest basins
_REDRAWN = 0.3  # of the coordinates, in a hop: fewer fall back, and more lose what was right


@state_type
class Sift(Attempt):
    """Evaluates random `candidates`, and ends on the lowest.

    Given a minimum to hop from, each keeps most of its coordinates: in a model with many
    parameters, a poor minimum often has only a few of them wrong.
    """

    def __init__(
        self, candidates: Array, minimum: Array | None, sizes: Array, rng: np.random.Generator
    ) -> None:
        super().__init__(candidates[0], sizes)
        if minimum is not None:
            ranks = rng.random(candidates.shape).argsort(axis=1)
            candidates = np.where(ranks < math.ceil(_REDRAWN * sizes.size), candidates, minimum)
        self.candidates = candidates

    def propose(self) -> Array:
        return self.candidates

    def learn(self, positions: Array, losses: Array) -> None:
        best, self.spent, self.ending = losses.argmin(), len(losses), "stalled"
        self.position, self.loss = positions[best], float(losses[best])
