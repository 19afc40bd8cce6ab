"""The plainest models: a polynomial mean with normal noise, and the chance that a run fails."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
from scipy.fft import dct, idct
from scipy.special import expit, log_expit

from gibbskit._types import Array

# Simulations for each coefficient, the most of those, and the highest degree: time, against reach.
_ROWS_PER_TERM, _MOST_TERMS, _HIGHEST = 4, 300, 5
_MANY = 24  # outputs, from which on their order is made use of
_NEWTON_STEPS, _RIDGE = 25, 1e-3  # less gives a sharper edge to where runs fail, and a noisier one


def degrees(count: int, dim: int) -> list[int]:
    """Return those that so many simulations can bear."""
    most = min(count / _ROWS_PER_TERM, _MOST_TERMS)
    return [k for k in range(1, _HIGHEST + 1) if k == 1 or math.comb(dim + k, k) <= most]


@cache
def _factors(dim: int, degree: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(dim + 1), degree))).T


def terms(inputs: Array, degree: int) -> Array:
    """Return every product of up to `degree` inputs, the constant first."""
    if not degree:
        return np.ones((len(inputs), 1))
    extended = np.vstack([np.ones(len(inputs)), inputs.T])
    first, *others = _factors(inputs.shape[1], degree)
    products = extended[first]
    for rows in others:
        products *= extended[rows]
    return products.T


def orthonormalising(design: Array) -> Array:
    """Return the matrix that makes the columns orthonormal, and drops any that repeat others."""
    sizes = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
    spreads, axes = np.linalg.eigh(design.T @ design / np.outer(sizes, sizes))
    is_kept = spreads > 1e-11 * spreads[-1]
    return np.asarray(axes[:, is_kept] / np.sqrt(spreads[is_kept]) / sizes[:, None])


class Regression(NamedTuple):
    """The residuals times the upper triangular `whitening` are standard normal."""

    degree: int
    coefficients: Array
    whitening: Array

    @classmethod
    def fits(cls, inputs: Array, values: Array, degree: int, leanings: Array) -> list[Self]:
        """Fit by least squares, once for each of the `leanings` of the noise towards a chain."""
        design = terms(inputs, degree)
        matrix = orthonormalising(design)
        basis, mean = design @ matrix, values.mean(axis=0)
        effects = basis.T @ (values - mean)
        residuals = values - mean - basis @ effects
        covariance = residuals.T @ residuals / max(len(values) - len(effects), 1)
        covariance += 1e-12 * np.eye(len(covariance))
        chain, fits = _as_a_chain(covariance, len(values)), []
        for leaning in leanings:
            factor = np.linalg.cholesky(covariance + leaning * (chain - covariance))
            whitening = np.linalg.inv(factor).T
            coefficients = matrix @ _shrunk(effects @ whitening) @ factor.T
            coefficients[0] += mean
            fits.append(cls(degree, coefficients, whitening))
        return fits

    def unlinked(self) -> Self:
        """Return the same fit with independent noise."""
        return self._replace(
            whitening=np.diag(1 / np.linalg.norm(np.linalg.inv(self.whitening), axis=0))
        )

    def means(self, inputs: Array) -> Array:
        return terms(inputs, self.degree) @ self.coefficients

    @property
    def log_scale(self) -> float:
        return float(np.log(np.diag(self.whitening)).sum())


def _as_a_chain(covariance: Array, count: int) -> Array:
    """Return the covariance in which each output's noise depends only on its neighbour's."""
    sds = np.sqrt(np.diag(covariance))
    links = np.diag(covariance, 1) / (sds[1:] * sds[:-1])
    if links.size:  # James and Stein's estimate, about a mean that is itself shrunk
        mean = links.mean()
        mean *= max(1 - 2 / (count * links.size * mean**2 + 1e-300), 0)
        noise = np.mean((1 - links**2) ** 2) / count
        links = mean + (links - mean) * max(1 - noise / (np.mean((links - mean) ** 2) + 1e-300), 0)
    correlations = np.eye(sds.size)
    for k, link in enumerate(links):
        correlations[: k + 1, k + 1] = correlations[k + 1, : k + 1] = (
            link * correlations[: k + 1, k]
        )
    return np.asarray(correlations * np.outer(sds, sds))


def _shrunk(effects: Array) -> Array:
    """Take out unit noise, as far as the singular values show it (Gavish and Donoho, 2017)."""
    left, sizes, right = np.linalg.svd(effects, full_matrices=False)
    rows, columns = effects.shape
    excess = np.maximum(sizes**2 - rows - columns, 0)
    kept = np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0)) / (sizes + 1e-300)
    if columns < _MANY:
        return np.asarray((left * kept) @ right)
    # Many outputs are mostly a curve, whose fast waves are noise: Cai's (1999) rule, by octaves.
    waves = dct(sizes[kept > 0, None] * right[kept > 0], norm="ortho")
    for octave in np.split(waves, 2 ** np.arange(2, int(math.log2(columns))), axis=1):
        powers = np.mean(octave**2, axis=1, keepdims=True)
        octave *= np.maximum(1 - (1 + 2 / math.sqrt(octave.shape[1])) / powers, 0)
    return np.asarray(left[:, kept > 0] @ idct(waves, norm="ortho"))


class Survival(NamedTuple):
    """A logistic regression for whether a run gives outputs."""

    degree: int
    coefficients: Array

    @classmethod
    def choose(cls, inputs: Array, has_outputs: np.ndarray) -> Self:
        """Take the degree at which each half of the runs best predicts the other."""

        def score(degree: int) -> float:
            total = 0.0
            for seen, held in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
                odds = cls._fit(inputs[seen], has_outputs[seen], degree)._log_odds(inputs[held])
                total += log_expit(np.where(has_outputs[held], odds, -odds)).sum()
            return total

        return cls._fit(inputs, has_outputs, max(degrees(*inputs.shape), key=score))

    @classmethod
    def _fit(cls, inputs: Array, has_outputs: np.ndarray, degree: int) -> Self:
        matrix = orthonormalising(design := terms(inputs, degree)) * math.sqrt(len(inputs))
        basis, weights = design @ matrix, np.zeros(matrix.shape[1])
        for _ in range(_NEWTON_STEPS):
            chances = expit(basis @ weights)
            curvature = (basis.T * chances * (1 - chances)) @ basis + _RIDGE * np.eye(weights.size)
            weights += np.linalg.solve(
                curvature, basis.T @ (has_outputs - chances) - _RIDGE * weights
            )
        return cls(degree, matrix @ weights)

    def _log_odds(self, inputs: Array) -> Array:
        return terms(inputs, self.degree) @ self.coefficients

    def log_chance(self, inputs: Array) -> Array:
        return np.asarray(log_expit(self._log_odds(inputs)))
