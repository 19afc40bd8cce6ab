"""The look beyond the farthest draws, on exact draws with and without a tail cut off."""

import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed

import gibbskit as gk
from gibbskit.sampling.auto.tail_probe import TailProbe, slide
from gibbskit.sampling.chains import States
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import unbounded_transform


def doubts(target, points, log_prob=None):
    space = build_space(target.dim, None, None, None)
    transform, draws = unbounded_transform(space), points[:2000].reshape(4, 500, -1)
    rows = target(points[:2000]).reshape(4, 500, 1)
    check = TailProbe(transform, draws, rows, np.random.default_rng(0))
    offers = States.at_positions(transform, check.positions, 1)
    offers.row[:, 0] = (log_prob or target)(offers.point)
    check.judge(offers, is_thin=np.zeros(len(offers.point), dtype=bool))
    return check.doubts(draws, space.names)


@pytest.mark.parametrize("target", [gk.targets.TwistedGaussian(), gk.targets.Funnel(5)], ids=repr)
def test_exact_draws_raise_no_doubt(target):
    # About one check in 50 is a false alarm.
    assert sum(bool(doubts(target, target.draw(2000, seed))) for seed in range(10)) <= 2


def test_a_lost_arm_is_named_but_a_wall_is_not():
    target = gk.targets.TwistedGaussian()

    def spares_a_wall(seed):
        points = target.draw(3000, seed)
        points = points[points[:, 0] < 15]
        assert "miss a tail" in doubts(target, points)[0]
        return not doubts(target, points, lambda x: np.where(x[:, 0] < 15, target(x), -np.inf))

    assert holds_on_some_seed(spares_a_wall, range(2))


def test_repeated_draws_do_not_make_a_trend_of_noise():
    draws = np.random.default_rng(0).normal(size=(60, 12))
    slid = [slide(draws[:4], np.repeat(draws, times, axis=0), 0, 3.0) for times in (1, 20)]
    np.testing.assert_allclose(*slid)
