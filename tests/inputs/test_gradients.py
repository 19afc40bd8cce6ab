"""What users give as a gradient or Jacobian, and how each call takes it."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import gibbskit as gk
from gibbskit.cli import main
from gibbskit.runtime.options import Options
from gibbskit.sampling.chains import States
from gibbskit.sampling.slopes import Gradient
from gibbskit.targets.transform import unbounded_transform

CENTRE, WEIGHTS = np.arange(1.0, 13), np.geomspace(1, 30, 12)
T = np.linspace(0, 4, 30)
Y = 30 * np.exp(-0.7 * T) + np.cos(40 * T)
SHORT = {"seed": 1, "warmup": 15, "draws": 10, "diagnose": False}


def loss(x):
    return (x - CENTRE) ** 2 @ WEIGHTS + 1


def slopes(x):
    return 2 * (x - CENTRE) * WEIGHTS


def both(x):
    return loss(x), slopes(x)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def decay_slopes(t, height, rate):
    return np.column_stack([decay(t, 1, rate), -t * decay(t, height, rate)])


class Tensor:
    """Refuses NumPy until it is detached, as PyTorch's does."""

    def __init__(self, values):
        self.values = values

    def __array__(self, *args, **kwargs):
        raise RuntimeError("it requires grad")

    def detach(self):
        return self

    def cpu(self):
        return np.asarray(self.values)


FORMS = {
    "apart": (loss, {"gradient": slopes}),
    "list": (lambda x: (loss(x), list(slopes(x))), {"gradient": True}),
    "extras": (lambda x: (*both(x), {"first": x[0]}), {"gradient": True}),
    "has_aux": (lambda x: ((loss(x), {"first": x[0]}), slopes(x)), {"gradient": True}),
    "tensors": (lambda x: tuple(map(Tensor, both(x))), {"gradient": True}),
    "vectorized": (both, {"gradient": True, "vectorized": True}),
    "args": (lambda x, a: loss(x), {"gradient": lambda x, a: slopes(x), "args": (3,)}),
    "threads": (loss, {"gradient": slopes, "workers": ThreadPoolExecutor(2)}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_run(name):
    function, options = FORMS[name]
    best = gk.minimize(function, np.zeros(12), seed=1, **options)
    assert best.nfev == gk.minimize(both, np.zeros(12), gradient=True, seed=1).nfev < 40
    assert best.success
    np.testing.assert_allclose(best.x, CENTRE, atol=1e-5)
    np.testing.assert_allclose(best.jac, slopes(best.x))
    assert list(best.extras) == ["first"] * (name in ("extras", "has_aux"))


def test_processes_and_ask_tell_give_the_same_draws():
    def density(x):
        return -loss(x), -slopes(x)

    run = gk.sample(density, CENTRE + 1, gradient=True, **SHORT)
    tempered = gk.sample(gk.Gibbs(loss), CENTRE + 1, gradient=slopes, workers=2, **SHORT)
    np.testing.assert_array_equal(tempered.draws, run.draws)
    for told in (
        lambda points: [density(x) for x in points],
        lambda x: tuple(map(np.array, zip(*map(density, x), strict=True))),
    ):
        sampler = gk.Sampler(CENTRE + 1, gradient=True, **SHORT)
        while not sampler.done:
            sampler.tell(points := sampler.ask(), told(points))
        np.testing.assert_array_equal(sampler.result().draws, run.draws)


def test_it_passes_through_every_transform_and_prior():
    params = {
        "a": stats.gamma(3),
        "b": gk.Real(-1, 5, prior=stats.t(4, 1), shape=2),
        "c": (None, 3),
        "d": gk.Real(0.1, 9, prior=stats.loguniform(0.1, 9)),
        "e": stats.vonmises(2, 1),
        "f": gk.Simplex(4, prior=stats.dirichlet([1, 2, 3, 4])),
        "g": gk.Ordered(3, prior=stats.norm()),
        "h": gk.Ordered(3, 0, 2),
        "i": stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]),
        "j": 4.0,
    }
    problem = Options(params=params, gradient=True).problem(gk.Gibbs(lambda **x: 0, 2.0))
    transform, rng = unbounded_transform(problem.space), np.random.default_rng(1)
    weights, dim = rng.standard_normal(problem.space.dim), transform.free.size

    def evaluated(positions):
        states = States.at_positions(transform, positions, 1 + weights.size)
        states.row[:, 0] = -2 * np.sin(states.point) @ weights + problem.log_prior(states.point)
        states.row[:, 1:] = np.cos(states.point) * weights
        return states

    position, moves = rng.standard_normal((1, dim)), 1e-6 * np.eye(dim)
    rises = evaluated(position + moves).log_density - evaluated(position - moves).log_density
    found = Gradient(problem, transform).at(evaluated(position))[0]
    np.testing.assert_allclose(found, rises / 2e-6, atol=1e-6)


