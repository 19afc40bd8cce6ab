"""Starts, bounds, and fixed, log-scaled and unidentified parameters."""

import math

import numpy as np
import pytest
from inputs.helpers import (
    Counted,
    assert_follows,
    compiled,
    each_form,
    each_method,
    holds_on_some_seed,
    in_form,
    normal,
    short_run,
)
from scipy import optimize, stats

import gibbskit as gk


@each_method
@pytest.mark.parametrize(
    ("x0", "dim"),
    [
        ([0.5, 1.5], 2),
        ((1, 2, 3), 3),
        (np.array([1, 2]), 2),
        (np.ones(2, dtype=np.float32), 2),
        (np.zeros(2), 2),
        (np.eye(2, 4).T, 2),
        (0, 1),
        ([0.5], 1),
    ],
)
def test_any_start_works_and_the_parameter_axis_stays(x0, dim, method):
    def standard_normal(x):
        assert x.shape == (dim,) and x.dtype == np.float64
        return -0.5 * x @ x

    fit = short_run(standard_normal, x0, draws=1500, warmup=None, method=method)
    assert fit.draws.shape == (4, 1500, dim)
    assert fit.log_prob.shape == (4, 1500)
    assert_follows(fit.draws[..., -1], stats.norm())


def fussy(x):
    if not (0 <= x[0] <= 1 and x[1] >= 2 and x[2] <= -1):
        raise ValueError("called outside the bounds")
    return 2 - x[1] + x[2] + 1


@each_method
@each_form
def test_the_function_is_never_called_outside_the_bounds(form, method):
    bounds = [(0, 1), (2, None), (-math.inf, -1)]
    fit = short_run(
        in_form(fussy, form), [1, 2, -1], bounds=bounds, draws=4000, warmup=None, method=method
    )
    assert_follows(fit.draws[..., 0], stats.uniform())
    assert_follows(fit.draws[..., 1], stats.expon(2))
    assert_follows(-fit.draws[..., 2], stats.expon(1))


def arcsine(x):
    return -0.5 * math.log(x[0] * (1 - x[0]))


@each_method
@pytest.mark.parametrize(
    ("function", "x0", "bounds", "truth"),
    [
        (lambda x: -0.5 * x[0] ** 2, 0, [(0, None)], stats.halfnorm()),
        (arcsine, 0, [(0, 1)], stats.beta(0.5, 0.5)),
        (lambda x: -0.5 * x @ x, None, [(1, 3)] * 3, stats.truncnorm(1, 3)),
        (lambda x: 0.0, None, optimize.Bounds([-2, -2], [5, 5]), stats.uniform(-2, 7)),
    ],
    ids=["half-normal", "Beta(0.5, 0.5)", "sphere on a box", "flat on a box"],
)
def test_mass_on_a_bound_has_the_right_quantiles(function, x0, bounds, truth, method):
    fit = gk.sample(function, x0, bounds=bounds, seed=1, method=method)
    assert fit.converged, fit.warnings
    for draws in np.moveaxis(fit.draws, 2, 0):
        assert_follows(draws, truth)
    np.testing.assert_allclose(fit.log_prob[0, :20], [function(x) for x in fit.draws[0, :20]])


