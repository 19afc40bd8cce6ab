"""A mode as a climb finds it, and modes that have been learned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.layers import Affine
from gibbskit.proposals.transport.map import squared_radii, student_log_density
from gibbskit.proposals.transport.proposal import TransportMixture
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.paths import Paths
from gibbskit.targets.transform import Transform, to_points, to_positions

SEPARATE = 2.5  # log of target / known modes at a peak, above which it is a mode of its own
_SHADOW_DOF = 8.0  # of the Student-t around a mode, under which states are taken for its own


def bulk_depth(dim: int) -> float:
    """Return how far below its peak a Gaussian has all but about 0.1% of its mass."""
    return dim / 2 + 3 * math.sqrt(dim / 2) + 3


@state_type
class Mode(NamedTuple):
    """A Gaussian on a mode's typical set, with a rough log of the mode's mass."""

    mean: Array
    factor: Array
    log_mass: float
    best: States

    @classmethod
    def at_peak(cls, peak: States, factor: Array) -> "Mode":
        """Take Laplace's approximation."""
        return cls(peak.position[0], factor, gaussian_log_mass(peak.log_density[0], factor), peak)

    @property
    def log_peak(self) -> float:
        return self.log_mass - gaussian_log_mass(0.0, self.factor)

    def radii2(self, offsets: Array) -> Array:
        """Return the squared length of each offset from the mean, in standard deviations."""
        return squared_radii(offsets @ Affine.whitening(self.mean, self.factor).matrix.T)

    def shadow(self, states: States) -> Array:
        """Return the log density that this mode may account for."""
        radii2 = self.radii2(states.position - self.mean)
        log_volume = np.linalg.slogdet(self.factor)
        shape = student_log_density(radii2, _SHADOW_DOF, self.mean.size) - log_volume[1]
        return np.asarray(shape + self.log_mass)

    def enlarged_towards(self, start: States) -> Array:
        """Return the mode's shape, enlarged to the start's distance, but no wider than that way."""
        offset = start.position - self.mean
        distance = math.sqrt(self.radii2(offset)[0] / offset.size)
        way = np.maximum(np.abs(offset[0]), np.linalg.norm(self.factor, axis=1))
        turns, sizes, _ = np.linalg.svd(self.factor / way[:, None])
        return np.asarray(way[:, None] * turns * np.minimum(sizes * max(distance, 1), 1))

    def recut(self, old: Transform, new: Transform, angles: np.ndarray) -> "Mode":
        """Describe the mode in coordinates whose `angles` are cut elsewhere."""
        sds = np.linalg.norm(self.factor, axis=1)
        around = self.mean + np.outer([0, 1, -1], sds * angles)
        centre, *sides = to_positions(new, to_points(old, around)[0])
        # The nearer side, since the other may lie across the new cut.
        ratios = np.abs(np.array(sides) - centre).min(axis=0) / sds
        is_moved = angles & (ratios > 0) & (ratios < math.inf)
        return self._replace(
            mean=np.where(is_moved, centre, self.mean),
            factor=self.factor * np.where(is_moved, ratios, 1)[:, None],
            best=self.best.under(new),
        )

    def levelled(self, new: Transform, graded: np.ndarray) -> "Mode":
        """Describe the mode in coordinates of which the `graded` are standard normal."""
        mean, factor = self.mean.copy(), np.eye(self.mean.size)
        rest = np.delete(np.arange(mean.size), graded)
        mean[graded] = 0
        factor[np.ix_(rest, rest)] = np.transpose(np.linalg.qr(self.factor[rest].T, mode="r"))
        best = self.best.under(new)
        return self._replace(mean=mean, factor=factor, best=best)

    def reaches(self, state: States) -> bool:
        """Tell whether a state lies in this mode's bulk, by its radius."""
        return bool(self.radii2(state.position - self.mean)[0] < 2 * bulk_depth(self.mean.size))

    def holds(self, state: States) -> bool:
        """Tell whether a state is at this mode's level, and within 3 sd of χ² in its radius."""
        dim = self.mean.size
        return abs(state.log_density[0] - self.best.log_density[0]) < 2 * dim + 6 and self.radii2(
            state.position - self.mean
        )[0] < dim + 3 * math.sqrt(2 * dim)


@state_type
class Known(NamedTuple):
    """Modes that have been learned, and the log of their mass."""

    proposal: TransportMixture
    log_mass: float
    paths: Sequence[Paths] = ()

    def shortfall(self, states: States) -> Array:
        """Return the log of the target's density over what these modes account for."""
        expected = [self.proposal.locate(states.position).log_student + self.log_mass]
        expected += [own.log_density(states.position) for own in self.paths]
        return np.asarray(states.log_density - np.fmax.reduce(expected))

    def foretells(self, state: States) -> bool:
        """Tell whether a state lies in the learned bulk, and is as high as it should be there."""
        radius2 = np.fmin.reduce(self.proposal.locate(state.position).radii[0])
        is_inside = radius2 < 2 * bulk_depth(state.position.size)
        return bool(is_inside and abs(self.shortfall(state)[0]) <= SEPARATE)

    def accounts_for(self, peak: States) -> bool:
        """Tell whether a peak is covered well enough to need no learner of its own."""
        return bool(self.shortfall(peak)[0] <= SEPARATE)


def nearest(modes: list[Mode], state: States) -> Mode:
    """Return the mode from which a state is the fewest sds away."""
    return min(modes, key=lambda mode: mode.radii2(state.position - mode.mean)[0])


def gaussian_log_mass(peak: float, factor: Array) -> float:
    """Return the log of the mass under a Gaussian with this log density at its peak."""
    return peak + float(np.linalg.slogdet(factor)[1]) + len(factor) / 2 * math.log(2 * math.pi)
