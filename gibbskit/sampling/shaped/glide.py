"""Hamiltonian paths on the function's own gradient (Neal, 2011), whose step and length adapt.

A path that diverges is tried again with shorter steps. That is exact if the path back would have
diverged too (compare Modi, Barnett and Carpenter, 2024), and it lets chains into a neck.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.shape import Shape
from gibbskit.sampling.chains import States
from gibbskit.sampling.shaped.walkers import ShapedMove, Walkers

_DIVERGED = 12.0  # a range of energy; less retries more paths, and more leaves chains stuck
_FINER = 4  # times the steps, in a second try
_FIRST_STEP, _FIRST_TIME = 0.3, 1.5  # a quarter turn makes a standard normal's draws independent
_STEP_JITTER, _TIME_JITTER = 0.2, 0.3  # against periods; more wastes more
_MOST_LEAPS = 256  # in a path, and one for each turn of warm-up so far, since early ones are poor
_SLOWEST = 3  # coordinates, whose jumps set the length
_ENOUGH_JUMP = 0.9  # of an independent draw's; longer paths gain nothing in the tails
_SOUND = 3.0  # a point with a larger error in energy is not fitted


@state_type
class Path:
    """Leapfrog for several walkers. The `live` ones have neither `diverged` nor met a wall."""

    def __init__(
        self, glide: "Glide", rows: Counts, start: States, momenta: Array, steps: Array, count: int
    ) -> None:
        walkers, shape = glide.walkers, glide.shape
        self.rows, self.start, self.steps, self.count, self.left = rows, start, steps, count, count
        self.at = at = shape.locate(walkers.places(start))
        self.z, self.first_momenta, self.momenta = at.z, momenta, momenta.copy()
        self.force = shape.pull(at, walkers.read(start)[1])
        self.first = np.vecdot(momenta, momenta) / 2 - start.log_density - at.log_volumes
        self.errors, self.least, self.most = np.zeros((3, rows.size))
        self.live, self.diverged = np.arange(rows.size), np.zeros(rows.size, dtype=bool)
        self.end, self.halfway = start.take(self.live), walkers.places(start)

    def leap(self, glide: "Glide") -> Array:
        """Return the next positions."""
        live, steps = self.live, self.steps[self.live, None]
        self.momenta[live] += steps / 2 * self.force[live]
        self.z[live] += steps * self.momenta[live]
        self.at = glide.shape.place(self.z[live])
        return glide.walkers.moved_to(self.rows[live], self.at.x)

    def land(self, glide: "Glide", offers: States) -> None:
        """Take their values."""
        live, slopes, densities = self.live, glide.walkers.read(offers)[1], offers.log_density
        self.force[live] = force = glide.shape.pull(self.at, slopes)
        self.momenta[live] = momenta = self.momenta[live] + self.steps[live, None] / 2 * force
        errors = (
            np.vecdot(momenta, momenta) / 2 - densities - self.at.log_volumes - self.first[live]
        )
        self.errors[live], self.left = errors, self.left - 1
        self.most = np.maximum(self.most, self.errors)
        if glide.is_learning:  # a fall from far away may lose any energy
            places = self.at.x
            glide.seen.append(np.column_stack([self.rows[live], places, slopes])[errors < _SOUND])
            if self.left == self.count // 2:
                self.halfway[live] = places
        else:  # the range is the same on the way back
            self.least = np.minimum(self.least, self.errors)
        is_sound = (self.most - self.least)[live] < _DIVERGED
        if not is_sound.all():
            self.diverged[live] = ~is_sound & (densities > -math.inf)
            self.errors[live[~is_sound]], self.live = math.inf, live[is_sound]
        if not self.left:
            for ours, theirs in zip(self.end, offers, strict=True):
                ours[live] = theirs


@state_type
class Glide(ShapedMove):
    """One path for each walker, lasting about `time`. Its `step` is tuned to the `goal` rate."""

    def __init__(self, shape: Shape, goal: float) -> None:
        super().__init__(shape)
        self.goal, self.step, self.time, self.turns = goal, _FIRST_STEP, _FIRST_TIME, 0
        self.jumps: list[Array] = []  # to the middle and the end of each path that might be taken
        self.diverged = np.empty(0, dtype=np.int64)  # the walkers that did, in both tries

    def begin(self, walkers: Walkers, rows: Counts) -> None:
        super().begin(walkers, rows)
        rng, self.turns = walkers.rng, self.turns + 1
        leaps = min(
            self.time / self.step, 3 + self.turns if self.is_learning else math.inf, _MOST_LEAPS
        )
        count = max(int(leaps * (1 + _TIME_JITTER * rng.uniform(-1, 1)) + rng.random()), 1)
        steps = self.step * (1 + _STEP_JITTER * rng.uniform(-1, 1, rows.size))
        momenta = rng.standard_normal((rows.size, walkers.real.size))
        self.paths = [Path(self, rows, walkers.states.take(rows), momenta, steps, count)]
        self.diverged = rows[:0]

    def propose(self) -> Array:
        return self.paths[-1].leap(self)

    def learn(self, offers: States) -> None:
        path, first = self.paths[-1], self.paths[0]
        path.land(self, offers)
        if path.left and path.live.size:
            return
        if path is first:
            chances = self.walkers.judge(path.rows, path.end, -path.errors, self.owner)
            self.hit_rate, again = float(chances.mean()), np.flatnonzero(path.diverged)
            if self.is_learning:
                self._tune(path, chances)
                again = again[: again.size * (2 * again.size < path.rows.size)]
            start, momenta, steps = path.start, path.first_momenta, path.steps / _FINER
        elif len(self.paths) == 2:
            self.diverged = path.rows[path.diverged]
            again = np.flatnonzero(
                -path.errors > -self.walkers.rng.exponential(size=path.rows.size)
            )
            start, momenta, steps = path.end, -path.momenta, path.steps * _FINER
        else:
            again, gains = path.rows[:0], np.where(path.diverged, 0, -math.inf)
            self.walkers.judge(path.rows, path.start, gains, self.owner)
        self.finished = not again.size
        if again.size:
            count = first.count * (_FINER if path is first else 1)
            rows, start = path.rows[again], start.take(again)
            self.paths.append(Path(self, rows, start, momenta[again], steps[again], count))

    def _tune(self, path: Path, chances: Array) -> None:
        is_told = np.isfinite(path.errors) | path.diverged  # a wall says little of the step
        rate = float(chances[is_told].mean()) if is_told.any() else self.goal / 2
        # Far from the right step, the rate is at one end of its range and calls for bolder changes.
        self.tunings += 0.1 < rate < 0.99
        boldness = 0.3 / (1 - self.goal) if rate > 0.99 else 1.0
        self.step *= math.exp(1.5 * boldness * (rate - self.goal) / (1 + self.tunings) ** 0.6)
        self.step = min(self.step, 1 + self.time)
        if path.count > 1:
            start = self.walkers.places(path.start)
            shares = 1 - path.count // 2 / path.count  # of the path, that `halfway` had gone
            jumps = (np.array([path.halfway, self.walkers.places(path.end)]) - start) ** 2
            jumps[0] *= (0.5 / shares) ** 2
            self.jumps += [*jumps.swapaxes(0, 1)[~path.diverged]]

    def adopt(self, shape: Shape, places: Array, slopes: Array) -> None:
        """Also lengthen the paths, if their second halves did more than their share."""
        if len(self.jumps) >= 4 * _SLOWEST:
            jumps = np.array(self.jumps) / (2 * places.var(axis=0))
            parts = jumps[::2].mean(axis=0), jumps[1::2].mean(axis=0)
            # Each part picks the slowest coordinates for the other, or chance would pick them.
            middle, end = np.mean(
                [a[:, np.argsort(b[1])[:_SLOWEST]] for a, b in (parts, parts[::-1])], axis=(0, 2)
            )
            worth = end / (2 - min(end, 1)) / (middle / (2 - min(middle, 1))) / 2
            growth = np.nan_to_num(
                min(math.sqrt(_ENOUGH_JUMP / end) if end else math.inf, worth), nan=1.0
            )
            self.time *= float(np.clip(growth, 0.7, 1.6))
            self.time = min(self.time, _MOST_LEAPS * max(self.step, _FIRST_STEP))
        self.shape, self.jumps, self.tunings = shape, [], min(self.tunings, 2)
