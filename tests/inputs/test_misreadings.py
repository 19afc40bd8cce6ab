"""Calls that could give a wrong number with no warning, or fail for no good reason."""

import ast
import csv
import errno
import io
import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import gibbskit as gk
from gibbskit.runtime.record import Evaluations

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("limit", "answer", "is_doubted"),
    [
        (lambda x: 1 - np.sum(x), [1, 2], True),
        (lambda y: 1 - np.max(y), [2, 1], True),
        (lambda vector: 1 - np.sum(vector), [0.5, 0.5], False),
        (lambda *, x: 1 - np.sum(x), [1, 2], False),
        (lambda y: 1 - y, [2, 1], False),
        (lambda x, y: 1 - x - y, [0.5, 0.5], False),
    ],
)
def test_a_constraint_that_may_have_wanted_the_vector(limit, answer, is_doubted):
    best = gk.minimize(
        lambda x, y: (x - 2) ** 2 + (y - 2) ** 2,
        {"x": 0.0, "y": 0.0},
        constraints={"type": "ineq", "fun": limit},
        max_evals=200,
        seed=0,
    )
    np.testing.assert_allclose(best.x, answer, atol=1e-5)
    assert says(best, "was given only the parameter") == is_doubted


def test_a_von_mises_density_on_a_line_keeps_its_support():
    line = stats.vonmises_line(1, loc=2)
    table = gk.sample(line, seed=0).summary()
    assert table["mean"].item() == pytest.approx(2, abs=4 * table["mcse_mean"].item())
    weighted = gk.importance_sample(line, line, 2000, seed=0)
    assert weighted.mean == pytest.approx([2], abs=4 * line.std() / math.sqrt(2000))


@pytest.mark.parametrize(
    "prior", [stats.invgamma(0.001, scale=0.001), stats.gamma(0.001, scale=1e3)]
)
def test_a_vague_prior_with_no_finite_scale(prior):
    is_variance = prior.dist.name == "invgamma"

    def log_likelihood(v):  # of 20 normal values with a sum of squares of 40
        return -10 * np.log(v) - 20 / v if is_variance else 10 * np.log(v) - 20 * v

    truth = stats.invgamma(10.001, scale=20.001) if is_variance else stats.gamma(10.001, 0, 1 / 20)
    run = gk.sample(log_likelihood, params={"v": prior}, seed=0, max_evals=30_000)
    assert run.converged
    assert run["v"].mean() == pytest.approx(truth.mean(), abs=4 * truth.std() / math.sqrt(1000))


@pytest.mark.parametrize("prior", [stats.poisson(10), stats.nbinom(5, 0.3), gk.Integer(0)])
@pytest.mark.parametrize("seed", range(4))
def test_a_count_is_never_absurd(prior, seed):
    def log_likelihood(n):
        seen.append(n)
        return -abs(n - 10) if n > 5 else -math.inf

    seen = []
    gk.sample(log_likelihood, params={"n": prior}, seed=seed, max_evals=1500)
    assert max(seen) <= (2**53 if isinstance(prior, gk.Integer) else 300_000)


def test_a_count_that_is_held_back_by_that_limit_says_so():
    def log_likelihood(n):
        return -((n - 20_000.0) ** 2)

    run = gk.sample(log_likelihood, params={"n": stats.poisson(10)}, seed=0, max_evals=4000)
    assert says(run, "all but rules them out")


def test_a_score_between_0_and_1_is_told_of_alpha():
    def loss(x):
        return 1 - math.exp(-x @ x / 2)

    box = {"bounds": [(-3, 3)] * 2, "seed": 0}
    assert says(gk.sample(gk.Gibbs(loss), **box), "at alpha=1,")
    assert says(gk.sample(lambda x: -loss(x), **box), "hardly narrower")
    followed = gk.sample(gk.Gibbs(loss, 100), **box)
    assert followed.warnings == []
    assert followed.draws.std() == pytest.approx(0.1, rel=0.1)


def frozen(x, runs):
    """A Gaussian whose centre is the mean of a simulation with a fixed seed, and chaotic in x."""
    luck = np.random.default_rng(abs(hash(tuple(np.round(x, 4)))))
    return -0.5 * x @ x + 0.5 * luck.standard_normal() / math.sqrt(runs)


