"""Laplace's approximation is exact on a Gaussian, and is not trusted where it is wrong."""

import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed
from scipy import stats

from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.laplace import Laplace
from gibbskit.targets import Funnel
from gibbskit.targets.problem import build_problem
from gibbskit.targets.transform import unbounded_transform

MEAN, FACTOR = np.array([1.0, -20, 0.3]), np.array([[2, 0, 0], [15, 10, 0], [-0.01, 0.02, 0.03]])
GAUSSIAN = stats.multivariate_normal(MEAN, FACTOR @ FACTOR.T)


def approximate(log_density, start, seed=0):
    chart = unbounded_transform(build_problem(Funnel(len(start)), None).space)

    def evaluated(positions):
        states = States.at_positions(chart, positions, 1)
        states.row[:, 0] = log_density(states.point)
        return states

    stage = Laplace(evaluated(np.array([start])), np.eye(len(start)), np.random.default_rng(seed))
    while not stage.finished:
        stage.learn(evaluated(stage.propose()))
    return stage


def test_a_gaussian_is_recovered_from_beside_its_peak():
    stage = approximate(lambda x: GAUSSIAN.logpdf(x) + 7, MEAN + FACTOR @ [0.5, -0.3, 0.4])
    assert stage.is_borne_out
    np.testing.assert_allclose(stage.mode.mean, MEAN, rtol=1e-6)
    np.testing.assert_allclose(stage.mode.factor @ stage.mode.factor.T, GAUSSIAN.cov, rtol=1e-6)
    assert stage.mode.log_mass == pytest.approx(7)


def test_a_start_far_from_the_peak_is_sent_back_to_climb():
    stage = approximate(GAUSSIAN.logpdf, MEAN + FACTOR @ [5, 5, 5])
    assert (stage.is_far, stage.is_borne_out) == (True, False)


def test_the_peak_in_a_funnels_neck_is_refused():
    # With four narrow parameters, the density peaks where the log variance is -4 * 9 / 2.
    def is_refused(seed):
        stage = approximate(Funnel(5), [-18.0, 0, 0, 0, 0], seed)
        assert not stage.is_far
        return not stage.is_borne_out

    assert holds_on_some_seed(is_refused)
