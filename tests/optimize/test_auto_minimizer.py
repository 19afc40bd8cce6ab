"""The default minimiser, on functions whose minimum is known."""

import math

import numpy as np
import pytest
from scipy.optimize import rosen
from scipy.stats import special_ortho_group

import gibbskit as gk

CENTRE = np.array([0.7, -1.2, 2.0, 0.4])
TURN = special_ortho_group.rvs(4, random_state=0) * np.geomspace(1, 1000, 4)


def ellipsoid(x):
    return float(np.sum(((x - CENTRE) @ TURN) ** 2))


@pytest.mark.parametrize(
    "f",
    [
        ellipsoid,
        lambda x: rosen(x - CENTRE + 1),
        lambda x: np.abs((x - CENTRE) @ TURN).sum(),
        lambda x: np.abs(x - CENTRE).max() ** 0.5,
    ],
    ids=["ellipsoid", "rosenbrock", "kinks", "cusp"],
)
def test_it_converges_and_says_why(f):
    result = gk.minimize(f, np.zeros(4), seed=0)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)
    assert result.success
    assert "Converged" in result.message
    assert result.fun == f(result.x)


def test_a_smooth_function_takes_few_evaluations():
    # Fifty gradients' worth. A population alone takes over a thousand evaluations.
    assert gk.minimize(ellipsoid, np.zeros(4), f_target=1e-10, seed=0).nfev < 250


def test_restarts_find_rastrigins_global_minimum():
    f = gk.targets.objective("rastrigin", 4, CENTRE)
    found = [gk.minimize(f, bounds=[(-5, 5)] * 4, seed=seed).fun < 1e-8 for seed in range(4)]
    assert sum(found) >= 3


def test_an_unconfirmed_local_minimum_is_called_so():
    ripples, turn = (
        gk.targets.objective("rastrigin", 10),
        special_ortho_group.rvs(10, random_state=0),
    )

    def f(x):
        return ripples((x - 1.3) @ turn)

    # Rounding decides whether a budget ends within a restart that is gaining.
    results = [gk.minimize(f, bounds=[(-5, 5)] * 10, max_evals=4000, seed=s) for s in range(6)]
    assert any(result.success for result in results)
    for result in results:
        assert result.fun > 0.5
        assert result.success or "still improving" in result.message
    assert any("a lower one may remain" in result.message for result in results)


@pytest.mark.parametrize(("times", "plus"), [(1e-18, 0), (1e18, 0), (1, 1e6)])
def test_the_units_of_f_do_not_matter(times, plus):
    result = gk.minimize(lambda x: times * rosen(x) + plus, [-1.2, 1, 0], seed=0)
    np.testing.assert_allclose(result.x, 1, atol=1e-3 if plus else 1e-7)
    assert result.success


@pytest.mark.parametrize(
    ("start", "centre", "sd"),
    [
        ([1e-12, 1e12], [3e-12, -2e12], [1e-12, 1e12]),
        ([0, 0], [3e-12, -2e12], [1e-12, 1e12]),
        ([1e6, 1], [1e6 + 0.5, 0], [1e-3, 1]),
        ([1e-15, 1], [2, 3], [1, 1]),
    ],
)
def test_the_units_of_x_do_not_matter(start, centre, sd):
    result = gk.minimize(lambda x: 1 + np.sum(((x - centre) / sd) ** 2), start, seed=0)
    assert np.abs((result.x - centre) / sd).max() < 1e-4


def test_an_optimum_on_the_bounds_is_found_exactly():
    corner = gk.minimize(lambda x: x @ x, bounds=[(1, 3)] * 3, seed=0)
    np.testing.assert_array_equal(corner.x, 1)
    face = gk.minimize(rosen, [0, 0], bounds=[(None, 0.5), (None, None)], seed=0)
    np.testing.assert_allclose(face.x, [0.5, 0.25], atol=1e-6)
    assert corner.success
    assert face.success


@pytest.mark.parametrize(("low", "dim"), [(0, 3), (1, 6)])
def test_a_slope_into_a_corner_is_soon_confirmed(low, dim):
    """At 0 there is no rounding to set a difference's length, and a corner's values all tie."""
    result = gk.minimize(np.sum, bounds=[(low, 5)] * dim, seed=0)
    assert result.success
    assert result.nfev < 1500


