"""The default minimiser's answer to a better point from outside the search."""

import math

import numpy as np
import pytest

from gibbskit.optimize import Auto
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.restarts import Restarts
from gibbskit.optimize.optimizer import Setup
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space

WELL = np.array([40.0, -30.0])
OFFER = WELL + 1e-3


def bowl_and_well(x):
    """No search from the bowl finds the well."""
    return min(1 + x @ x, 1e4 * (x - WELL) @ (x - WELL))


def begin(is_noisy=False):
    start = np.array([1.0, 2.0])
    box = Box.of(build_space(2, None, None, None))
    scale = np.full(2, math.nan)
    setup = Setup(box, start, bowl_and_well(start), True, scale, 10**5, is_noisy, -math.inf)
    return Restarts(Auto(), setup, np.random.default_rng(0))


def step(search, offers=False):
    with quiet_algebra():
        positions = search.propose(10**5)
        if offers:
            search.offer(OFFER, bowl_and_well(OFFER))
        search.learn(positions, np.array([bowl_and_well(x) for x in positions]))


def finish(search):
    """Return the number of batches."""
    for count in range(2000):
        if search.outcome is not None:
            return count
        step(search)
    raise AssertionError("the search did not end")


@pytest.mark.parametrize("is_batch_out", [False, True])
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 1])
def test_an_offer_is_descended_from_before_any_verdict(share, is_batch_out):
    search = begin()
    for _ in range(int(share * finish(begin())) - is_batch_out):
        step(search)
    if is_batch_out:
        step(search, offers=True)
    else:
        search.offer(OFFER, bowl_and_well(OFFER))
    assert search.outcome is None
    assert not search.at_budget("max_evals").success
    assert search.inverse_curvature() is None

    step(search)
    assert isinstance(search.attempt, Descent)
    np.testing.assert_array_equal(search.attempt.position, OFFER)
    assert not search.at_budget("max_evals").success
    while isinstance(search.attempt, Descent):
        step(search)
    np.testing.assert_allclose(search.estimate(), WELL, atol=1e-7)
    assert search.history.returns == 0


def test_under_noise_an_offer_starts_the_next_population():
    search = begin(is_noisy=True)
    first = search.attempt
    step(search, offers=True)
    while search.attempt is first:
        step(search)
    assert first.ending
    np.testing.assert_array_equal(search.attempt.position, OFFER)
