"""Our estimators agree with ArviZ's, in either of its major versions."""

import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from scipy.signal import lfilter

import gibbskit as gk
from gibbskit.diagnostics._arviz import is_legacy, load_legacy
from gibbskit.diagnostics.mixing import FAST
from gibbskit.diagnostics.weights import fast_pareto_k


@pytest.fixture
def arviz(monkeypatch):
    if not is_legacy():
        return import_module("arviz_stats.base").array_stats
    monkeypatch.setattr(load_legacy().Numba, "numba_flag", False)  # or its mcse of the sd fails
    return load_legacy()


@pytest.mark.parametrize("length", [4, 5, 9, 50, 1001])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.9, 0.999])
def test_ess_rhat_and_mcse(arviz, length, memory):
    noise = np.random.default_rng(length).normal(size=(3, length))
    chains = np.round(np.exp(lfilter([0.1], [1, -memory], noise)), 3)  # skewed, with ties
    for name, methods in (("ess", ("bulk", "mean")), ("mcse", ("mean", "sd"))):
        for method in methods:
            theirs = getattr(arviz, name)(chains, method=method)
            for by in (FAST, gk.diagnostics):
                ours = getattr(by, name)(chains[..., None], method)[0]
                assert ours == pytest.approx(theirs, rel=1e-6)
    # The two values around the median tie when folded, and rounding may break that either way.
    assert FAST.rhat(chains[..., None])[0] == pytest.approx(
        arviz.rhat(chains, method="rank"), rel=1e-3 if length >= 50 else 4 / length**2
    )


@pytest.mark.parametrize("count", [100, 900, 10_000])
@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_pareto_k(arviz, count, shape):
    log_weights = shape * np.random.default_rng(count).exponential(size=count)
    theirs = arviz.psislw(log_weights.copy() if is_legacy() else -log_weights)[1]
    for ours in (fast_pareto_k, gk.diagnostics.pareto_k):
        assert ours(log_weights) == pytest.approx(float(theirs), abs=1e-6)


def test_the_printed_table_is_arvizs_summary():
    def log_prob(x):
        return 2 * np.cos(x[0]) - (x[1] - 2) ** 2 / 2 - x[2] ** 2

    bounds = [gk.Periodic(0, 2 * np.pi), gk.Integer(-9, 9), (-9, 9)]
    run = gk.sample(log_prob, bounds=bounds, method="am", seed=1)
    np.testing.assert_allclose(run._summary(), run.summary(), rtol=1e-4)
    theirs = gk.diagnostics.autocorrelation(run.draws, 20)
    np.testing.assert_allclose(FAST.autocorrelation(run.draws, 20), theirs, atol=1e-9)


def test_arviz_is_imported_for_the_summary_and_not_before():
    program = """
import sys, numpy as np, gibbskit as gk
x = np.arange(9.0)
runs = [gk.sample(lambda x: -x @ x, bounds=[(-9, 9)], method=m, seed=1) for m in ("auto", "smc")]
runs.append(gk.importance_sample(lambda x: -x @ x, runs[0], 500, seed=1))
runs.append(gk.fit(lambda x, a: a * x, x, x + np.cos(2 * x), seed=1))
print(runs, file=sys.stderr)
print(any(name.startswith("arviz") for name in sys.modules))
runs[0].summary()
print(any(name.startswith("arviz") for name in sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True"], done.stderr