@pytest.mark.parametrize("call", [gk.minimize, lambda f, *a, **k: gk.sample(gk.Gibbs(f), *a, **k)])
@pytest.mark.parametrize(("start", "factor"), [(0, 1.05), (CENTRE, 2), (100, -1), (1e-9, 0)])
def test_a_wrong_one_is_named(call, start, factor):
    wrong = np.where(np.arange(12) == 7, factor, 1)
    with pytest.raises(gk.TargetError, match="gradient is wrong for x7") as caught:
        call(
            loss, start + np.zeros(12), gradient=lambda x: wrong * slopes(x), seed=1, max_evals=5000
        )
    assert caught.value.partial.nfev < 30


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, value, slope: (value + abs(x).sum(), slope + np.sign(x)),  # a kink at the start
        lambda x, value, slope: (value + 1e-4 * np.sin(1e9 * x.sum()), slope),  # a solver's error
        lambda x, value, slope: (value + 1e12, slope),
        lambda x, value, slope: (value, slope * 1.001),
    ],
)
def test_a_sound_one_is_not_blamed(spoil):
    best = gk.minimize(
        lambda x: spoil(x, *both(x)), np.zeros(12), gradient=True, seed=1, max_evals=300
    )
    assert loss(best.x) < 4


def test_single_precision_draws_a_note():
    with pytest.warns(gk.GibbsWarning, match="float32"):
        best = gk.minimize(
            lambda x: tuple(map(np.float32, both(x))), np.zeros(12), gradient=True, seed=1
        )
    assert best.success
    assert best.fun < 1 + 1e-4
    assert best.nfev < 60


@pytest.mark.parametrize(
    ("function", "options", "error", "words"),
    [
        (loss, {"jac": slopes}, TypeError, "jac= is called gradient="),
        (loss, {"sead": 1}, TypeError, "did you mean 'seed'"),
        (loss, {"gradient": "2-point"}, TypeError, "gradient must be a function"),
        (loss, {"gradient": True}, gk.TargetError, "returned no gradient"),
        (loss, {"gradient": lambda x: x[1:]}, gk.TargetError, r"\(11,\) where \(12,\)"),
        (loss, {"gradient": lambda x: x * np.nan}, gk.TargetError, "not finite for x0"),
        (loss, {"gradient": lambda x: {"x0": 1}}, gk.TargetError, "lacks 'x1'"),
        (loss, {"gradient": slopes, "method": "gaa"}, ValueError, "no use of a gradient"),
        (both, {}, gk.TargetError, "pass gradient=True"),
    ],
)
def test_mistakes_are_explained(function, options, error, words):
    with pytest.raises(error, match=words):
        gk.minimize(function, np.zeros(12), **options)


def test_mistakes_in_other_calls_are_explained():
    paths = gk.proposals.Hamiltonian()
    with pytest.raises(TypeError, match="jac= is called jacobian="):
        gk.fit(decay, T, Y, jac=decay_slopes)
    with pytest.raises(TypeError, match="jac= is called gradient="):
        gk.Sampler([0], jac=True)
    with pytest.raises(TypeError, match="pass gradient=True"):
        gk.Minimizer([0], gradient=slopes)
    with pytest.raises(ValueError, match="need gradient="):
        gk.sample(loss, CENTRE, method=gk.sampling.Metropolis(proposal=paths))
    with pytest.raises(TypeError, match="serves only"):
        gk.minimize(loss, CENTRE, method=gk.optimize.Annealing(proposal=paths))
    with pytest.warns(gk.GibbsWarning) as caught:
        gk.sample(lambda x: (-x @ x, -2 * x), [0, 0], method="am", draws=10, warmup=10)
    assert any("pass gradient=True" in str(own.message) for own in caught)


def test_scipy_hands_over_its_jac():
    direct = gk.minimize(both, np.zeros(12), gradient=True, seed=1)
    for function, jac in ((loss, slopes), (both, True)):
        keywords = {"jac": jac, "method": gk.optimize.scipy_method(), "options": {"seed": 1}}
        np.testing.assert_array_equal(
            optimize.minimize(function, np.zeros(12), **keywords).x, direct.x
        )
    with pytest.warns(RuntimeWarning, match=r"\(jac\)"):
        optimize.minimize(
            loss, CENTRE, jac=slopes, method=gk.optimize.scipy_method("gaa"), options={"maxfev": 9}
        )


def test_a_minimum_serves_a_later_run_with_or_without_its_gradient():
    plain = gk.minimize(loss, np.zeros(12), seed=1)
    best = gk.minimize(both, np.zeros(12), gradient=True, known=plain, seed=1)
    assert best.success
    assert gk.minimize(loss, known=best, seed=1).fun == pytest.approx(1)
    for start in (plain, best):
        run = gk.sample(gk.Gibbs(both), start, gradient=True, **SHORT)
        assert run.acceptance_rate > 0.2


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"bounds": [(0, 6)] * 12}, np.minimum(CENTRE, 6)),
        (
            {"bounds": [(0, None)] * 11 + [(3, 3)], "scale": ["log"] * 11 + [None]},
            [*CENTRE[:11], 3],
        ),
        ({"bounds": [gk.Integer(0, 20)] + [(None, None)] * 11, "max_evals": 400}, CENTRE),
        (
            {"constraints": optimize.LinearConstraint(np.ones(12), -np.inf, 70), "max_evals": 150},
            CENTRE - 8 / WEIGHTS / np.sum(1 / WEIGHTS),
        ),
    ],
)
def test_minima_on_bounds_kinds_and_constraints(options, answer):
    best = gk.minimize(both, np.full(12, 3.0), gradient=True, seed=1, **options)
    np.testing.assert_allclose(best.x, answer, atol=1e-3)
    assert best.nfev <= 400


