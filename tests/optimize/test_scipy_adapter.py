import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import optimize

import gibbskit as gk
from gibbskit.optimize import XSE, scipy_method
from gibbskit.optimize.api import METHODS

OPTIONS = {"maxfev": 300, "seed": 1}


def f(x, centre=0.3):
    return np.sum((x - centre) ** 2, axis=-1)


def through_scipy(fun=f, options=None, **keywords):
    options = OPTIONS | (options or {})
    return optimize.minimize(fun, [1, 1], method=XSE(), options=options, **keywords)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_what_minimize_gives(name):
    shared = {"args": (0.5,), "bounds": optimize.Bounds(-2, 2)}
    direct = gk.minimize(f, [1, 1], method=name, max_evals=300, seed=1, **shared)
    for method in scipy_method(name), METHODS[name]():
        result = optimize.minimize(f, [1, 1], method=method, options=OPTIONS, **shared)
        assert_array_equal(result.x, direct.x)
        assert (result.nfev, result.status) == (direct.nfev, 0 if direct.success else 1)


@pytest.mark.parametrize(
    ("keywords", "category", "words"),
    [
        ({"hess": np.diag}, RuntimeWarning, r"\(hess\)"),
        ({"hessp": np.dot}, RuntimeWarning, r"\(hessp\)"),
        ({"tol": 1e-3}, optimize.OptimizeWarning, "tol; give f_target"),
        ({"options": {"maxiter": 3}}, optimize.OptimizeWarning, "maxiter.*maxfev"),
        ({"options": {"sead": 3}}, optimize.OptimizeWarning, "sead.*seed"),
        ({"bounds": [(0, 0.5), (None, None)]}, optimize.OptimizeWarning, "Initial guess"),
    ],
)
def test_nothing_is_silently_ignored(keywords, category, words):
    with pytest.warns(category, match=words):
        assert through_scipy(**keywords).nfev == 300


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": {"type": "eq", "fun": f}}, "equality"),
        ({"constraints": [optimize.LinearConstraint([1, 1], 1, 1)]}, "equality"),
        ({"options": {"max_evals": 5}}, "only one"),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(ValueError, match=words):
        through_scipy(**keywords)


def test_a_misspelt_name_fails_at_once():
    with pytest.raises(ValueError, match="did you mean 'xse'"):
        scipy_method("xes")


def test_disp(capsys):
    through_scipy()
    assert not capsys.readouterr().out
    assert through_scipy(options={"disp": True}).message in capsys.readouterr().out


@pytest.mark.parametrize("vectorized", [False, True])
def test_callbacks_see_each_improvement(vectorized):
    points, results, options = [], [], {"vectorized": vectorized}
    result = through_scipy(callback=points.append, options=options)
    through_scipy(
        callback=lambda intermediate_result: results.append(intermediate_result), options=options
    )
    assert_array_equal(result.history, through_scipy().history)
    assert_array_equal([(each.nfev, each.fun) for each in results], result.history)
    assert_array_equal(f(np.array(points)), result.history[:, 1])


@pytest.mark.parametrize("level", [10, 0.01])
def test_stop_iteration_returns_the_point_that_the_callback_saw(level):
    calls = []

    def fun(x):
        calls.append(x)
        return f(x), {"first": x[0]}

    def stop(x):
        if f(x) < level:
            raise StopIteration

    result = through_scipy(fun, callback=stop)
    assert (result.success, result.status, result.nfev) == (False, 99, len(calls))
    assert_array_equal(result.x, calls[-1])
    assert result.fun == f(result.x) == result.history[-1, 1] < level
    assert result.extras == {"first": result.x[0]}


def test_errors_are_laid_at_the_right_door():
    with pytest.raises(ZeroDivisionError):
        through_scipy(callback=lambda x: 1 / 0)
    with pytest.raises(gk.TargetError, match="ZeroDivisionError"):
        through_scipy(lambda x: 1 / 0, callback=print)


def test_a_callback_keeps_a_targets_own_bounds():
    result = through_scipy(gk.Target(f, bounds=[(0.5, 2)] * 2), callback=lambda x: None)
    assert result.x.min() >= 0.5


def test_basinhopping_leaves_a_local_minimum():
    def wells(x):
        return min((x[0] - 2) ** 2 + 1, (x[0] + 2) ** 2)

    options = {"scale": 0.05, "maxfev": 2000, "seed": 0, "f_target": 1e-3}
    local = {"method": XSE(), "options": options}
    assert optimize.minimize(wells, [2.0], **local).fun == 1
    result = optimize.basinhopping(wells, [2.0], 15, stepsize=5, minimizer_kwargs=local, rng=0)
    assert result.x == pytest.approx(-2, abs=0.04)
