"""Sweeps stay exact under a poor proposal, and the ledger sees what it misses."""

import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed
from kernels.invariance import CHAINS, LEVEL, STEPS, TARGET, smallest_p_value

from gibbskit.proposals.transport.layers import Ridge
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import Mixture
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.learned.moves import CrankNicolson, RandomWalk, local_moves
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.targets.problem import build_problem
from gibbskit.targets.transform import unbounded_transform

CHART = unbounded_transform(build_problem(TARGET, None).space)


def evaluated(positions):
    states = States.at_positions(CHART, positions, 1)
    states.row[:, 0] = TARGET(states.point)
    return states


def poor_proposal(rng):
    """Two patches, one bent the wrong way and one with components of its own."""
    left = Transport.gaussian(np.array([-4.0, 1, 0]), np.diag([6.0, 3, 1.5]))
    ridge = Ridge(0, np.array([[0], [0.2], [0]]), np.array([[0], [0], [0.2]]))
    right = Transport.gaussian(np.array([6.0, 0, 0.5]), np.diag([5.0, 2, 0.7]))
    mixture = Mixture.standard(3, 8.0).seeded(rng.normal(size=(200, 3)), np.ones(200), 3, rng)
    patches = [ModeDensity.plain(Transport((*left.layers, ridge))), ModeDensity(right, mixture)]
    return TransportMixture(patches, np.array([0.3, 0.7]), axis_share=0.3)


class NoHastings(CrankNicolson):
    def log_ratio(self, here, there):
        return 0.0


class Lopsided(RandomWalk):
    def offer(self, here, proposal, rng):
        return super().offer(here, proposal, rng) + 0.3


def move(moves, length, rng):
    before = evaluated(TARGET.draw(CHAINS, 0))
    sweeps = Sweeps(poor_proposal(rng), moves, Chains.start(before, CHAINS, rng), rng)
    for _ in range(STEPS):
        sweeps.settle(evaluated(sweeps.propose(length)))
    return before.point, sweeps.chains.current.point


@pytest.mark.parametrize("length", [1, 4], ids=["local moves", "with independent offers"])
def test_exact_draws_stay_exact(length):
    assert smallest_p_value(*move(local_moves(CHART), length, np.random.default_rng(1))) > LEVEL


@pytest.mark.parametrize(("sound", "broken"), [(CrankNicolson, NoHastings), (RandomWalk, Lopsided)])
def test_each_move_is_exact_alone_and_its_broken_twin_is_not(sound, broken):
    rng = np.random.default_rng(1)
    assert smallest_p_value(*move([sound(1.0)], 1, rng)) > LEVEL
    assert smallest_p_value(*move([broken(1.0)], 1, rng)) < LEVEL


def test_the_ledger_doubts_a_proposal_that_misses_the_tails():
    assert holds_on_some_seed(lambda seed: is_doubted(0.0, seed))
    assert not is_doubted(-3.0, 2)


def is_doubted(bend, seed):
    rng = np.random.default_rng(seed)
    centre, sds = ([0.0, 0, 0], [10.0, 1, 1]) if bend else ([0.0, 2.5, 0], [4.0, 1, 1])
    ridge = Ridge(0, np.array([[0], [bend], [0]]), np.zeros((3, 1)))
    transport = Transport((*Transport.gaussian(np.array(centre), np.diag(sds)).layers, ridge))
    chains = Chains.start(evaluated(np.array([[0.0, 3, 0]])), 4, rng)
    proposal, ledger = TransportMixture.of(ModeDensity.plain(transport)), Ledger(chains.current)
    sweeps, draws = Sweeps(proposal, local_moves(CHART), chains, rng), []
    for _ in range(100):
        ledger.enter(sweeps.settle(evaluated(sweeps.propose(16))))
        draws.append(chains.current.point.copy())
    return bool(ledger.uncovered_tails(np.vstack(draws), CHART))
