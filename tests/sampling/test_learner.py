"""The loop of draw, weigh and refit is the same from any α, and its ledger gives the mass."""

import numpy as np
import pytest

import gibbskit as gk
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.learner import Goal, Learner
from gibbskit.sampling.learned.map_fit import MapFit
from gibbskit.sampling.learned.mixture_fit import MixtureFit
from gibbskit.sampling.modes.mode import Mode
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import unbounded_transform

TRANSFORM, LIMIT = unbounded_transform(build_space(2, None, None, None)), 30_000


def learned(target, fit_of, alpha):
    """Return the finished learner, and each α that it passed."""

    def evaluated(positions):
        states = States.at_positions(TRANSFORM, positions, 1)
        states.row[:, 0] = target(states.point)
        return states

    rng, alphas = np.random.default_rng(0), [alpha]
    # Laplace's approximation of the bend. From one far too narrow, the loop alone can lose a tail.
    mode = Mode.at_peak(evaluated(np.array([[0.0, 3]])), np.diag([10.0, 1]))
    goal = Goal(1000, 0, 2 * LIMIT, None)
    learner = Learner(fit_of(mode, rng), alpha, mode, TRANSFORM, goal, LIMIT, rng)
    with np.errstate(all="ignore"):
        for _ in range(2):  # tempering rests on reaching the target
            while not learner.finished:
                learner.learn(evaluated(learner.propose()))
                alphas.append(learner.alpha)
            ended = learner.round.ledger.weigh()[0]
            learner.revisit(mode.best.take(np.arange(0)), [], LIMIT)
    assert learner.spent < LIMIT
    return learner, ended, np.unique(alphas)


def test_from_the_peaks_gaussian_it_learns_a_bend_and_its_mass():
    target = gk.targets.TwistedGaussian(0.03, dim=2)
    learner, weights, alphas = learned(target, MapFit, 1.0)
    assert list(alphas) == [1]
    assert learner.score.hit_rate > 0.6
    truth = target(np.array([0.0, 3])) + np.log(2 * np.pi * 10)  # at the peak
    assert weights.log_mean == pytest.approx(truth, abs=4 * weights.log_mean_se)


def test_from_a_wide_reference_it_tempers_and_keeps_every_mode():
    means = np.array([[-8.0, 0], [8, 5], [3, -9]])
    target = gk.targets.GaussianMixture([0.6, 0.3, 0.1], means, [0.1, 0.1, 0.1])

    def wide(mode, rng):
        return MixtureFit(rng.normal(0, 8, (1000, 2)), np.zeros(2), 0, LIMIT, rng)

    learner, _, alphas = learned(target, wide, 0.0)
    assert len(alphas) > 3
    assert alphas[-1] == 1
    sample = learner.samples[-1]
    weights = np.exp(sample.log_weights)
    nearest = np.linalg.norm(sample.states.point[:, None] - means, axis=2).argmin(axis=1)
    error = np.sqrt(weights @ weights) / weights.sum() / 2  # the most that a share's can be
    shares = np.bincount(nearest, weights) / weights.sum()
    np.testing.assert_allclose(shares, [0.6, 0.3, 0.1], atol=min(4 * error, 0.09))