@each_method
def test_equal_bounds_fix_a_parameter_and_keep_it_out_of_diagnostics(method):
    fit = gk.sample(
        lambda x: -0.5 * (x[1] - x[0]) ** 2,
        [3, 0],
        bounds=[(3, 3), (None, None)],
        names=["held", "free"],
        seed=1,
        method=method,
    )
    assert fit.converged, fit.warnings
    assert (fit.draws[..., 0] == 3).all()
    assert_follows(fit.draws[..., 1], stats.norm(3))
    assert list(fit.summary().index) == list(fit.to_arviz().posterior.data_vars) == ["free"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (2, -2)]}, r"rate, \[2.0, -2.0\]"),
        ({"bounds": [(0, 1), (0, math.nan)]}, r"rate, \[0.0, nan\]"),
        ({"bounds": [(0, 1)] * 3}, "bounds has length 3, but there are 2"),
        ({"bounds": (0, 1)}, r"mass must be a pair"),
        ({"bounds": [(0, 1), (0, 1)]}, r"rate = -0.5 is outside its bounds \[0.0, 1.0\]"),
        ({"x0": [0, math.nan]}, "rate = nan"),
        ({"x0": [[0, 0]] * 3}, "3 rows, but chains=4"),
        ({"x0": [[0, 0]] * 3 + [[9, 0]], "bounds": [(-1, 1)] * 2}, "chain 3: mass = 9"),
        ({"x0": None}, "give a start"),
        ({"x0": None, "bounds": [(0, 1), (0, None)]}, "give a start"),
        ({"x0": None, "bounds": [], "names": None}, "bounds is empty"),
        ({"x0": None, "bounds": [(1, 1), (2, 2)]}, "every parameter is fixed"),
        ({"names": ["mass"]}, "names has length 1"),
        ({"names": ["mass", "mass"]}, "'mass' appears twice"),
        ({"scale": [1, -1]}, "scale of rate"),
        ({"scale": "log"}, "rate = -0.5"),
        ({"scale": "logarithmic"}, "a number or 'log'"),
    ],
)
def test_a_bad_space_is_refused_before_any_evaluation(options, message):
    function = Counted()
    with pytest.raises(ValueError, match=message):
        short_run(function, **{"names": ["mass", "rate"]} | options)
    assert function.calls == 0


@each_method
@pytest.mark.parametrize(
    ("function", "options", "truth"),
    [
        (lambda x: -math.log(x[0]), {"bounds": [(1e-9, 1e3)]}, stats.loguniform(1e-9, 1e3)),
        (lambda x: -math.log(x[0]) - math.log(x[0]) ** 2 / 50, {"x0": 1}, stats.lognorm(5)),
    ],
    ids=["bounded", "open"],
)
def test_a_log_scaled_parameter_is_reported_in_its_own_units(function, options, truth, method):
    fit = gk.sample(function, scale="log", seed=1, method=method, **options)
    assert fit.converged, fit.warnings
    assert_follows(fit.draws[..., 0], truth)
    np.testing.assert_allclose(fit.log_prob[0, :20], [function(x) for x in fit.draws[0, :20]])


def ignores_x1(x):
    return -0.5 * x[0] ** 2


def only_the_sum(x):
    return -0.5 * (x[0] + x[1]) ** 2


def flat(x):
    return 0.0


@each_method
@pytest.mark.parametrize("max_evals", [20_000, 150_000])
@pytest.mark.parametrize(
    ("function", "runaways"), [(flat, "x0, x1"), (ignores_x1, "x1"), (only_the_sum, "x0, x1")]
)
@pytest.mark.slow
def test_a_runaway_parameter_is_named(function, runaways, max_evals, method):
    def is_named(seed):
        with pytest.warns(gk.GibbsWarning):
            fit = gk.sample(
                compiled(function), [0, 0], max_evals=max_evals, seed=seed, method=method
            )
        assert np.isfinite(fit.draws).all()
        assert not fit.converged and "NOT converged" in repr(fit)
        return any(warning.startswith(f"{runaways} drifted") for warning in fit.warnings)

    assert holds_on_some_seed(is_named)


@each_method
def test_a_short_run_on_a_proper_target_is_not_called_a_runaway(method):
    fit = short_run(normal, draws=300, warmup=None, method=method)
    assert not any("drifted" in warning for warning in fit.warnings)


@pytest.mark.parametrize("options", [{"names": {"mass", "rate"}}, {"bounds": {(0, 1), (-1, 0)}}])
def test_a_set_is_refused_because_it_has_no_order(options):
    with pytest.raises(TypeError, match="a set has none"):
        short_run(normal, **options)
