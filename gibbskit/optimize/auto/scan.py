"""Looking along each coordinate through a minimum for a lower basin.

Where parameters are weakly coupled, this finds in one pass what restarts would have to guess in
all of them at once.
"""

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.attempt import Attempt
from gibbskit.optimize.auto.looks import REACH, Look
from gibbskit.targets.box import Box

_GRID = 24  # points per line; more find narrower basins
_ZOOM = 0.1  # the second grid's reach, as a share of the first's span; less is finer, but nearer
_DIPS = 3  # refined per line; more guard against a deep basin that the grid only grazed
_ROUNDS = 4  # half are grids; the others refine the dips, so that close depths can be compared


@state_type
class Scan(Look):
    """Two grids, two rounds of parabolas through their dips, then every line's best at once."""

    def __init__(self, origin: Attempt, sizes: Array, box: Box, rng: np.random.Generator) -> None:
        super().__init__(origin, origin.sizes)
        reach = np.where(np.isinf(box.widths), REACH * sizes, np.inf)
        self.low = np.maximum(box.low, self.origin - reach)
        self.high = np.minimum(box.high, self.origin + reach)
        self.rng, self.round = rng, 0
        # A row for each line, in order along it.
        self.seen, self.losses = self.origin[:, None], np.full((sizes.size, 1), origin.loss)

    def _lowest_places(self) -> Array:
        return np.take_along_axis(self.seen, self.losses.argmin(axis=1)[:, None], axis=1)[:, 0]

    def propose(self) -> Array:
        return self._lowest_places()[None] if self.round == _ROUNDS else super().propose()

    def learn(self, positions: Array, losses: Array) -> None:
        if self.round < _ROUNDS:
            super().learn(positions, losses)
            return
        self.ending = "stalled"
        if losses[0] < self.loss:
            self._lead_to(positions[0], losses[0])

    def _places(self) -> Array:
        return self._grid() if self.round < _ROUNDS / 2 else self._vertices()

    def _grid(self) -> Array:
        low, high = self.low, self.high
        if self.round:
            middle, reach = self._lowest_places(), _ZOOM * (high - low)
            low, high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
        shares = (np.arange(_GRID) + self.rng.random((low.size, 1))) / _GRID
        return low[:, None] + shares * (high - low)[:, None]

    def _vertices(self) -> Array:
        gaps, rises = np.diff(self.seen), np.diff(self.losses)
        slopes = rises / gaps
        middles = self.seen[:, :-1] + gaps / 2
        vertices = middles[:, :-1] - slopes[:, :-1] * np.diff(middles) / np.diff(slopes)
        is_dip = (rises[:, :-1] < 0) & (rises[:, 1:] > 0) & np.isfinite(vertices)
        is_dip &= self.seen[:, 1:-1] != self.origin[:, None]
        vertices = np.where(is_dip, vertices, middles[:, 1:])
        lowest = np.argsort(np.where(is_dip, self.losses[:, 1:-1], np.inf), kind="stable")
        return np.take_along_axis(vertices, lowest[:, :_DIPS], axis=1)

    def _read(self, places: Array, losses: Array) -> None:
        self.round, self.ending = self.round + 1, ""
        places, losses = np.hstack([self.seen, places]), np.hstack([self.losses, losses])
        order = np.argsort(places)
        self.seen, self.losses = (np.take_along_axis(a, order, 1) for a in (places, losses))
