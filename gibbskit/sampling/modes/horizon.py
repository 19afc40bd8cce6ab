"""Whether low ground far from the modes is a plateau with no end, which no proposal can learn."""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import Mode
from gibbskit.sampling.stage import Stage
from gibbskit.targets.transform import Transform, is_stretched

# Each step goes this many times as far. So many must stay level, to within this in log density:
# more strain the model, and fewer would take a very wide shelf for endless.
_FARTHER, _STEPS, _LEVEL = 100.0, 4, 1.0


@state_type
class Horizon(Stage):
    """Slides a `patch` outwards, along the `axis` in which it is farthest from its `mode`."""

    def __init__(self, patch: Mode, mode: Mode, transform: Transform) -> None:
        self.patch, self.steps, self.is_endless = patch, 0, False
        offsets = patch.best.position[0] - mode.mean
        self.axis = int(np.argmax(np.abs(offsets) / np.linalg.norm(mode.factor, axis=1)))
        self.offset, self.is_log = offsets[self.axis], is_stretched(transform)[self.axis]

    def propose(self) -> Array:
        position, factor = self.patch.best.position.copy(), _FARTHER ** (self.steps + 1)
        shift = math.log(factor) if self.is_log else (factor - 1) * abs(self.offset)
        position[0, self.axis] += math.copysign(shift, self.offset)
        return position

    def learn(self, offers: States) -> None:
        self.steps += 1
        is_level = bool(offers.log_density[0] > self.patch.best.log_density[0] - _LEVEL)
        self.is_endless = is_level and self.steps == _STEPS
        self.finished = self.is_endless or not is_level
