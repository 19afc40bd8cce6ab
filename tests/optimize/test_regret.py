"""Theorems 6 and 9 against simulation."""

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit.optimize import MuBest, expected_regret, regret_bounds
from gibbskit.proposals.designs import Design, Recipe


def simulate(n, dim, offset, radius, runs=4000):
    """The mean regret for μ = 1 to n − 1, and its standard error."""
    ball = Design(Recipe("ball"), dim, None, np.random.default_rng(0))
    x = radius * (ball.draw(runs * n).reshape(runs, n, dim) - offset * np.eye(dim)[0])
    ranked = np.take_along_axis(x, np.argsort(np.square(x).sum(axis=2))[..., None], axis=1)
    regrets = np.square(ranked.cumsum(axis=1)[:, :-1]).sum(axis=2) / np.arange(1, n) ** 2
    return regrets.mean(axis=0), stats.sem(regrets)


@pytest.mark.parametrize(("dim", "radius"), [(1, 1), (2, 0.5), (5, 3)])
def test_theorem_6(dim, radius):
    mean, error = simulate(60, dim, 0, radius)
    assert (abs(mean - expected_regret(np.arange(1, 60), 60, dim, radius)) < 5 * error).all()


def test_minimize_has_the_regret_of_theorem_6():
    def run(seed):
        method = MuBest(design="ball", mu=8)
        settings = {"scale": 2, "max_evals": 103, "vectorized": True, "progress": False}
        return gk.minimize(sphere, np.ones(5), method=method, seed=seed, **settings).fun

    def sphere(x):
        return np.square(x - 1).sum(axis=-1)

    # The start and the answer take three of the evaluations.
    regrets = [run(seed) for seed in range(300)]
    assert abs(np.mean(regrets) - expected_regret(8, 100, 5, 2)) < 4 * stats.sem(regrets)


def test_theorem_9():
    mu = np.arange(1, 100)
    mean, error = simulate(100, 5, 1 / 3, 2)
    lower, upper = regret_bounds(mu, 100, 5, 1 / 3, radius=2)
    assert (lower - 4 * error < mean).all()
    assert (mean < upper + 4 * error).all()
    np.testing.assert_allclose(upper - lower, 16 * stats.binom.cdf(mu, 100, (2 / 3) ** 5))


def test_closed_forms():
    assert expected_regret(7, 10**12, 2) == pytest.approx(8 / 14 / (10**12 + 1), rel=1e-9, abs=0)
    assert regret_bounds(3, 10, 4, 0) == (expected_regret(3, 10, 4),) * 2


@pytest.mark.parametrize("mu", [0, 10, 2.5, [1, np.nan]])
def test_mu_outside_the_theorem_is_refused(mu):
    with pytest.raises(ValueError, match="from 1 to 9"):
        expected_regret(mu, 10, 3)
