"""Posteriors from simulations alone, against closed forms, and what the verdict says of them."""

import warnings

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk

PARAMS, OBSERVED = {"a": stats.norm(0, 2), "b": stats.norm(0, 2)}, np.array([1.2, 0.3, -0.9])
DESIGN = np.array([[1.0, 1.0], [1.0, 0.0], [1.0, -1.0]])


def linear(rng, a, b):
    return rng.normal(DESIGN @ [a, b], 0.3)


def exact(observed=OBSERVED, sd=2.0):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.09 + np.eye(2) / sd**2)
    return covariance @ DESIGN.T @ observed / 0.09, np.sqrt(np.diag(covariance))


def sample(simulate, observed, params=PARAMS, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.GibbsWarning)
        return gk.sample(gk.Simulator(simulate, observed), params=params, **{"seed": 0} | options)


def codes(run):
    return [finding.code for finding in run.findings]


def assert_right(run, means, sds):
    draws = run.draws.reshape(-1, run.draws.shape[2])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - means), 0.3 * np.array(sds))
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.2)


@pytest.fixture(scope="module")
def run():
    return sample(linear, OBSERVED)


def test_it_stops_by_itself_at_the_closed_form(run):
    assert run.converged
    assert not run.exact
    assert run.nfev < 3000
    assert run.log_evidence is None
    assert_right(run, *exact())
    at_draws = stats.norm(run.draws @ DESIGN.T, 0.3).logpdf(OBSERVED).sum(axis=2)
    assert np.mean(np.abs(run.log_likelihood - at_draws)) < 0.25


def test_predictive_draws_follow_their_own_parameters(run):
    errors = run["outputs"] - run.draws @ DESIGN.T
    np.testing.assert_allclose(errors.std(axis=(0, 1)), 0.3, rtol=0.12)
    top = run.plot("predictive").axes[0]
    np.testing.assert_array_equal(top.lines[0].get_ydata(), OBSERVED)
    assert top.patches[0].get_y() == pytest.approx(np.quantile(run["outputs"][..., 0], 0.05))


def test_a_saved_result_is_whole_and_answers_questions(run, tmp_path):
    run.save(tmp_path / "run.nc")
    loaded = gk.load(tmp_path / "run.nc")
    assert repr(loaded) == repr(run)
    np.testing.assert_array_equal(loaded["outputs"], run["outputs"])
    assert loaded.plot("predictive").axes
    assert_right(loaded.reweight(params=dict.fromkeys("ab", stats.norm(0, 1))), *exact(sd=1))
    assert loaded.derive(total=lambda outputs: outputs.sum())["total"].shape == run.log_prob.shape


@pytest.mark.slow
def test_earlier_simulations_serve_the_same_data_or_others(run):
    other = OBSERVED + 0.1
    again = sample(linear, other, known=run, max_evals=60, seed=1)
    assert again.nfev == 60
    assert_right(again, *exact(other))
    with pytest.raises(ValueError, match="made with a function"):
        sample(lambda rng, a, b: linear(rng, a, b) + 1, OBSERVED, known=run)


@pytest.mark.slow
def test_data_that_no_parameters_explain_are_named(run):
    misfit = sample(linear, OBSERVED + np.array([0, 3, 0]), known=run, max_evals=200, seed=1)
    assert not misfit.converged
    assert "unlike-the-simulations" in codes(misfit)


def test_a_small_budget_is_not_called_converged():
    assert "unsettled" in codes(sample(linear, OBSERVED, max_evals=50))
    assert codes(sample(linear, OBSERVED, max_evals=10))[0] == "no-likelihood"


@pytest.mark.slow
def test_counts_constants_and_failures_have_their_conjugate_posterior():
    def simulate(rng, chance):
        hits = rng.binomial(10, chance)
        return [hits, 10 - hits, 7] if rng.random() < chance**2 else None

    run = sample(simulate, [4, 6, 7], {"chance": (0, 1)}, max_evals=2500)
    truth = stats.beta(4 + 2 + 1, 6 + 1)  # leaving the failures out would move it by 0.7 sd
    assert_right(run, truth.mean(), truth.std())
    assert "failed-simulations" in codes(run)
    assert (run["outputs"] == np.round(run["outputs"])).all()
    assert (run["outputs"][..., 2] == 7).all()
    changed = sample(simulate, [4, 6, 8], {"chance": (0, 1)}, known=run, max_evals=1, seed=1)
    assert "output 2 stands out" in " ".join(changed.warnings)


@pytest.mark.slow
def test_two_modes_and_noise_that_is_not_normal():
    def simulate(rng, x):
        return x * x + rng.normal(0, rng.choice([0.1, 1.0]))

    grid = np.linspace(-3, 3, 6001)
    density = stats.norm(grid**2, 0.1).pdf(4) + stats.norm(grid**2, 1).pdf(4)
    draws = sample(simulate, 4.0, {"x": (-3, 3)}, max_evals=1500)["x"].ravel()
    assert np.mean(draws > 0) == pytest.approx(0.5, abs=0.1)
    share = density[np.abs(np.abs(grid) - 2) < 0.06].sum() / density.sum()
    assert np.mean(np.abs(np.abs(draws) - 2) < 0.06) == pytest.approx(share, abs=0.08)


@pytest.mark.slow
def test_a_hundred_outputs_give_their_mean_and_their_spread():
    data = np.random.default_rng(1).normal(1, 0.7, 100)
    params = {"mean": (-3, 3), "sd": stats.loguniform(0.2, 3)}
    run = sample(lambda rng, mean, sd: rng.normal(mean, sd, 100), data, params, max_evals=1000)
    mean, _, sd = stats.mvsdist(data)
    assert_right(run, [mean.mean(), sd.mean()], [mean.std(), sd.std()])


@pytest.mark.slow
def test_what_the_model_cannot_learn_denies_the_verdict(monkeypatch):
    monkeypatch.setattr("gibbskit.sampling.simulation.likelihood.recipes", lambda *_: [])

    def simulate(rng, shape):  # the mean and the variance say nothing
        return (rng.gamma(shape, size=80) - shape) / np.sqrt(shape)

    data = simulate(np.random.default_rng(2), 2.0)
    run = sample(simulate, data, {"shape": stats.loguniform(0.5, 50)}, max_evals=700)
    assert "unused-information" in codes(run)


@pytest.mark.slow
def test_angles_whole_numbers_and_constraints():
    def simulate(rng, angle, count, size):
        return rng.normal([np.cos(angle), np.sin(angle), count, size], [0.2, 0.2, 1.5, 1])

    params = {"angle": gk.Periodic(0, 2 * np.pi), "count": gk.Integer(0, 30), "size": (-5, 5)}
    positive = {"type": "ineq", "fun": lambda x: x[2]}
    run = sample(simulate, [1, 0, 12, 0], params, constraints=positive, max_evals=1200)
    assert run.converged
    run.draws[..., 0] = (run.draws[..., 0] + np.pi) % (2 * np.pi) - np.pi
    assert_right(run, [0, 12, stats.halfnorm.mean()], [0.2, 1.5, stats.halfnorm.std()])
