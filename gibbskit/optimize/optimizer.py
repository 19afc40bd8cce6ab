"""What `minimize` needs from a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gibbskit._checks import Settings
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.optimize.incumbent import Incumbent
from gibbskit.optimize.region import Region
from gibbskit.optimize.slopes import Slopes
from gibbskit.runtime.inline import Inline
from gibbskit.targets.box import Box
from gibbskit.targets.space import Space


@state_type
class Setup(NamedTuple):
    """What a method starts from, in positions: the free parameters, in logs where log-scaled."""

    box: Box
    start: Array  # x0, or a random start
    loss: float  # the value there
    is_given: bool  # whether the start is the user's x0
    scale: Array  # the user's, or NaN
    evals: int  # the most that the method can spend; about 2**62 if only time limits it
    is_noisy: bool
    f_target: float  # −inf if there is none
    region: Region | None = None  # if the box is not the only limit
    batch: int = 1  # points that can be evaluated at once
    slopes: Slopes | None = None  # if the call gives derivatives, and the function has no noise

    @property
    def dim(self) -> int:
        return self.start.size

    @property
    def centre(self) -> Array:
        """The user's x0, or else the middle of the box."""
        box = self.box
        has_middle = box.is_finite and self.region is None
        return box.low / 2 + box.high / 2 if has_middle and not self.is_given else self.start

    @property
    def magnitudes(self) -> Array:
        """A guess at each coordinate's unit of length, from the start alone."""
        return np.where(self.box.log_scaled | (self.start == 0), 1.0, np.abs(self.start))

    def spreads(self, share: float, otherwise: Array | float = 1.0) -> Array:
        """Return the user's `scale`, or else `share` of each finite interval, or `otherwise`."""
        widths = self.box.widths
        guesses = np.where(np.isfinite(widths), share * widths, otherwise)
        return np.where(np.isnan(self.scale), guesses, self.scale)


@state_type
class Outcome(NamedTuple):
    """Why a run ended."""

    success: bool
    message: str


class Optimizer(ABC):
    """A minimising method at work. It ends by setting `outcome`, or with the budget."""

    outcome: Outcome | None = None
    # Whether `estimate` is the answer; one evaluation is then kept back for it.
    answers_with_estimate = False

    @abstractmethod
    def propose(self, limit: int) -> Array:
        """Return between one and `limit` positions, as rows."""

    @abstractmethod
    def learn(self, positions: Array, losses: Array) -> None:
        """Take those positions, projected onto the box, and their values. NaN arrives as +inf."""

    def offer(self, position: Array, loss: float) -> None:  # noqa: B027
        """Take a point from outside the search that beats all that it has seen."""

    def recall(self, positions: Array, losses: Array) -> None:  # noqa: B027
        """Take evaluations from outside the search, if the method looks back over all of them."""

    def estimate(self) -> Array | None:
        """Return where the method believes the minimiser is, if not at the best point seen."""
        return None

    def inverse_curvature(self) -> Array | None:
        """Return an estimate of the inverse Hessian at the answer, if the method has one."""
        return None

    def plateau_coordinates(self) -> Counts:
        """Return the coordinates that matter elsewhere but not at the answer, if they are many."""
        return np.zeros(0, dtype=np.int64)

    def idle_coordinates(self) -> Counts:
        """Return the coordinates that were seen to have no effect on the function."""
        return np.zeros(0, dtype=np.int64)

    def run_inline(self, function: Inline, incumbent: Incumbent, evals: int) -> bool:
        """Do up to `evals` evaluations in a kernel and note them in `incumbent`, if it can."""
        return False

    def extend(self, more_evals: int) -> None:  # noqa: B027
        """Revise a plan that was made for `Setup.evals`, now that there are more, or fewer."""

    def at_budget(self, limit: str) -> Outcome:
        """Say where things stand now that `limit` has been reached."""
        return Outcome(False, f"Reached {limit}. This method has no test of convergence.")


@dataclass(frozen=True)
class Strategy(Settings, ABC):
    """What a run needs from a method's settings."""

    _name: ClassVar[str]
    _kinds: ClassVar[tuple[int, ...]] = ()  # that it takes, beside Real
    _moves_its_centre = True  # whether it can begin at a better point than its start

    def _check(self, space: Space) -> None:
        """Refuse, before any evaluation, a space that the method cannot work in."""

    def _default_evals(self, dim: int) -> int:
        """Return the budget for a call that sets none."""
        return 10_000

    @abstractmethod
    def _begin(self, setup: Setup, rng: np.random.Generator) -> Optimizer:
        """Set up a run."""
