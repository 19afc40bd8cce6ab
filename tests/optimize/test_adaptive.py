"""Adaptive LISO and its baselines against direct transcriptions of the paper."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import gibbskit as gk
from gibbskit.optimize import AdaptiveLISO, AdaptiveRandomSearch, IsotropicES
from gibbskit.optimize.optimizer import Setup
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space

START, SCALE, ALPHA0 = np.array([1.0, -0.5, 0.0]), np.array([0.5, 1.0, 0.7]), 0.6
BOX = [(0.5, 2), (-1, 1), (None, 0.4)]


def bumpy(x):
    return (np.square(x - 0.3) + 0.1 * np.cos(5 * x)).sum(axis=-1)


def walled(x):
    return np.where(x[:, 1] > 0.5, np.inf, bumpy(x))


def steps(method, count, bounds=None, f=bumpy):
    """Yield the search after each batch, with the batch and its losses."""
    box = Box.of(build_space(3, bounds, None, SCALE))
    setup = Setup(box, START, bumpy(START), True, SCALE, count, False, -np.inf)
    search = method._begin(setup, np.random.default_rng(0))
    while count:
        x, _ = box.project(search.propose(count))
        with quiet_algebra():
            search.learn(x, f(x))
        count -= len(x)
        yield search, x, f(x)


@pytest.mark.parametrize("lag", [0, AdaptiveLISO().lag])
@pytest.mark.parametrize(
    ("batch", "mixture", "sigma", "bounds", "f"),
    [
        (1, 0, 1, None, bumpy),
        (1, 0.3, 0.5, BOX, walled),
        (7, 0, 0.5, BOX, bumpy),
        (3, 0.2, 0.4, None, walled),
        (50, 1, 2, None, bumpy),
    ],
)
def test_algorithm_2(batch, mixture, sigma, bounds, f, lag):
    method = AdaptiveLISO(alpha0=ALPHA0, batch=batch, mixture=mixture, sigma=sigma, lag=lag)
    points, losses, densities = np.empty((0, 3)), np.empty(0), np.empty(0)
    mean, share, lagged = START, 1, False

    def average(alpha):
        return softmax(-alpha * losses - np.log(densities)) @ points

    for search, x, values in steps(method, 353, bounds, f):
        first = stats.norm.pdf(x, START, SCALE).prod(axis=1)
        moving = stats.norm.pdf(x, mean, sigma * SCALE).prod(axis=1)
        densities = np.append(densities, share * first + (1 - share) * moving)
        points, losses = np.vstack([points, x]), np.append(losses, values)
        if np.isinf(losses).all():
            continue
        alpha = ALPHA0 * len(losses) ** 0.4
        assert alpha / (1 + lag) ** 0.4 * (1 - 1e-12) <= search.alpha <= alpha * (1 + 1e-12)
        lagged |= search.alpha < alpha * (1 - 1e-12)
        mean, share = average(search.alpha), mixture
        np.testing.assert_allclose(search.mean, mean, atol=1e-9)
    np.testing.assert_allclose(search.estimate(), average(alpha), atol=1e-9)
    assert lagged == (lag > 0)


def test_draws_come_from_q0_and_then_from_the_mixture():
    run = steps(AdaptiveLISO(alpha0=ALPHA0, batch=3000, mixture=0.3, sigma=0.2), 6000)
    search, first, _ = next(run)
    q0, moving = stats.norm(START, SCALE), stats.norm(search.mean.copy(), 0.2 * SCALE)
    _, second, _ = next(run)
    for levels in q0.cdf(first), 0.3 * q0.cdf(second) + 0.7 * moving.cdf(second):
        assert stats.ks_1samp(levels, stats.uniform.cdf).pvalue.min() > 1e-4


def test_adaptive_random_search_draws_around_the_best_so_far():
    mean, best, noise = START, np.inf, []
    for search, x, losses in steps(AdaptiveRandomSearch(batch=10), 1000):
        noise.append((x - mean) / SCALE)
        if losses.min() < best:
            mean, best = x[losses.argmin()], losses.min()
        np.testing.assert_array_equal(search.estimate(), mean)
    assert stats.ks_1samp(np.vstack(noise), stats.norm.cdf).pvalue.min() > 1e-4


@pytest.mark.parametrize("batch", [2, 9, 20])
def test_isotropic_es_moves_to_the_rank_weighted_mean(batch):
    weights = np.log((batch + 1) / 2 / np.arange(1, batch // 2 + 1))
    mean, noise = START, []
    for search, x, losses in steps(IsotropicES(batch=batch), 900):
        noise.append((x - mean) / SCALE)
        mean = np.average(x[losses.argsort()[: batch // 2]], axis=0, weights=weights)
        np.testing.assert_allclose(search.estimate(), mean)
    assert stats.ks_1samp(np.vstack(noise), stats.norm.cdf).pvalue.min() > 1e-4


@pytest.mark.parametrize("method", ["adaptive-liso", "adaptive-random-search", "isotropic-es"])
def test_minimize_travels_to_an_optimum_on_a_face(method):
    def f(x):
        assert (x >= 0).all()
        return np.square(x - [-1, 4]).sum(axis=-1)

    settings = {"bounds": [(0, 9)] * 2, "scale": 0.5, "vectorized": True, "progress": False}
    result = gk.minimize(f, [3, 1], method=method, max_evals=5000, seed=0, **settings)
    np.testing.assert_allclose(result.x, [0, 4], atol=0.2)
    assert (result.fun, result.nfev) == (f(result.x), 5000)
