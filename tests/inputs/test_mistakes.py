"""Habits from other tools, and functions that are not what their authors meant."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from inputs.helpers import (
    Counted,
    assert_follows,
    each_method,
    holds_on_some_seed,
    normal,
    short_run,
)
from scipy import stats

import gibbskit as gk

quiet = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
strict = pytest.mark.filterwarnings("error::gibbskit.GibbsWarning")


def said(fit):
    return " ".join(fit.warnings)


def island(outside, low, high):
    return lambda x: -2 * (x - 5) @ (x - 5) if ((low < x) & (x < high)).all() else outside


@strict
@pytest.mark.parametrize("x0", [None, [5, 5, 5]])
@pytest.mark.parametrize("constant", [-1e300, -1e10])
def test_a_huge_constant_costs_about_what_minus_infinity_does(constant, x0):
    options = {"bounds": [(-10, 10)] * 3, "seed": 1}
    fit = gk.sample(island(constant, 2, 8), x0, **options)
    assert fit.nfev < 1.5 * gk.sample(island(-math.inf, 2, 8), x0, **options).nfev
    assert_follows(fit.draws[..., 0], stats.norm(5, 0.5))


@each_method
@pytest.mark.parametrize("options", [{"bounds": [(-10, 10)] * 5}, {"x0": np.zeros(5)}])
def test_a_constant_with_nothing_valid_in_reach_asks_for_a_start(method, options):
    with pytest.raises(gk.TargetError, match=r"constant -1e\+300.*give an x0"):
        gk.sample(island(-1e300, 4, 6), method=method, seed=1, **options)


@strict
def test_a_far_start_is_not_taken_for_such_a_constant():
    assert_follows(gk.sample(lambda x: -0.5 * x @ x, [1e6, 0], seed=1).draws[..., 0], stats.norm())


@strict
@pytest.mark.parametrize("spread", [1e-4, 1.0])
def test_emcees_walkers_serve_as_starts(spread):
    walkers = 3 + spread * np.random.default_rng(0).standard_normal((32, 3))
    function = Counted(lambda x: -math.inf if (x == walkers[1]).all() else -0.5 * x @ x)
    fit = gk.sample(function, walkers, seed=1)
    np.testing.assert_array_equal(function.points[:5], walkers[:5])
    assert np.isnan(fit._space.scale).all() == (spread < 1)
    assert_follows(fit.draws[..., 2], stats.norm())


@each_method
@pytest.mark.parametrize("form", ["plain", "vectorised", "workers"])
def test_emcees_blobs_become_extras(method, form):
    def with_blobs(x):
        return normal(x.T), 2 * x[..., 0], x

    with ThreadPoolExecutor(2) as pool:
        options = {"vectorised": {"vectorized": True}, "workers": {"workers": pool}}.get(form, {})
        fit = short_run(with_blobs, method=method, **options)
    np.testing.assert_array_equal(fit.extras["blob0"], 2 * fit.draws[..., 0])
    np.testing.assert_array_equal(fit.extras["blob1"], fit.draws)


def test_a_tuple_from_a_loss_is_not_taken_for_blobs():
    with pytest.raises(gk.TargetError, match="extras go in a dict"):
        gk.minimize(lambda x: (x[0], x[1]), [1, 2])


@quiet
@each_method
def test_a_loss_in_the_open_is_told_of_its_sign(method):
    try:
        message = said(
            gk.sample(
                lambda x: 0.5 * x @ x,
                [1, 1],
                method=method,
                seed=1,
                max_evals=9e4 if method == "am" else 1e4,
            )
        )
    except gk.TargetError as error:
        message = str(error)
    assert "sign may be wrong" in message
    assert "Gibbs" in message


@quiet
@pytest.mark.parametrize("bounds", [(-5, 5), (0, 3), (-1, 3)])
def test_a_loss_in_a_box_is_told_of_its_sign(bounds):
    fit = gk.sample(lambda x: 50 * np.sum((x - 1) ** 2), bounds=[bounds] * 2, seed=1, max_evals=3e4)
    assert "pressed against a bound" in said(fit)
    assert "sign may be wrong" in said(fit)
    assert "Periodic" not in said(fit)


@quiet
def test_one_narrow_bound_is_reported_without_blaming_the_sign():
    fit = gk.sample(lambda x: -0.5 * (x - 7) @ (x - 7), bounds=[(-9, 2), (0, 20), (0, 20)], seed=1)
    assert "x0 is pressed against a bound" in said(fit)
    assert "sign" not in said(fit)


@quiet
@pytest.mark.parametrize("height", [1, 40])
def test_a_density_in_place_of_its_logarithm_is_noticed(height):
    fit = gk.sample(lambda x: height / 9 * np.exp(-x @ x / 2), bounds=[(-10, 10)] * 2, seed=1)
    assert "was the logarithm meant" in said(fit)


@quiet
def test_an_undeclared_angle_is_noticed():
    fit = gk.sample(lambda x: 40 * np.cos(x[0] - 0.05), bounds=[(0, 2 * np.pi)], seed=1)
    assert "Periodic" in said(fit)
    assert "sign" not in said(fit)


@quiet
@pytest.mark.parametrize("b", [(0, 5), stats.norm(), gk.Integer(0, 9)])
def test_an_ignored_parameter_is_named(b):
    def is_named(seed):  # a whole number is moved alone often enough in nine runs of ten
        fit = gk.sample(lambda a, b: -a * a, params={"a": (-9, 9), "b": b}, seed=seed)
        return "b is not determined by the function" in said(fit)

    assert holds_on_some_seed(is_named)


@strict
@pytest.mark.parametrize(
    ("function", "x0", "bounds"),
    [
        (lambda x: 0.0, None, [(0, 1)] * 2),
        (lambda x: -x[0], [1], [(0, 100)]),
        (lambda x: -0.5 * np.log(x[0] * (1 - x[0])), None, [(0, 1)]),
        (lambda x: -0.5 * (x[0] - 1) ** 2, [2], [(1, 100)]),
        (lambda x: -9 * (x[0] * x[1] - 1) ** 2 - x[0] ** 2, [0, 0], [(-3, 3)] * 2),
    ],
    ids=["flat", "exponential", "arcsine", "half-normal", "ignored at the start alone"],
)
def test_sound_models_get_no_hint(function, x0, bounds):
    assert not gk.sample(function, x0, bounds=bounds, seed=1).warnings
