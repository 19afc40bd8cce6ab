"""NaN, infinities, exceptions and Ctrl-C."""

import math
import pickle
import signal
import sys

import numpy as np
import pytest
from inputs.helpers import (
    START,
    Counted,
    assert_follows,
    compiled,
    each_form,
    each_method,
    each_python_form,
    in_form,
    normal,
    short_run,
)
from scipy import stats

import gibbskit as gk


def nan_on_the_left(x):
    return math.nan if x[0] < 0 else -0.5 * (x[0] ** 2 + x[1] ** 2)


@each_method
@each_form
def test_nan_is_rejected_with_one_warning(form, method):
    with pytest.warns(gk.GibbsWarning, match=r"NaN at .* such as \(x0=-") as caught:
        fit = short_run(in_form(nan_on_the_left, form), draws=2000, warmup=None, method=method)
    assert sum("NaN" in str(warning.message) for warning in caught) == 1
    assert np.isfinite(fit.log_prob).all()
    assert_follows(fit.draws[..., 0], stats.halfnorm())


@each_python_form
def test_nans_are_counted(form):
    function = Counted(nan_on_the_left)
    with pytest.warns(gk.GibbsWarning) as caught:
        short_run(in_form(function, form))
    nans = sum(x[0] < 0 for x in function.points)
    assert any(f"{nans:,} of {function.calls:,} points" in str(w.message) for w in caught)


@each_form
def test_a_bad_start_is_named_by_chain_and_point(form):
    starts = [[1, 0], [2, 0], [-3, 7], [4, 0]]
    with pytest.raises(gk.TargetError, match=r"chain 2, \(x0=-3, x1=7\)") as caught:
        short_run(in_form(nan_on_the_left, form), starts)
    np.testing.assert_array_equal(caught.value.point, [-3, 7])
    assert caught.value.partial.nfev <= 4


@each_method
@pytest.mark.parametrize("value", [math.nan, -math.inf])
@pytest.mark.parametrize(("x0", "most_calls"), [(START, 4), (None, 1000)])
def test_no_density_anywhere_fails_promptly(x0, most_calls, value, method):
    function = Counted(lambda x: value)
    with pytest.raises(gk.TargetError, match=r"chain 0, \(x0="):
        short_run(function, x0, bounds=[(-1, 1)] * 2, method=method)
    assert function.calls <= most_calls


def test_a_budget_spent_on_bad_starts_says_so():
    with pytest.warns(gk.GibbsWarning, match="no start"):
        fit = gk.sample(lambda x: -math.inf, bounds=[(0, 1)], max_evals=100, seed=1)
    assert not fit.converged


@each_method
def test_generated_starts_are_redrawn(method):
    fit = short_run(
        lambda x: 0.0 if x[0] > 0.95 else -math.inf, None, bounds=[(0, 1)], method=method
    )
    assert fit.draws.shape == (4, 50, 1)
    assert fit.draws.min() > 0.95


def infinite_on_the_left(x):
    return math.inf if x[0] < 0 else -0.5 * (x[0] ** 2 + x[1] ** 2)


@each_method
@each_form
def test_an_infinite_density_is_an_error_with_the_point(form, method):
    with pytest.raises(gk.TargetError, match=r"\+inf.*x0=-") as caught:
        short_run(in_form(infinite_on_the_left, form), method=method)
    assert caught.value.point[0] < 0


def failing(x, log):
    """Raise on the call numbered log[1]; log also holds the count and the latest point."""
    log[0] += 1
    log[2], log[3] = x[0], x[1]
    if log[0] == log[1]:
        raise ValueError("the solver diverged")
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


@each_method
@each_form
@pytest.mark.parametrize("call", [1, 500, 20_000])
def test_an_exception_carries_the_point_the_cause_and_the_run_so_far(call, form, method):
    log = np.array([0.0, call, 0, 0])
    with pytest.raises(gk.TargetError, match="the solver diverged") as caught:
        short_run(in_form(failing, form), args=(log,), draws=10_000, method=method)
    error, partial = caught.value, caught.value.partial
    assert isinstance(error.__cause__, ValueError)
    assert log[2:].tolist() in np.atleast_2d(error.point).tolist()
    assert partial.nfev >= call if form == "vectorised" else partial.nfev == call
    np.testing.assert_allclose(partial.log_prob, normal(partial.draws.T).T)
    assert call < 20_000 or partial.draws.shape[1] > 1000
    assert "SampleResult" in repr(partial)


def test_an_error_survives_pickling():
    with pytest.raises(gk.TargetError) as caught:
        short_run(infinite_on_the_left)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    np.testing.assert_array_equal(copy.point, caught.value.point)
    assert copy.partial.nfev == caught.value.partial.nfev


@each_method
@each_python_form
def test_ctrl_c_stops_at_once_and_keeps_the_draws(form, method):
    def interrupting(x):
        if function.calls == 20_000:
            signal.raise_signal(signal.SIGINT)
        return normal(x)

    function = Counted(interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            short_run(in_form(function, form), draws=10_000, method=method)
    finally:
        signal.signal(signal.SIGINT, previous)
    partial = caught.value.partial
    assert function.calls == 20_000
    assert partial.draws.shape[1] > 1000
    np.testing.assert_allclose(partial.log_prob, normal(partial.draws.T).T)


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
@each_method
def test_ctrl_c_reaches_the_compiled_loop(method):
    short_run(compiled(normal), method=method)  # compile before the timer starts
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            short_run(compiled(normal), draws=100, thin=10**7, max_time=20, method=method)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert caught.value.partial.nfev > 0


def test_ctrl_c_while_the_draws_are_judged_keeps_them(monkeypatch):
    def interrupted(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr("gibbskit.diagnostics._estimators.rank_rhat", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        short_run(normal, warmup=0, diagnose=True, method="am")
    assert caught.value.partial.draws.shape == (4, 50, 2)


def raises_the_value(x):
    if x[0] < 0:
        raise ValueError("negative", x[0])
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: -(x[0] ** 2 + x[1] ** 2) / (x[0] >= 0), ZeroDivisionError),
        (raises_the_value, ValueError),
    ],
)
def test_errors_made_at_run_time_leave_compiled_code(function, cause):
    with pytest.raises(gk.TargetError) as caught:
        short_run(compiled(function))
    assert isinstance(caught.value.__cause__, cause)
    assert caught.value.point[0] < 0
