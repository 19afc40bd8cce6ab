"""Declared parameters against exact answers, and declarations that make no sense."""

import math

import numba
import numpy as np
import pytest
from inputs.helpers import assert_follows
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import gibbskit as gk
from gibbskit.runtime.budget import Budget
from gibbskit.runtime.evaluator import Evaluator
from gibbskit.targets.problem import build_problem
from gibbskit.targets.transform import to_points, to_positions, unbounded_transform

TURN = 2 * math.pi
EVERY_KIND = {
    "a": stats.norm(1, 2),
    "b": gk.Real(0, prior=stats.cauchy(0, 1)),
    "phase": gk.Periodic(0, TURN),
    "n": gk.Integer(1, 4),
    "w": gk.Simplex(3),
    "cuts": gk.Ordered(3, -1, 1),
    "open": gk.Ordered(2, prior=stats.norm()),
    "fixed": 3,
}


def nothing(**parameters):
    return 0.0


def test_positions_and_points_map_both_ways_with_the_right_jacobian():
    params = {name: kind for name, kind in EVERY_KIND.items() if name != "n"}
    space = build_problem(nothing, None, params=params).space
    transform = unbounded_transform(space, middle=np.full(space.dim, 0.3))
    positions = np.random.default_rng(0).normal(size=(20, space.free.size))
    points, log_jacobians = to_points(transform, positions)
    assert space.contains(points).all()
    np.testing.assert_allclose(to_positions(transform, points), positions, atol=1e-9)
    for position, point, log_jacobian in zip(positions, points, log_jacobians, strict=True):
        moved = to_points(transform, position + 1e-7 * np.eye(position.size))[0]
        slopes = (moved - point)[:, space.free] / 1e-7
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "am"])
def test_with_no_likelihood_the_draws_follow_the_prior(method):
    options = {"draws": 500, "thin": 10 if method == "am" else 2, "warmup": 1500, "diagnose": False}
    options |= {"warmup": None} if method == "auto" else {}
    fit = gk.sample(nothing, params=EVERY_KIND, method=method, seed=1, **options)
    draws = dict(zip(fit.names, np.moveaxis(fit.draws, 2, 0), strict=True))
    marginals = {
        "a": stats.norm(1, 2),
        "b": stats.halfcauchy(),
        "phase": stats.uniform(0, TURN),
        "w[0]": stats.beta(1, 2),
        "w[2]": stats.beta(1, 2),
        "cuts[0]": stats.beta(1, 3, -1, 2),
        "cuts[2]": stats.beta(3, 1, -1, 2),
        "open[1]": stats.skewnorm(1),  # the larger of two normals
    }
    for name, marginal in marginals.items():
        assert_follows(draws[name], marginal)
    assert set(np.unique(draws["n"])) == {1, 2, 3, 4}
    jitter = np.random.default_rng(0).random(draws["n"].shape)
    assert_follows(draws["n"] + jitter, stats.uniform(1, 4))


@pytest.mark.parametrize(
    "declared",
    [
        stats.Normal(mu=1, sigma=2),
        stats.loguniform(1e-3, 10),
        stats.poisson(3),
        stats.rv_discrete(values=([1, 2, 8], [0.2, 0.3, 0.5])),
        stats.vonmises(2, loc=1),
        stats.dirichlet([1, 2, 3]),
        stats.multivariate_normal([0, 1]),
        stats.norm([0, 1], 2),
        gk.Integer(2, 5, prior=stats.poisson(3)),
        gk.Periodic(0, TURN, prior=stats.vonmises(2)),
        gk.Real(-1, 2, shape=2, prior=stats.norm()),
        gk.Ordered(3, 0, 2),
        gk.Ordered(2, prior=stats.gamma(3)),
        gk.Simplex(4),
        (0, 5),
    ],
    ids=range(15),
)
def test_every_proper_prior_is_normalised_and_draws_from_itself(declared):
    """Integrate over positions with a wide Student-t, and compare the means."""
    problem, count = build_problem(nothing, None, params={"p": declared}), 40_000
    transform, rng = unbounded_transform(problem.space), np.random.default_rng(0)
    wide = stats.t(3, scale=2.5)
    positions = wide.rvs((count, problem.space.free.size), random_state=rng)
    points, log_jacobians = to_points(transform, positions)
    inside = log_jacobians > -math.inf
    log_weights = problem.prior.log_density(points[inside]) + log_jacobians[inside]
    weights = np.exp(log_weights - wide.logpdf(positions[inside]).sum(axis=1))
    assert abs(weights.sum() / count - 1) < 4.5 * weights.std() / math.sqrt(count) + 1e-3
    draws, weights = problem.prior.draw(count, rng), weights / weights.sum()
    error = draws.std(axis=0) * math.sqrt(weights @ weights + 1 / count)
    assert (abs(weights @ points[inside] - draws.mean(axis=0)) < 4.5 * error).all()


