"""Hard posteriors with exact draws and a known evidence."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import gibbskit as gk

Array = np.ndarray
DRAWS = 100_000


class Hard(NamedTuple):
    """`log_evidence` is the log of the integral of exp(log_prob)."""

    log_prob: Callable[[Array], float]
    x0: Any
    bounds: Any
    draws: Array
    log_evidence: float


def gaussians(weights: Any, means: Array, factors: Array, half_width: float) -> Hard:
    rng, dim = np.random.default_rng(0), means.shape[1]
    inverses = np.linalg.inv(factors)
    peaks = np.log(weights) - np.linalg.slogdet(factors)[1] - dim / 2 * math.log(math.tau)

    def log_prob(x: Array) -> float:
        z = np.einsum("kij,kj->ki", inverses, x - means)
        return np.logaddexp.reduce(peaks - 0.5 * (z * z).sum(axis=1))

    which = rng.choice(len(means), DRAWS, p=weights)
    draws = means[which] + np.einsum("nij,nj->ni", factors[which], rng.normal(size=(DRAWS, dim)))
    inside = (np.abs(draws) < half_width).all(axis=1)
    bounds = [(-half_width, half_width)] * dim
    return Hard(log_prob, np.zeros(dim), bounds, draws[inside], math.log(inside.mean()))


def on_a_grid(log_prob: Callable, bounds: list, x0: Any, kinds: Any = None, n: int = 2000) -> Hard:
    """Take a density of two parameters, which `log_prob` must accept as whole grids."""
    rng, (low, high) = np.random.default_rng(0), np.array(bounds).T
    cell = (high - low) / n
    grid = low[:, None, None] + (np.indices((n, n)) + 0.5) * cell[:, None, None]
    values = log_prob(grid).ravel()
    cells = rng.choice(values.size, DRAWS, p=special.softmax(values))
    draws = grid.reshape(2, -1).T[cells] + (rng.random((DRAWS, 2)) - 0.5) * cell
    evidence = special.logsumexp(values) + np.log(cell).sum()
    return Hard(lambda x: float(log_prob(x)), x0, kinds or bounds, draws, evidence)


def hidden_mode() -> Hard:
    """Three Gaussians in 8 dimensions. The heaviest has about 1% of the box as its basin."""
    means = np.random.default_rng(1).uniform(-6, 6, (3, 8))
    return gaussians([0.5, 0.3, 0.2], means, np.multiply.outer([0.53, 1, 0.9], np.eye(8)), 10)


def egg_box() -> Hard:
    """Feroz and Hobson's (2008) 18 peaks."""
    box = [(0, 10 * math.pi)] * 2
    return on_a_grid(lambda x: (2 + np.cos(x[0] / 2) * np.cos(x[1] / 2)) ** 5, box, [5, 5], n=3000)


def scattered() -> Hard:
    """Ten Gaussians in 5 dimensions, of unlike weights, sizes and shapes."""
    rng = np.random.default_rng(2)
    turns = stats.ortho_group.rvs(5, 10, rng)
    factors = turns * rng.uniform(0.2, 0.7, (10, 1, 5))
    return gaussians(rng.dirichlet(np.full(10, 2)), rng.uniform(-7, 7, (10, 5)), factors, 10)


def frequency() -> Hard:
    """Fit a sine's frequency and phase to eight noisy points: aliases on slanted ridges."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 30, 8))
    y = np.sin(1.3 * t + 2) + 0.6 * rng.normal(size=t.size)

    def log_prob(x: Array) -> Array:
        return -sum((np.sin(x[0] * s + x[1]) - v) ** 2 for s, v in zip(t, y, strict=True)) / 0.72

    box = [(0.1, 8), (0, math.tau)]
    return on_a_grid(log_prob, box, [4, 3], [box[0], gk.Periodic(0, math.tau)])


def ripples(dim: int = 4) -> Hard:
    """Ripple a Gaussian deeply along each axis: some hundreds of modes."""
    rng, grid = np.random.default_rng(0), np.linspace(-4, 4, 200_001)

    def along(x: Array) -> Array:
        return -0.5 * (x - 0.3) ** 2 + 4 * np.cos(math.tau * x)

    draws = rng.choice(grid, (DRAWS, dim), p=special.softmax(along(grid)))
    evidence = dim * (special.logsumexp(along(grid)) + math.log(grid[1] - grid[0]))
    return Hard(lambda x: along(x).sum(), np.full(dim, 2.2), [(-4, 4)] * dim, draws, evidence)


def twin_bananas(dim: int = 6) -> Hard:
    """Two bent Gaussians that face each other, with weights 0.25 and 0.75."""
    rng, sides, weights = np.random.default_rng(0), np.array([1, -1]), np.array([0.25, 0.75])

    def log_prob(x: Array) -> float:
        across = (sides * x[1] - 3 - 0.5 * x[0] ** 2) / 0.3
        rest = (x[2:] - sides[:, None]) / 0.5
        terms = np.log(weights) - 0.5 * (across**2 + (rest**2).sum(axis=1))
        return np.logaddexp(*terms) - 0.5 * (x[0] / 1.2) ** 2

    side, z = rng.choice(sides, DRAWS, p=weights), rng.normal(size=(DRAWS, dim))
    first = 1.2 * z[:, 0]
    second = side * (3 + 0.5 * first**2 + 0.3 * z[:, 1])
    draws = np.column_stack([first, second, side[:, None] + 0.5 * z[:, 2:]])
    evidence = dim / 2 * math.log(math.tau) + math.log(1.2 * 0.3 * 0.5 ** (dim - 2))
    return Hard(log_prob, np.zeros(dim), [(-25, 25)] * dim, draws, evidence)


def exponential_ridge(dim: int = 4) -> Hard:
    """Each parameter lies close to the exponential of a multiple of the first."""
    z, rates = (
        np.random.default_rng(0).normal(size=(4 * DRAWS, dim)),
        np.linspace(-0.5, 0.7, dim - 1),
    )

    def log_prob(x: Array) -> float:
        with np.errstate(over="ignore"):
            return -0.5 * (x[0] ** 2 + np.sum(((x[1:] - np.exp(rates * x[0])) / 0.05) ** 2))

    draws = np.column_stack([z[:, 0], np.exp(rates * z[:, :1]) + 0.05 * z[:, 1:]])
    evidence = dim / 2 * math.log(math.tau) + (dim - 1) * math.log(0.05)
    return Hard(log_prob, np.zeros(dim), None, draws, evidence)


def skewed_sixty(dim: int = 60) -> Hard:
    """Sixty logs of gamma variables, mixed by a matrix with condition number 30."""
    rng, shape = np.random.default_rng(4), 12
    matrix = stats.ortho_group.rvs(dim, random_state=rng) * np.geomspace(1, 30, dim)
    inverse = np.linalg.inv(matrix)

    def log_prob(x: Array) -> float:
        with np.errstate(over="ignore"):
            return np.sum(shape * (inverse @ x) - np.exp(inverse @ x))

    draws = np.log(rng.gamma(shape, size=(DRAWS, dim))) @ matrix.T
    evidence = dim * special.gammaln(shape) + np.linalg.slogdet(matrix)[1]
    return Hard(log_prob, np.zeros(dim), None, draws, evidence)


_MAKERS = hidden_mode, egg_box, scattered, frequency, ripples, twin_bananas, exponential_ridge
PROBLEMS = {make.__name__: make for make in (*_MAKERS, skewed_sixty)}
