"""`minimize` with each kind of parameter, with constraints, and with flat or failing functions."""

import math

import numba
import numpy as np
import pytest
from inputs.helpers import Counted
from scipy import optimize, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import gibbskit as gk
from gibbskit.optimize.api import METHODS
from gibbskit.optimize.serial import Serial

TURN = 2 * math.pi
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)


def assert_no_repeats(f, result):
    assert len(np.unique(f.points, axis=0)) == f.calls == result.nfev


@pytest.mark.parametrize("method", ["auto", "gaa", "annealing", "xse"])
def test_an_angle_is_searched_across_its_wrap(method):
    f = Counted(lambda x: 1 - math.cos(x[0] - 6.2) + (x[1] - 1) ** 2)
    bounds = [gk.Periodic(0, TURN), (-3, 3)]
    best = gk.minimize(f, [0.1, 0], bounds=bounds, method=method, max_evals=3000, seed=0)
    np.testing.assert_allclose(best.x, [6.2, 1], atol=1e-6 if method == "auto" else 0.02)
    assert all(0 <= x[0] < TURN for x in f.points)


def on_faces(w, cuts):
    assert w.min() >= 0 and abs(w.sum() - 1) < 1e-12 and np.diff(cuts).min() >= 0
    return np.sum((w - np.array([0.8, -0.3, 0.4, -0.1])) ** 2) + np.sum(
        (cuts - np.array([2.0, 1.0, 7.0])) ** 2
    )


FACES = {"w": gk.Simplex(4), "cuts": gk.Ordered(3, high=5)}
ON_FACES = [0.7, 0, 0.3, 0, 1.5, 1.5, 5]


@pytest.mark.parametrize(("method", "error"), [("auto", 1e-6), ("gaa", 0.15), ("annealing", 0.2)])
def test_an_optimum_on_the_faces_of_a_simplex_and_an_ordered(method, error):
    best = gk.minimize(on_faces, params=FACES, method=method, max_evals=5000, seed=0)
    np.testing.assert_allclose(best.x, ON_FACES, atol=error)
    assert best.success or method != "auto"


def test_a_compiled_loop_stays_compiled(monkeypatch):
    @numba.njit
    def f(w, phase):
        return (w[0] - 0.2) ** 2 + w[2] - math.cos(phase)

    steps, learn = [], Serial.learn
    monkeypatch.setattr(Serial, "learn", lambda *told: steps.append(learn(*told)))
    params = {"w": gk.Simplex(3), "phase": gk.Periodic(-1, TURN - 1)}
    best = gk.minimize(f, params=params, method="gaa", max_evals=2000, seed=0)
    np.testing.assert_allclose(best.x, [0.2, 0.8, 0, 0], atol=1e-2)
    assert len(steps) < best.nfev / 20


@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
def test_other_methods_refuse_whole_numbers_by_name(method):
    with pytest.raises(ValueError, match=f"{method}.*year.*Integer"):
        gk.minimize(lambda year: year, params={"year": gk.Integer(1, 9)}, method=method)


@pytest.mark.parametrize(
    ("loss", "bounds", "x0", "answer"),
    [
        (lambda x: abs(x[0] - 123_457) ** 0.5, [gk.Integer(1, 10**6)], None, [123_457]),
        (lambda x: (x[0] + 4321) ** 2 + x[1], [gk.Integer(), gk.Integer(2)], [0, 9], [-4321, 2]),
        (
            lambda x: abs(x - np.arange(30) % 2).sum(),
            [gk.Integer(0, 1)] * 30,
            None,
            np.arange(30) % 2,
        ),
        (
            lambda x: 1e4 * (x[1] - x[0] / 3) ** 2 + (x[0] - 17.2) ** 2,
            [gk.Integer(0, 50), (0, 20)],
            None,
            [17, 17 / 3],
        ),
        (lambda x: optimize.rosen(x / 100), [gk.Integer(-500, 500)] * 3, None, [100] * 3),
    ],
    ids=["wide", "open", "binary", "coupled", "valley"],
)
def test_whole_numbers_neither_stall_nor_repeat(loss, bounds, x0, answer):
    f = Counted(loss)
    best = gk.minimize(f, x0, bounds=bounds, seed=0)
    np.testing.assert_allclose(best.x, answer, atol=1e-6, rtol=0)
    assert best.success
    assert_no_repeats(f, best)
    whole = np.array(f.points)[:, [isinstance(bound, gk.Integer) for bound in bounds]]
    np.testing.assert_array_equal(whole, np.round(whole))


