"""Paths stay exact on a network that is wrong, in the open and between walls."""

import numpy as np
import pytest
from kernels.invariance import CHAINS, LEVEL, TARGET, smallest_p_value
from scipy import stats

from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.chart import Chart
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.learned.paths import Paths
from gibbskit.sampling.learned.sweeps import Sweeps
from gibbskit.targets.space import build_space
from gibbskit.targets.transform import unbounded_transform

OPEN = unbounded_transform(build_space(3, None, None, None))
BOX = unbounded_transform(build_space(3, [(-1, 3), (2, 5), (0, 1)], None, None))
MARGINS = stats.beta(1, 2, -1, 4), stats.beta(3, 1, 2, 3), stats.uniform()
SWEEPS = 5


def in_box(points):
    return sum(margin.logpdf(column) for margin, column in zip(MARGINS, points.T, strict=True))


def evaluated(transform, target, positions):
    states = States.at_positions(transform, positions, 1)
    states.row[states.usable, 0] = target(states.point[states.usable])
    return states


def moved(kind, transform, target, draws, length=1, is_learning=False):
    """Return exact draws after sweeps on a network that was fitted to a tilted, flatter target."""
    rng = np.random.default_rng(1)
    before = States.at_points(transform, draws, target(draws)[:, None])
    tilt = stats.zscore(draws[:400, :1] + draws[:400, 1:2] / 2)
    lesson = before.take(np.arange(400))._replace(row=0.7 * before.row[:400] + 0.7 * tilt)
    with np.errstate(all="ignore"):
        paths = kind(lesson, lesson, transform, rng)
        paths.share, paths.is_learning = 1.0, is_learning
        proposal = TransportMixture.of(
            ModeDensity.plain(Transport.gaussian(np.zeros(3), np.eye(3)))
        )
        chains = Chains.start(before, len(draws), rng)
        sweeps = Sweeps(proposal, local_moves(transform), chains, rng, [paths], 0.0, True)
        for _ in range(SWEEPS):
            sweeps.settle(evaluated(transform, target, sweeps.propose(length)))
    return chains.current.point


class NoCorrection(Paths):
    def offer(self, here, count):
        positions, held, there = super().offer(here, count)
        return positions, 0 * held, 0 * there


@pytest.mark.parametrize(
    ("length", "is_learning"), [(1, False), (1, True), (3, False)], ids=["one", "tuned", "batch"]
)
def test_exact_draws_stay_exact(length, is_learning):
    draws = TARGET.draw(CHAINS, 0)
    assert smallest_p_value(draws, moved(Paths, OPEN, TARGET, draws, length, is_learning)) > LEVEL


def test_without_the_correction_they_do_not():
    draws = TARGET.draw(CHAINS, 0)
    assert smallest_p_value(draws, moved(NoCorrection, OPEN, TARGET, draws)) < LEVEL


def p_value_in_box(length):
    rng = np.random.default_rng(0)
    draws = np.column_stack([margin.rvs(CHAINS, random_state=rng) for margin in MARGINS])
    after = moved(Paths, BOX, in_box, draws, length)
    assert (after != draws).any(axis=1).mean() > 0.9
    return min(
        stats.kstest(x, margin.cdf).pvalue for x, margin in zip(after.T, MARGINS, strict=True)
    )


@pytest.mark.parametrize("length", [1, 3])
def test_paths_that_bounce_off_walls_stay_exact(length):
    assert p_value_in_box(length) > LEVEL


def test_without_the_charts_jacobian_they_do_not(monkeypatch):
    forward = Chart.forward
    monkeypatch.setattr(Chart, "forward", lambda self, u: (forward(self, u)[0], np.zeros(len(u))))
    assert p_value_in_box(1) < LEVEL