def test_a_symmetric_start_does_not_end_on_the_saddle():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2, np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])

    for start in ([0, 1], [0, 0]):
        assert gk.minimize(wells, start, gradient=True, seed=1).fun < 1e-10


def test_a_box_is_still_searched_for_the_lowest_minimum():
    def ripples(x):
        return np.sum(x**2 + 5 * (1 - np.cos(3 * x))), 2 * x + 15 * np.sin(3 * x)

    assert gk.minimize(ripples, bounds=[(-4, 9)] * 3, gradient=True, seed=1).fun < 1e-8


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_a_jacobian_of_zero_is_no_success():
    def both(x):
        return np.exp(-(x**2)) - [1, 2], np.diag(-2 * x * np.exp(-(x**2)))

    method = gk.optimize.LeastSquares(restarts=0)
    best = gk.least_squares(both, [50, 60], jacobian=True, method=method, seed=1)
    assert not best.success
    assert "plateau" in best.message


def test_a_jacobian_gives_the_same_minimum_sooner():
    def residuals(x):
        return decay(T, *x) - Y

    def jacobian(x):
        return decay_slopes(T, *x)

    plain = gk.least_squares(residuals, [1, 1], seed=1)
    best = gk.least_squares(residuals, [1, 1], jacobian=jacobian, seed=1)
    assert best.success
    assert best.nfev < plain.nfev / 2
    np.testing.assert_allclose(best.x, plain.x, rtol=1e-5)
    np.testing.assert_array_equal(best.jac, jacobian(best.x))
    asker = gk.Minimizer([1, 1], method="least-squares", jacobian=True, seed=1)
    while not asker.done:
        asker.tell(points := asker.ask(), [(residuals(x), jacobian(x)) for x in points])
    np.testing.assert_array_equal(asker.result().x, best.x)
    with pytest.raises(gk.TargetError, match="Jacobian is wrong for x1"):
        gk.least_squares(residuals, [1, 1], jacobian=lambda x: abs(jacobian(x)))
    with pytest.raises(gk.TargetError, match=r"\(2, 30\) where \(30, 2\)"):
        gk.least_squares(residuals, [1, 1], jacobian=lambda x: jacobian(x).T)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 0.3 * np.eye(30) + 0.2}, {"likelihood": "student-t"}, {"likelihood": "poisson"}],
)
def test_a_fit_checks_and_uses_its_jacobian_in_both_stages(options):
    y = np.where(np.arange(30) == 3, np.nan, np.round(Y))
    options = options | {"x0": [20, 1], "seed": 1, "draws": 20}
    plain = gk.fit(decay, T, y, method="am", **options)
    paths = gk.sampling.Metropolis(proposal=gk.proposals.Hamiltonian())

    def model(t, height, rate):
        columns = decay_slopes(t, height, rate).T
        return decay(t, height, rate), dict(zip(("height", "rate"), columns, strict=True))

    run = gk.fit(model, T, y, jacobian=True, method=paths, **options)
    np.testing.assert_allclose(run.covariance, plain.covariance, rtol=1e-3)
    assert run.acceptance_rate > 0.5
    assert run.predict(T[:2]).median.shape == (2,)


def test_the_command_line_takes_them(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("bowl.py").write_text(
        "import numpy as np\n"
        "def loss(x): return (x - 2) @ (x - 2)\n"
        "def slopes(x): return 2 * (x - 2)\n"
        "def pair(x): return x - 2, np.eye(2)\n"
    )
    for command in (
        "minimize bowl.py --gradient bowl.py:slopes",
        "least-squares bowl.py:pair --jacobian",
    ):
        assert main([*command.split(), "--x0", "1", "5", "--j"]) == 0
        found = json.loads(capfd.readouterr().out)
        assert found["x"] == pytest.approx([2, 2])
        assert found["nfev"] < 12


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize("more", [{"params": {"height": gk.Integer(1, 60)}}, {"max_evals": 150}])
def test_a_fit_with_a_whole_number_or_a_small_budget(more, tmp_path):
    options = {"x0": [20, 1], "sigma": 1, "seed": 1, "ess": 50, "checkpoint": tmp_path / "fit"}
    first, again = (gk.fit(decay, T, Y, jacobian=decay_slopes, **options | more) for _ in range(2))
    assert first["rate"].mean() == pytest.approx(0.7, abs=0.05)
    np.testing.assert_array_equal(again.draws, first.draws)
