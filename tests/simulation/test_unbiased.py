"""Pseudo-marginal chains against a closed form, under noise that changes with the parameter."""

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk

PARAMS, TRUTH = {"x": stats.norm(0, 1)}, stats.norm(0.5, 0.5**0.5)
LOG_EVIDENCE = stats.norm(0, 2**0.5).logpdf(1)


def estimator(sd):
    rng = np.random.default_rng(0)

    def estimate(x):
        own = sd * (1 + np.tanh(x) / 2)  # so that averaging the logs would move the posterior
        return -((x - 1) ** 2 + np.log(2 * np.pi)) / 2 + own * rng.normal() - own**2 / 2

    return estimate


def test_draws_and_evidence_are_exact_and_nothing_is_warned_of():
    run = gk.sample(gk.Unbiased(estimator(0.8)), params=PARAMS, seed=0)
    row = run.summary().loc["x"]
    assert run.converged
    assert run.exact
    assert not run.warnings
    assert row["mean"] == pytest.approx(TRUTH.mean(), abs=4 * row["mcse_mean"])
    assert row["sd"] == pytest.approx(TRUTH.std(), abs=4 * row["mcse_sd"])
    assert run.log_evidence == pytest.approx(LOG_EVIDENCE, abs=4 * run.log_evidence_se)
    assert run._parts.estimate_sd == pytest.approx(0.8 * (1 + np.tanh(0.5) / 2), rel=0.4)
    with pytest.raises(ValueError, match="alpha must stay"):
        run.reweight(alpha=0.5)


def test_an_estimate_that_is_often_zero_and_known_values_leave_it_exact():
    rng, chances = np.random.default_rng(1), np.array([0.2, 0.4, 0.8])
    target = gk.Unbiased(lambda k: 0.0 if rng.random() < chances[k] else -np.inf)
    known = [0, 1, 2], [0.0, -np.inf, 0.0]  # if these were used again, 1 would never be drawn
    run = gk.sample(target, {"k": 0}, params={"k": gk.Integer(0, 2)}, known=known, seed=0)
    np.testing.assert_allclose(
        np.bincount(run["k"].ravel()) / run["k"].size, chances / 1.4, atol=0.05
    )


def test_too_much_noise_is_named_and_a_small_budget_takes_no_surrogate():
    with pytest.warns(gk.GibbsWarning, match="too large for the chains to mix"):
        run = gk.sample(gk.Unbiased(estimator(6.0)), params=PARAMS, max_evals=900, seed=0)
    assert run.exact
    assert not run.converged


def test_noise_that_walls_off_a_part_is_not_converged():
    rng = np.random.default_rng(0)

    def estimate(x):
        sd = 0.5 + 3 * np.logaddexp(0, 3 * (x - 1))
        return -((x - 1) ** 2) / 2 + sd * rng.normal() - sd**2 / 2

    with pytest.warns(gk.GibbsWarning):
        run = gk.sample(gk.Unbiased(estimate), params=PARAMS, max_evals=20_000, seed=0)
    assert "too-noisy" in [own.code for own in run.findings if own.is_fault]


def test_a_fixed_seed_is_noticed():
    with pytest.warns(gk.GibbsWarning, match="same value each time"):
        gk.sample(gk.Unbiased(lambda x: estimator(1.0)(x)), params=PARAMS, seed=0)


def test_separate_modes_get_their_weights():
    rng = np.random.default_rng(0)

    def estimate(x):
        near, far = (-np.sum((x - centre) ** 2) / 0.08 for centre in (2, -2))
        return np.logaddexp(near, far + np.log(3)) + rng.normal() - 1 / 2

    run = gk.sample(gk.Unbiased(estimate), bounds=[(-4, 4)] * 2, seed=0)
    assert run.converged
    assert np.mean(run.draws[..., 0] > 0) == pytest.approx(1 / 4, abs=0.06)  # 4 errors, at ESS 800


def test_a_checkpoint_goes_on_even_without_its_cache(tmp_path, monkeypatch):
    target, call = gk.Unbiased(estimator(0.5)), {"params": PARAMS, "checkpoint": tmp_path / "a"}
    first = gk.sample(target, **call, seed=0)
    monkeypatch.setattr("gibbskit.runtime.checkpoint.saved._Format2.cache", lambda *_: None)
    with pytest.warns(gk.GibbsWarning, match="version") as caught:
        longer = gk.sample(target, **call, seed=0, ess=3000)
    assert "noisy" not in " ".join(str(own.message) for own in caught)
    assert longer.converged
    np.testing.assert_array_equal(longer.draws[:, : first.draws.shape[1]], first.draws)


def test_the_warning_of_noise_names_both_targets():
    with pytest.warns(gk.GibbsWarning, match=r"gibbskit\.Simulator.*gibbskit\.Unbiased"):
        gk.sample(estimator(0.1), params=PARAMS, seed=0)


def test_what_would_bias_it_is_refused():
    with pytest.raises(TypeError, match="no Gibbs measure"):
        gk.Gibbs(gk.Unbiased(estimator(1.0)))
    with pytest.raises(ValueError, match="no gradient or surrogate"):
        gk.sample(gk.Unbiased(estimator(1.0)), params=PARAMS, method="surrogate")
