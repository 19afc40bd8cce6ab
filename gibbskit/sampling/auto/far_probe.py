"""Whether a heavy tail has a variance, which the draws alone often cannot show.

A tail with none falls no faster than 1 / distance², and a lognormal one looks like that for as far
as draws go. So the outermost draws are slid a hundred times as far, where the two differ widely.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.auto.tail_probe import slide
from gibbskit.sampling.chains import States
from gibbskit.sampling.tails import heavy_tails
from gibbskit.targets.kinds import REAL
from gibbskit.targets.space import Space
from gibbskit.targets.transform import Transform, is_stretched

_FARTHER = 100.0  # more tells the two apart better, but loses the trend and strains the model
_POWER = 2.3  # of the distance, by which the mass may fall: the estimate is from below
_SLID, _OUTER = 5, 100  # draws that are slid, and that set the trend
# The trend is followed at each of these multiples, since it may not be the last one yet.
_LEANINGS = np.geomspace(0.7, 1.45, 15)
_MOST_TAILS = 3  # that are looked at, the heaviest first
FAR_PROBES = _SLID * _LEANINGS.size * _MOST_TAILS


@state_type
class FarProbe:
    """Evaluate the `positions`, and then `judge`."""

    def __init__(
        self,
        transform: Transform,
        space: Space,
        draws: Array,
        rows: Array,
        rng: np.random.Generator,
    ) -> None:
        points, rows = draws.reshape(-1, draws.shape[2]), rows.reshape(-1, rows.shape[2])
        tails = sorted(heavy_tails(draws, space), key=lambda tail: -tail.shortfall)
        columns = [space.names.index(t.name) for t in tails if t.is_open and t.shortfall > 1]
        self.positions, self.values = np.empty((0, transform.free.size)), np.empty(0)
        for column in [own for own in columns if space.kinds[own] == REAL][:_MOST_TAILS]:
            values, first = np.unique(points[:, column], return_index=True)
            offsets = values - np.median(values)
            side = np.sign(offsets[np.argmax(np.abs(offsets))])
            if (order := np.argsort(-side * offsets)[:_OUTER]).size < _OUTER:
                continue
            outer = States.at_points(transform, points[first[order]], rows[first[order]], rng)
            k, far = int(np.argmax(transform.free == column)), outer.take(np.arange(_SLID))
            is_log = is_stretched(transform)[k]
            shift = math.log(_FARTHER) if is_log else (_FARTHER - 1) * offsets[order[:_SLID]]
            moves = slide(far.position, outer.position, k, shift, degree=1) - far.position
            leanings = np.where(np.arange(moves.shape[1]) == k, 1, _LEANINGS[:, None, None])
            self.positions = np.vstack([self.positions, *(far.position + leanings * moves)])
            values = far.log_density - (not is_log) * math.log(_FARTHER)
            self.values = np.append(self.values, np.tile(values, _LEANINGS.size))

    def judge(self, offers: States) -> bool:
        """Tell whether some tail has no variance."""
        falls = (self.values - offers.log_density).reshape(-1, _SLID)
        return bool((np.median(falls, axis=1) < _POWER * math.log(_FARTHER)).any())