def test_an_optimum_beside_a_region_of_nan_is_found():
    with pytest.warns(gk.GibbsWarning, match="NaN"):
        result = gk.minimize(lambda x: x @ x if x.sum() > 1 else math.nan, [2, 3], seed=0)
    assert result.fun == pytest.approx(0.5, abs=1e-8)


def test_a_function_without_a_minimum_is_called_so():
    result = gk.minimize(lambda x: x[0] + x[1] ** 2, [0, 1], seed=0)
    assert not result.success
    assert "no minimum" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_slope_that_fades_for_ever_is_no_success(seed):
    result = gk.minimize(lambda x: np.exp(-x[0]) + x[1] ** 2, [1, 1], max_evals=5000, seed=seed)
    assert not result.success


@pytest.mark.parametrize("budget", [100, 1000])
def test_a_start_at_a_maximum_is_left(budget):
    result = gk.minimize(lambda x: np.cos(x).sum(), np.zeros(3), max_evals=budget, seed=0)
    assert result.success == (result.fun < -3 + 1e-9)
    assert result.success or budget < 1000


def test_under_noise_the_answer_beats_the_luckiest_point():
    errors = []
    for seed in range(5):
        rng, seen = np.random.default_rng(seed), []

        def f(x, rng=rng, seen=seen):
            seen.append((np.sum((x - CENTRE) ** 2) + rng.standard_normal(), x))
            return seen[-1][0]

        with pytest.warns(gk.GibbsWarning, match="noisy"):
            result = gk.minimize(f, np.zeros(4), max_evals=5000, seed=seed)
        luckiest = min(seen, key=lambda pair: pair[0])
        assert result.fun > luckiest[0]
        errors.append([np.sum((x - CENTRE) ** 2) for x in (result.x, luckiest[1])])
    ours, lucky = np.mean(errors, axis=0)
    assert ours < lucky / 2


def test_sampling_from_a_result_inherits_its_space_and_curvature():
    space = {"bounds": [(-9, 9)] * 3 + [(0.4, 0.4)], "names": list("abcd")}
    result = gk.minimize(ellipsoid, seed=0, **space)
    inverse = np.linalg.inv(2 * TURN[:3] @ TURN[:3].T)
    np.testing.assert_allclose(result.hess_inv[:3, :3], inverse, rtol=0.05)
    fit = gk.sample(gk.Gibbs(ellipsoid, 50), result, seed=0)
    assert fit.converged
    assert fit.names == list("abcd")
    np.testing.assert_allclose(fit.summary()["sd"], np.sqrt(np.diag(inverse) / 50), rtol=0.1)


def test_the_inherited_curvature_spares_the_climb():
    """A hundred evaluations of warm-up cannot teach 12 dimensions' 78 covariances."""
    target = gk.targets.RotatedGaussian(12, 1e4, seed=0)
    result = gk.minimize(lambda x: -target(x), np.ones(12), seed=0)
    options = {"warmup": 25, "draws": 200, "seed": 0, "diagnose": False}
    informed, bare = (gk.sample(target, x0, **options) for x0 in (result, result.x))
    assert informed.acceptance_rate > 0.6 > bare.acceptance_rate


def test_a_result_for_another_function_costs_speed_only():
    fit = gk.sample(lambda x: -x @ x / 2, gk.minimize(ellipsoid, np.zeros(4), seed=0), seed=0)
    assert fit.converged
    np.testing.assert_allclose(fit.draws.mean(axis=(0, 1)), 0, atol=0.15)
    np.testing.assert_allclose(fit.draws.std(axis=(0, 1)), 1, rtol=0.1)


def test_a_huge_box_does_not_coarsen_the_answer():
    result = gk.minimize(lambda x: np.sum((x - 1e-3) ** 2), bounds=[(-1e12, 1e12)] * 2, seed=0)
    np.testing.assert_allclose(result.x, 1e-3, rtol=1e-5)


def test_scans_find_a_minimum_that_no_funnel_leads_to():
    def schwefel(x):
        return -np.sum(x * np.sin(np.sqrt(np.abs(x))))

    result = gk.minimize(schwefel, bounds=[(-500, 500)] * 6, max_evals=6000, seed=0)
    np.testing.assert_allclose(result.x, 420.9687, atol=1e-2)