@pytest.mark.parametrize("shape", [(2,), (5, 6), (2, 2, 2, 2)])
@pytest.mark.parametrize("options", [{}, {"method": gk.optimize.Auto(confirmations=math.inf)}])
def test_a_small_space_is_exhausted(shape, options):
    table = np.random.default_rng(0).random(shape)
    f = Counted(lambda x: table[tuple(x.astype(int))])
    best = gk.minimize(f, bounds=[gk.Integer(0, n - 1) for n in shape], seed=0, **options)
    assert (best.fun, best.success) == (table.min(), True)
    assert_no_repeats(f, best)


def test_every_kind_resumes_and_is_asked_for_alike(tmp_path):
    def f(n, phase, w):
        return (n - 7.3) ** 2 - math.cos(phase - n) + w @ w

    options = {
        "params": {"n": stats.poisson(4), "phase": gk.Periodic(0, TURN), "w": gk.Simplex(3)},
        "constraints": LinearConstraint([0, 0, 1, 0, 0], 0.5),
        "max_evals": 400,
        "seed": 0,
    }
    best = gk.minimize(f, **options)
    np.testing.assert_allclose(best.x, [7, 7 - TURN, 0.5, 0.25, 0.25], atol=1e-6)
    search = gk.Minimizer(checkpoint=tmp_path / "run", **options)
    for _ in range(15):
        search.tell(search.ask(), [f(**search.by_name(x)) for x in search.ask()])
    resumed = gk.minimize(f, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.history, best.history)


@pytest.mark.parametrize(
    ("loss", "constraints", "x0", "answer"),
    [
        (lambda x: (x - 2) @ (x - 2), LinearConstraint([1, 2], ub=1), [0, 0], [1, 0]),
        (lambda x: -x.sum(), LinearConstraint([[1, 2], [3, 1]], ub=[4, 6]), [0, 0], [1.6, 1.2]),
        (lambda x: x.sum(), DISC, np.zeros(5), np.full(5, -(0.2**0.5))),
        (optimize.rosen, DISC, [0, 0], [0.78641515, 0.61769831]),
        (lambda x: -x[1], [DISC, LinearConstraint([1, 0], 0.6)], [0.7, 0], [0.6, 0.8]),
        (
            lambda x: (x[0] - 0.3) ** 2 + x[1] ** 2,
            NonlinearConstraint(DISC.fun, 1, 9),
            [-1, 2],
            [1, 0],
        ),
        (lambda x: abs(x - [2, 0.2]).sum(), LinearConstraint([1, 2], ub=1), [0, 0], [2, -0.5]),
    ],
    ids=["face", "vertex", "ball", "rosenbrock", "curved vertex", "ring", "kink"],
)
def test_an_optimum_on_active_constraints(loss, constraints, x0, answer):
    f = Counted(loss)
    best = gk.minimize(f, x0, constraints=constraints, seed=0)
    np.testing.assert_allclose(best.x, answer, atol=1e-6)
    assert best.success
    for one in constraints if isinstance(constraints, list) else [constraints]:
        values = np.array(
            [one.fun(x) if hasattr(one, "fun") else (one.A * x).sum(1) for x in f.points]
        )
        assert ((one.lb <= values) & (values <= one.ub)).all()


def test_a_knapsack():
    weights, worths = np.random.default_rng(0).integers(1, 30, (2, 12))
    every = (np.arange(2**12)[:, None] >> np.arange(12)) % 2
    f, within = Counted(lambda x: -worths @ x), LinearConstraint(weights, ub=60)
    # The default stops at a local optimum on about one knapsack in three.
    search = {"method": gk.optimize.Auto(confirmations=math.inf), "max_evals": 600, "seed": 0}
    best = gk.minimize(f, bounds=[gk.Integer(0, 1)] * 12, constraints=within, **search)
    assert -best.fun == (every @ worths)[every @ weights <= 60].max()
    assert_no_repeats(f, best)


@pytest.mark.parametrize("seed", range(3))
def test_an_integer_program_whose_answer_is_no_rounding_of_the_relaxed_one(seed):
    options = {"constraints": LinearConstraint([[1, 1], [5, 9]], ub=[6, 45]), "seed": seed}
    best = gk.minimize(lambda x: -x @ [5, 8], bounds=[gk.Integer(0, 300)] * 2, **options)
    np.testing.assert_array_equal(best.x, [0, 5])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_a_small_region_and_ends(method):
    f, within = Counted(np.sum), LinearConstraint([[1, 1], [1, -1]], -0.01, 0.01)
    best = gk.minimize(f, [0, 0], constraints=within, method=method, max_evals=100, seed=0)
    assert np.abs(f.points).sum(axis=1).max() <= 0.01
    assert best.history[-1, 1] < -0.009


