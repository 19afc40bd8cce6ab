"""Keeping one of the copies that a model's symmetries make of every fit.

Of a point and its images within the bounds, the one nearest to the best fit is kept. That is a
constraint to the sampler, which therefore sees each distinct fit once, and pays for no other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.fitting.model import Parameters
from gibbskit.fitting.search.linear import movable
from gibbskit.fitting.search.symmetries import Symmetry, mapped
from gibbskit.sampling.cut_prior import log_mass_left
from gibbskit.targets.constraints import Constraints, Inequality, are_allowed
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space

_MOST_MAPS = 400  # our own time, against the evidence of a model with more copies
_SLIGHT = 7.0  # minus the log of a prior's ratio, below which it rules a copy out
_ROOM = 3.0  # times the sds: the copy with most such room is kept, since a bound would split it
_CLOUD, _CHUNK = 200, 2**20  # draws that judge a copy; numbers held at once


@dataclass(frozen=True, eq=False)
class Copies:
    """The `maps` give the other copies, or if not `is_whole`, the simplest of them.

    Distances from the `centre` are by `weights` that no map changes. A checkpoint keeps the fields.
    """

    maps: Array
    centre: Array
    weights: Array
    is_whole: bool

    def _distances(self, points: Array, space: Space) -> Array:
        offsets, angles = abs(points - self.centre), space.kinds == PERIODIC
        turns = (space.high - space.low)[angles]
        offsets[..., angles] = np.minimum(offsets[..., angles], turns - offsets[..., angles])
        return np.asarray((offsets**2 * self.weights).sum(axis=-1))

    def _slack(self, space: Space, limits: Constraints | None, points: Array) -> Array:
        found, points = [], points[:, : space.dim]
        for own in np.array_split(points, 1 + points.size * len(self.maps) // _CHUNK):
            images = mapped(self.maps, own, space)
            here, there = self._distances(own, space)[:, None], self._distances(images, space)
            gaps = (there - here) / (1 + there + here)
            is_rival = gaps < 0
            is_rival[is_rival] = are_allowed(images[is_rival], space, limits)
            found.append(np.where(is_rival | (gaps >= 0), gaps, 1).min(axis=1))
        return np.concatenate(found)[:, None]

    def wall(self, space: Space, limits: Constraints | None) -> Inequality:
        """Return the constraint, for points that may end in the noise."""
        return Inequality(partial(self._slack, space, limits), np.zeros(()), np.array(math.inf))

    def log_factor(
        self, draws: Array, problem: Problem, space: Space, limits: Constraints | None
    ) -> tuple[float, float]:
        """Return what makes the evidence of the walled `problem` that of all copies, and its error.

        Its prior was normalised within the wall, and each draw stands for its images too.
        """
        rng, sizes = np.random.default_rng(0), np.linalg.slogdet(self.maps)[1]
        images = mapped(self.maps, draws[:: 1 + len(draws) // 1000, : space.dim], space)
        is_allowed = are_allowed(images.reshape(-1, space.dim), space, limits)
        counts = 1 + is_allowed.reshape(len(images), -1) @ np.exp(sizes)
        assert problem.constraints is not None
        own = Constraints.read(problem.constraints.parts[:-1], problem.space)
        walled, whole = (
            log_mass_left(p, rng) for p in (problem, replace(problem, constraints=own))
        )
        scatter = counts.std() / counts.mean() / math.sqrt(len(counts))
        return walled[0] - whole[0] + math.log(counts.mean()), math.hypot(
            walled[1], whole[1], scatter
        )


def _closure(
    generators: list[Array], point: Array, others: Counts, space: Space
) -> tuple[Array, bool]:
    """Return all products, the identity first, and whether there were no more."""
    maps, widths = [np.eye(point.size + 1)], space.high - space.low
    reach = np.where(widths < math.inf, widths + 2 * abs(point), 2 * abs(point)) + math.tau + 1e-9
    angles, seen = space.kinds == PERIODIC, set[bytes]()

    def is_new(affine: Array) -> bool:
        shifts = affine[:-1, -1].copy()
        shifts[angles] = np.mod(shifts[angles] + 1e-7, widths[angles])
        mark = (
            np.round(np.append(affine[np.ix_(others, others)], shifts[others]), 5) + 0.0
        ).tobytes()
        is_found = mark not in seen and (abs(shifts) <= reach)[others].all()
        seen.add(mark)
        return bool(is_found)

    is_new(maps[0])
    for affine in maps:
        steps = [step for own in generators for step in (own, np.linalg.pinv(own))]
        maps += [product for step in steps if is_new(product := step @ affine)]
        if len(maps) > _MOST_MAPS:
            return np.array(maps), False
    return np.array(maps), True


def copies_of(
    found: list[Symmetry],
    others: Counts,
    point: Array,
    sds: Array,
    parameters: Parameters,
    limits: Constraints | None,
) -> tuple[Copies | None, list[str], list[str]]:
    """Choose the copy to keep. Return also the symmetries folded, and those that priors break.

    The `others` are the parameters that the maps only flip, turn and swap.
    """
    space, prior = parameters.space, parameters.prior
    sds, free = np.where((sds > 0) & (sds < math.inf), sds, 0.01 * abs(point)), movable(space)
    cloud = np.tile(point, (_CLOUD, 1))
    cloud[1:, free] += (
        _ROOM * sds[free] * np.random.default_rng(0).normal(size=(_CLOUD - 1, free.size))
    )

    def log_priors(maps: Array) -> Array:
        images = mapped(maps, cloud, space).reshape(-1, point.size)
        logs, is_allowed = np.full(len(images), -math.inf), are_allowed(images, space, limits)
        logs[is_allowed] = prior.log_density(images[is_allowed])
        return logs.reshape(len(cloud), -1)

    def are_even(logs: Array) -> np.ndarray:
        gaps = logs - log_priors(np.eye(point.size + 1)[None])
        return np.asarray((~np.isfinite(gaps) | (abs(gaps) < 1e-4)).all(axis=0))

    logs = log_priors(np.array([own.map for own in found]))
    is_even, here = are_even(logs), prior.log_density(point[None])[0]
    is_notable = ~is_even & (logs[0] > here - _SLIGHT)
    even, broken = (
        [s for s, is_in in zip(found, m, strict=True) if is_in] for m in (is_even, is_notable)
    )
    maps, is_whole = _closure([own.map for own in even], point, others, space)
    logs = log_priors(maps)
    if (logs[0, 1:] == -math.inf).all() or not are_even(logs).all():
        broken += even if (logs[0, 1:] > here - _SLIGHT).any() else []
        return None, [], [own.words for own in broken]
    images, shares = mapped(maps, point, space), (logs > -math.inf).mean(axis=0)
    rank = _ranking(parameters, others, np.asarray(maps[:, :-1, -1].any(axis=0)))
    allowed = np.flatnonzero(logs[0] > -math.inf)
    centre = images[min(allowed, key=lambda k: (-shares[k], *rank(images[k])))]
    weights, moves = np.zeros(point.size), abs(maps[:, others][..., others])
    weights[others] = (moves @ np.where(sds > 0, sds, 1)[others] ** -2).mean(axis=0)
    weights *= (maps[:, :-1] != maps[0, :-1]).any(axis=(0, 2))
    words = [own.words for own in even], [own.words for own in broken]
    return Copies(maps[1:], centre, weights, is_whole), *words


def _ranking(
    parameters: Parameters, others: Counts, is_turned: np.ndarray
) -> Callable[[Array], tuple[float, ...]]:
    """Prefer the copy that is like x0, or else that is positive, unturned and in rising order."""
    start = np.ones(is_turned.size) if parameters.start is None else parameters.start.copy()
    start[parameters.guessed] = 1
    given = np.setdiff1d(np.arange(start.size), parameters.guessed)

    def rank(image: Array) -> tuple[float, ...]:
        is_flipped = (image * start < 0) & ~is_turned
        gaps = abs(image - start) / (abs(image) + abs(start) + is_turned + 1e-300)
        sums = gaps[given].sum(), abs(image[is_turned]).sum()
        return is_flipped[others].sum(), is_flipped.sum(), *np.round(sums, 6), *image[others]

    return rank
