"""Our estimators agree with ArviZ's, in either of its major versions."""

from importlib import import_module

import numpy as np
import pytest
from scipy.signal import lfilter

from gibbskit import diagnostics as dg
from gibbskit.diagnostics._arviz import is_legacy, load_legacy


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
            assert getattr(dg, name)(chains[..., None], method)[0] == pytest.approx(
                theirs, rel=1e-6
            )
    # The two values around the median tie when folded, and rounding may break that either way.
    assert dg.rhat(chains[..., None])[0] == pytest.approx(
        arviz.rhat(chains, method="rank"), rel=1e-3 if length >= 50 else 4 / length**2
    )


@pytest.mark.parametrize("count", [100, 900, 10_000])
@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_pareto_k(arviz, count, shape):
    log_weights = shape * np.random.default_rng(count).exponential(size=count)
    theirs = arviz.psislw(log_weights.copy() if is_legacy() else -log_weights)[1]
    assert dg.pareto_k(log_weights) == pytest.approx(float(theirs), abs=1e-6)
