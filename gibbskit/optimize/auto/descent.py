"""A descent in the reals that looks harder when plain differences fail, or must be checked."""

import math

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import NoiseLevel
from gibbskit.optimize.auto.attempt import EPSILON, SIGNIFICANT, Attempt
from gibbskit.optimize.auto.bfgs import BFGS
from gibbskit.optimize.auto.conjugate import ConjugateDescent
from gibbskit.optimize.auto.noise import Gauge


@state_type
class Descent(Attempt):
    """Runs `search`, and hands over to a `ConjugateDescent` once it is below `rival` and needs one.

    That is if a `Gauge` finds noise, if its line searches fail, or at its end if `must_verify`.
    Only a run's first descent is gauged: what the later ones meet is the landscape, not noise.
    """

    def __init__(self, search: BFGS, rival: float, must_verify: bool) -> None:
        super().__init__(search.position, search.sizes)
        self.first = self.search = search
        self.loss, self.rival, self.must_verify = search.loss, rival, must_verify
        self.gauge: Gauge | None = None

    @property
    def inverse_curvature(self) -> Array | None:
        return (self.first if self._has_added_nothing else self.search).inverse_curvature

    @property
    def _has_added_nothing(self) -> bool:
        """Whether a second search has failed where the first ended, as on a level floor."""
        gain = self.first.loss - self.search.loss
        is_level = gain <= SIGNIFICANT * EPSILON * (abs(self.loss) + EPSILON * self.depth)
        return self.search.ending == "stalled" and is_level

    @property
    def _stage(self) -> Attempt:
        return self.gauge if self.gauge and not self.gauge.ending else self.search

    def propose(self) -> Array:
        return self._stage.propose()

    def learn(self, positions: Array, losses: Array) -> None:
        self.spent += len(losses)
        self._stage.learn(positions, losses)
        if self.search is self.first and self.first.loss < self.rival:
            self._hand_over_if_due()
        search = self.search
        self.position, self.centre, self.sizes = search.position, search.centre, search.sizes
        self.loss, self.depth, self.margin = search.loss, search.depth, search.margin
        if self._stage is not search:
            self.margin = math.inf
        elif search is not self.first and search.ending == "converged":
            self.ending, self.is_verified = "converged", not self.gauge or not self.gauge.error
        else:
            self.ending = (self.first.ending if self._has_added_nothing else "") or search.ending

    def _hand_over_if_due(self) -> None:
        first, gauge, noise = self.first, self.gauge, NoiseLevel()
        is_suspect = first.is_struggling or first.ending == "stalled"
        if gauge is None and is_suspect and self.rival == math.inf:
            self.gauge = Gauge(first, first.box)
            return
        if gauge and not gauge.ending:
            return
        if gauge:
            noise.add(gauge.value, gauge.error)
        # A stall with no failed line search means kinks or a wall, which CMA-ES takes better.
        is_lost = first.ending == "stalled" and first.failures > 1
        is_doubted = is_lost or (self.must_verify and first.ending in ("converged", "stalled"))
        if noise.errors or is_doubted:
            second = ConjugateDescent(
                first.box, first.position, first.loss, first.sizes, noise, repeats=False
            )
            second.depth = first.depth
            if not noise.errors:
                second.take_over(first)
            self.search = second
