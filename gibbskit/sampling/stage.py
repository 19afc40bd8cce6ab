"""What the stages of warm-up have in common."""

from abc import ABC, abstractmethod

from gibbskit._types import Array
from gibbskit.sampling.chains import States


class Stage(ABC):
    """Works in positions alone: its owner maps them to points, and minds the budget."""

    finished = False

    @abstractmethod
    def propose(self) -> Array:
        """Return the next positions, one per row."""

    @abstractmethod
    def learn(self, offers: States) -> None:
        """Take those positions with their values. Any outside the bounds have no density."""

    def stop(self) -> None:
        """Finish now, making the best of what has been evaluated."""
        self.finished = True


class Relay(Stage):
    """Hands each batch to its present `stage`, and counts what is `spent`."""

    stage: Stage
    spent = 0

    def propose(self) -> Array:
        return self.stage.propose()

    def learn(self, offers: States) -> None:
        self.spent += len(offers.point)
        self.stage.learn(offers)
        self._review()

    @abstractmethod
    def _review(self) -> None:
        """If the present stage has finished, begin another or finish too."""
