"""One run of CMA-ES inside a box, and the tests that end it.

The tests bear their names in Hansen (2016), The CMA Evolution Strategy: A Tutorial, appendix B.3.
"""

import math
from statistics import median_low

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON, SIGNIFICANT, NoiseLevel
from gibbskit.optimize.auto.attempt import RUNAWAY, Attempt, Ending
from gibbskit.optimize.optimizer import Setup
from gibbskit.optimize.surrogate_cma import SurrogateCMA

_FULL_MODEL_DIM = 40  # beyond it, fitting cross terms costs milliseconds per evaluation
_VISIBLE_EXCESS = 1e6  # roundings; a population with closer values tells no curvature
_CENTRE_SPAN = 5  # `centre` averages about one in this many generations; more of them lag

# Noise. Clarity is the spread of a generation's values over that of a repeated point's.
_LEAST_CLARITY = 2.0  # higher ranks more truly, but keeps further from the minimum
_NOISE_WIDENING = 1.1  # per unclear generation; it must outpace the population's shrinking

# Endings: sooner saves evaluations, later is surer.
_WINDOW, _WINDOW_EVALS_PER_DIM = 5, 10  # the recent generations: so many, plus so many evaluations
_LEAST_GENERATIONS = 3  # before any verdict
_MOST_EMPTY = 20  # generations without one finite value
_F_TOLERANCE = 200  # roundings between the values of a population that has converged
_X_ROUNDINGS = 4  # a spread of so few roundings of x counts as none
_PATIENCE = 9  # windows before stagnation is tested
_STAGNATION_PARTS = 6  # the last two such parts of a run are compared

# The least spread of a whole number, times √d. More tries more neighbours, but drowns the reals.
_LEAST_WHOLE_SPREAD, _MOST_LEAST_SPREAD = 0.55, 0.3


