"""Searching on once the modes have been learned, with evaluations that the run can spare."""

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.approach import Approach, Approaches, outfit
from gibbskit.sampling.modes.census import Seeds, surprises
from gibbskit.sampling.modes.mode import Known, Mode
from gibbskit.sampling.modes.search import NOTABLE, ModeSearch
from gibbskit.sampling.modes.seeds import around
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage

# Seeds take this share of the evaluations, and those around the modes this share of that. A seed
# shows a mode only where that is the highest, but costs a hundredth as much as a climb.
_SEED_SHARE, _NEAR_SHARE = 0.2, 0.25
# However much is spare: evaluations and our own time, against the smallest basin ruled out.
_MOST_SEEDS, _MOST_CLIMBS = 5000, 300
_GRADIENTS = 4, 120  # that must be left for one more climb, and that it may take


@state_type
class Canvass(Stage):
    """Climbs by turns from the `search`'s seeds and from some `near` the modes.

    Each climb ends on learned ground, so it is short. The stage rests when it has `found` a mode.
    """

    def __init__(self, search: ModeSearch) -> None:
        self.search, self.near = search, Seeds(search.first.none)
        self.stage: Approaches | None = None
        self.found: list[Mode] = []
        self.traps: list[Mode] = []
        self.left = self.far_count = 0

    def resume(self, known: Known, limit: int) -> None:
        """Go on for up to `limit` evaluations."""
        self.known, self.left, self.found, self.finished = known, limit, [], False
        if self.near.drawn:
            self._judge_seeds()
        else:
            self.finished = limit < 2 * _GRADIENTS[0] * (self.search.guesses.size + 1)

    def propose(self) -> Array:
        if self.stage:
            return self.stage.propose()
        search, count = self.search, min(_SEED_SHARE * self.left, _MOST_SEEDS)
        near = around(search.modes, search.transform, int(_NEAR_SHARE * count) + 1, search.rng)
        self.far_count = int((1 - _NEAR_SHARE) * count) + 1
        return np.vstack([search.scatter(self.far_count), near])

    def learn(self, offers: States) -> None:
        self.left -= len(offers.point)
        if self.stage is None:
            is_far = np.arange(len(offers.point)) < self.far_count
            self.search.census.add(offers.take(is_far))
            self.near.add(offers.take(~is_far))
            self._judge_seeds()
            return
        self.stage.learn(offers)
        if self.stage.finished:
            self._climb_again()

    def _judge_seeds(self) -> None:
        search, self.stage = self.search, None
        for seeds in search.census, self.near:
            seeds.judge(surprises(seeds.states, search.found, search.space, search.transform))
        self._climb_again()

    def _note(self, approach: Approach) -> None:
        mode = approach.mode
        self.search.keep_trail(approach)
        if approach.is_known or self.known.accounts_for(mode.best):
            return
        if mode.log_mass > self.known.log_mass - NOTABLE:
            self.found += [mode] * (not any(other.holds(mode.best) for other in self.found))
        elif approach.settled:
            self.traps.append(mode)

    def _pick(self, count: int) -> list[States]:
        starts: list[States] = []
        both = self.search.census, self.near
        while len(starts) < count and sum(seeds.climbs for seeds in both) < _MOST_CLIMBS:
            if not (untried := [seeds for seeds in both if seeds.unexplained.size]):
                break
            starts.append(min(untried, key=lambda seeds: seeds.climbs).pick(turns=3))
        return starts

    def _climb_again(self) -> None:
        search, gradient = self.search, self.search.guesses.size + 1
        while self.stage is None or self.stage.finished:
            for member in self.stage.members if self.stage else ():
                self._note(member)
            count = min(
                search.problem.batch // gradient or 1, self.left // gradient // _GRADIENTS[0]
            )
            if self.found or not (starts := self._pick(count)):
                self.finished = True
                return
            limit = min(self.left // len(starts), max(_GRADIENTS[1] * gradient, search.first_cost))
            modes, batch = search.found + self.traps, search.problem.batch // len(starts) or 1
            slopes = Gradient.of(search.problem, search.transform)
            shared = modes, self.known, limit, True, batch, search.rng, slopes
            outfits = [(start, outfit(start, modes, search.transform)) for start in starts]
            self.stage = Approaches([Approach(x, own[0], own[1], *shared) for x, own in outfits])
