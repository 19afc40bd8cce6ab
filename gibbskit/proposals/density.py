"""Proposals that ignore the chain's state: a product of given densities, or a design."""

import math
from typing import Any

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.proposals.designs import Design, Recipe
from gibbskit.targets.box import FARTHEST_LOG, Box
from gibbskit.targets.distribution import Distribution
from gibbskit.targets.factors import assign
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.space import Space, wrapped

_TRIAL_DRAWS = 11  # unlike any likely dimension, so that a transposed matrix is noticed
_ROUNDING = 1e-12  # SciPy computes the end of a support as loc + scale
# An unstated support is probed at draws that are moved this many times as far from their median.
# Farther would find more ends, but would take a density that underflows for one.
_PROBES, _STRETCH = 200, 2.0
_DESIGN_SPREAD = 1 / 4  # of a finite interval: wider wastes draws, and narrower starves the ends


class Part:
    """One independent factor of a density, with checks on what it returns."""

    def __init__(self, given: Any) -> None:
        self.name = type(given).__name__
        self.density = density = given if hasattr(given, "draw") else Distribution(given)
        self._log_density = getattr(density, "log_density", getattr(density, "logpdf", density))
        if not callable(self._log_density):
            raise TypeError(f"{self.name} can draw, but has no method log_density(points)")
        trial = self.draw(_TRIAL_DRAWS, 0)
        self.dim = trial.shape[1]
        self.log_density_of_draws(trial)
        known = isinstance(density, Distribution) and density.bounds
        self.support = np.array(known or [(-math.inf, math.inf)] * self.dim)

    def draw(self, count: int, seed: Any) -> Array:
        """Return `count` points, one per row."""
        points = np.array(self.density.draw(count, seed), dtype=float)
        if points.ndim not in (1, 2) or len(points) != count or not points.size:
            raise ValueError(
                f"{self.name}.draw({count}, seed) must return {count} rows, "
                f"not shape {points.shape}"
            )
        return points.reshape(count, -1)

    def log_density(self, points: Array) -> Array:
        """Return the log density at each row."""
        log_q = np.array(self._log_density(points.copy()), dtype=float)
        if log_q.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"the log density of {self.name} must give one value for each row of a "
                f"{points.shape} matrix, not shape {log_q.shape}"
            )
        return log_q.ravel()

    def log_density_of_draws(self, points: Array) -> Array:
        """Return the log density at the part's own draws, with +inf where one overflowed."""
        log_q = np.where(np.isinf(points).any(axis=1), math.inf, self.log_density(points))
        if (bad := np.isnan(points).any(axis=1) | ~(log_q > -math.inf)).any():
            raise ValueError(
                f"the proposal drew {points[bad][0]}, where its own log density is {log_q[bad][0]}"
            )
        return log_q


class PlacedDesign:
    """A design as a density over the free parameters, around the starts or the box's middle."""

    def __init__(self, recipe: Recipe, space: Space, starts: Array | None) -> None:
        box, fills = Box.of(space), recipe.shape == "uniform"
        if fills and not box.is_finite:
            raise ValueError("'uniform' fills the box, so it needs finite bounds")
        self.recipe, self.log, finite = recipe, box.log_scaled, np.isfinite(box.widths)
        self.centre = np.clip(0.0, box.low, box.high)
        self.centre[finite] = box.low[finite] / 2 + box.high[finite] / 2
        self.spreads = box.widths / 2
        if not fills:
            scale, guess = space.scale[box.free], np.where(finite, _DESIGN_SPREAD * box.widths, 1.0)
            self.spreads = np.where(np.isnan(scale), guess, scale)
            if starts is not None:
                self.centre = box.positions(starts).mean(axis=0)

    def draw(self, count: int, seed: int) -> Array:
        """Return a whole design, shuffled so that any part of it is a fair sample."""
        rng = np.random.default_rng(seed)
        z = rng.permutation(Design(self.recipe, self.centre.size, count, rng).draw(count))
        points = self.centre + self.spreads * z
        logs = points[:, self.log]
        points[:, self.log] = np.exp(np.where(abs(logs) < FARTHEST_LOG, logs, math.inf))
        return points

    def log_density(self, points: Array) -> Array:
        """Return the log density in the user's units, at rows inside the bounds."""
        with np.errstate(divide="ignore", invalid="ignore"):
            points[:, self.log] = logs = np.log(points[:, self.log])
            design = Design(self.recipe, self.centre.size, None, np.random.default_rng(0))
            log_q = design.log_density((points - self.centre) / self.spreads)
            return log_q - np.log(self.spreads).sum() - logs.sum(axis=1)


