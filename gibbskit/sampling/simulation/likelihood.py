"""The likelihood of the observed data, as the simulations so far give it."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.proposal import TransportMixture
from gibbskit.sampling.chains import States
from gibbskit.sampling.surrogate.coordinates import Coordinates
from gibbskit.surrogates.conditional.choice import FOLDS, Choice, recipes
from gibbskit.surrogates.conditional.regression import Survival, degrees, orthonormalising, terms
from gibbskit.surrogates.conditional.steadying import Steadying
from gibbskit.targets.kinds import INTEGER, PERIODIC
from gibbskit.targets.space import Space
from gibbskit.targets.transform import Transform, to_positions

_LEAST_NEAR, _LEAST_NEAR_PER_DIM = 100, 10  # a steadier fit, against one that is more local
_WIDER = 1.05  # all simulations are also tried, if they are so many times those that are near
_FALL = 2.0  # beyond its simulations, a likelihood falls as this power of the proposal's density


@state_type
class Region(NamedTuple):
    """Where a `proposal` has at least this log density."""

    proposal: TransportMixture
    level: float

    def heights(self, positions: Array) -> Array:
        return self.proposal.locate(positions).log_density - self.level


class Inputs:
    """What the models read: whitened parameters, each angle as a point on its circle."""

    def __init__(self, space: Space, transform: Transform, near: Array) -> None:
        free = transform.free
        is_plain = (np.isfinite(space.high - space.low) & ~space.log_scaled) | (
            space.kinds == INTEGER
        )
        is_angle = space.kinds[free] == PERIODIC
        self.coordinates = Coordinates(transform, np.flatnonzero(~is_angle), is_plain[free], near)
        self.angles = free[is_angle]
        self.rates = math.tau / (space.high - space.low)[free[is_angle]]
        turns = np.exp(1j * self.rates * near[:, self.angles])
        self.middles, self.radii = turns.mean(axis=0), turns.std(axis=0)

    def __call__(self, points: Array) -> Array:
        turns = (np.exp(1j * self.rates * points[:, self.angles]) - self.middles) / self.radii
        return np.hstack([self.coordinates(points), turns.real, turns.imag])


class Likelihood:
    """A model of the outputs that vary, with a member for each fold of the simulations.

    It keeps those that are near the posterior, as `points`, `values` and `folds`.
    """

    def __init__(
        self,
        space: Space,
        transform: Transform,
        points: Array,
        outputs: Array,
        observed: Array,
        region: Region | None,
        rng: np.random.Generator,
    ) -> None:
        has_outputs = np.asarray(np.isfinite(outputs).all(axis=1))
        heights = np.zeros(len(points))
        if region is not None:
            heights = region.heights(to_positions(transform, points, rng))
            least = _LEAST_NEAR + _LEAST_NEAR_PER_DIM * transform.free.size
            lowered = min(np.sort(heights[has_outputs])[-least:][0], 0)
            region, heights = region._replace(level=region.level + lowered), heights - lowered
        is_near = heights >= 0
        self.inputs, self.survival = Inputs(space, transform, points[is_near & has_outputs]), None
        inputs = self.inputs(points)
        if not has_outputs[is_near].all():
            self.survival = Survival.choose(inputs[is_near], has_outputs[is_near])
        inputs, is_near, outputs = inputs[has_outputs], is_near[has_outputs], outputs[has_outputs]
        self.varies, self.constants = np.ptp(outputs, axis=0) > 0, outputs[0]
        self.is_count = (outputs == np.round(outputs)).all(axis=0)
        outputs, observed = outputs[:, self.varies], observed[self.varies]
        design = terms(inputs[is_near], degrees(int(is_near.sum()), inputs.shape[1])[:3][-1])
        basis, both = design @ orthonormalising(design), np.vstack([outputs, observed])
        self.steadying = Steadying.choose(outputs[is_near], basis, both, rng)
        values, folds = self.steadying(outputs, rng)[0], np.empty(len(outputs), np.int64)
        folds[np.argsort(is_near, kind="stable")] = np.arange(len(outputs)) % FOLDS
        self.observed, log_slopes = self.steadying(observed[None])
        self.level, self.nodes = float(log_slopes.sum()), self.steadying.nodes(observed)
        reaches = [is_near] + [is_near | True] * bool(is_near.size > _WIDER * is_near.sum())
        best = Choice(inputs, values, is_near, folds, rng).best(
            reaches, recipes(*values[is_near].shape)
        )
        self.members, self.points = best.members, points[has_outputs][is_near]
        self.values, self.folds = values[is_near], folds[is_near]
        self.region = None if best.reach.all() and has_outputs.all() else region
        self.ceiling = math.inf
        if self.region:
            self.ceiling = float(self._of_members(self.points).mean(axis=0).max())

    def _of_members(self, points: Array) -> Array:
        inputs = self.inputs(points)
        outlooks = (member.at(inputs) for member in self.members)
        each = [[own.log_density(node[None]) for node in self.nodes] for own in outlooks]
        return (
            np.mean(each, axis=1)
            + self.level
            + (self.survival.log_chance(inputs) if self.survival else 0)
        )

    def of_members(self, states: States) -> Array:
        """Return each member's log likelihoods. Their mean is the model's."""
        each = self._of_members(states.point)
        if self.region is not None:
            heights = self.region.heights(states.position)
            limits = np.where(heights < 0, self.ceiling + _FALL * heights, math.inf)
            each -= np.maximum(each.mean(axis=0) - limits, 0)
        return np.fmax(each, -math.inf)

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Return outputs for each point."""
        outputs, inputs = np.tile(self.constants, (len(points), 1)), self.inputs(points)
        for fold, member in enumerate(self.members):
            values = member.at(inputs[fold::FOLDS]).draw(rng)
            outputs[fold::FOLDS, self.varies] = self.steadying.undone(values)
        return outputs
