"""`fit` with a checkpoint, known evaluations, constraints and keywords."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from fixtures.default_calls import CALLS, COUNTS, TIMES, Watch, decay
from scipy import optimize, stats

import gibbskit as gk
from gibbskit._findings import DEFINITIONS
from gibbskit.cli import main
from gibbskit.fitting.findings import for_a_fit

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
BEST = optimize.curve_fit(decay, TIMES, COUNTS)[0]


def fit(watch=None, x0=(100, 5), **options):
    model = watch(decay) if watch else decay
    return gk.fit(model, TIMES, COUNTS, x0, **{"sigma": 2.0, "seed": 1} | options)


def codes(run):
    return [finding.code for finding in run.findings]


@pytest.mark.parametrize("sigma", [2.0, None])
@pytest.mark.slow
def test_larger_budgets_settle_the_doubt_in_one_file(sigma, tmp_path):
    watch, options = Watch(), {"checkpoint": tmp_path / "run", "sigma": sigma}
    assert "no-best-fit" in codes(fit(watch, max_evals=24, **options))
    rough = fit(watch, max_evals=600, **options)
    assert rough.converged and not rough.exact and rough.nfev <= 600
    run = fit(watch, max_evals=100_000, **options)
    assert run.converged and run.exact
    assert list(run.best.values()) == pytest.approx(BEST, rel=1e-4)
    assert watch.calls == run.nfev + 2 * 2  # each resumption makes a spot check
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".lock"] == ["run"]
    with pytest.raises(ValueError, match="x0 was"):
        fit(x0=[1, 1], **options)


def test_exact_draws_stay_while_a_larger_budget_finishes_the_search(tmp_path):
    options = {"checkpoint": tmp_path / "run", "method": "am", "chains": 1}
    first = fit(max_evals=30, **options)
    run = fit(max_evals=100_000, **options)
    assert "best-in-doubt" in codes(first) and "best-in-doubt" not in codes(run)
    assert list(run.best.values()) == pytest.approx(BEST, rel=1e-4)
    assert np.array_equal(run.draws[:, : first.draws.shape[1]], first.draws)


@pytest.mark.parametrize("options", [{}, {"max_evals": 300}], ids=["exact", "surrogate"])
def test_a_fit_that_breaks_off_anywhere_ends_as_an_unbroken_one(options, tmp_path):
    whole, path = fit(**options), tmp_path / "run"
    partials = []
    while sum(isinstance(partial, gk.fitting.FitResult) for partial in partials) < 3:
        with pytest.raises(KeyboardInterrupt) as stop:
            fit(Watch(7), checkpoint=path, **options)
        partials.append(stop.value.partial)
    assert isinstance(partials[0], gk.optimize.LeastSquaresResult)
    run = fit(checkpoint=path, **options)
    assert run.nfev == whole.nfev and np.array_equal(run.draws, whole.draws)


def test_other_data_are_refused_when_a_surrogate_is_outgrown(tmp_path):
    fit(max_evals=100, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="run was made with a function"):
        fit(sigma=3.0, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("name", ["fit", "fit on a small budget"])
def test_a_stored_checkpoint_goes_on(name, tmp_path):
    """The files are from the named calls, interrupted at their 170th evaluation."""
    with zipfile.ZipFile(FIXTURES / "fit-checkpoints.zip") as files:
        path, watch = files.extract(name, tmp_path), Watch()
    run = CALLS["ce2cd75"][name](watch, checkpoint=path)
    assert list(run.best.values()) == pytest.approx(BEST, rel=1e-4)
    assert watch.calls == run.nfev - 169 + 2


@pytest.mark.parametrize("likelihood", ["gaussian", "student-t"])
@pytest.mark.slow
def test_known_evaluations_reach_the_best_fit_on_a_budget_that_would_not(likelihood, tmp_path):
    options = {"likelihood": likelihood, "sigma": None}
    exact = fit(**options)
    rough = fit(max_evals=200, checkpoint=tmp_path / "run", **options)
    rough.save(tmp_path / "run.nc")
    points = np.array(list(exact.best.values())) * [[1, 1], [1.01, 1], [1, 1.01]]
    pair = points, [decay(TIMES, *point) for point in points]
    assert fit(max_evals=12, **options).best != pytest.approx(exact.best, rel=0.01)
    for known in (exact, rough, tmp_path / "run", tmp_path / "run.nc", pair):
        run = fit(known=known, max_evals=12, **options)
        assert run.best == pytest.approx(exact.best, rel=1e-4)


def test_known_evaluations_of_something_else_are_refused():
    with pytest.raises(ValueError, match="known= was made with a function"):
        fit(known=([BEST], [decay(TIMES, 1, 1)]))
    with pytest.raises(ValueError, match="not one number for each point"):
        fit(known=([BEST, 2 * BEST], [1.0, 2.0]))
    with pytest.raises(ValueError, match="the model's values at each"):
        fit(known=([BEST], [[1.0, 2.0]]))
    with pytest.raises(TypeError, match="result or checkpoint of fit"):
        fit(known=gk.least_squares(lambda p: (COUNTS - decay(TIMES, *p)) / 2, BEST, seed=1))


@pytest.mark.parametrize(
    "constraint",
    [optimize.LinearConstraint([[1]], ub=-0.1), {"type": "ineq", "fun": lambda *, c: -0.1 - c}],
)
def test_a_constraint_cuts_the_posterior_though_the_noise_is_a_parameter(constraint):
    y = np.random.default_rng(0).normal(size=20)

    def model(x, c):
        assert c <= -0.1
        return c

    run = gk.fit(model, None, y - y.mean(), constraints=constraint, seed=1)
    truth = stats.t(19, 0, stats.sem(y)).expect(ub=-0.1, conditional=True)
    mean, error = run.summary().loc["c", ["mean", "mcse_mean"]]
    assert run.converged and mean == pytest.approx(truth, abs=4 * error)
    assert run.best["c"] == pytest.approx(-0.1, abs=1e-6)


def test_kwargs_are_held_wherever_they_stand_in_the_signature():
    def model(t, height, form, offset=7.0, rate=1.0):
        return height * form(-rate * t) + offset

    kwargs = {"form": np.exp, "offset": 0.0}
    run = gk.fit(model, TIMES, COUNTS, sigma=2.0, kwargs=kwargs, seed=1)
    assert run.best == pytest.approx(dict(zip(("height", "rate"), BEST, strict=True)), rel=1e-4)
    assert run.predict([0.0]).best == pytest.approx(BEST[0], rel=1e-4)
    with pytest.raises(ValueError, match="did you mean 'offset'"):
        gk.fit(model, TIMES, COUNTS, kwargs={"ofset": 0})
    with pytest.raises(ValueError, match="both a parameter and in kwargs"):
        gk.fit(model, TIMES, COUNTS, {"offset": 1}, kwargs=kwargs)


def test_a_fit_never_advises_a_scale():
    advice = re.compile(r"\b(set|lower|raise) scale", re.IGNORECASE)
    advising = [own for own in DEFINITIONS if advice.search(own.message + own.advice)]
    found = [for_a_fit(own(names="a", chains="0")) for own in advising]
    assert found and not any(map(advice.search, found))
    run = gk.fit(lambda x, a, b: a + b + x, TIMES, TIMES, sigma=1, method="am", draws=9000, seed=1)
    assert "runaway" in codes(run) and not advice.search(repr(run))


def test_a_released_pair_is_checked_and_then_needs_no_second_file(tmp_path):
    with zipfile.ZipFile(FIXTURES / "defaults-ce2cd75.zip") as archive:
        files = zipfile.ZipFile(io.BytesIO(archive.read("files.zip")))
    path, search = (files.extract(f"fit with sigma/late{end}", tmp_path) for end in ("", ".best"))
    with pytest.raises(ValueError, match="x0 was"):
        fit(x0=[1, 1], checkpoint=path)
    run = fit(x0=[10, 1], checkpoint=path)
    Path(search).unlink()
    assert np.array_equal(fit(x0=[10, 1], checkpoint=path).draws, run.draws)


def test_a_file_of_the_users_own_is_not_taken_for_a_search(tmp_path):
    (tmp_path / "run.best").write_text("height = 30")
    fit(max_evals=24, checkpoint=tmp_path / "run")
    assert (tmp_path / "run.best").read_text() == "height = 30"


def test_a_whole_number_goes_through_every_stage(tmp_path):
    options = {"x0": None, "params": {"height": gk.Integer(0, 60), "rate": (0, 5)}, "sigma": None}
    rough = fit(max_evals=200, checkpoint=tmp_path / "run", **options)
    run = fit(checkpoint=tmp_path / "run", **options)
    assert run.converged and run.exact and run.best["height"] == round(BEST[0])
    assert fit(known=run, max_evals=20, **options).best == pytest.approx(run.best, rel=1e-3)
    assert rough.nfev <= 200 < run.nfev


def test_the_command_line_passes_them_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("data.txt", np.column_stack([TIMES, COUNTS]), header="t y")
    Path("model.py").write_text(
        "import numpy as np\n"
        "model = lambda t, a, k, base: a * np.exp(-k * t) + base\n"
        "constraints = {'type': 'ineq', 'fun': lambda *, k: 0.5 - k}\n"
    )
    command = "fit data.txt model.py --x t --y y --sigma 2.0 --kwargs base=0 --seed 1 --json "
    for rest in ("--out run.nc", "--known run.nc --max-evals 12"):
        main((command + "--constraints model.py:constraints " + rest).split())
        best = json.loads(capsys.readouterr().out)["best"]
        shape = np.exp(-0.5 * TIMES)
        assert best == pytest.approx({"a": shape @ COUNTS / (shape @ shape), "k": 0.5}, rel=1e-4)
