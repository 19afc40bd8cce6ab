"""Random search, LISO and μ-best, through `minimize`."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit.optimize import LISO, MuBest, RandomSearch


def sphere(x):
    return np.square(x - 0.3).sum(axis=-1)


def run(method, x0=None, f=sphere, **settings):
    """The result, and the batches of the design: those after the start and before the answer."""
    batches = []

    def noting(x):
        batches.append(x.copy())
        return f(x)

    settings = {"max_evals": 2000, "seed": 0, "progress": False} | settings
    result = gk.minimize(noting, x0, method=method, vectorized=True, **settings)
    return result, [batch for batch in batches if len(batch) > 3]


@pytest.mark.parametrize(
    ("design", "settings", "truth"),
    [
        (None, {"bounds": [(2, 6)] * 2}, stats.uniform(2, 4)),
        ("hammersley", {"bounds": [(2, 6)] * 2}, stats.uniform(2, 4)),
        ("uniform", {"x0": [3, 3], "bounds": [(2, 6)] * 2}, stats.uniform(2, 4)),
        (None, {"bounds": [(1e-3, 10)] * 2, "scale": "log"}, stats.loguniform(1e-3, 10)),
        (None, {"bounds": [(2, 6)] * 2, "scale": 0.1}, stats.norm(4, 0.1)),
        (None, {"x0": [3.9, 3.9], "bounds": [(2, 6)] * 2}, stats.norm(3.9, 0.5)),
        (None, {"x0": [5, 5], "scale": 3}, stats.norm(5, 3)),
        ("cauchy", {"x0": [5, 5], "scale": 3}, stats.cauchy(5, 3)),
        ("ball", {"x0": [5, 5], "scale": 3}, stats.semicircular(5, 3)),
    ],
)
def test_where_the_design_lies(design, settings, truth):
    result, (x,) = run(RandomSearch(design=design), **settings)
    assert stats.ks_1samp(x, truth.cdf).pvalue.min() > 1e-4
    assert result.nfev == 2000
    assert result.fun == min(sphere(x).min(), result.history[0, 1])  # the start may be lucky


@pytest.mark.parametrize(("design", "q"), [(None, stats.norm), ("cauchy", stats.cauchy)])
def test_liso_is_algorithm_1(design, q):
    method = LISO(design=design, alpha0=0.2)
    result, batches = run(method, [1, 0, 0], scale=[1, 2, 3], max_evals=10_000)
    x = np.concatenate(batches)
    weights = np.exp(-0.2 * len(x) ** 0.4 * sphere(x)) / q([1, 0, 0], [1, 2, 3]).pdf(x).prod(axis=1)
    np.testing.assert_allclose(result.x, weights @ x / weights.sum())
    assert max(map(len, batches)) == 4096
    assert (result.fun, result.nfev, result.method) == (sphere(result.x), 10_000, "liso")


@pytest.mark.parametrize(
    ("settings", "mu"),
    [
        ({}, 62),
        ({"mu": 7}, 7),
        ({"mu": 10**6}, 2000),
        ({"ratio": 0.0101}, 20),
        ({"offset": 0.5}, 249),
        ({"smoothness": 3.5, "factor": 1}, 44),
        ({"rule": "avg"}, 3),
        ({"rule": "thchavg", "design": "hammersley+quasi-opposite+middle-point"}, 499),
    ],
)
def test_mu_best_averages_the_best(settings, mu):
    result, (x,) = run(MuBest(**settings), np.zeros(3))
    np.testing.assert_allclose(result.x, x[np.argsort(sphere(x))[:mu]].mean(axis=0))


@pytest.mark.parametrize("method", ["liso", "mu-best"])
def test_averaging_beats_the_best_point(method):
    def regret(name):
        return np.mean([run(name, np.zeros(6), seed=seed)[0].fun for seed in range(10)])

    assert regret(method) < regret("random-search") / 2


def test_the_hull_test_cuts_an_average_across_basins():
    def wells(x):
        return (abs(x[:, 0]) - 1) ** 2 + x[:, 1] ** 2

    plain, _ = run(MuBest(ratio=0.1), [0, 0], wells)
    assert plain.fun > 0.5
    for method in MuBest(ratio=0.1, hull="interior"), MuBest(rule="hchavg"):
        assert "hull test cut" in run(method, [0, 0], wells)[0].message


@pytest.mark.parametrize("method", ["liso", "mu-best"])
def test_rejected_points_and_the_units_of_f_do_not_matter(method):
    def walled(x):
        return np.where(x[:, 0] < -1, np.inf, sphere(x))

    result, _ = run(method, [0, 0], walled)
    assert result.fun < 0.01
    np.testing.assert_allclose(run(method, [0, 0], lambda x: 1e9 * walled(x) + 5)[0].x, result.x)


@pytest.mark.parametrize("design", [None, "hammersley+meta-tune-recentering"])
@pytest.mark.parametrize("method", [RandomSearch, LISO, MuBest])
def test_time_alone_can_limit_the_run(method, design):
    run(method(design=design), [0, 0])  # imports and compilation are not on the clock
    result, batches = run(method(design=design), [0, 0], max_evals=None, max_time=0.15)
    assert "max_time" in result.message
    assert ("Averaged" in result.message) == (method is not RandomSearch)
    x = np.concatenate(batches)
    assert (x.min(axis=0) < 0).all() and (x.max(axis=0) > 0).all()


def test_an_unfinished_hammersley_set_is_not_averaged():
    result, _ = run(LISO(design="hammersley"), [0, 0], max_evals=10**12, max_time=0.05)
    assert "one-sided" in result.message
    assert "Averaged" not in result.message


@pytest.mark.parametrize("budget", range(1, 8))
@pytest.mark.parametrize("method", [LISO(design="hammersley"), MuBest(rule="hchavg")])
def test_tiny_budgets(method, budget):
    result, _ = run(method, [0, 0], max_evals=budget)
    assert result.nfev <= budget
    assert result.fun == sphere(result.x)


@pytest.mark.parametrize("method", [LISO(), MuBest()])
def test_weights_follow_their_rows_and_copy_no_positions(method):
    x = np.random.default_rng(0).standard_normal((50_000, 20))
    losses = sphere(x)
    tracemalloc.start()
    weights, _ = method._average(x, losses, 0.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(method._average(x[::-1], losses[::-1], 0.0)[0], weights[::-1])


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        (LISO, {"design": "quasi-opposite"}, "density"),
        (LISO, {"design": "ball+middle-point"}, "density"),
        (LISO, {"alpha": 1, "alpha0": 1}, "not both"),
        (LISO, {"alpha": 0}, "alpha must be positive"),
        (MuBest, {"rule": "ratio"}, "needs the setting ratio"),
        (MuBest, {"rule": "avg", "mu": 3}, "mu belongs to"),
        (MuBest, {"mu": 3, "ratio": 0.1}, "ratio belongs to"),
        (MuBest, {"rule": "thcavg"}, "did you mean"),
        (MuBest, {"smoothness": 2}, "above 2"),
        (MuBest, {"hull": True}, "frontier, interior"),
        (RandomSearch, {"design": "uniform"}, "finite bounds"),
        (RandomSearch, {"design": "meta-recentering"}, "two free parameters"),
    ],
)
def test_bad_settings_are_refused_before_any_evaluation(method, settings, message):
    with pytest.raises(ValueError, match=message):
        gk.minimize(pytest.fail, [0.0], method=method(**settings))
