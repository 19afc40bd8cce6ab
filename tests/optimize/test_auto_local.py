"""The default minimiser from a given start: valleys, knowing when it is done, and light noise."""

import os
import runpy
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen

import gibbskit as gk
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.ground import Walls
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.box import Box
from gibbskit.targets.space import build_space

CENTRE = np.array([0.2, 1.0, 2.0, -1.0])
HESSIAN = np.diag([1.0, 3, 10, 30]) + 0.9
START = np.full(4, 2.5)
OPEN = Box.of(build_space(4, None, None, None))
LOCAL = "Converged to a local minimum"


def bowl(x):
    return 1 + (x - CENTRE) @ HESSIAN @ (x - CENTRE) / 2


def scrambled(x):
    """Noise of unit variance that is the same at each call."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal()


def found_after(result, enough):
    return min(count for count, value in result.history if value <= enough)


def run(attempt, f):
    with quiet_algebra():
        while not attempt.ending:
            positions = attempt.propose()
            attempt.learn(positions, np.array([f(x) for x in positions]))
    return attempt


def descent_at(f, x):
    return Descent(Walls(OPEN), x, f(x), np.ones(4), rival=np.inf, must_verify=True)


def test_it_stops_soon_after_finding_a_smooth_minimum():
    result = gk.minimize(rosen, [-1.2, 1], seed=0)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    assert result.success
    assert LOCAL in result.message
    assert result.nfev < 3 * found_after(result, 1e-8)
    np.testing.assert_allclose(np.linalg.inv(result.hess_inv), [[802, -400], [-400, 200]], 0.02)


@pytest.mark.parametrize(
    "options", [{"bounds": [(-9, 9)] * 4}, {"method": gk.optimize.Auto(confirmations=2)}]
)
def test_a_box_or_confirmations_ask_for_restarts(options):
    assert "found no other minimum" in gk.minimize(bowl, START, seed=0, **options).message


def test_it_stops_on_a_one_sided_bound():
    result = gk.minimize(rosen, [0, 0], bounds=[(None, 0.5), (None, None)], seed=0)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)
    assert LOCAL in result.message


def test_a_dip_nearby_leads_on_to_the_lower_minimum():
    result = gk.minimize(lambda x: np.sum((x * x - 1) ** 2 + 0.3 * x), [1.5, 1.4], seed=0)
    np.testing.assert_allclose(result.x, np.roots([4, 0, -4, 0.3]).min(), atol=1e-6)
    assert "lowest of several" in result.message


def test_a_saddle_is_not_taken_for_a_minimum():
    """The descent keeps to the plane of symmetry, where f rises along both axes."""
    result = gk.minimize(lambda x: x @ x + 3 * x[0] * x[1] + (x @ x) ** 2, [1, 1], seed=0)
    assert result.fun == pytest.approx(-1 / 16)


@pytest.mark.parametrize(
    ("f", "is_verified"),
    [
        (bowl, True),
        (lambda x: 1 + np.abs(x - CENTRE).sum(), False),
        (lambda x: 1 + np.sum((x - CENTRE)[1:] ** 2), False),
    ],
    ids=["smooth", "kink", "level floor"],
)
def test_only_a_smooth_strict_minimum_is_verified(f, is_verified):
    assert run(descent_at(f, CENTRE), f).is_verified == is_verified


def test_a_narrow_curved_valley_is_followed_to_its_end():
    t, truth = np.linspace(0, 1.2, 24), np.array([1.0, 1.5, 2.0, 2.5])

    def model(x):
        return x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t)

    result = gk.minimize(lambda x: np.sum((model(x) - model(truth)) ** 2), [2, 0.5, 5, 6], seed=0)
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)
    assert LOCAL in result.message


@pytest.mark.parametrize("name", ["Gauss1", "Lanczos3", "MGH10"])
def test_nists_certified_answer_is_a_success(name):
    path = Path(os.environ.get("GIBBSKIT_REFERENCE_DATA", "")) / "nist" / "nist.py"
    if not path.exists():
        pytest.skip("GIBBSKIT_REFERENCE_DATA does not lead to NIST's regressions")
    fit = runpy.run_path(str(path))["load"](name)
    result = gk.minimize(fit.loss, fit.starts[1], seed=0)
    assert result.fun == pytest.approx(fit.squares, rel=1e-6)
    assert LOCAL in result.message


@pytest.mark.parametrize("low", [None, 0.5])
@pytest.mark.parametrize("budget", [125, 600])
def test_light_noise_is_seen_through_on_a_small_budget(budget, low):
    bounds = [(low, None)] + [(None, None)] * 3
    least = 1 + (low is not None) * 0.3**2 / np.linalg.inv(HESSIAN)[0, 0] / 2
    excess = []
    for rng in map(np.random.default_rng, range(5)):

        def f(x, rng=rng):
            return bowl(x) * (1 + 1e-3 * rng.standard_normal())

        with pytest.warns(gk.GibbsWarning, match="noisy"):
            result = gk.minimize(f, START, bounds=bounds, max_evals=budget, seed=0)
        excess.append(bowl(result.x) - least)
    assert np.mean(excess) < 1e-3  # one noise level


def test_noise_that_repeats_itself_is_seen_through():
    result = gk.minimize(lambda x: bowl(x) * (1 + 1e-3 * scrambled(x)), START, max_evals=250)
    assert bowl(result.x) - 1 < 1e-2


@pytest.mark.parametrize("seed", range(3))
def test_the_model_starts_from_known_points(seed):
    points = np.random.default_rng(seed).uniform(-3, 3, (60, 4))
    known = points, [bowl(x) for x in points]
    helped, alone = gk.minimize(bowl, known=known, seed=0), gk.minimize(bowl, START, seed=0)
    assert found_after(helped, 1 + 1e-10) <= 3 < 12 <= found_after(alone, 1 + 1e-10)
    assert helped.nfev < alone.nfev
    np.testing.assert_allclose(np.linalg.inv(helped.hess_inv), HESSIAN, rtol=1e-2)


def test_points_told_later_start_a_model_too():
    points = CENTRE + np.random.default_rng(0).uniform(-1, 1, (60, 4))
    search = gk.Minimizer(x0=START, seed=0)
    for _ in range(3):
        asked = search.ask()
        search.tell(asked, [bowl(x) for x in asked])
    search.tell(points, [bowl(x) for x in points])
    asked = search.ask()  # this batch was made before the points came
    search.tell(asked, [bowl(x) for x in asked])
    np.testing.assert_allclose(search.ask(), [CENTRE], atol=1e-8)


@pytest.mark.parametrize("count", [3, 12, 60])
def test_known_points_that_no_quadratic_fits_do_no_harm(count):
    points = np.random.default_rng(0).uniform(-2, 2, (count, 2))
    result = gk.minimize(rosen, known=(points, [rosen(x) for x in points]), seed=0)
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    assert result.nfev < 300