@pytest.mark.parametrize(
    "form", [DISC, {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)}]
)
def test_scipy_passes_constraints_and_a_start_outside_them(form):
    method = gk.optimize.scipy_method()
    best = optimize.minimize(np.sum, [3, 4], method=method, constraints=form, options={"seed": 0})
    np.testing.assert_allclose(best.x, -(0.5**0.5), atol=1e-6)


def test_sampling_starts_from_an_optimum_on_a_face():
    def loss(w):
        return w @ np.array([0.0, 20.0, 20.0])

    best = gk.minimize(loss, params={"w": gk.Simplex(3)}, seed=0)
    np.testing.assert_allclose(best.x, [1, 0, 0], atol=1e-12)
    assert best.hess_inv is None
    fit = gk.sample(gk.Gibbs(loss), best, draws=2000, seed=0, diagnose=False)
    np.testing.assert_allclose(fit.draws.mean(axis=(0, 1))[1:], 0.05, atol=0.01)


def test_the_inverse_hessian_covers_every_fraction():
    best = gk.minimize(lambda w: w @ w / 2, params={"w": gk.Simplex(3)}, seed=0)
    np.testing.assert_allclose(best.hess_inv, np.eye(3) - 1 / 3, atol=0.05)


def island(failure):
    return lambda x: np.sum((x - 5.5) ** 2) if (abs(x - 5) < 2).all() else failure


@pytest.mark.parametrize("failure", [1e10, math.inf])
@pytest.mark.parametrize("seed", range(4))
def test_a_small_valid_region_is_found_and_soon_confirmed(failure, seed):
    best = gk.minimize(island(failure), bounds=[(-10, 10)] * 4, max_evals=20_000, seed=seed)
    np.testing.assert_allclose(best.x, 5.5, atol=1e-6)
    assert best.success
    assert best.nfev - best.history[best.history[:, 1] < 100][0, 0] < 2500


def test_a_function_that_always_fails_says_so():
    options = {"bounds": [(0, 1)] * 2, "max_evals": 1500, "seed": 0}
    assert "give an x0" in gk.minimize(lambda x: 1e10, **options).message
    for failure, calls in (math.inf, 1500), (math.nan, 200):
        f = Counted(lambda x, failure=failure: failure)
        with pytest.raises(gk.TargetError, match="give an x0"):
            gk.minimize(f, **options)
        assert f.calls == calls


@pytest.mark.parametrize("seed", range(3))
def test_a_dip_in_flat_data_is_soon_confirmed(seed):
    times, truth = 2459000 + np.linspace(0, 0.5, 200), [2459000.26, 0.01, 0.03]

    def dip(x):
        return -x[1] * np.exp(-(((times - x[0]) / x[2]) ** 2) / 2)

    seen = dip(truth) + 0.001 * np.random.default_rng(0).standard_normal(200)

    def loss(x):
        return np.sum((dip(x) - seen) ** 2) / 2e-6

    best = gk.minimize(loss, [2459000.24, 0.005, 0.05], seed=seed)
    assert best.fun <= loss(truth)
    assert best.success
    assert best.nfev < 2500


@pytest.mark.parametrize("idle", [(None, None), (0, 3), gk.Integer(0, 99), gk.Periodic(0, 5)])
def test_an_ignored_parameter_is_named(idle):
    options = {"bounds": [(-5, 5), idle, (-5, 5)], "names": ["a", "idle", "b"], "seed": 0}
    with pytest.warns(gk.GibbsWarning, match="^idle is not determined by the function"):
        best = gk.minimize(lambda x: optimize.rosen(x[::2]), [0, 1, 0], **options)
    np.testing.assert_allclose(best.x[::2], 1, atol=1e-6)
    assert best.success


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: abs(x).max(),
        lambda x: x[0] ** 2 + np.floor(x[1]) ** 2,
        lambda x: x[0] ** 2 + max(abs(x[1]) - 4, 0),
        lambda x: 1 + x[0] ** 2 + 1e-14 * x[1] ** 2,
    ],
)
def test_a_parameter_that_matters_somewhere_is_not_named(loss):
    assert not gk.minimize(loss, [2, 0.5], seed=0).warnings
