"""Hops leave a target of whole numbers invariant, in plain and in graded coordinates."""

import numpy as np
import pytest
from kernels.invariance import LEVEL
from scipy import stats

import gibbskit as gk
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.moves import Hop
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import graded, to_points, unbounded_transform

SPACE = build_space(None, [gk.Integer(0, 1), gk.Integer(0, 4)], None, None)
TABLE = np.array([[6, 1, 2, 1, 3], [1, 4, 1, 2, 9]]) / 30
PLAIN = unbounded_transform(SPACE)
GRADED = graded(PLAIN, {0: np.array([0.1, 0.9]), 1: np.array([0.4, 0.3, 0.1, 0.15, 0.05])})
CHAINS = 10_000


class NoHastings(Hop):
    def log_ratio(self, here, there):
        return 0.0


def p_value(kind, transform):
    rng = np.random.default_rng(0)
    cells = rng.choice(TABLE.size, CHAINS, p=TABLE.ravel())
    points = np.column_stack(np.unravel_index(cells, TABLE.shape)).astype(float)
    before = States.at_points(transform, points, np.log(TABLE.ravel()[cells, None]), rng)
    assert np.array_equal(to_points(transform, before.position)[0], points)
    poor = TransportMixture.of(ModeDensity.plain(Transport.gaussian(np.ones(2), np.eye(2))))
    sweeps = Sweeps(poor, [kind(1.0, transform)], Chains.start(before, CHAINS, rng), rng)
    for _ in range(10):
        offers = States.at_positions(transform, sweeps.propose(1), 1)
        offers.row[offers.usable, 0] = np.log(
            TABLE[tuple(offers.point[offers.usable].astype(int).T)]
        )
        sweeps.settle(offers)
    after = (sweeps.chains.current.point @ [5, 1]).astype(int)
    assert np.mean(after != cells) > 0.5
    return stats.chisquare(np.bincount(after), CHAINS * TABLE.ravel()).pvalue


@pytest.mark.parametrize("transform", [PLAIN, GRADED], ids=["plain", "graded"])
def test_exact_draws_stay_exact_only_with_the_hastings_term(transform):
    assert p_value(Hop, transform) > LEVEL > p_value(NoHastings, transform)
