"""`gibbskit diagnose` on other samplers' files, most of them written by those samplers."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from gibbskit.cli import main
from gibbskit.diagnostics._arviz import is_legacy, load_legacy

NORMAL = np.random.default_rng(0).normal(size=(4, 1100, 2))


@pytest.fixture
def diagnose(tmp_path, monkeypatch, capfd):
    def run(words, status):
        capfd.readouterr()
        assert main(["diagnose", *words.split(), "--json"]) == status
        printed = capfd.readouterr()
        return printed.err if status == 2 else json.loads(printed.out)

    monkeypatch.chdir(tmp_path)
    return run


def column(found, name):
    return [row[name] for row in found["summary"].values()]


def test_emcees_walkers_are_judged_by_their_autocorrelation_time(diagnose):
    emcee = pytest.importorskip("emcee")
    backend = emcee.backends.HDFBackend("run.h5")
    moves = emcee.moves.DEMove()
    sampler = emcee.EnsembleSampler(12, 2, lambda x: -0.5 * x @ x, backend=backend, moves=moves)
    state = emcee.State(NORMAL[0, :12], random_state=np.random.RandomState(0).get_state())
    for _ in sampler.sample(state, iterations=700):
        if backend.iteration == 100:  # while the file has room for more
            assert "emcee advises 50" in diagnose("run.h5", 3)["warnings"][0]
    found = diagnose("run.h5 --burn 0.1", 0)
    np.testing.assert_allclose(column(found, "tau"), backend.get_autocorr_time(discard=70))
    np.testing.assert_allclose(column(found, "mean"), backend.get_chain(discard=70).mean((0, 1)))
    assert "r_hat" not in found["summary"]["x0"]
    assert main(["diagnose", "run.h5"]) == 0


def test_cmdstans_own_files_give_the_figures_of_its_stansummary(diagnose):
    # From CmdStan 2.39, with warm-up saved and thin=3.
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "cmdstan", "stan")
    found = diagnose("stan/line_1.csv stan/line_2.csv", 3)
    assert (found["chains"], found["draws"]) == (2, 40)
    theirs = {
        "mu": [3.06735, 1.93023, 42.9828, 1.03723],
        "theta[2,1]": [-0.104521, 1.07736, 78.9655, 1.02530],
        "is_high": [0.4375, 0.499208, 55.1192, 0.999648],
    }
    for name, figures in theirs.items():
        ours = [found["summary"][name][key] for key in ("mean", "sd", "ess_bulk", "r_hat")]
        np.testing.assert_allclose(ours, figures, rtol=1e-5)


def write_stan(chain, diverged=0, method="sample (Default)"):
    rows = [f"-1,{int(k < diverged)},{a:.6g},{b:.6g},1" for k, (a, b) in enumerate(NORMAL[chain])]
    head = [f"# method = {method}", "#   sample", "#     num_samples = 1000 (Default)"]
    head += ["#     num_warmup = 100", "#     save_warmup = 1", "#     thin = 1 (Default)"]
    head += ["lp__,divergent__,mu,theta.1.1,theta.1.2", *["-99,1,50,50,1"] * 100]
    lines = [*head, "# Adaptation terminated", *rows[:1000], "#  Elapsed Time: 1 seconds", ""]
    Path(f"out_{chain}.csv").write_text("\n".join(lines))
    return f"out_{chain}.csv"


def test_cmdstans_warmup_is_dropped_and_its_divergences_count(diagnose):
    files = [write_stan(chain) for chain in range(4)]
    found = diagnose(" ".join(files), 0)
    assert list(found["summary"]) == ["mu", "theta[1,1]"]
    np.testing.assert_allclose(column(found, "mean"), NORMAL[:, :1000].mean((0, 1)), atol=1e-6)
    if is_legacy():
        theirs = load_legacy().from_cmdstan(files).posterior["mu"].mean()
        assert found["summary"]["mu"]["mean"] == pytest.approx(float(theirs))
    assert "divergences at 3" in diagnose(write_stan(0, diverged=3), 3)["warnings"][0]
    assert "makes no chain" in diagnose(write_stan(0, method="variational"), 2)
    assert "named twice" in diagnose("out_1.csv out_1.csv", 2)


@pytest.mark.parametrize("kind", ["counts", "reweighted", "nested"])
def test_getdists_weights_count(kind, diagnose):
    getdist = pytest.importorskip("getdist")
    points = NORMAL.reshape(-1, 2)
    weights = 1.0 + 3 * (points[:, 0] > 0) if kind == "counts" else np.exp(points[:, 0] / 2)
    losses = np.arange(len(points), 0, -1.0) if kind == "nested" else (points**2).sum(axis=1)
    samples = getdist.MCSamples(samples=points, weights=weights, loglikes=losses, names=["a", "b"])
    samples.saveAsText("run")
    found = diagnose("run", 0)
    assert found["kind"] == ("importance" if kind == "nested" else "sample")
    tolerance = 0.03 if kind == "reweighted" else 1e-6
    np.testing.assert_allclose(column(found, "mean"), samples.getMeans(), atol=tolerance)


@pytest.mark.skipif(not find_spec("cobaya"), reason="it needs Cobaya")
@pytest.mark.slow
@pytest.mark.parametrize("temperature", [1, 4])
def test_a_run_of_cobaya(temperature, diagnose):
    program = """
