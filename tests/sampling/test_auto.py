"""The default sampler, against exact answers and from naive starts."""

import importlib.util
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

import gibbskit as gk
from gibbskit.targets import Funnel, GaussianMixture, RotatedGaussian, StudentT, TwistedGaussian


def assert_moments(fit, mean, sd, reference_error=0.0, least_error_of_squares=0.0):
    assert fit.converged, fit.warnings
    assert_standard((fit.draws - mean) / sd, reference_error, least_error_of_squares)


def assert_standard(scores, reference_error=0.0, least_error_of_squares=0.0):
    for values, truth, least in ((scores, 0, 0), (scores**2, 1, least_error_of_squares)):
        errors = np.hypot(np.maximum(gk.diagnostics.mcse(values), least), reference_error)
        assert (np.abs(values.mean(axis=(0, 1)) - truth) < 4.5 * errors).all()


@pytest.mark.parametrize(
    "target",
    [TwistedGaussian(0.1), RotatedGaussian(20, 1e6, seed=0), StudentT(8, 4)],
    ids=["pi3", "ill-conditioned", "student"],
)
def test_defaults_converge_cheaply_and_rightly(target):
    fit = gk.sample(target, seed=0)
    assert_moments(fit, target.mean, target.sd)
    assert fit.nfev < 20_000


def test_a_rotated_bend_that_is_not_quadratic():
    rotation = stats.ortho_group.rvs(4, random_state=0)

    def untwist(x):
        y = x @ rotation
        y[..., 1] -= 3 * np.sin(y[..., 0] / 2)
        return y / [4, 1, 1, 1]

    fit = gk.sample(
        lambda x: -0.5 * np.sum(untwist(x) ** 2, axis=1),
        np.zeros(4),
        vectorized=True,
        ess=3000,
        seed=0,
    )
    fit.draws = untwist(fit.draws)
    assert_moments(fit, 0, 1)


@pytest.mark.slow
def test_a_funnel_is_explored_to_its_neck():
    fit = gk.sample(Funnel(5), ess=3000, seed=0)
    # Even exact draws get the other sds wrong, so those may be doubted, and are not compared.
    assert fit.converged or all("a few draws decide the sd" in text for text in fit._faults)
    scores = fit.draws * np.exp(-fit.draws[..., :1] / 2)
    scores[..., 0] = fit.draws[..., 0] / 3
    assert_standard(scores)


def test_two_distant_modes_in_a_box_get_their_weights():
    means = np.outer([-1, 1], np.full(5, 10 / np.sqrt(5)))
    fit = gk.sample(GaussianMixture([0.3, 0.7], means, [1, 1], bounds=[(-20, 20)] * 5), seed=0)
    first = (fit.draws[..., :1] < 0).astype(float)
    assert fit.converged
    assert abs(first.mean() - 0.3) < 4 * gk.diagnostics.mcse(first)[0]


def test_more_modes_than_it_can_hold_are_reported():
    with pytest.warns(gk.GibbsWarning, match="separate modes"):
        fit = gk.sample(
            lambda x: 9 * np.cos(2 * np.pi * x).sum(),
            bounds=[(-3.5, 3.5)] * 2,
            max_evals=8000,
            seed=0,
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("mean", "sd", "x0"),
    [([0, 0], [1e-12, 1e12], [1e-12, 1e12]), ([1e6, 0], [1e-3, 1], [2e6, 1])],
    ids=["side by side", "narrow and far"],
)
def test_extreme_scales_are_recovered(mean, sd, x0):
    mean, sd = np.array(mean), np.array(sd)
    fit = gk.sample(lambda x: -0.5 * np.sum(((x - mean) / sd) ** 2), x0, ess=2000, seed=0)
    assert_moments(fit, mean, sd)
    np.testing.assert_allclose(fit.draws.std(axis=(0, 1)), sd, rtol=0.1)


@pytest.mark.parametrize("is_cut", [False, True], ids=["free", "constrained"])
def test_the_evidence_matches_a_closed_form(is_cut):
    limit = 0.5 if is_cut else np.inf
    fit = gk.sample(
        lambda a, b: -((a - 1) ** 2 + (b - 1) ** 2) / 2 - np.log(2 * np.pi),
        params={"a": stats.norm(), "b": stats.norm()},
        seed=0,
        **{"constraints": LinearConstraint([[1, 0]], ub=limit)} if is_cut else {},
    )
    # A cut prior is normalised again.
    kept = stats.norm(0.5, np.sqrt(0.5)).logcdf(limit) - stats.norm.logcdf(limit)
    truth = 2 * stats.norm(0, np.sqrt(2)).logpdf(1) + kept
    assert fit.exact
    assert abs(fit.log_evidence - truth) < 4.5 * fit.log_evidence_se < 0.15


def test_batch_sets_how_many_points_are_evaluated_at_once():
    sizes = []

    def log_prob(x):
        sizes.append(len(x))
        return -0.5 * np.sum(x**2, axis=1)

    gk.sample(
        log_prob, [0, 0], method=gk.sampling.Auto(batch=400), draws=500, vectorized=True, seed=0
    )
    # The 2,000 draws take five batches. At most two look beyond, and two test for roughness.
    assert sizes[-9:].count(400) >= 5
    assert max(sizes) == 400


@pytest.fixture(scope="module")
def posteriors():
    folder = os.environ.get("GIBBSKIT_REFERENCE_DATA")
    if not folder:
        pytest.skip("GIBBSKIT_REFERENCE_DATA does not name the folder of reference answers")
    path = Path(folder, "posteriors", "posteriors.py")
    spec = importlib.util.spec_from_file_location("posteriors", path)
    sys.modules["posteriors"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    "name",
    [
        "eight_schools_noncentered",
        "lotka_volterra",
        "kilpisjarvi",
        "garch11",
        "low_dim_gauss_mix",
        "mesquite",
    ],
)
def test_reference_posteriors(posteriors, name):
    posterior = posteriors.load(name)
    fit = gk.sample(posterior.log_prob, posterior.x0, bounds=posterior.bounds, seed=0)
    # A run that sees little of τ's tail understates its MCSE too, so take the scatter over seeds.
    least = 0.085 * np.eye(10)[-1] if name == "eight_schools_noncentered" else 0.0
    assert_moments(fit, posterior.mean, posterior.sd, 0.02, least)
    assert not fit._notes  # no hint about a sign, a logarithm, an angle or a bound


def test_a_start_that_is_nearly_zero_by_chance_is_no_guide_to_scale():
    fit = gk.sample(lambda x: -1000 - x @ x / 2, [1e-12, -1e-14], seed=0)
    assert fit.converged
    np.testing.assert_allclose(fit.draws.std(axis=(0, 1)), 1, rtol=0.1)
