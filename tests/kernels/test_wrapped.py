"""Sweeps stay exact under a mixture that goes round a circle."""

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import Mixture
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.moves import CrankNicolson, RandomWalk
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.targets.problem import build_problem
from gibbskit.targets.transform import unbounded_transform

CHAINS, LEVEL = 20_000, 1e-4
ANGLE = stats.vonmises(0.7, loc=3.0)
BOUNDS = [gk.Periodic(-np.pi, np.pi), (None, None)]
CHART = unbounded_transform(
    build_problem(lambda x: 0.0, [0, 0], bounds=BOUNDS).space, is_circular=True
)


def evaluated(positions):
    states = States.at_positions(CHART, positions, 1)
    angle, level = states.point.T
    values = ANGLE.logpdf(angle) + stats.norm.logpdf(level - np.sin(angle))
    states.row[states.usable, 0] = values[states.usable]
    return states


class Uncut(TransportMixture):
    """Draws as if no component were cut off, while its density says that they are."""

    def draw(self, *arguments):
        mixture = self.patches[0].mixture
        angles, mixture.angles = mixture.angles, mixture.angles[:0]
        positions = super().draw(*arguments)
        mixture.angles = angles
        return positions


def proposal(kind=TransportMixture):
    means = np.array([[0, 0], [0, 0], [2.8, 0.5], [-1, -1.0]])
    factors = np.array([np.eye(2), 2 * np.eye(2), [[3, 0], [1.2, 0.6]], [[0.5, 0], [-0.3, 1]]])
    shares, periods = np.array([0.05, 0.05, 0.7, 0.2]), np.array([2 * np.pi, 0])
    mixture = Mixture(shares, means, factors, np.full(4, 6.0), periods)
    return kind.of(ModeDensity(Transport.gaussian(np.zeros(2), np.eye(2)), mixture), 0.2)


def smallest_p_value(proposal, length):
    rng = np.random.default_rng(0)
    angles = ANGLE.rvs((2, CHAINS), rng)
    exact, fresh = np.stack([angles, np.sin(angles) + rng.normal(size=angles.shape)], axis=2)
    sweeps = Sweeps(
        proposal,
        [CrankNicolson(0.75), RandomWalk(0.25)],
        Chains.start(evaluated(exact), CHAINS, rng),
        rng,
    )
    with np.errstate(all="ignore"):
        for _ in range(8):
            sweeps.settle(evaluated(sweeps.propose(length)))
    assert (sweeps.chains.accepted > 0).mean() > 0.9
    moved = sweeps.chains.current.point
    views = (lambda x: x[:, 0], lambda x: x[:, 1], lambda x: x[:, 1] - np.sin(x[:, 0]))
    return min(stats.ks_2samp(view(moved), view(fresh)).pvalue for view in views)


@pytest.mark.parametrize("length", [1, 3], ids=["local moves", "with independent draws"])
def test_exact_draws_stay_exact(length):
    assert smallest_p_value(proposal(), length) > LEVEL


def test_draws_that_are_not_cut_off_fail():
    assert smallest_p_value(proposal(Uncut), 3) < LEVEL


def test_the_weights_give_the_mass():
    with np.errstate(all="ignore"):
        offers = evaluated(proposal().draw(CHAINS, np.random.default_rng(1)))
        log_weights = offers.log_density - proposal().locate(offers.position).log_density
    weights = np.exp(np.where(offers.usable, log_weights, -np.inf))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
