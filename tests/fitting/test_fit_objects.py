"""Data and models as other libraries make them: units, indices, dates, and solvers that give up."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import gibbskit as gk

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(1).normal(0, 0.05, T.size)


def decay(t, a, k):
    return a * np.exp(-k * t)


BEST, COVARIANCE = curve_fit(decay, T, Y, sigma=0.05, absolute_sigma=True)


def fit(*args, **options):
    """The best fit, and hardly any draws."""
    return gk.fit(*args, **{"method": "am", "max_evals": 600, "seed": 0} | options)


def assert_fits(run, factors=1):
    np.testing.assert_allclose(list(run.best.values()), BEST * factors, rtol=1e-4)
    errors = np.sqrt(np.diag(COVARIANCE)) * factors
    np.testing.assert_allclose(list(run.stderr.values()), errors, rtol=0.01)


@pytest.fixture(params=["astropy", "pint"], scope="module")
def q(request):
    if request.param == "astropy":
        return pytest.importorskip("astropy.units").Quantity
    return pytest.importorskip("pint").UnitRegistry().Quantity


@pytest.mark.parametrize("sigma", ["V", "uV", "covariance", None])
def test_the_model_and_sigma_are_converted_to_the_unit_of_y(q, sigma, tmp_path):
    def in_millivolts(t, a, k):
        return q(decay(t, a, k), "mV")

    forms = {"V": q(0.05, "V"), "uV": q(np.full(25, 5e4), "uV"), None: 0.05}
    forms["covariance"] = q(2500 * np.eye(25), "mV2" if hasattr(q, "unit") else "mV**2")
    run = fit(in_millivolts, T, q(Y, "V"), [1000, 1], sigma=forms[sigma])
    assert_fits(run, np.array([1000, 1]))
    run.save(tmp_path / "run.nc")
    for result in (run, gk.load(tmp_path / "run.nc")):
        found = result.predict([0.0], model=in_millivolts, draws=5)
        assert found.best == pytest.approx(BEST[0], rel=1e-4)


def test_x_keeps_its_unit_if_the_model_can_take_it(q):
    def with_units(t, a, k):
        return a * np.exp(-(t * q(k, "1/s")).to(""))

    x, new = q(np.where(T == 1, np.nan, 1000 * T), "ms"), q([2.0], "s")
    kept = T != 1
    right = curve_fit(decay, T[kept], Y[kept])[0]
    for model, start, rate in ((with_units, [1, 1], 1), (decay, [1, 1e-3], 1e-3)):
        run = fit(model, x, Y, start, sigma=0.05)
        np.testing.assert_allclose(list(run.best.values()), right * [1, rate], rtol=1e-4)
        assert run.predict(new, draws=5).best == pytest.approx(decay(2, *right), rel=1e-4)


def test_units_that_do_not_convert_are_refused(q):
    with pytest.raises(ValueError, match="not in the units of y"):
        fit(lambda t, a, k: q(decay(t, a, k), "m"), T, q(Y, "V"), sigma=0.05)
    with pytest.raises(ValueError, match="sigma is not in the units of y"):
        fit(decay, T, q(Y, "V"), sigma=q(0.05, "s"))
    with pytest.raises(ValueError, match="give y its unit"):
        fit(lambda t, a, k: q(decay(t, a, k), "mV/V"), T, Y, sigma=0.05)
    with pytest.raises(ValueError, match="two units"):
        fit(decay, T, Y, params={"a": (q(1, "mV"), q(5, "V"))})
    assert "y has no unit" in str(fit(decay, T, Y, sigma=q(0.05, "V")))


def test_residuals_whose_units_cancel_are_scaled(q):
    found = gk.least_squares(lambda p: q(decay(T, *p) - Y, "V") / q(50, "mV"), [1, 1])
    assert found.fun == pytest.approx(np.sum((decay(T, *BEST) - Y) ** 2) / 0.05**2)


def test_the_columns_of_an_astropy_table():
    table = pytest.importorskip("astropy.table")
    sigma = table.MaskedColumn([*np.full(25, 50.0), 1], unit="mV", mask=np.arange(26) == 25)
    x, y = table.Column([*T, 5], unit="s"), table.MaskedColumn([*Y, 99], unit="V")
    assert_fits(fit(decay, x, y, sigma=sigma))


GROUP = np.repeat([0, 1, 2], 8)
DAYS = pd.date_range("2020-01-01", periods=24, tz="UTC")


@pytest.mark.parametrize(
    ("x", "group"),
    [
        (GROUP, lambda x: x),
        (GROUP.tolist(), lambda x: x),
        ({"group": GROUP, "t": T[:24]}, lambda x: x["group"]),
        ((T[:24], GROUP), lambda x: x[1]),
        (np.array([GROUP, GROUP]), lambda x: x[1, :]),
        (pd.Series(GROUP), lambda x: x.to_numpy()),
        (DAYS, lambda x: (x.day - 1) // 8),
        (pd.Series(DAYS), lambda x: (x.dt.day - 1) // 8),
    ],
)
def test_a_model_that_cannot_take_floats_gets_x_as_it_was_given(x, group):
    y = 1.0 + GROUP + np.random.default_rng(0).normal(0, 0.1, 24)
    run = fit(lambda x, mu: mu[group(x)], x, y, {"mu": np.ones(3)}, sigma=0.1)
    np.testing.assert_allclose(run.best["mu"], y.reshape(3, 8).mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(run.predict(x, draws=5).best, run.best["mu"][GROUP])


def test_whole_numbers_do_not_wrap_round():
    x = np.arange(20, dtype=np.uint8)
    run = fit(lambda x, a: a * (x["n"] - 10), {"n": x}, 2.0 * np.arange(-10, 10), sigma=1)
    assert run.best["a"] == pytest.approx(2)


def test_a_solver_that_gives_up_rejects_the_point():
    def growth(t, y0, k):
        found = solve_ivp(lambda _, u: k * u * u, (0, 2), [y0], t_eval=t, rtol=1e-6).y[0]
        lengths.add(len(found))
        return found

    t, lengths = np.linspace(0, 2, 12), set()
    y = 1 / (1 - 0.35 * t) + np.random.default_rng(4).normal(0, 0.05, t.size)
    run = fit(
        growth, t, y, [1, 0.3], sigma=0.05, bounds={"y0": (0.5, 2), "k": (0, 2)}, max_evals=300
    )
    assert len(lengths) > 1
    np.testing.assert_allclose(
        list(run.best.values()), curve_fit(growth, t, y, [1, 0.3])[0], rtol=1e-3
    )
    with pytest.raises(ValueError, match=r"at the start.*returned shape.*solver gave up"):
        fit(growth, t, y, [1, 3], sigma=0.05)


@pytest.mark.parametrize("options", [{"x0": [2, 1]}, {"params": {"a": (0, 5), "k": (0.1, 5)}}])
def test_a_data_point_where_the_model_fails_is_named(options):
    def model(x, a, k):
        return a * np.sin(k * x) / (k * x)

    with pytest.raises(gk.TargetError, match=r"1 of the 25 data points: it is nan at x = 0"):
        fit(model, T, Y, **options)
    assert fit(model, T, np.where(T == 0, np.nan, Y), **options).dropped == 1


def test_a_short_start_holds_the_rest_at_their_defaults():
    assert_fits(fit(lambda t, a, k, base=0: decay(t, a, k) + base, T, Y, [1, 1], sigma=0.05))


def test_an_infinite_sigma_leaves_its_point_out():
    run = fit(decay, [*T, 9], [*Y, 99], sigma=[0.05] * 25 + [np.inf])
    assert_fits(run)
    assert run.dropped == 1


def test_lmfits_parameters_are_translated_in_the_refusal():
    lmfit = pytest.importorskip("lmfit")
    given = lmfit.create_params(a={"value": 2.5, "vary": False}, k={"value": 0.5, "min": 0})
    advice = r"lmfit.*x0=\{'k': 0.5\} and params=\{'a': 2.5, 'k': \(0.0, None\)\}"
    for call in (lambda: fit(decay, T, Y, given), lambda: gk.minimize(decay, given)):
        with pytest.raises(TypeError, match=advice):
            call()
    right = lmfit.Model(decay).fit(Y, given, t=T).best_values
    run = fit(decay, T, Y, {"k": 0.5}, params={"a": 2.5, "k": (0.0, None)})
    assert run.best == pytest.approx(right, rel=1e-4)


def test_the_other_reading_of_two_pairs_is_named_when_it_matters():
    advice = "bounds=[(0, 5), (0.1, 10)]"
    assert advice in str(fit(decay, T, Y, bounds=[(0, 0.1), (5, 10)], sigma=0.05))
    assert advice in str(gk.least_squares(lambda p: decay(T, *p) - Y, bounds=([0, 0.1], [5, 10])))
    followed = fit(decay, T, Y, bounds=[(0, 5), (0.1, 10)], sigma=0.05)
    assert_fits(followed)
    assert "curve_fit" not in str(followed)
    with pytest.raises(ValueError, match=r"curve_fit.*excludes x0"):
        fit(decay, T, Y, [3, 1], bounds=[(0, 0.1), (5, 10)])