def parts_of(given: Any) -> list[Part]:
    """Return the factors of one density or of a list of them, in the parameters' order."""
    return [Part(part) for part in (given if isinstance(given, list | tuple) else [given])]


def size_of(given: Any) -> int | None:
    """Return how many parameters a density describes. A design fits any number."""
    return None if isinstance(given, str) else sum(part.dim for part in parts_of(given))


class Density:
    """A normalised density over the free parameters. Its draws may fall outside the bounds."""

    def __init__(
        self, given: Any, space: Space, starts: Array | None, noun: str = "proposal"
    ) -> None:
        if isinstance(given, str):
            given = [PlacedDesign(Recipe.named(given), space, starts)]
        self.space, self.starts = space, starts
        self.parts = assign(parts_of(given), space, noun, not isinstance(given, list | tuple))
        self.support = np.vstack([self._support(*pair) for pair in self.parts])

    def _support(self, part: Part, columns: Counts) -> Array:
        """Return a row for each column. A von Mises density covers any one turn of an angle."""
        if not (isinstance(part.density, Distribution) and part.density.is_circular):
            return part.support
        space, is_angle = self.space, self.space.kinds[columns] == PERIODIC
        for k, (low, high) in zip(columns[~is_angle], part.support[~is_angle], strict=True):
            if space.low[k] < low or space.high[k] > high:
                raise ValueError(
                    f"a von Mises density is drawn on [{low:g}, {high:g}], which does not cover "
                    f"{space.names[k]}; declare it as gibbskit.Periodic"
                )
        return np.where(is_angle[:, None], [-math.inf, math.inf], part.support)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return whole points and their log densities. One with +inf must not be used."""
        points, log_q = np.tile(self.space.low, (count, 1)), np.zeros(count)
        for part, columns in self.parts:
            points[:, columns] = drawn = part.draw(count, new_seed(rng))
            log_q += part.log_density_of_draws(drawn)
        return self.turned(points), log_q

    def turned(self, points: Array) -> Array:
        """Bring von Mises draws of an angle, in place, into the turn that was declared."""
        low, high = self.space.low, self.space.high
        for part, columns in self.parts:
            for i in columns[self.space.kinds[columns] == PERIODIC]:
                if isinstance(part.density, Distribution) and part.density.goes_round(
                    high[i] - low[i]
                ):
                    points[:, i] = wrapped(points[:, i], low[i], high[i])
        return points

    def log_density(self, points: Array) -> Array:
        """Return the log density at whole points."""
        return np.asarray(sum(part.log_density(points[:, own]) for part, own in self.parts))

    def check_covers(self) -> None:
        """Refuse a density that is seen to leave out some of the space: no chain could go there."""
        space, free = self.space, self.space.free
        if not (gaps := support_gaps(space, self.support)):
            drawn, log_q = self.draw(_PROBES, np.random.default_rng(0))
            drawn = drawn[log_q < math.inf]
            with np.errstate(all="ignore"):
                middle = np.median(drawn, axis=0)
                probes = middle + _STRETCH * (drawn - middle)
                probes = probes if self.starts is None else np.vstack([self.starts, probes])
                probes = probes[((space.low < probes) & (probes < space.high))[:, free].all(axis=1)]
                holes = probes[~(self.log_density(probes) > -math.inf)] if len(probes) else probes
            gaps = f"it has no density at {space.describe(holes[0])}" if len(holes) else ""
        if gaps:
            raise ValueError(
                f"the proposal does not cover the bounds: {gaps}. The chain would never go there. "
                "Widen the proposal, or narrow the bounds to its support."
            )


def new_seed(rng: np.random.Generator) -> int:
    """Return a 32-bit integer, which suits every kind of generator that a `draw` may seed."""
    return int(rng.integers(2**32))


def support_gaps(space: Space, support: Array) -> str:
    """Say where the bounds reach beyond `support`, which has a row per free parameter."""
    gaps = []
    for k, (low, high) in zip(space.free, support, strict=True):
        slack = _ROUNDING * (high - low) if math.isfinite(high - low) else 0.0
        if low - slack > space.low[k] or high + slack < space.high[k]:
            gaps.append(
                f"{space.names[k]} is drawn from [{low:g}, {high:g}], but its bounds are "
                f"[{space.low[k]:g}, {space.high[k]:g}]"
            )
    return "; ".join(gaps[:3] + ["…"] * (len(gaps) > 3))
