"""Pareto smoothing, against tails whose quantiles are known."""

import numpy as np
import pytest
from scipy import special, stats

from gibbskit.rules.pareto import smoothed


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5, 0.9])
def test_the_largest_weights_become_their_expected_order_statistics(shape):
    count = 40_000
    exact = np.log(stats.genpareto(shape).isf((np.arange(count) + 0.5) / count))
    shuffled = np.random.default_rng(0).permutation(count)
    log_weights, k = smoothed(exact[shuffled] + 900)
    assert k == pytest.approx(shape, abs=0.03)  # the prior pulls it by up to 0.014
    np.testing.assert_allclose(log_weights - 900, exact[shuffled], atol=0.15)


def test_a_lone_outlier_is_pulled_in_and_the_bulk_is_left_alone():
    raw = np.append(np.random.default_rng(0).normal(0, 0.5, 2000), [8.0, -np.inf])
    log_weights = smoothed(raw)[0]
    assert log_weights[-2] < 4
    assert (log_weights[raw < 0.5] == raw[raw < 0.5]).all()
    assert np.array_equal(np.argsort(log_weights), np.argsort(raw))
    mean = np.exp(special.logsumexp(log_weights)) / 2001
    assert mean == pytest.approx(np.exp(0.125), abs=0.06)  # four standard errors


@pytest.mark.parametrize("raw", [np.zeros(100), np.arange(10.0), -1000.0 * np.arange(100)])
def test_weights_with_no_tail_to_fit_are_unchanged(raw):
    log_weights, k = smoothed(raw)
    assert np.array_equal(log_weights, raw)
    assert not np.isfinite(k)