def test_the_function_sees_its_keywords_in_their_own_types():
    seen = []

    def model(data, x, n, grid, fixed, *, label):
        seen.append((data, type(x), type(n), grid.shape, fixed, type(fixed), label))
        return -x * x

    params = {"x": (0, 1), "n": gk.Integer(0, 3), "grid": gk.Real(0, 1, shape=(2, 3)), "fixed": 7}
    options = {"args": ("d",), "kwargs": {"label": "l"}, "draws": 5, "diagnose": False}
    fit = gk.sample(model, params=params, method="am", warmup=5, seed=1, **options)
    assert set(seen) == {("d", float, int, (2, 3), 7, int, "l")}
    assert fit.names[:4] == ["x", "n", "grid[0, 0]", "grid[0, 1]"]


def test_a_vectorised_function_gets_a_leading_axis_and_workers_the_same_draws():
    def model(x, w):
        return -(x**2) + np.log(w[..., 0])

    options = {"params": {"x": stats.norm(), "w": gk.Simplex(3)}, "method": "am", "seed": 1}
    options |= {"draws": 10, "warmup": 10, "diagnose": False}
    plain = gk.sample(model, **options)
    for more in ({"vectorized": True}, {"workers": 2}):
        np.testing.assert_allclose(gk.sample(model, **options, **more).draws, plain.draws)


def test_a_mapping_or_a_series_as_the_start_names_the_parameters():
    import pandas as pd

    best = gk.minimize(lambda a, b: (a - 1) ** 2 + (b - 2) @ (b - 2), {"a": 0, "b": [0, 0]}, seed=1)
    assert best.names == ["a", "b[0]", "b[1]"]
    np.testing.assert_allclose(best.x, [1, 2, 2], atol=1e-6)
    assert gk.minimize(lambda x: x @ x, pd.Series({"u": 1.0, "v": 2.0})).names == ["u", "v"]


def test_a_minimisation_hands_its_params_on():
    def loss(rate):
        return 2 * rate - 5 * math.log(rate) if rate else math.inf

    best = gk.minimize(loss, params={"rate": stats.expon()}, seed=1)
    assert best.x[0] == pytest.approx(2.5, abs=1e-5)  # the prior is not added
    assert_follows(
        gk.sample(gk.Gibbs(loss), best, seed=1).draws[..., 0], stats.gamma(6, scale=1 / 3)
    )


def test_a_compiled_function_keeps_its_compiled_loop_and_its_draws():
    def model(phase, n, w, shift):
        return math.cos(phase - shift) - 0.1 * n + w[0]

    compiled = numba.njit(model)
    options = {"kwargs": {"shift": 1.0}}
    options["params"] = {"phase": gk.Periodic(0, TURN), "n": gk.Integer(0, 5), "w": gk.Simplex(2)}
    evaluator = Evaluator(build_problem(compiled, None, **options), Budget(None, None))
    assert evaluator.for_kernels().mode == 0
    options |= {"method": "am", "draws": 50, "warmup": 50, "seed": 1, "diagnose": False}
    fit = gk.sample(compiled, **options)
    batched = gk.sample(model, known=([[1, 0, 0.5, 0.5]], [1.5]), x0=fit.draws[0, 0], **options)
    for run in (fit, batched):
        values = [model(x[0], x[1], x[2:], 1.0) - math.log(6 * TURN) for x in run.draws[0]]
        np.testing.assert_allclose(run.log_prob[0], values)


