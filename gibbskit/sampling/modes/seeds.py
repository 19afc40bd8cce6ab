"""Dispersed positions from which to look for other modes."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.sampling.modes.mode import Mode
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, is_stretched, off_the_bounds, to_positions

_REACHES = 0.5, 3  # of seeds without a box, in spreads: near modes, against far ones
_FLATTENED = 1.5, 15  # the same for seeds around a mode, in its sds
# A stretched coordinate is an exponent: far out, a user's model may not even run.
_STRETCHED_REACH = 1.5


def dispersed(
    problem: Problem,
    transform: Transform,
    start: Array,
    mode: Mode,
    guesses: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Cover the prior or the box. With an open end, scatter around the `start` and the `mode`."""
    space, prior = problem.space, problem.prior

    def at(points: Array) -> Array:
        if limits := problem.constraints:
            points = np.array([limits.pulled_inside(point, problem.interior) for point in points])
        return to_positions(transform, off_the_bounds(transform, points), rng)

    if space.is_box:
        from scipy.stats import qmc  # slow to import

        if prior is not None and (prior.constant is None or space.log_scaled.any()):
            return at(prior.draw(count, rng))
        cube = qmc.Halton(space.dim, rng=int(rng.integers(2**63))).random(count)
        return at(space.from_unit_cube(cube))
    spreads = np.maximum(np.abs(mode.mean - start), 2 * np.linalg.norm(mode.factor, axis=1))
    reaches = np.geomspace(*_REACHES, count)[:, None] * np.maximum(spreads, guesses)
    reaches = np.where(is_stretched(transform), np.minimum(reaches, _STRETCHED_REACH), reaches)
    centres = np.where(np.arange(count)[:, None] % 2, mode.mean, start)
    seeds = centres + reaches * rng.standard_normal((count, start.size))
    if prior is not None and (prior.is_proper or prior.constant is None):
        seeds[::2] = at(prior.draw(len(seeds[::2]), rng))
    return seeds


def around(modes: list[Mode], transform: Transform, count: int, rng: np.random.Generator) -> Array:
    """Draw from the modes' Gaussians, flattened. A narrow neighbour's basin fills more of those."""
    parts = []
    for mode in modes:
        sds, size = np.linalg.norm(mode.factor, axis=1), math.ceil(count / len(modes))
        noise = np.geomspace(*_FLATTENED, size)[:, None] * rng.standard_normal((size, sds.size))
        parts.append(within_reach(transform, mode.mean + noise @ mode.factor.T, mode.mean, sds))
    return rng.permutation(np.vstack(parts))


def within_reach(transform: Transform, positions: Array, centres: Array, sds: Array) -> Array:
    """Pull each position straight towards its centre, until no stretched coordinate is too far."""
    offsets, limits = positions - centres, 3 * (_STRETCHED_REACH + sds)
    excess = np.max(is_stretched(transform) * np.abs(offsets) / limits, axis=1, keepdims=True)
    return np.asarray(centres + offsets / np.maximum(excess, 1))
