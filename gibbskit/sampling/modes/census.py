"""How much of the box or prior the climbs have accounted for, and how much is wanted."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.census import Census, basin_ruled_out, starts_to_rule_out
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import Mode
from gibbskit.targets.kinds import REAL
from gibbskit.targets.space import Space
from gibbskit.targets.transform import Transform, to_points

_EXPLAINED = 0.03  # a seed whose depth the known modes foretell this well lies in their basins
# Starts wanted, which grow with the modes found (Boender and Rinnooy Kan, 1987): for one mode, for
# each further one, and for each trap of no mass. Evaluations, against the chance of missing a mode.
_FOR_ONE, _PER_MODE, _PER_TRAP, _MOST_FOR_TRAPS = 8, 20, 4, 40


def starts_wanted(modes: int, traps: int, basin: float | None) -> float:
    """Return how many starts must be accounted for, if a `basin` of that share must be found."""
    least = _FOR_ONE + min(_PER_TRAP * traps, _MOST_FOR_TRAPS)
    own = Census(least, _PER_MODE, rivals=modes - 1).wanted
    return max(own, starts_to_rule_out(basin) if basin else 0)


def surprises(seeds: States, modes: list[Mode], space: Space, transform: Transform) -> Array:
    """Return the log of how much deeper the known modes predict each seed than it is."""
    free, depths = transform.free, []
    top = max(mode.best.log_density[0] for mode in modes) + free.size
    for mode in modes:
        offsets = seeds.position - mode.mean
        if space.is_box and not space.log_scaled.any():
            # Across a box, a mode's shape carries further in the user's own parameters.
            nudge = 1e-3 * np.linalg.norm(mode.factor, axis=1)
            ends = to_points(transform, mode.mean + np.outer([0, 1], nudge))[0]
            own = ((seeds.point - ends[0]) / (ends[1] - ends[0]))[:, free] * nudge
            offsets = np.where(space.kinds[free] == REAL, own, offsets)
        depths.append(top - mode.log_peak + mode.radii2(offsets) / 2)
    actual = np.maximum(top - seeds.log_density, 1)
    return np.nan_to_num(np.log(np.maximum(np.min(depths, axis=0), 1) / actual), nan=1.0)


@state_type
class Seeds:
    """Holds the evaluated `states` from which no climb has begun."""

    def __init__(self, states: States) -> None:
        self.states, self.drawn = states, 0
        self.climbs = self.credited = 0  # from these seeds, and from before there were any
        self.surprises, self.fruitless = np.empty(0), 0  # climbs since the last find

    def add(self, offers: States) -> None:
        """Take more seeds."""
        self.states = States.joined([self.states, offers.take(offers.log_density > -math.inf)])
        self.drawn += len(offers.point)

    def judge(self, surprises: Array) -> None:
        """Take, for each seed, the log of its foretold depth over its true one."""
        self.surprises = surprises

    @property
    def unexplained(self) -> np.ndarray:
        return np.flatnonzero(np.abs(self.surprises) > _EXPLAINED)

    @property
    def starts(self) -> float:
        """The climbs from random starts that the search is worth.

        A seed in an unknown basin is unexplained, and so has been climbed from with a known chance.
        """
        total, left = self.climbs + len(self.states.point), self.unexplained.size
        return self.credited + total * (self.climbs / (self.climbs + left) if left else 1)

    @property
    def smallest_basin(self) -> float | None:
        """The share of the seeds' volume above which the climbs have missed no basin."""
        return basin_ruled_out(self.starts) if self.starts >= 1 else None

    def is_enough(self, starts: float) -> bool:
        """Tell whether so many starts are accounted for, and the likeliest seeds were tried."""
        is_tried = self.fruitless + self.credited >= min(starts, _FOR_ONE)
        return self.starts >= starts and (is_tried or not self.unexplained.size)

    def pick(self, turns: int = 2) -> States:
        """Return by `turns` the most surprising unexplained seed, the next one, and the highest."""
        rows = self.unexplained
        merits = self.surprises[rows], -rows, self.states.log_density[rows]
        row = rows[np.argmax(merits[self.climbs % turns])]
        chosen = np.arange(len(self.states.point)) == row
        start, self.states = self.states.take(chosen), self.states.take(~chosen)
        self.surprises, self.climbs = self.surprises[~chosen], self.climbs + 1
        self.fruitless += 1
        return start