@state_type
class CMARun(Attempt):
    """`centre` and `level` average the recent means and values, so noise hardly moves them."""

    def __init__(
        self, setup: Setup, start: Array, sizes: Array, size: int, rng: np.random.Generator
    ) -> None:
        super().__init__(start, sizes)
        self.is_noisy, self.is_whole = setup.is_noisy, setup.box.is_whole
        self.has_region, self.noise = setup.region is not None, NoiseLevel()
        self.cma = SurrogateCMA(start, np.diag(sizes), rng, size, _FULL_MODEL_DIM)
        self.asked = np.empty((0, start.size))
        self.root: Array | None = None  # of the inverse curvature
        self.bests: list[float] = []  # of each generation
        self.medians: list[float] = []
        self.window = _WINDOW + math.ceil(_WINDOW_EVALS_PER_DIM * start.size / size)

    @property
    def level(self) -> float:
        return float(np.mean(self.medians[-2 * self.window :])) if self.medians else math.inf

    @property
    def is_barren(self) -> bool:
        """Whether most of its first points had one value, or none."""
        return (
            bool(self.medians)
            and self.medians[:_LEAST_GENERATIONS] == self.medians[:1] * _LEAST_GENERATIONS
        )

    @property
    def inverse_curvature(self) -> Array | None:
        return None if self.root is None else self.root @ self.root.T

    def propose(self) -> Array:
        if self.is_whole.any():
            self._keep_neighbours_in_reach()
        self.asked = self.cma.ask()
        return np.concatenate([self.asked, self.asked[:1]]) if self.is_noisy else self.asked

    def _keep_neighbours_in_reach(self) -> None:
        """Bound each whole number's spread below (Marty et al., 2024), or it stalls on a step."""
        factor, is_whole = self.cma.population.factor, self.is_whole
        least = min(_LEAST_WHOLE_SPREAD / math.sqrt(is_whole.sum()), _MOST_LEAST_SPREAD)
        factor[is_whole] *= np.maximum(least / np.linalg.norm(factor[is_whole], axis=1), 1)[:, None]

    def learn(self, positions: Array, losses: Array) -> None:
        population = self.cma.population
        self.spent += len(losses)
        if self.is_noisy:
            self._stay_above_noise(losses)
            positions, losses = positions[:-1], losses[:-1]
        top, ranked = int(losses.argmin()), np.sort(losses[: population.size])
        if losses[top] < self.loss:
            self.position, self.loss = positions[top], float(losses[top])
        spreads = np.sqrt(np.einsum("ij,ij->i", population.factor, population.factor))
        median = float(ranked[np.count_nonzero(ranked < math.inf) // 2])
        if _VISIBLE_EXCESS * EPSILON * abs(self.loss) < median - self.loss < math.inf:
            self._note_curvature(median - self.loss)
        penalties = self._penalties(positions, spreads, median - ranked[0])
        # Points on an oblique face say nothing of the curvature across it.
        self.cma.tell(
            positions, -losses, penalties, may_fit=penalties is None or not self.has_region
        )
        self.bests.append(float(ranked[0]))
        self.medians.append(median)
        first = next((level for level in self.medians if level < math.inf), self.loss)
        self.depth = first - self.loss
        rate = 1 / (1 + len(self.bests) / _CENTRE_SPAN)
        self.centre = self.centre + rate * (population.mean - self.centre)
        self.ending = self._review(spreads)

    def _outside(self, projected: Array) -> Array:
        """Return how far each position was moved, other than by rounding."""
        outside = self.asked - projected
        return (
            outside - self.is_whole * np.clip(outside, -1 / 2, 1 / 2)
            if self.is_whole.any()
            else outside
        )

    def _penalties(self, projected: Array, spreads: Array, excess: float) -> Array | None:
        """Charge for leaving the box, where the projection hides the slope (appendix B.5)."""
        outside = self._outside(projected) / spreads
        if not (outside.any() and excess < math.inf):
            return None
        return excess * np.einsum("ij,ij->i", outside, outside) / len(spreads)

    def _stay_above_noise(self, losses: Array) -> None:
        """Widen a population whose values differ by little more than a repeated point's do."""
        self.noise.compare(losses[0], losses[-1])
        finite = losses[losses < math.inf]
        if finite.size and finite.std() < _LEAST_CLARITY * self.noise.at(finite.mean()):
            self.cma.population.factor *= _NOISE_WIDENING

    def _note_curvature(self, excess: float) -> None:
        """Take the model's if it has proved itself, or else infer it from the population."""
        factor, proven = self.cma.population.factor, self.cma.proven
        if proven is not None:
            self.root, self.is_modelled = proven, True
        elif not self.is_modelled:
            self.root = factor * math.sqrt(len(factor) / 2 / excess)

    def _review(self, spreads: Array) -> Ending:
        """Update `margin`, and return the first ending whose test is met."""
        recent, count = self.bests[-self.window :], len(self.bests)
        rounding = EPSILON * abs(self.loss)
        widths = (spreads - _X_ROUNDINGS * EPSILON * np.abs(self.position)) / self.sizes
        widest = np.where(self.is_whole & (spreads < 1 / 2), 0, widths).max()
        if not widest < RUNAWAY:  # TolXUp
            return "runaway"
        if count < _LEAST_GENERATIONS:
            return ""
        self.margin = max(*recent, self.medians[-1]) - min(recent)
        if self.margin == 0 and count == _LEAST_GENERATIONS:
            return "flat"
        if self.loss == math.inf:
            return "stalled" if count > _MOST_EMPTY else ""
        highest = max(*recent[-_LEAST_GENERATIONS:], self.medians[-1])
        if (
            highest - self.loss <= _F_TOLERANCE * rounding  # TolFun
            or (widest < self.precision and not self.is_whole.all())  # TolX
            or (count >= self.window and max(recent) == min(recent))  # EqualFunValues
        ):
            is_elsewhere = recent[-1] - self.loss > self.margin + SIGNIFICANT * rounding
            return "strayed" if is_elsewhere and not self.is_noisy else "converged"
        return "stalled" if self._has_stagnated() else ""

    def _has_stagnated(self) -> bool:
        """Tell whether neither the best nor the median values have fallen lately (Stagnation)."""
        count = len(self.bests)
        if count <= _PATIENCE * self.window or count % self.window:
            return False
        span = max(count // _STAGNATION_PARTS, 2 * self.window)
        return all(
            median_low(record[-span:]) >= median_low(record[-2 * span : -span])
            for record in (self.bests, self.medians)
        )
