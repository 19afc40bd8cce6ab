"""What users pass to `minimize`, for every method."""

import math
import time

import numpy as np
import pytest
from inputs.helpers import Counted, each_form, in_form

import gibbskit as gk
from gibbskit.optimize.api import METHODS

each_minimiser = pytest.mark.parametrize("method", METHODS)


def bowl(x):
    return (x[0] - 0.3) ** 2 + (x[1] + 0.2) ** 2


def half_nan(x):
    return math.nan if x[0] > 0.6 else (x[0] - 0.3) ** 2 + (x[1] + 0.2) ** 2


def run(f, method, x0=(0, 0), **options):
    return gk.minimize(f, x0, **{"method": method, "max_evals": 1000, "seed": 0} | options)


@each_minimiser
def test_every_form_gives_one_result_with_a_true_value(method):
    with pytest.warns(gk.GibbsWarning, match="NaN at"):
        results = [run(in_form(half_nan, f), method) for f in ("plain", "vectorised", "compiled")]
    for result in results:
        np.testing.assert_allclose(result.x, results[0].x, rtol=1e-6)
        assert result.fun == pytest.approx(bowl(result.x), rel=1e-12)
        assert result.history[-1, 1] < 0.03
        assert (np.diff(result.history, axis=0) * [1, -1] > 0).all()


@each_minimiser
@pytest.mark.parametrize("budget", [1, 2, 3, 4, 9, 57])
def test_the_budget_holds_and_is_no_success(method, budget):
    f = Counted(lambda x: np.abs(x - 0.3).sum())
    result = run(f, method, max_evals=budget)
    assert result.nfev == f.calls <= budget
    assert not result.success
    assert "max_evals" in result.message or "budget" in result.message
    assert result.fun == f(result.x)


@each_minimiser
def test_f_target_is_a_stated_success(method):
    result = run(bowl, method, f_target=0.05)
    assert result.success
    assert "f_target" in result.message
    assert result.fun <= 0.05
    assert not run(bowl, method, f_target=-1).success


@each_minimiser
def test_a_constant_function_is_called_flat(method):
    result = run(lambda x: 3, method)
    assert (result.success, result.fun) == (False, 3)
    assert "flat" in result.message


@each_minimiser
def test_bounds_fixed_and_log_scaled_parameters(method):
    f = Counted(lambda x: (math.log10(x[0]) + 6) ** 2 + x[2])
    bounds = [(1e-9, 10), (2, 2), (0.1, 0.7)]
    result = run(f, method, None, bounds=bounds, scale=["log", None, None])
    low, high = np.transpose(bounds)
    assert ((low <= f.points) & (f.points <= high)).all()
    assert abs(math.log10(result.x[0]) + 6) < 0.5


@each_minimiser
@pytest.mark.parametrize("error", [StopIteration, KeyboardInterrupt])
def test_a_break_keeps_the_best_so_far(method, error):
    def breaking(x):
        if f.calls == 20:
            raise error
        return bowl(x)

    f = Counted(breaking)
    with pytest.raises((gk.TargetError, KeyboardInterrupt)) as caught:
        run(f, method)
    assert caught.value.partial.fun == min(map(bowl, f.points[:-1]))
    assert not caught.value.partial.success
    if error is StopIteration:
        assert isinstance(caught.value.__cause__, error)
        np.testing.assert_array_equal(caught.value.point, f.points[-1])


@each_minimiser
def test_a_function_may_overwrite_its_argument_and_return_extras(method):
    def vandal(x):
        value, extras = bowl(x), {"first": x[0]}
        x[:] = 99
        return value, extras

    result = run(vandal, method)
    np.testing.assert_array_equal(result.x, run(bowl, method).x)
    assert result.extras == {"first": result.x[0]}


@each_minimiser
def test_under_noise_the_result_is_a_fresh_evaluation(method):
    rng, values = np.random.default_rng(1), []

    def noisy(x):
        values.append(bowl(x) + 0.1 * rng.standard_normal())
        return values[-1]

    with pytest.warns(gk.GibbsWarning, match="noisy"):
        result = run(noisy, method)
    assert result.fun == values[-1]


@each_minimiser
def test_a_huge_budget_yields_to_max_time(method):
    run(bowl, method)
    began = time.perf_counter()
    result = run(bowl, method, max_evals=10**12, max_time=0.1)
    assert time.perf_counter() - began < 10
    assert result.fun == bowl(result.x)


@each_minimiser
def test_one_parameter_and_a_recorded_seed(method):
    first = run(lambda x: (x[0] - 1) ** 2, method, 0, seed=None)
    assert first.x.shape == (1,)
    assert run(lambda x: (x[0] - 1) ** 2, method, 0, seed=first.seed).x == first.x


@each_form
def test_minus_infinity_and_a_dead_start_name_the_point(form):
    with pytest.raises(gk.TargetError, match="-inf") as caught:
        run(in_form(pit, form), "auto")
    assert caught.value.point[0] > 0.2
    assert math.isfinite(caught.value.partial.fun)
    with pytest.raises(gk.TargetError, match=r"NaN or \+inf at the start, \(x0=1"):
        run(in_form(half_nan, form), "auto", [1, 0])


def test_a_built_in_loss_is_not_sampled_as_a_density():
    with pytest.raises(TypeError, match="Gibbs"):
        gk.sample(gk.targets.objective("sphere", 2), bounds=[(-1, 1)] * 2)


def pit(x):
    return -math.inf if x[0] > 0.2 else (x[0] - 0.3) ** 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gga"}, "did you mean 'gaa'"),
        ({"x0": [[0, 0], [1, 1]]}, "one point"),
        ({"f_target": math.nan}, "f_target"),
        ({"max_evals": math.inf}, "nothing would stop"),
        ({"f": gk.Gibbs(bowl)}, "f itself"),
        ({"f": gk.targets.TwistedGaussian(dim=2)}, "negative of a log density"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_mistakes_are_refused_before_any_evaluation(options, message):
    f = Counted(bowl)
    with pytest.raises((TypeError, ValueError), match=message):
        gk.minimize(**{"f": f, "x0": [0, 0]} | options)
    assert not f.calls
