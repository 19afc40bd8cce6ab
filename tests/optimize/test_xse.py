import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import gibbskit as gk
from gibbskit.optimize import XSE
from gibbskit.optimize.optimizer import Setup
from gibbskit.optimize.xse.leaders import Leaders
from gibbskit.proposals.ball import grown_ball, random_ball
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space

SQUARE = [(-1, 1)] * 2


def norm(x):
    return np.linalg.norm(x - 0.3, axis=-1)


def run(f, x0=None, **options):
    seen = []
    options = {"method": "xse", "max_evals": 3000, "seed": 0, "vectorized": True} | options
    result = gk.minimize(lambda x: seen.append(x.copy()) or f(x), x0, **options)
    return result, np.concatenate(seen)


def begin(settings):
    box, start = Box.of(build_space(2, SQUARE, None, None)), np.full(2, 0.9)
    setup = Setup(box, start, norm(start), True, np.full(2, np.nan), 10**6, False, -np.inf)
    return settings._begin(setup, np.random.default_rng(0))


def step(optimizer, limit=10**6):
    positions = optimizer.propose(limit)
    optimizer.learn(positions, norm(positions))
    return positions


@pytest.mark.parametrize(
    ("dim", "count", "least"),
    # The least dispersions: 1/N on the line, 1/2 for seven discs, and otherwise by volume.
    [(1, 3, 1 / 3), (1, 7, 1 / 7), (2, 7, 0.5), (3, 30, 30 ** (-1 / 3)), (2, 300, 300**-0.5)],
)
def test_dispersion_is_near_the_least_and_below_that_of_random_points(dim, count, least):
    rng = np.random.default_rng(0)
    probes = random_ball(5000, dim, rng)
    points = grown_ball(np.zeros((1, dim)), count, rng)
    assert points.shape == (count, dim)
    assert not points[0].any()
    assert np.linalg.norm(points, axis=1).max() <= 1
    sets = [points] + [random_ball(count, dim, rng) for _ in range(5)]
    ours, *random = (KDTree(each).query(probes)[0].max() for each in sets)
    assert ours < min(2 * least, np.mean(random))


@pytest.mark.parametrize("points", ["low-dispersion", "random"])
def test_generations_follow_the_paper(points):
    optimizer, sizes = begin(XSE(points=points)), set()
    assert len(step(optimizer)) == 4
    for _ in range(12):
        positions = optimizer.propose(10**6)
        x, sigma, eta, ball = optimizer.x, optimizer.sigma, optimizer.eta, optimizer.ball
        around = np.clip(x[:, None] + sigma[:, None, None] * ball, -1, 1)
        moved = around[np.arange(5), norm(around).argmin(axis=1)]
        rivals = np.vstack([moved, positions[-25:]])
        kept = np.argsort(norm(rivals))[:5]
        optimizer.learn(positions, norm(positions))
        optimizer.propose(1)
        assert_allclose(optimizer.x, rivals[kept])
        assert_allclose(optimizer.sigma[kept < 5], (sigma * eta)[kept[kept < 5]])
        if (kept < 5).all():
            assert_array_equal(optimizer.ball, ball)
        else:
            assert len(optimizer.ball) == len(ball) + 1
        sizes.add(len(optimizer.ball) - len(ball))
    assert sizes == {0, 1}


@pytest.mark.parametrize("points", ["low-dispersion", "random", "resampled"])
def test_converges_far_beyond_random_search(points):
    options = {"bounds": SQUARE, "method": XSE(points=points), "max_evals": 5000}
    assert np.median([run(norm, seed=seed, **options)[0].fun for seed in range(5)]) < 1e-4


def test_only_the_order_of_values_matters():
    seen = run(norm, bounds=SQUARE, max_evals=1000)[1]
    assert_array_equal(seen, run(lambda x: 1e40 * norm(x) ** 3, bounds=SQUARE, max_evals=1000)[1])


def test_travels_from_x0_in_units_of_scale():
    units = np.array([1e-6, 1e6])
    result, _ = run(lambda x: norm(x / units - 8), [0, 0], scale=units)
    assert_allclose(result.x / units, 8.3, atol=0.02)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("f", [norm, lambda x: x.sum(axis=1)], ids=["inside", "corner"])
def test_no_point_is_evaluated_twice(f, dim):
    result, seen = run(f, bounds=[(-1, 1)] * dim, max_evals=10_000)
    assert result.nfev == len(seen) == 10_000
    assert len(np.unique(seen, axis=0)) == len(seen) - 1  # the start is tested for noise
    assert np.abs(seen).max() <= 1


def test_a_pickled_state_goes_on_alike_in_any_batches():
    optimizer = begin(XSE())
    for _ in range(20):
        step(optimizer, 7)
    twin = pickle.loads(pickle.dumps(optimizer))
    whole = np.vstack([step(optimizer) for _ in range(5)])
    assert_array_equal(whole, np.vstack([step(twin, 1) for _ in whole]))


@pytest.mark.filterwarnings("ignore:The function is noisy")
def test_a_noisy_answer_beats_the_luckiest_point():
    rng, errors, values = np.random.default_rng(0), [], []

    def noisy(x):
        values.extend(norm(x) ** 2 + 0.1 * rng.standard_normal(len(x)))
        return np.array(values[-len(x) :])

    for seed in range(16):
        values.clear()
        result, seen = run(noisy, bounds=SQUARE, max_evals=1500, seed=seed)
        errors.append([norm(result.x), norm(seen[np.argmin(values)])])
    ours, luckiest = np.mean(errors, axis=0)
    assert ours < luckiest


def test_the_average_stays_in_one_basin_and_within_the_noise():
    leaders = Leaders(np.array([1.0]), 0.0)
    leaders.add(np.array([[1.2], [-1.0], [1.7]]), np.array([0.1, 0.1, 5.0]))
    leaders.add(np.zeros((1, 1)), np.ones(1))
    leaders.add_jitter(0.1)
    assert leaders.average(np.ones(1)) == pytest.approx(1.1)


def test_rejected_regions_and_a_population_of_one():
    def walled(x):
        return np.where(x[:, 0] > 0, norm(x), np.inf)

    result, _ = run(walled, [0.9, 0.9], bounds=SQUARE, method=XSE(population=1, ball_size=7))
    assert result.fun < 0.05


@pytest.mark.parametrize(
    "bad", [{"population": 0}, {"newcomers": 0}, {"ball_size": 1.5}, {"points": "x"}, {"sigma": 0}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        XSE(**bad)