@pytest.mark.parametrize("dim", [1, 5])
def test_a_simulator_with_a_fixed_seed_is_called_rough(dim):
    def run(runs):
        return gk.sample(frozen, np.ones(dim), args=(runs,), seed=0, max_evals=8000)

    assert says(run(1), "rough at every scale")
    assert run(10_000).warnings == []  # as the warning advises


def test_the_noise_warning_does_not_advise_a_fixed_seed():
    rng = np.random.default_rng(0)
    best = gk.minimize(lambda x: x @ x + rng.normal(), [1.0], max_evals=20, seed=0)
    assert says(best, "seed would only hide") and says(best, "Average its output")


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_run_that_has_not_converged_has_no_evidence(method, tmp_path):
    options = {"bounds": [(-9, 9)] * 2, "method": method, "seed": 0, "checkpoint": tmp_path / "c"}
    run = gk.sample(lambda x: -x @ x, draws=30, diagnose=False, **options)
    run.save(tmp_path / "run.nc")
    for result in (run, gk.load(tmp_path / "run.nc"), gk.load(tmp_path / "c")):
        assert (result.converged, result.log_evidence, result.log_evidence_se) == (
            False,
            None,
            None,
        )
        assert "log evidence" not in repr(result).split("\n- ")[0]
    run = gk.sample(lambda x: -x @ x, **options)
    assert run.log_evidence == pytest.approx(math.log(math.pi), abs=4.5 * run.log_evidence_se)


def test_a_plateau_is_no_success():
    def loss(x):  # x[1] and x[2] matter only in a corner, where the minimum is
        is_on = max(x[0] - 0.9, 0) * 10
        dip = is_on * (np.sum((x[1:] - 0.5) ** 2) * 1e4 - 2)
        return 5 + (x[0] - 0.3) ** 2 + dip + 1e-10 * math.sin(1e3 * x.sum())

    stuck = gk.minimize(loss, [0.2, 0.1, 0.1], bounds=[(0, 1)] * 3, seed=0, max_evals=1500)
    assert stuck.fun > 4.9 and not stuck.success
    assert "plateau, where x1, x2 can" in stuck.message
    followed = gk.minimize(loss, bounds=[(0.95, 1), (0, 1), (0, 1)], seed=0)
    assert followed.success and followed.fun == pytest.approx(3.49)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: 1 + (x.sum() - 1) ** 2,
        lambda x: np.maximum(abs(x) - 2, 0).sum(),
        lambda x: 1e6 + np.sum(x**4),
        lambda x: 1 + np.sum(np.floor(x + 0.5) ** 2),
    ],
    ids=["valley", "hinge", "flat bottom", "stairs"],
)
def test_a_true_minimum_is_no_plateau(loss):
    assert gk.minimize(loss, bounds=[(-4, 5)] * 3, seed=0).success


def test_numbers_are_printed_to_their_errors():
    def shown(result):
        return [float(number) for number in re.findall(r"\b2456\d*\.?\d*", repr(result))]

    def log_prob(x):
        return -0.5 * ((x[0] - 2456769) / 16) ** 2

    run = gk.sample(log_prob, [2456700], seed=0)
    weighted = gk.importance_sample(log_prob, stats.norm(2456769, 20), 4000, seed=0)
    for result in (run, weighted):
        mean, low, *_, high = shown(result)
        np.testing.assert_allclose([mean, low, high], 2456769 + np.array([0, -26, 26]), 0, 5)
    found = gk.least_squares(lambda x: x - 2456769.12345 + np.array([-1e-4, 1e-4]), [2456769])
    assert shown(found) == pytest.approx([2456769.12345], abs=1e-5, rel=0)


