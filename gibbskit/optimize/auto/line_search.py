"""How far to go along a direction: by parabolas through single trials, or by a batch of trials."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array

# More trials find a better step, but a new gradient may be worth more.
_MOST_TRIALS = 8
_LEAST_CUT, _MOST_CUT = 0.5, 0.05  # factors on a step that rose
_LEAST_EXTENSION, _MOST_EXTENSION = 1.7, 4.0  # factors on a step that fell short
_MOST_AT_ONCE = 20  # trials in a batch; more would hardly improve the step


@state_type
class LineSearch:
    """Searches from a point with this `loss` and `slope`, where f errs by `error`.

    When it `has_ended`, `found` holds the position to step to and its loss, unless it has failed.
    `slack` is how far a step may seem to rise, if it is too short for the values to judge it.
    """

    def __init__(
        self, loss: float, slope: float, length: float, error: float, slack: float
    ) -> None:
        self.loss, self.slope, self.error, self.slack = loss, slope, error, slack
        self.length, self.lengths = length, np.array([length])  # the likeliest, and all out
        self.found: tuple[Array, float] | None = None
        self.trials, self.has_ended = 0, False
        self.took_likeliest = self.is_hard = False  # whether f was far from its parabola

    def spread(self, room: int) -> Array:
        """Return the lengths to try next, in up to `room` evaluations. The likeliest leads."""
        self.lengths = np.array([self.length])
        if room > 1:
            others = np.geomspace(_MOST_CUT, _MOST_EXTENSION, min(room, _MOST_AT_ONCE) + 1)
            self.lengths = self.length * np.append(1, others[1:-1])
        return self.lengths

    def learn(self, positions: Array, losses: Array) -> None:
        """Take the trials, and then step, backtrack or extend."""
        gains, self.trials = self.loss - losses, self.trials + 1
        if len(losses) > 1 and gains.max() > 0:
            # The likeliest may come with its differences, so half the best gain is enough.
            best = 0 if gains[0] >= gains.max() / 2 else int(gains.argmax())
            self.found, self.has_ended = (positions[best], float(losses[best])), True
            self.took_likeliest = best == 0
            self.is_hard = self.trials > 1 or self.lengths[best] * _MOST_EXTENSION < self.length
        else:
            shortest = int(self.lengths.argmin())
            self._follow_parabola(positions[shortest], float(losses[shortest]))

    def _follow_parabola(self, position: Array, loss: float) -> None:
        length = float(self.lengths.min())
        promise, was_falling = -self.slope * length, self.found is not None
        is_faint = self.trials == 1 and promise < 2 * self.slack  # the slope is the better witness
        is_lowest = loss < (self.found[1] if self.found else self.loss + is_faint * self.slack)
        if is_lowest:
            self.found, self.took_likeliest = (position, loss), self.lengths.size == 1
        # The minimum of the parabola through the value, the slope and this trial, over its length.
        bend = loss - self.loss + promise
        ratio = promise / (2 * bend) if bend > 0 else math.inf
        if self.found is None:
            self.length = length * min(max(ratio, _MOST_CUT), _LEAST_CUT)
            self.has_ended = -self.slope * self.length < self.error
        else:
            is_longest = is_lowest and (was_falling or self.trials == 1)
            self.length = length * min(ratio, _MOST_EXTENSION)
            self.has_ended = is_faint or not is_longest or ratio <= _LEAST_EXTENSION
            self.took_likeliest &= is_lowest
        self.has_ended |= self.trials >= _MOST_TRIALS
        self.is_hard = self.trials > 2
