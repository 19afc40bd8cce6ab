"""Climbing from past draws that a mixture fails to account for.

A narrow mode holds little of a tempered target, so tempering can pass it by. But some draw on the
way has mostly landed on its slopes, and there the target is far above the final mixture.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit.numerics.census import Census
from gibbskit.proposals.transport.mixture import FIXED
from gibbskit.rules.weights import log_sum_exp
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.climb import Climb
from gibbskit.sampling.modes.frames import Frame
from gibbskit.sampling.modes.laplace import Laplace
from gibbskit.sampling.modes.mode import Known, Mode
from gibbskit.sampling.stage import Relay

# Each trades evaluations against the chance of missing a mode.
_SUSPECT = 2.0  # the log of target / mixture above which a draw is climbed from
_PATIENCE = 50  # climbs in a row that find nothing notable
_CLIMB_STEPS = 25  # gradients
_CLIMB_WIDTH = 0.1  # of the reference: small enough to stay in a basin, against a slow start
_SLIGHT, _NOTABLE = 9.0, 6.0  # below the whole, in log mass: worth a component, and a longer search


@state_type
class Harvest(Relay):
    """Climbs from the `suspects`, the worst first, and keeps the modes `found`."""

    def __init__(self, draws: States, known: Known, limit: int, rng: np.random.Generator) -> None:
        self.known, self.limit, self.rng = known, limit, rng
        self.axes = _CLIMB_WIDTH * known.proposal.factor
        located, levels = known.proposal.locate(draws.position), draws.log_density - known.log_mass
        is_suspect = levels - log_sum_exp(located.terms[:, FIXED:]) > _SUSPECT
        self.suspects = draws.take(is_suspect)
        self.excess = (levels - located.log_student)[is_suspect]
        self.peaks: list[Mode] = []
        self.found: list[Mode] = []
        self.census = Census(math.inf, 0, patience=_PATIENCE)
        self._climb_again()

    @property
    def is_complete(self) -> bool:
        return self.census.is_complete or not np.isfinite(self.excess).any()

    @property
    def untried(self) -> States:
        return self.suspects.take(np.isfinite(self.excess))

    def _climb_again(self) -> None:
        self.finished = self.is_complete or self.spent >= self.limit
        if not self.finished:
            worst = np.argmax(self.excess, keepdims=True)
            self.excess[worst] = -math.inf
            limit = _CLIMB_STEPS * (len(self.axes) + 1)
            frame = Frame(self.suspects.take(worst), self.axes)
            self.stage: Climb | Laplace = Climb(frame, list(self.peaks), limit, is_thorough=True)
            self._review()

    def _review(self) -> None:
        if not (stage := self.stage).finished:
            return
        mode = stage.mode
        is_missed = not self.known.accounts_for(mode.best)
        if isinstance(stage, Climb) and not stage.is_known and is_missed:
            self.stage = Laplace(stage.best, mode.factor, self.rng)
            return
        is_notable = isinstance(stage, Laplace) and self._note(mode) < _NOTABLE
        self.census.count(has_gained=is_notable)
        self._climb_again()

    def _note(self, mode: Mode) -> float:
        """Take a peak, and return how far below the whole its log mass is."""
        self.peaks.append(mode)
        deficit = self.known.log_mass - mode.log_mass
        if deficit < _SLIGHT:
            self.found.append(mode)
        self.excess[self.suspects.log_density - mode.shadow(self.suspects) < _SUSPECT] = -math.inf
        return deficit
