"""The search for other modes: climbs from afar, in the coordinates of a learned shape.

There a funnel has no neck to fall into, and the mode itself is round, so a climb is short.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.optimize.auto.ground import Walls
from gibbskit.optimize.auto.quasi_newton import QuasiNewton
from gibbskit.optimize.slopes import Slopes
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.approach import NEGLIGIBLE
from gibbskit.sampling.modes.mode import Mode, bulk_depth
from gibbskit.sampling.modes.seeds import dispersed
from gibbskit.sampling.shaped.tuning import Tuning
from gibbskit.sampling.stage import Stage
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import off_the_bounds, to_positions

_MOST_STEPS = 60  # of a climb; more reach further, and leave room for fewer climbs
_ARRIVED = 0.05  # a climb ends when it promises no more log density than this
_NEAR = 3.0  # in z: a peak this close to a known one is no other mode
_CROSSING = np.array([[0.1], [0.3], [0.5], [0.7], [0.9]])  # where the way between is looked at
_VALLEY = 1.0  # in log density; chains cross a shallower one with ease


@state_type
class Scouts(Stage):
    """Climbs to the peak of the `home` mode, then from the `promised` positions and from seeds.

    It pauses when it has `found` a state in another mode. `climbs` counts those that came to rest.
    """

    def __init__(self, home: Tuning, start: States, promised: Array, guesses: Array) -> None:
        self.walkers, self.shape = home.walkers, home.move.shape
        self.start, self.promised, self.guesses = start, promised, guesses
        self.peaks: list[tuple[Array, float]] = []
        self.found: States | None = None
        self.climbs = self.spent = self.limit = 0
        self.wanted, self.seeds = 0.0, promised[:0]
        self._begin(np.zeros(self.walkers.real.size))

    def resume(self, wanted: float, limit: int) -> None:
        """Go on until so many have come to rest, or so many evaluations are spent in all."""
        self.wanted, self.limit, self.found = wanted, limit, None
        has_room = self.climbs < wanted and self.spent < limit
        self.finished = bool(self.peaks) and not (has_room or len(self.promised))
        if self.peaks and not self.finished:
            self._begin(self.shape.locate(self._next_seed()[:, self.walkers.real]).z[0])

    def _next_seed(self) -> Array:
        walkers, problem = self.walkers, self.walkers.problem
        if len(self.promised):
            seed, self.promised = np.split(self.promised, [1])
            return seed
        if problem.is_enclosed:
            point = off_the_bounds(walkers.transform, problem.draw_starts(1, walkers.rng))
            return to_positions(walkers.transform, point)
        if not len(self.seeds):
            sds = self.guesses.copy()
            sds[walkers.real] = self.shape.widths
            mode = Mode(walkers.states.position[0], sds[:, None], 0.0, self.start)
            where = self.start.position[0], mode, self.guesses, 8, walkers.rng
            self.seeds = walkers.rng.permutation(dispersed(problem, walkers.transform, *where))
        seed, self.seeds = np.split(self.seeds, [1])
        return seed

    def _begin(self, z: Array) -> None:
        z, box = np.nan_to_num(z), Box.of(build_space(z.size, None, None, None))
        sizes = np.full(z.size, max(abs(z).max(), 1))
        self.climb = QuasiNewton(Walls(box), z, math.inf, sizes, Slopes(), False)
        self.way: Array | None = None

    def propose(self) -> Array:
        self.at = self.shape.place(self.climb.propose() if self.way is None else self.way)
        positions = self.walkers.moved_to(np.zeros(len(self.at.x), dtype=np.int64), self.at.x)
        return self.walkers.spread(positions, self.shape.widths) if self.way is None else positions

    def learn(self, offers: States) -> None:
        climb, self.spent = self.climb, self.spent + len(offers.point)
        if self.way is not None:
            lowest = np.fmax(offers.log_density + self.at.log_volumes, -math.inf).min()
            is_apart = lowest < min(-climb.loss, self._nearest(climb.position)[2]) - _VALLEY
            self._end(True, bool(is_apart))
            return
        state, slopes = self.walkers.read(offers)
        losses = np.fmin(-state.log_density - self.at.log_volumes, math.inf)
        pulls = self.shape.pull(self.at, slopes)
        climb.slopes.keep(self.at.z, losses, -pulls)
        climb.learn(self.at.z, losses)
        if is_best := losses[0] == climb.loss:
            self.best = state
        is_at_rest = climb.loss < math.inf and (bool(climb.ending) or climb.margin < _ARRIVED)
        has_ended = bool(climb.ending) or is_at_rest or climb.spent >= _MOST_STEPS
        # In the mode, a step of the gradient itself leads to the peak.
        ends = [climb.position, *(self.at.z + pulls)[: int(is_best)]]
        if self.peaks and min(self._nearest(z)[0] for z in ends) < _NEAR:
            self._end(True, False)
        elif has_ended and not self.peaks:
            self.peaks.append((climb.position, -climb.loss))
            self._end(False, False)
        elif has_ended:
            top, peak = max(level for _, level in self.peaks), self._nearest(climb.position)[1]
            # A lower peak may be wider, but a climb that is still on its way shows no peak.
            if -climb.loss > top - NEGLIGIBLE - is_at_rest * bulk_depth(peak.size):
                self.way = peak + _CROSSING * (climb.position - peak)
            else:
                self._end(is_at_rest, False)

    def _nearest(self, z: Array) -> tuple[float, Array, float]:
        """Return the distance to the nearest peak, that peak, and its log density."""
        found = [(float(np.linalg.norm(z - peak)), peak, level) for peak, level in self.peaks]
        return min(found, key=lambda entry: entry[0])

    def _end(self, counts: bool, is_new: bool) -> None:
        self.climbs += counts
        if is_new:
            self.peaks.append((self.climb.position, -self.climb.loss))
            self.found, self.finished = self.best, True
        else:
            self.resume(self.wanted, self.limit)