@pytest.mark.parametrize("code", [524, errno.ENOTSUP, errno.EINVAL, errno.EPERM])
def test_any_refusal_to_lock_runs_unlocked(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(gk.GibbsWarning, match="unlocked"):
        assert gk.minimize(lambda x: x @ x, [1.0], checkpoint=tmp_path / "run").success


NAMES = ["=1+1", "a\rb", r"$\foo$", r"$\alpha$", "in $", "_x", '@a,"b"']


def test_names_stay_text_in_tables_and_plots(tmp_path):
    run = gk.sample(lambda x: -x @ x, np.ones(7), names=NAMES, method="am", draws=20, warmup=20)
    run.to_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[:7] == ["'=1+1", *NAMES[1:-1], "'" + NAMES[-1]]
    assert np.array(rows, float)[:, :7].tolist() == run.draws.reshape(-1, 7).tolist()
    pyplot.switch_backend("agg")
    figures = [run.plot("trace"), run.plot("autocorrelation")]
    figures.append(gk.diagnostics.plot_pairs({"$x^$": run}, parameters=NAMES[2:5]))
    assert len(figures[1].axes[0].get_legend().texts) == 7
    assert [ax.get_ylabel() for ax in figures[0].axes[4:8:2]] == [r"\$\foo\$", r"$\alpha$"]
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=20)
        pyplot.close(figure)


@pytest.mark.parametrize(
    "space",
    [
        {"params": {"a": gk.Real(shape=100_000)}},
        {"params": {"a": gk.Real(shape=(10**6, 10**6))}},
        {"params": {"a": gk.Simplex(10**9)}},
        {"x0": {"a": np.zeros(100_000)}},
        {"x0": np.zeros(100_000)},
        {"x0": {"a": np.zeros(3001)}},
    ],
)
def test_too_many_parameters_are_refused(space):
    with pytest.raises(ValueError, match=r"the limit is 10,000|up to 3,000"):
        gk.sample(lambda **_: 0.0, **space)


def test_idle_columns_are_found_among_many():
    dim, idle = 300, [3, 250]
    points = np.vstack([np.eye(dim), -np.eye(dim), np.zeros(dim), np.ones(dim), np.zeros(dim)])
    values = np.delete(points, idle, axis=1).sum(axis=1, keepdims=True)
    assert Evaluations(points, values, 1.0).unchanged_along(np.arange(dim)) == idle


def test_every_message_can_be_written_in_a_windows_code_page():
    root = Path(gk.__file__).parent
    for path in root.rglob("*.py"):
        if {"format1", "studies", "cli", "diagnostics"} & {*path.relative_to(root).parts}:
            continue  # frozen texts, labels of figures, and output that is encoded with care
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""  # a docstring, which the walk has yet to reach
            if isinstance(node, ast.Constant) and " " in str(node.value):
                str(node.value).encode("cp1252")
    x = np.arange(20.0)
    run = gk.fit(lambda x, a: a * x, x, x**2, sigma=1, method="am", max_evals=200, seed=0)
    run._notes.append("A stored warning about χ² and α.")
    assert b"chi-squared is" in repr(run).encode("cp1252")


def test_a_low_ess_is_named_as_the_cause():
    run = gk.sample(lambda x: -x @ x, [0.0], method="am", ess=20, chains=1, seed=0)
    assert says(run, "raise ess to 400") != run.converged
    assert gk.sample(lambda x: -x @ x, [0.0], method="am", ess=400, seed=0).converged


def test_a_fit_that_cannot_converge_names_its_open_prior():
    t = np.linspace(0, 4, 12)
    y = np.exp(-6 * t) + 0.1 * np.cos(40 * t)
    call = {"model": lambda t, a, k: a * np.exp(-k * t), "x": t, "y": y, "sigma": 0.1, "seed": 0}
    assert says(gk.fit(**call, params={"a": (0, 9)}, max_evals=4000), "prior of k has an open end")
    assert gk.fit(**call, params={"a": (0, 9), "k": (0, 50)}).converged


def test_a_surrogate_of_very_many_points_warns_before_any_evaluation():
    x = np.zeros(400_000)
    with warnings.catch_warnings(action="error"), pytest.raises(gk.GibbsWarning, match="GB"):
        gk.fit(lambda x, a, b: 1 / 0, x, x, sigma=1, max_evals=300)


def test_a_fit_passes_on_the_warning_that_it_runs_unlocked(tmp_path, monkeypatch):
    monkeypatch.setattr("gibbskit.runtime.checkpoint.lock._has_locks", lambda folder: False)
    with pytest.warns(gk.GibbsWarning, match="unlocked"):
        gk.fit(lambda x, a: a * x, [1, 2], [1, 2], sigma=1, max_evals=9, checkpoint=tmp_path / "c")
