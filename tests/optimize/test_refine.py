"""`refine`, against functions whose minimiser is known."""

import numpy as np
import pytest

import gibbskit as gk

CENTRE = np.array([0.3, -0.2, 0.1, 0.5])
METHODS = ["auto", "liso", "mu-best", "best"]


def cloud(count=500, dim=4, seed=0):
    return np.random.default_rng(seed).standard_normal((count, dim))


def bowl(points):
    return np.sum((points - CENTRE) ** 2, axis=1)


def gain(function, minima, count, runs=20):
    """Return the best point's mean squared error over `auto`'s."""
    errors = []
    for seed in range(runs):
        points = cloud(count, np.shape(minima)[1], seed)
        values = function(points, np.random.default_rng(seed + 100))
        found = [gk.refine(points, values, method=method).x for method in ("best", "auto")]
        errors.append([np.square(x - minima).sum(axis=1).min() for x in found])
    best, auto = np.mean(errors, axis=0)
    return best / auto


@pytest.mark.parametrize("shape", [lambda f: f, np.sqrt], ids=["bowl", "cone"])
def test_rotated_ellipsoids_give_the_exact_centre(shape):
    points = cloud()
    estimate = gk.refine(points, shape(np.sum(((points - CENTRE) @ cloud(4, 4, 1)) ** 2, axis=1)))
    assert estimate.method == "model"
    np.testing.assert_allclose(estimate.x, CENTRE, atol=1e-6)


def test_noise_is_averaged_out():
    assert gain(lambda x, rng: bowl(x) + rng.standard_normal(len(x)), [CENTRE], 300) > 2.5


def test_repeated_points_count_once():
    points = cloud()
    values = gk.targets.objective("ackley", 4, CENTRE)(points)
    repeated = gk.refine(np.repeat(points, 10, axis=0), np.repeat(values, 10))
    np.testing.assert_allclose(repeated.x, gk.refine(points, values).x, atol=1e-3)


def test_an_ignored_parameter_does_not_spoil_the_others():
    points = cloud()
    estimate = gk.refine(points, np.sum((points - CENTRE)[:, :3] ** 2, axis=1))
    np.testing.assert_allclose(estimate.x[:3], CENTRE[:3], atol=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_two_equal_basins_keep_the_best_point(dim):
    for seed in range(5):
        points = cloud(2000, dim, seed)
        values = (np.abs(points[:, 0]) - 1) ** 2 + np.sum(points[:, 1:] ** 2, axis=1)
        estimate = gk.refine(points, values)
        assert (estimate.method, estimate.ess) == ("best", 1)
        assert "basins" in estimate.reason
        np.testing.assert_array_equal(estimate.x, points[values.argmin()])


def test_a_minimiser_beyond_the_data_is_held_at_their_edge():
    points = np.random.default_rng(0).uniform(0, 1, (200, 4))
    estimate = gk.refine(points, bowl(points))
    np.testing.assert_allclose(estimate.x, [0.3, points[:, 1].min(), 0.1, 0.5], atol=1e-6)
    assert "edge" in estimate.reason


@pytest.mark.parametrize("name", ["ackley", "perturbed-sphere", "rastrigin"])
@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing(name, method):
    points, units = cloud(), np.array([1e-12, 1, -1e12, 7])
    values = gk.targets.objective(name, 4, CENTRE)(points)
    plain = gk.refine(points, values, method=method)
    for other in (1e-18 * values, 1e18 * values, values + 1e6):
        scaled = gk.refine((points + 3) * units, other, method=method)
        np.testing.assert_allclose(scaled.x / units - 3, plain.x, atol=1e-5)


def test_liso_is_the_papers_weighted_mean():
    points = cloud()
    log_q = -0.5 * np.sum(points**2, axis=1)
    weights = np.exp(-3 * bowl(points) - log_q)
    estimate = gk.refine(points, bowl(points), log_q=log_q, method=gk.optimize.LISO(alpha=3))
    np.testing.assert_allclose(estimate.x, np.average(points, 0, weights))
    assert estimate.ess == pytest.approx(weights.sum() ** 2 / (weights @ weights))


@pytest.mark.parametrize("method", METHODS)
def test_failed_rows_are_dropped_and_counted(method):
    points = cloud()
    values = bowl(points)
    clean = gk.refine(points[3:], values[3:], method=method)
    values[0], values[1], points[2, 1] = np.nan, np.inf, np.nan
    with pytest.warns(gk.GibbsWarning, match="3 of 500"):
        estimate = gk.refine(points, values, method=method)
    assert (estimate.dropped, estimate.best) == (3, clean.best + 3)
    np.testing.assert_allclose(estimate.weights, [0, 0, 0, *clean.weights])
    np.testing.assert_allclose(estimate.x, clean.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_degenerate_data_give_a_point_within_them(method, count):
    column = cloud(count, 1)
    points = np.hstack([column, 2 * column, np.full_like(column, 5), column > 0])
    for values in (column[:, 0] ** 2, np.zeros(count), np.round(column[:, 0])):
        x = gk.refine(points, values, method=method).x
        assert ((points.min(axis=0) - 1e-12 <= x) & (x <= points.max(axis=0) + 1e-12)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 2]}, "3 rows"),
        ({"values": [np.nan] * 3}, "none of the 3 rows"),
        ({"values": [0, -np.inf, 1]}, "row 1"),
        ({"points": ["a", "b", "c"]}, "real numbers"),
        ({"log_q": [0]}, "log_q has shape"),
        ({"method": "lisa"}, "did you mean 'liso'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gk.refine(**{"points": [0, 1, 2], "values": [1, 0, 1]} | arguments)