import cobaya
prior = {"prior": {"min": -9, "max": 9}, "ref": 0, "proposal": 1}
settings = {"max_samples": 4000, "Rminus1_stop": 0, "seed": 0, "learn_proposal": False}
settings["temperature"] = TEMPERATURE
cobaya.run({
    "likelihood": {"normal": "lambda a: -0.5 * (a - 1) ** 2"},
    "params": {"a": prior}, "sampler": {"mcmc": settings}, "output": "run",
})
""".replace("TEMPERATURE", str(temperature))
    settings = os.environ | {"COBAYA_NOMPI": "1"}
    subprocess.run([sys.executable, "-c", program], env=settings, check=True, capture_output=True)
    table, found = np.loadtxt("run.1.txt"), diagnose("run.1.txt", 0)
    assert (found["method"], found["names"]) == ("Cobaya", ["a"])
    assert column(found, "sd") == pytest.approx([1], abs=4 / np.sqrt(2 * 400))
    if temperature == 1:
        mean = np.average(table[:, 2], weights=table[:, 0])
        assert column(found, "mean") == pytest.approx([mean])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 3\n1 2 4\n", "no run.paramnames"),
        ("# weight minuslogpost a\n1 2 3\n1 2\n1 2 3\n", "line 3: it has 2 fields"),
        ("# weight minuslogpost a\n-1 2 3\n", "negative"),
        ("a,b\n1,2\n", "nor a chain of emcee"),
    ],
)
def test_what_is_no_chain_is_refused(text, words, diagnose):
    Path("run.txt").write_text(text)
    assert words in diagnose("run.txt", 2)


def nested_run(rng):
    """An exact run on a unit Gaussian at (3, -1), under a flat prior on a disc of radius 10."""
    live, rows = 400, []
    volumes, births = rng.random(live), np.full(live, -np.inf)
    for _ in range(4000):
        k = volumes.argmax()
        rows.append((volumes[k], births[k]))
        births[k], volumes[k] = -50 * volumes[k], volumes[k] * rng.random()
    volumes, births = np.array(rows).T
    angles, log_l = rng.uniform(0, 2 * np.pi, volumes.size), -50 * volumes
    points = [3, -1] + 10 * np.sqrt(volumes)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    weights = np.exp(log_l - np.arange(volumes.size) / live)
    return weights / weights.sum(), log_l, births, points


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled"])
@pytest.mark.parametrize(
    ("factor", "options"),
    [
        (-2, {}),
        (1, {"header": "weight lnlikelihood parameters"}),
        (1, {"header": "weight logl a b", "comments": ""}),
    ],
    ids=["MultiNest", "nested_fit", "UltraNest"],
)
def test_a_nested_samplers_rows_are_weighted_points(order, factor, options, diagnose):
    weights, log_l, _, points = nested_run(rng := np.random.default_rng(0))
    table = np.c_[weights, factor * log_l, points]
    table = {"sorted": table, "reversed": table[::-1], "shuffled": rng.permutation(table)}[order]
    np.savetxt("run.txt", table, **options)
    if "comments" not in options:
        Path("run.paramnames").write_text("a\nb\n")
    found = diagnose("run", 0)
    assert (found["kind"], found["names"]) == ("importance", ["a", "b"])
    np.testing.assert_allclose(column(found, "mean"), weights @ points)
    assert "without --burn" in diagnose("run --burn 0.3", 2)


def test_a_nested_samplers_other_files(diagnose):
    weights, log_l, births, points = nested_run(rng := np.random.default_rng(0))
    Path("run.paramnames").write_text("a\nb\n")
    for name in ("run_dead-birth.txt", "run.txt"):
        np.savetxt(name, np.c_[points + 20, log_l, births])
        assert "nested sampler" in diagnose(name, 2)
    kept = rng.random(weights.size) < weights / weights.max()
    np.savetxt("run_equal_weights.txt", np.c_[np.ones(weights.size), -2 * log_l, points][kept])
    found = diagnose("run_equal_weights.txt", 0)
    np.testing.assert_allclose(column(found, "mean"), points[kept].mean(axis=0))


def test_fortrans_exponents_of_three_digits(diagnose):
    Path("run.paramnames").write_text("a\n")
    rows = [f"1 0.5D+00 {value:.8f}\n" for value in NORMAL[0, :, 0]]
    Path("run.txt").write_text("".join(["0.98-323 0.1+101 -0.98-323\n", *rows]))
    assert column(diagnose("run", 0), "sd") == pytest.approx([1], abs=0.1)


@pytest.mark.parametrize("told_by", ["columns", "settings", "both"])
def test_a_hot_chain_is_weighted_back(told_by, diagnose):
    for chain, draws in enumerate(2 * NORMAL[:, :, 0], 1):
        table = np.c_[np.ones(draws.size), (draws**2 / 2 + 3) / 4, draws, 3 + 0 * draws, draws**2]
        names = ["weight", "minuslogpost", "a", "minuslogprior", "chi2"]
        width = 3 if told_by == "settings" else 5
        np.savetxt(f"run.{chain}.txt", table[:, :width], header=" ".join(names[:width]))
    if told_by != "columns":
        settings = "params:\n  temperature: 300\nsampler:\n  mcmc:\n    temperature: 4\n"
        Path("run.updated.yaml").write_text(settings)
    found = diagnose("run", 0)
    assert column(found, "sd") == pytest.approx([1], abs=0.05)
    assert "temperature 4" in found["warnings"][0]


def test_rstans_warmup_and_a_quantity_that_is_nan(diagnose):
    rows = [f"-1,{a:.6g},{'nan' if a > 2 else 1 + a}\n" for a in NORMAL[0, :, 0]]
    head = "# Sample generated by Stan\n# iter=3000\n# warmup=50\n# save_warmup=1\n# thin=1\n"
    Path("out.csv").write_text("".join([head, "lp__,mu,ratio\n", *["-9,50,1\n"] * 50, *rows]))
    found = diagnose("out.csv", 0)
    assert (found["draws"], found["names"]) == (len(rows), ["mu"])
    assert "ratio is NaN" in found["warnings"][0]


def test_a_workbook_is_called_one(diagnose):
    pytest.importorskip("openpyxl").Workbook().save("data.xlsx")
    assert "is a workbook" in diagnose("data.xlsx", 2)
