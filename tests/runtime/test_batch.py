"""`batch=`, `workers=-1`, and the hint about idle workers."""

import math
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from scipy.optimize import rosen

import gibbskit as gk
from gibbskit.runtime.calling import EvaluationOptions


class Rounds:
    """A vectorised function that counts the rounds which 64 workers would take."""

    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, x):
        self.count += math.ceil(len(x) / 64)
        return self.function(x)


def valley(x):
    return np.hstack([10 * (x[:, 1:] - x[:, :-1] ** 2), 1 - x[:, :-1]])


@pytest.mark.parametrize(
    ("call", "function", "gain"),
    [(gk.minimize, lambda x: rosen(x.T), 3), (gk.least_squares, valley, 1.5)],
    ids=["minimize", "least_squares"],
)
def test_a_search_takes_fewer_rounds(call, function, gain):
    narrow, wide = Rounds(function), Rounds(function)
    for counted, batch in ((narrow, None), (wide, 64)):
        best = call(counted, np.zeros(8), vectorized=True, batch=batch, f_target=1e-10, seed=0)
        np.testing.assert_allclose(best.x, 1, atol=1e-4)
    assert gain * wide.count < narrow.count


@pytest.mark.parametrize("batch", [2, 5, 30])
def test_any_width_finds_a_minimum_on_a_bound(batch):
    best = gk.minimize(rosen, [0, 0, 0], bounds=[(-2, 0.5), (-2, 2), (-2, 2)], batch=batch, seed=0)
    assert best.success
    assert best.fun == pytest.approx(gk.minimize(rosen, bounds=[(0.5, 0.5), (-2, 2), (-2, 2)]).fun)


def test_sampling_takes_fewer_rounds():
    target = gk.targets.StudentT(30, 8)
    narrow, wide = Rounds(target), Rounds(target)
    for (counted, batch), seed in product(((narrow, None), (wide, 64)), range(6)):
        fit = gk.sample(counted, np.ones(8), vectorized=True, batch=batch, seed=seed)
        assert fit.converged
        assert (np.abs(fit.draws.mean(axis=(0, 1))) < 4.5 * gk.diagnostics.mcse(fit.draws)).all()
    assert wide.count < 0.87 * narrow.count  # 0.75, with an sd of 0.07 for each seed


def test_modes_that_are_climbed_together_are_counted_once():
    means = np.outer([-1, 1], np.full(3, 5.0))
    target = gk.targets.GaussianMixture([0.3, 0.7], means, [1, 1], bounds=[(-20, 20)] * 3)
    fit = gk.sample(target, batch=32, seed=0)
    assert fit.converged
    assert abs(fit.log_evidence) < 4 * fit.log_evidence_se


def test_the_result_follows_the_batch_and_not_the_workers(tmp_path):
    call = {"f": rosen, "x0": [0, 0, 0], "seed": 0, "max_evals": 100}
    with ThreadPoolExecutor(3) as threads:
        one, many = (gk.minimize(**call, batch=8, workers=w) for w in (1, threads))
    assert one.fun == many.fun != gk.minimize(**call, checkpoint=tmp_path / "run").fun
    with pytest.raises(ValueError, match="batch"):
        gk.minimize(**call, batch=8, checkpoint=tmp_path / "run")


def test_a_method_that_would_ignore_it_refuses_it():
    with pytest.raises(ValueError, match="batch is for the default methods"):
        gk.minimize(rosen, [0, 0], method="gaa", batch=8)
    with pytest.raises(ValueError, match="batch is for the default methods"):
        gk.sample(rosen, [0, 0], method="am", batch=8)
    with pytest.raises(ValueError, match="batch"):
        gk.minimize(rosen, [0, 0], batch=0)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs CPU affinity")
def test_minus_one_takes_the_cores_that_are_allowed():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(allowed)})
        assert EvaluationOptions(workers=-1).workers == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert 1 <= EvaluationOptions(workers=-1).workers <= len(allowed)


@pytest.mark.parametrize("batch", [None, 16])
def test_idle_workers_are_pointed_out(batch):
    def slow(x):
        time.sleep(0.02)
        return rosen(x)

    with ThreadPoolExecutor(16) as threads, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gk.minimize(slow, [0, 0], workers=threads, batch=batch, max_evals=30)
    assert any("batch=16" in str(warning.message) for warning in caught) == (batch is None)
