"""Choosing a model's richness, and how far its simulations reach, on ones that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.surrogates.conditional.noise import Noise, Recipe, Shape
from gibbskit.surrogates.conditional.regression import Regression, degrees

FOLDS = 4  # more lose fewer simulations to each member, and take longer
_LEANINGS = np.array([1.0, 0.7, 0.3, 0.1, 1e-6])  # of the noise's covariance towards a chain's
_CLEARLY = 2.0  # standard errors, by which a network must beat a regression
_MOST_MIXED, _MOST_LINKED = 40, 16  # outputs: beyond, a mixture or all links are too much to learn
_ROWS_PER_PART, _PARTS = 25, (4, 10)  # for each output; and the fewest and most components
_OWN_PARTS = 6  # in the mixture of a single output: a closer shape, against our own time
_STEPS_PER_ROOT = 30  # of the simulations' number: a closer fit, against our own time


class Member(NamedTuple):
    """One fit, which has not seen one fold."""

    regression: Regression
    noise: Noise | None = None

    def at(self, inputs: Array) -> "Outlook":
        means = self.regression.means(inputs) @ self.regression.whitening
        return Outlook(self.regression, means, self.noise and self.noise.at(inputs))


class Outlook(NamedTuple):
    """A member's distributions at some inputs. The `means` are whitened."""

    regression: Regression
    means: Array
    shape: Shape | None

    def residuals(self, values: Array) -> Array:
        return np.asarray(values @ self.regression.whitening - self.means)

    def log_density(self, values: Array) -> Array:
        """Take one row of values for all the inputs, or one for each."""
        residuals = self.residuals(values)
        level = self.regression.log_scale - residuals.shape[1] / 2 * math.log(math.tau)
        if self.shape is None:
            return np.asarray(level - np.einsum("ij,ij->i", residuals, residuals) / 2)
        return np.fmax(level + self.shape.log_density(residuals), -math.inf)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return values for each input."""
        shape, means = self.shape, self.means
        noise = shape.draw(len(means), rng) if shape else rng.standard_normal(means.shape)
        return np.asarray((means + noise) @ np.linalg.inv(self.regression.whitening))


class Candidate(NamedTuple):
    """Members for the first folds, the rows that they may see, and the held-out `scores`."""

    members: list[Member]
    reach: np.ndarray
    scores: list[Array]

    @property
    def score(self) -> float:
        return float(np.concatenate(self.scores).mean())


def recipes(count: int, width: int) -> list[Recipe]:
    """Return the networks that are worth a try for so many simulations and outputs."""
    found = [Recipe(False, lags=1), Recipe(True, lags=width if width <= _MOST_LINKED else 1)]
    found += [Recipe(True, lags=lags, is_pooled=True) for lags in (1, 4) if width > 2 * lags]
    if width > 1:
        found += [Recipe(False, _OWN_PARTS, is_separate=True)]
        found += [Recipe(False, _OWN_PARTS // 2, has_experts=True, is_separate=True)]
    if width <= _MOST_MIXED:
        parts = int(np.clip(count / (_ROWS_PER_PART * width), *_PARTS))
        found += [Recipe(False, parts), Recipe(True, parts), Recipe(False, parts, has_experts=True)]
        found += [Recipe(True, _PARTS[0], has_experts=True)]
    return found


class Choice:
    """Every model is judged on the simulations that are near the posterior."""

    def __init__(
        self,
        inputs: Array,
        values: Array,
        is_near: np.ndarray,
        folds: Counts,
        rng: np.random.Generator,
    ) -> None:
        self.inputs, self.values, self.is_near, self.folds = inputs, values, is_near, folds
        self.rng = rng

    def best(self, reaches: list[np.ndarray], tried: list[Recipe]) -> Candidate:
        """Try each recipe on one fold in the first reach, and the winner in the others."""
        plain = [self._regression(reach) for reach in reaches]
        best = max(plain, key=lambda own: own.score)
        if not tried:
            return best
        start = plain[0]
        trials = {recipe: self._enriched(start, recipe, 1) for recipe in tried}
        recipe = max(trials, key=lambda own: trials[own].score)
        rivals = [(trials[recipe], start)] + [
            (self._enriched(own, recipe, 1), own) for own in plain[1:]
        ]
        first, start = max(rivals, key=lambda pair: pair[0].score)
        if first.score <= best.scores[0].mean():
            return best
        rich = self._enriched(start, recipe, FOLDS, first)
        gains = np.concatenate(rich.scores) - np.concatenate(best.scores)
        # One wild miss by the regression is evidence enough, though it swells the standard error.
        gains = np.minimum(gains, self.values.shape[1] + 5)
        return rich if gains.mean() > _CLEARLY * gains.std() / math.sqrt(gains.size) else best

    def _split(self, reach: np.ndarray, fold: int) -> list[tuple[Array, Array]]:
        rows = reach & (self.folds != fold), self.is_near & (self.folds == fold)
        return [(self.inputs[own], self.values[own]) for own in rows]

    def _regression(self, reach: np.ndarray, tried: list[int] | None = None) -> Candidate:
        found = []
        for degree in tried or degrees(int(reach.sum() * (1 - 1 / FOLDS)), self.inputs.shape[1]):
            own = [Candidate([], reach, []) for _ in _LEANINGS]
            for fold in range(FOLDS):
                seen, (inputs, values) = self._split(reach, fold)
                for candidate, fit in zip(
                    own, Regression.fits(*seen, degree, _LEANINGS), strict=True
                ):
                    candidate.members.append(Member(fit))
                    candidate.scores.append(Member(fit).at(inputs).log_density(values))
            found += own
        return max(found, key=lambda own: np.nan_to_num(own.score, nan=-math.inf))

    def _enriched(
        self, plain: Candidate, recipe: Recipe, count: int, begun: Candidate | None = None
    ) -> Candidate:
        members, scores = (list(begun.members), list(begun.scores)) if begun else ([], [])
        if recipe.has_experts and not recipe.is_deep:
            # A curve through the average of distinct outcomes would bend each of them.
            plain = self._regression(plain.reach, [0 if recipe.is_separate else 1])
        for fold in range(len(members), count):
            member, parts = plain.members[fold], self._split(plain.reach, fold)
            if recipe.is_pooled or recipe.is_separate:  # these are about the outputs themselves
                member = Member(member.regression.unlinked())
            seen, held = ([inputs, member.at(inputs).residuals(values)] for inputs, values in parts)
            noise = Noise.standard(recipe, self.inputs.shape[1], held[1], self.rng)
            steps = int(_STEPS_PER_ROOT * math.sqrt(len(seen[0])))
            members.append(member._replace(noise=noise.trained(seen, held, steps, self.rng)))
            scores.append(members[-1].at(parts[1][0]).log_density(parts[1][1]))
        return Candidate(members, plain.reach, scores)
