"""When a search from many starts has made enough of them.

The more optima have turned up, the more are likely to be left. Boender and Rinnooy Kan (1987),
Bayesian stopping rules for multistart methods, show that the starts needed to leave a fixed share
of the volume unexplained grow in proportion to the optima found.
"""

import math
from dataclasses import dataclass

from gibbskit._state import state_type

_MISSED = 0.05  # the chance that a basin of the size reported holds no start


@state_type
@dataclass
class Census:
    """Wants `least` starts, and `per_rival` more for each optimum beside the best, up to `most`.

    It also ends after `patience` starts in a row that gained nothing.
    """

    least: float
    per_rival: float
    most: float = math.inf
    patience: float = math.inf
    starts: float = 0
    rivals: float = 0
    fruitless: int = 0

    def count(self, starts: float = 1, rivals: float = 0, has_gained: bool = False) -> None:
        """Take a finished search: the starts that it accounts for, and the rivals that it found."""
        self.starts, self.rivals = self.starts + starts, self.rivals + rivals
        self.fruitless = 0 if has_gained else self.fruitless + 1

    @property
    def wanted(self) -> float:
        return min(self.least + self.per_rival * self.rivals, self.most)

    @property
    def is_complete(self) -> bool:
        return self.starts >= self.wanted or self.fruitless >= self.patience


def basin_ruled_out(starts: float) -> float:
    """Return the share of the starts' volume that a basin needs, to be all but sure to hold one."""
    return 1 - _MISSED ** (1 / starts) if starts else 1.0


def starts_to_rule_out(basin: float) -> float:
    """Return how many starts are all but sure to put one in a basin with this share."""
    return math.log(_MISSED) / math.log1p(-basin)
