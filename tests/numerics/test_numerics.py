"""The stencil, the scale probe, the noise level and the census, against closed forms."""

import numpy as np
import pytest

from gibbskit.numerics.census import Census, basin_ruled_out, starts_to_rule_out
from gibbskit.numerics.noise import NoiseLevel, scatter
from gibbskit.numerics.probe import ScaleProbe
from gibbskit.numerics.stencil import CENTRAL, FORWARD, FULL, Stencil, inwards

GRADIENT = np.array([1.0, -2, 0.5])
HESSIAN = np.array([[2.0, 1, 0], [1, -3, 4], [0, 4, 5]])


@pytest.mark.parametrize("order", [FORWARD, CENTRAL, FULL])
def test_a_stencil_is_exact_on_a_quadratic(order):
    rays = np.random.default_rng(0).standard_normal((3, 3))
    stencil, bends = Stencil(rays, np.array([-1.0, 2, -1]), order), rays @ HESSIAN @ rays.T
    rises = np.array([GRADIENT @ y + y @ HESSIAN @ y / 2 for y in stencil.moves])
    slopes, hessian = stencil.read(rises, np.diag(bends) * (order == FORWARD))
    np.testing.assert_allclose(slopes, rays @ GRADIENT)
    np.testing.assert_allclose(hessian, bends if order == FULL else np.diag(np.diag(bends)))


def test_steps_turn_away_from_a_wall():
    behind, ahead = np.array([[0, 9], [9, 0], [0.5, 9], [9, 1.5], [np.inf, np.inf]]).T
    steps, others = inwards(np.ones(5), behind, ahead)
    for moves in steps, others * steps, (abs(others) + 1) * steps:
        assert ((-behind <= moves) & (moves <= ahead)).all()
    np.testing.assert_array_equal(others, [2, 2, 2, -1, -1])


def test_a_probe_closes_in_on_a_window_narrower_than_its_factors():
    wanted, probe = np.array([1, 3e-5, 7e6]), ScaleProbe(np.ones(3), 30)
    while not probe.finished:
        ratios = (probe.steps / wanted)[probe.open]
        probe.revise(np.where(ratios < 0.9, 100, np.where(ratios > 1.1, 0.01, 1)))
    np.testing.assert_allclose(probe.steps, wanted, rtol=0.1)


def test_scatter_tells_noise_from_a_smooth_function():
    lines = np.exp(np.arange(40)[:, None] / 10 + np.arange(7) / 100)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(lines.shape)
    assert not any(map(scatter, lines))
    assert np.median([scatter(line) for line in lines + noise]) == pytest.approx(1e-3, rel=0.5)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_noise_level_follows_the_function_down(power):
    noise = NoiseLevel()
    for value in np.geomspace(1e4, 1, 8):
        noise.add(value, 0.1 * value**power)
    assert noise.at(0.01) == pytest.approx(0.1 * 0.01**power)


@pytest.mark.parametrize(
    ("limits", "needed"), [({}, 12), ({"most": 8}, 8), ({"patience": 4}, 6)], ids=str
)
def test_each_rival_calls_for_more_starts(limits, needed):
    census = Census(6, 3, **limits)
    while not census.is_complete:
        is_new = census.starts < 2
        census.count(rivals=is_new, has_gained=is_new)
    assert census.starts == needed


def test_a_basin_that_is_ruled_out_is_missed_one_time_in_twenty():
    basin = basin_ruled_out(30)
    is_missed = (np.random.default_rng(0).random((4000, 30)) > basin).all(axis=1)
    assert is_missed.mean() == pytest.approx(0.05, abs=0.012)
    assert starts_to_rule_out(basin) == pytest.approx(30)
