"""The search for what a surrogate leaves out, made of the default sampler's parts."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.ascent import ModeAscent
from gibbskit.sampling.modes.census import Seeds, surprises
from gibbskit.sampling.modes.climb import Climb
from gibbskit.sampling.modes.frames import Homing
from gibbskit.sampling.modes.mode import SEPARATE, Mode, bulk_depth
from gibbskit.sampling.modes.outskirts import SUMMIT_STEPS, Outskirts, Walk, log_influence
from gibbskit.sampling.modes.search import guess_scales
from gibbskit.sampling.modes.seeds import dispersed
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage
from gibbskit.sampling.surrogate.model import Model
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.problem import Problem

# Climbs from afar that are owed, and those that must come back. Eight all miss a basin that holds
# 30% of the starts one time in 17. Five that find one mode all miss its twin one time in 16.
_STARTS, _RETURNS = 8, 5
_LEAST_STEPS, _USUAL_STEPS, _MOST_STEPS = 3, 8, 20  # gradients' worth, for a climb
_SEED_SHARE, _WALK_SHARE = 0.04, 0.05  # of the budget, against what is left for the surrogate
_SPARE_SEED_SHARE = 0.3  # of what the climbs that are owed leave over, against more climbs
_LAST_WALK_SHARE = 0.6  # of what is left in the end; climbs take the rest
_CLUES, _PROBE_ROUNDS = 2, 2  # that a walk weighs, and for each
_RIVAL, _BETTER = -7.0, 2.0  # a peak's rough log mass over the surrogate's, to matter and take over
_INFLUENCE = -2.5  # a patch's rough log share of a variance: false alarms, against a missed shelf
_DRIFT = 0.3  # in log mass, after which a walk is made again: its cost, against a stale one
_APART = 7.0  # in log weight, or about five sds: a nearer fit is mostly the mode's own skewed side


def starts_owed(starts: int, returns: int) -> int:
    """Return how many more climbs are needed, at least, if so many of them have come back."""
    return max(_STARTS - starts, _RETURNS - returns, 0)


@state_type
class _Sowing(Stage):
    """Evaluates `positions`, as more `seeds`."""

    def __init__(self, positions: Array, seeds: Seeds) -> None:
        self.positions, self.seeds = positions, seeds

    def propose(self) -> Array:
        return self.positions

    def learn(self, offers: States) -> None:
        self.seeds.add(offers)
        self.finished = True


@state_type
class Lookout:
    """Counts the climbs that return, keeps where the others have `ended`, and walks.

    A fit's `descents` count as climbs. Their minima are in the record.
    """

    def __init__(self, problem: Problem, first: States, rng: np.random.Generator) -> None:
        self.problem, self.first, self.rng, self.dim = problem, first, rng, first.position.size
        self.batch = min(problem.batch, self.dim + 3)  # no wider, since evaluations are scarce
        self.ended: list[Mode] = []
        self.is_rough = INTEGER in problem.space.kinds[problem.space.free]  # slopes are no guide
        self._begin_anew()

    def _begin_anew(self) -> None:
        self.seeds, self.returns, self.descents = Seeds(self.first.none), 0, (0, 0)
        self.walks: list[Outskirts] = []
        self.walked_at, self.length = 0, 0  # the record's size then, and any further walk's length

    @property
    def last_walk(self) -> Outskirts | None:
        return self.walks[-1] if self.walks else None

    def reserve(self, total: int) -> int:
        """Return the evaluations to keep for a walk that is still to come."""
        length = self.length if self.walks else int(_WALK_SHARE * total)
        return length + self._weighing if length and not self.is_rough else 0

    @property
    def _weighing(self) -> int:
        return _CLUES * _PROBE_ROUNDS * 2 * self.dim + SUMMIT_STEPS * (self.dim + 1)

    def plan_a_last_walk(self, spare: int) -> None:
        """Keep most of what is `spare` for a second walk."""
        if len(self.walks) == 1 and not self.length:
            self.length = max(min(int(_LAST_WALK_SHARE * spare), spare - self._weighing), 0)

    def walk(self, model: Model, seen: States, total: int) -> Outskirts:
        """Return the stage that walks the outskirts, and looks at what is new in the record."""
        length, self.length = self.reserve(total) - self._weighing, 0
        walk = Walk([model.mode], model.transform, length, self.batch, self.rng)
        new, self.walked_at = seen.take(np.arange(self.walked_at, len(seen.point))), len(seen.point)
        stage = Outskirts(
            walk, model.known, new, _CLUES, _PROBE_ROUNDS, may_climb=False, earlier=self.last_walk
        )
        self.walks.append(stage)
        return stage

    def search(self, model: Model, spare: int, total: int) -> Stage | None:
        """Return seeds or a climb that take no more than is `spare`, if there is room."""
        if spare <= _LEAST_STEPS * (self.dim + 1):
            return None
        mode, transform, seeds = model.mode, model.transform, self._judged(model)
        ample = _SPARE_SEED_SHARE * (spare - self.evals_owed(model))
        if not seeds.unexplained.size or seeds.drawn < max(2 * seeds.climbs, ample / 2):
            first = self.first.under(transform)
            where = first.position[0], mode, guess_scales(self.problem.space, transform, first)
            count = min(math.ceil(max(_SEED_SHARE * total, ample, _STARTS)), spare // 2)
            return _Sowing(dispersed(self.problem, transform, *where, count, self.rng), seeds)
        start, limit = seeds.pick(), min(spare, _MOST_STEPS * (self.dim + 1))
        if self.is_rough:
            return ModeAscent(start, mode.enlarged_towards(start) / 2, [mode], limit, self.rng)
        frame, gradient = Homing(start, mode, transform), Gradient.of(self.problem, transform)
        return Climb(frame, [mode], limit, False, self.batch, model.known, gradient)

    def _judged(self, model: Model) -> Seeds:
        space = self.problem.space
        self.seeds.judge(surprises(self.seeds.states, [model.mode], space, model.transform))
        return self.seeds

    def leads_higher(self, climb: Climb | ModeAscent, model: Model) -> bool:
        """Count a climb, and tell whether the surrogate should move to where it led."""
        if climb.is_known:
            self.returns += 1
            return False
        mode, here = climb.mode, model.mode
        is_higher = mode.best.log_density[0] > here.best.log_density[0]
        is_better = is_higher and mode.log_mass > here.log_mass + _BETTER
        if is_better and model.misses(mode.best)[0]:
            self.ended += [here] * (1 + self.returns)
            self._begin_anew()
            return True
        if climb.settled or mode.log_mass > here.log_mass + _RIVAL:
            self.ended.append(mode)
        return False

    def _sort_endings(self, model: Model) -> tuple[int, int]:
        """Return how many climbs ended in another mode that matters, and how many low down."""
        rivals = strays = 0
        here = model.mode
        for mode in self.ended:
            is_outside = model.misses(mode.best)[0]
            is_low = mode.best.log_density[0] < here.best.log_density[0] - 2 * bulk_depth(self.dim)
            if is_outside and mode.log_mass > here.log_mass + _RIVAL:
                rivals += 1
            elif is_outside or is_low:
                strays += 1
        return rivals, strays

    def climbs_owed(self, model: Model) -> int:
        """Return how many more climbs must end before other modes are ruled out."""
        explained = int(self._judged(model).starts) - self.seeds.climbs  # these need no climb
        starts = self.returns + len(self.ended) + explained
        returns = starts - sum(self._sort_endings(model))
        return starts_owed(self.descents[0] + starts, self.descents[1] + returns)

    def evals_owed(self, model: Model) -> int:
        """Estimate what the search must still take before the surrogate can be trusted."""
        has_walked = self.is_rough or (self.walks and self.walks[-1].finished)
        return _USUAL_STEPS * (self.climbs_owed(model) + (not has_walked)) * (self.dim + 1)

    def replan(self) -> None:
        """Let a walk that was cut short be made again."""
        if self.walks and not self.walks[-1].finished:
            self.walks, self.walked_at = [], 0

    def keep_up_with(self, model: Model) -> None:
        """Forget the walks, if the surrogate has since become another."""
        if self.walks and abs(self.walks[-1].known.log_mass - model.known.log_mass) > _DRIFT:
            self.walks, self.walked_at = [], 0

    def has_rival(self, model: Model, seen: States) -> bool:
        """Tell whether mass that matters has been found where the surrogate has none."""
        mode, patches = model.mode, [patch for walk in self.walks for patch in walk.found]
        if model.vector is not None:
            patches += _other_fits(model, seen)
        # A patch above the top may be the foot of a spike, which there is no budget to weigh.
        top = min((walk.modes[0].best.log_density[0] for walk in self.walks), default=math.inf)
        return self._sort_endings(model)[0] > 0 or any(
            patch.best.log_density[0] > top + SEPARATE
            or (
                log_influence(patch, [mode], model.transform) > mode.log_mass + _INFLUENCE
                and not model.shows_harmless(patch)
            )
            for patch in patches
            if model.misses(patch.best)[0]
        )


def _other_fits(model: Model, seen: States) -> list[Mode]:
    """Return the best fit that is well apart from the surrogate, as a mode of the same shape."""
    mode, others = model.mode, seen.take(model.misses(seen, _APART))
    if not len(others.point):
        return []
    best = others.take(np.argmax(others.row[:, 0], keepdims=True))
    log_mass = mode.log_mass + best.row[0, 0] - mode.best.row[0, 0]
    return [Mode(best.position[0], mode.factor, log_mass, best)]
