import math

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit.sampling import SMC

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def normal(x):
    return -0.5 * np.sum(x**2, axis=1)


def run(target, prior=None, particles=1024, seed=0, **options):
    method = SMC(prior=prior, particles=particles)
    return gk.sample(target, method=method, seed=seed, vectorized=True, **options)


def assert_evidence(fit, truth):
    assert fit.converged
    assert fit.log_evidence_se < 0.15
    assert abs(fit.log_evidence - truth) < 4 * fit.log_evidence_se


def test_distant_modes_get_their_weights():
    centre = np.full(5, 10 / math.sqrt(5))
    target = gk.targets.GaussianMixture([0.3, 0.7], [-centre, centre], bounds=[(-20, 20)] * 5)
    fit = gk.sample(target, method="smc", seed=0)
    assert_evidence(fit, target(centre) - math.log(0.7) + 5 * LOG_ROOT_2PI)
    assert np.mean(fit.draws[:, :, 0] < 0) == pytest.approx(0.3, abs=0.05)
    assert "log evidence" in repr(fit)
    assert fit.to_arviz().posterior.attrs["log_evidence_se"] == fit.log_evidence_se


@pytest.mark.parametrize("draws", [1, 500], ids=["annealed", "pooled"])
@pytest.mark.slow
def test_standard_error_is_calibrated(draws):
    options = {"particles": 512, "bounds": [(-10, 10)] * 2, "draws": draws, "diagnose": False}
    fits = [run(normal, seed=seed, **options) for seed in range(30)]
    scores = [(fit.log_evidence - 2 * LOG_ROOT_2PI) / fit.log_evidence_se for fit in fits]
    assert abs(np.mean(scores)) < 4 / np.sqrt(len(scores))
    assert 0.6 < np.std(scores) < 1.45


@pytest.mark.parametrize(
    "prior", [stats.multivariate_normal([1, 1], 9), [stats.norm(0, 3), stats.cauchy()]]
)
def test_a_prior_replaces_start_and_bounds(prior):
    assert_evidence(run(normal, prior), 2 * LOG_ROOT_2PI)


def test_prior_mass_outside_the_bounds():
    assert_evidence(run(normal, stats.norm(-2, 3), bounds=[(0, None)]), LOG_ROOT_2PI - math.log(2))


def test_log_scaled_and_fixed_parameters_and_extras():
    def target(x):
        return stats.lognorm(1).logpdf(x[:, 0]) + x[:, 1], {"twice": 2 * x[:, 0]}

    fit = run(target, bounds=[(1e-4, 1e4), (3, 3)], scale=["log", None])
    assert_evidence(fit, 3)
    assert np.array_equal(fit.extras["twice"], 2 * fit.draws[:, :, 0])
    assert fit.log_prob[0] == pytest.approx(target(fit.draws[0])[0])


def test_regions_without_density():
    fit = run(lambda x: np.where(normal(x) > -0.5, 0, -np.inf), bounds=[(-4, 4)] * 2)
    assert_evidence(fit, math.log(math.pi))


def test_fewer_particles_finish_a_long_way_within_the_budget():
    fit = run(lambda x: normal(1e6 * x), particles=None, bounds=[(-9, 9)] * 2, max_evals=100_000)
    assert_evidence(fit, 2 * (LOG_ROOT_2PI + math.log(1e-6)))


def test_too_few_particles_are_reported():
    with pytest.warns(gk.GibbsWarning, match="ancestry has collapsed"):
        run(normal, particles=128, bounds=[(-1e4, 1e4)] * 6, draws=100)


def test_a_prior_narrower_than_the_target_is_reported():
    with pytest.warns(gk.GibbsWarning, match="prior has no density"):
        fit = run(normal, stats.uniform(-1, 2))
    assert fit.log_evidence is None


def test_a_budget_that_ends_early_claims_nothing():
    with pytest.warns(gk.GibbsWarning, match="before annealing did"):
        fit = run(normal, bounds=[(-99, 99)] * 3, max_evals=5000)
    assert fit.nfev <= 5000
    assert (fit.log_evidence, fit.log_evidence_se, fit.converged) == (None, None, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [0.0]}, "anneal from"),
        ({"x0": [0.0] * 3, "prior": [stats.norm()] * 2}, "prior has 2"),
        ({"bounds": [(50, 60)], "prior": stats.norm()}, "inside the bounds"),
        ({"bounds": [(0, 1)], "warmup": 10}, "leave out warmup"),
    ],
)
def test_bad_calls_fail_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        run(lambda x: pytest.fail("evaluated"), **options)