def test_ask_and_tell_and_a_checkpoint_take_params(tmp_path):
    def model(x, n):
        return -((x - n) ** 2)

    options = {"params": {"x": stats.norm(), "n": stats.binom(5, 0.5)}, "method": "am", "seed": 1}
    options |= {"draws": 8, "warmup": 8, "diagnose": False}
    run = gk.Sampler(**options, checkpoint=tmp_path / "c")
    while not run.done:
        run.tell(points := run.ask(), [model(**run.by_name(point)) for point in points])
    called = gk.sample(model, **options)
    np.testing.assert_array_equal(gk.load(tmp_path / "c").log_prob, called.log_prob)
    options["params"] = options["params"] | {"x": stats.norm(0, 2)}
    with pytest.raises(ValueError, match="the prior was"):
        gk.Sampler(**options, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ((3, 1), "range .* is empty"),
        (gk.Integer(5, 1), "is empty"),
        (gk.Integer(0.5, 3), "whole numbers"),
        (gk.Periodic(0, None), "finite low < high"),
        (gk.Periodic(1, 1), "is empty"),
        (gk.Simplex(1), "at least 2"),
        (gk.Ordered(2, 1, 0), "is empty"),
        (gk.Real(-2, -1, prior=stats.expon()), "is empty"),
        (gk.Real(50, prior=stats.norm()), "no mass"),
        (gk.Real(shape=3, prior=stats.norm([0, 1])), "shape"),
        (gk.Real(prior=stats.poisson(1)), "discrete prior goes with Integer"),
        (gk.Real(-1, 1, log=True), "must be positive"),
        (gk.Simplex(3, prior=stats.dirichlet([1, 1])), "dirichlet of 3"),
        (stats.norm, "freeze"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.wishart(3, np.eye(2)), "multivariate prior"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "singular"),
        ("wide", "kwargs"),
        (math.nan, "not finite"),
        (gk.Simplex, "an instance"),
    ],
    ids=range(20),
)
def test_a_bad_declaration_names_its_parameter(declared, message):
    with pytest.raises((TypeError, ValueError), match=f"theta.*{message}"):
        gk.sample(lambda theta: 1 / 0, params={"theta": declared})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"w": gk.Simplex(2), "typo": (0, 1)}}, "unexpected keyword argument 'typo'"),
        ({"params": {"w": gk.Simplex(2)}}, "missing a required argument: 'n'"),
        ({"x0": {"w": [0.5, 0.6]}}, r"w = \[0.5, 0.6\] is off the simplex"),
        ({"x0": {"n": 1.5}}, "n = 1.5 is not a whole number"),
        ({"x0": {"m": 1}}, "unknown parameter 'm'"),
        ({"x0": {"w": [1, 0, 0]}}, r"w in x0: need numbers of shape \(2,\)"),
        ({"x0": [1, 0]}, "params declares 3"),
        ({"bounds": [(0, 1)] * 3}, "leave those two out"),
        ({"kwargs": {"n": 1}}, "n is both"),
        ({"constraints": LinearConstraint([0, 0, 1], 7, 9)}, "breaks constraint 0, on n, by 4"),
        ({"constraints": NonlinearConstraint(lambda w: w[0], 2, 3)}, r"constraint 0, on w\[0\]"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns, but there are 3"),
        ({"constraints": {"type": "eq", "fun": sum}}, "equality"),
        ({"constraints": LinearConstraint([0, 0, 1], 2), "x0": {"n": 1}}, "x0 .* breaks"),
    ],
    ids=range(14),
)
@pytest.mark.parametrize("call", [gk.sample, gk.minimize])
def test_a_call_that_does_not_fit_its_declaration_is_refused(call, options, message):
    options = {"params": {"w": gk.Simplex(2), "n": gk.Integer(0, 3)}} | options
    with pytest.raises((TypeError, ValueError), match=message):
        call(lambda w, n: 1 / 0, **options)


@pytest.mark.parametrize("form", ["simplex", "constraint"])
def test_nine_fractions_need_no_start(form):
    def checked(x):
        assert x[:9].sum() <= 1
        return 0.0

    if form == "simplex":
        fit = gk.sample(checked, params={"x": gk.Simplex(10)}, seed=1)
    else:
        within = LinearConstraint(np.ones(9), ub=1)
        fit = gk.sample(checked, bounds=[(0, 1)] * 9, constraints=within, seed=1)
    assert fit.converged
    assert_follows(fit.draws[:, :, 8], stats.beta(1, 9))
