import math

import numpy as np
import pytest

from gibbskit.rules.schedules import next_alpha
from gibbskit.rules.weights import Weights, bridged


def test_weights_match_hand_arithmetic_at_any_offset():
    weights = Weights(np.array([0, math.log(3), -math.inf, math.nan]) + 5000)
    assert weights.normalised == pytest.approx([0.25, 0.75, 0, 0])
    assert weights.ess == pytest.approx(1.6)
    assert weights.log_mean == pytest.approx(5000, abs=1e-9)
    assert weights.log_mean_se == pytest.approx(np.std([1, 3, 0, 0], ddof=1) / 2)
    assert weights.mean(np.array([4, 8, math.nan, math.inf])) == pytest.approx(7)
    assert weights.resample(8, np.random.default_rng(0)).tolist() == [0] * 2 + [1] * 6


def test_no_weight_is_an_error():
    with pytest.raises(ValueError, match="every weight is zero"):
        Weights(np.full(3, -math.inf))


@pytest.mark.parametrize("sd", [10, 1e200])
def test_step_matches_the_lognormal_ess(sd):
    values = np.append(sd * np.random.default_rng(0).standard_normal(50_000), [-math.inf] * 9999)
    assert next_alpha(0, values, 0.6) * sd == pytest.approx(math.sqrt(-math.log(0.6)), rel=0.03)


def test_last_step_lands_on_the_end():
    assert next_alpha(0.3, np.array([0, 0.1]), 0.6) == 1


def test_the_bridge_finds_the_mass_under_a_proposal_that_is_far_too_narrow():
    def log_weights(x):  # of 5 × N(0, 4²) over N(0, 1): their variance is infinite
        return np.log(5 / 4) + x**2 / 2 - x**2 / 32

    scores = []
    for rng in np.random.default_rng(0).spawn(200):
        offered, drawn = rng.normal(0, 1, 1000), rng.normal(0, 4, 500)
        log_mass, error = bridged(log_weights(offered), log_weights(drawn), 500)
        scores.append((log_mass - np.log(5)) / error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(200)
    assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(400))
