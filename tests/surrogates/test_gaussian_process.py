"""The Gaussian process against the conditional of a joint normal, worked out the long way."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from gibbskit.surrogates.gaussian_process import Classifier, GaussianProcess, Kernel

RNG = np.random.default_rng(0)
X, NEW, SLACK = RNG.normal(size=(25, 2)), RNG.normal(size=(6, 2)), RNG.uniform(0, 0.2, 25)
Y = np.column_stack([np.sin(2 * X[:, 0]) + X[:, 1] ** 2, X.prod(axis=1)])
LENGTHS, WIGGLE, BEND, SLOPE, NOISE = [0.8, 1.7], 1.3, 0.4, 0.6, 0.05
KERNEL = Kernel(np.log([*LENGTHS, WIGGLE, BEND, SLOPE, NOISE]))


def covariance(a, b):
    near, inner = np.exp(-cdist(a / LENGTHS, b / LENGTHS, "sqeuclidean") / 2), a @ b.T
    return WIGGLE**2 * near + BEND**2 * inner**2 + SLOPE**2 * (inner + 10)


GRAM = covariance(X, X) + np.diag(NOISE**2 + SLACK**2)


def test_predictions_are_the_conditional_normal():
    gains = np.linalg.solve(GRAM, covariance(X, NEW)).T
    process = GaussianProcess(KERNEL, X, Y, SLACK)
    means, sds = process.predict(NEW)
    np.testing.assert_allclose([means, process.mean(NEW)], [gains @ Y] * 2, atol=1e-6)
    variances = np.diag(covariance(NEW, NEW) - gains @ covariance(X, NEW))
    np.testing.assert_allclose(sds**2, variances, atol=1e-6)


def test_the_misfit_is_the_marginal_likelihood():
    truth = -stats.multivariate_normal(cov=GRAM).logpdf(Y[:, 0]) - len(X) * np.log(2 * np.pi) / 2
    assert KERNEL.misfit(X, Y[:, :1], SLACK) == pytest.approx(truth, abs=1e-5)


def test_tuning_finds_the_noise():
    rng = np.random.default_rng(1)
    x, kernel = rng.normal(size=(200, 2)), Kernel.first(2)
    y = np.sin(x[:, :1]) + 0.1 * rng.normal(size=(200, 1))
    for _ in range(3):
        kernel = kernel.tuned(x, y, np.zeros(200))
    assert kernel.noise == pytest.approx(0.1, rel=4 / np.sqrt(2 * 200))


def test_the_classifier_finds_a_round_wall():
    x, new = np.random.default_rng(2).normal(size=(2, 200, 2))
    radii = np.linalg.norm(new, axis=1)
    is_yes = Classifier(x, np.linalg.norm(x, axis=1) < 1.3).logits(new) > 0
    assert is_yes[radii < 1.1].all()
    assert not is_yes[radii > 1.5].any()
