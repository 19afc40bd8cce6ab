"""The default sampler on shapes that its map cannot take, and in boxes that are full of traps."""

import numpy as np
import pytest
from scipy import special

import gibbskit as gk
from gibbskit.sampling.auto.drawing import Drawing
from gibbskit.sampling.auto.second_look import SecondLook
from gibbskit.sampling.auto.warmup import LearnedModes
from gibbskit.sampling.learned.learner import Learner
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.learned.map_fit import MapFit
from gibbskit.sampling.learned.paths import Paths

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")

BOUNDS = [(-2, 2), (-2, 2), (-4, 4)]


def sheet(x):
    """Flat in the first two parameters, but for a corner that fails."""
    values = -0.5 * ((x[:, 2] - np.sin(x[:, 0] * x[:, 1]) - np.cos(2 * x[:, 1])) / 0.05) ** 2
    return np.where((x[:, 0] > 1) & (x[:, 1] > 1), np.nan, values)


def assert_mean(values, truth):
    error = gk.diagnostics.mcse(values[..., None].astype(float))[0]
    assert abs(values.mean() - truth) < 4.5 * error


def assert_on_the_sheet(fit):
    assert fit.converged
    assert_mean(fit.draws[..., 0], -0.1)
    assert_mean(fit.draws[..., 1] < -1, 4 / 15)
    assert_mean(fit.log_prob, -0.5)


@pytest.fixture
def journeys(monkeypatch):
    """The number of offers in each call for paths."""
    counts, offer = [], Paths.offer

    def counted(self, here, count):
        counts.append(len(here) * count)
        return offer(self, here, count)

    monkeypatch.setattr(Paths, "offer", counted)
    return counts


@pytest.mark.slow
def test_paths_carry_a_thin_sheet_with_a_failed_corner(journeys):
    fit = gk.sample(sheet, bounds=BOUNDS, vectorized=True, max_evals=60_000, seed=0)
    assert_on_the_sheet(fit)
    assert sum(journeys) > 2000
    truth = np.log(15 * 0.05 * np.sqrt(2 * np.pi))
    assert fit.log_evidence == pytest.approx(truth, abs=4 * fit.log_evidence_se)


@pytest.mark.slow
def test_paths_fill_a_batch_and_go_on_from_a_checkpoint(journeys, tmp_path):
    call = {"bounds": BOUNDS, "vectorized": True, "max_evals": 60_000, "batch": 32, "seed": 0}
    whole = gk.sample(sheet, **call)
    assert_on_the_sheet(whole)
    assert min(journeys[:-1]) >= 32
    stops = [10, len(journeys) - 10]  # while the network learns, and while it draws
    journeys.clear()

    def interrupted(x):
        if stops and len(journeys) > stops[0]:
            stops.pop(0)
            raise KeyboardInterrupt
        return sheet(x)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            gk.sample(interrupted, **call, checkpoint=tmp_path / "run.ckpt")
    fit = gk.sample(interrupted, **call, checkpoint=tmp_path / "run.ckpt")
    np.testing.assert_array_equal(fit.draws, whole.draws)


@pytest.mark.slow
def test_paths_take_every_kind_of_parameter(journeys):
    def log_prob(x):
        ridge = np.log(x[:, 0]) - np.sin(2 * x[:, 1]) - np.cos(x[:, 2]) * x[:, 1]
        return -0.5 * (ridge / 0.05) ** 2 - np.log(x[:, 0]) - 0.5 * x[:, 1] ** 2 - 0.3 * x[:, 3]

    bounds = [(0, np.inf), (-np.inf, np.inf), gk.Periodic(0, 2 * np.pi), gk.Integer(0, 3)]
    fit = gk.sample(
        log_prob, [2, 0.2, 1, 1], bounds=bounds, vectorized=True, max_evals=80_000, seed=0
    )
    assert sum(journeys) > 2000
    assert_mean(fit.draws[..., 1] ** 2, 1)
    assert_mean(np.cos(fit.draws[..., 2]) ** 2, 0.5)
    assert_mean(fit.draws[..., 3] == 0, special.softmax(-0.3 * np.arange(4))[0])


@pytest.mark.slow
def test_chains_that_do_not_mix_go_back_to_learning(monkeypatch):
    # Warm-up is content with Gaussians, and nothing but the ESS sees a fault in the draws.
    seen, distrust = [], Learner.distrust

    def restored(self, efficiency):
        seen.append(efficiency)
        hasty.undo()
        distrust(self, efficiency)

    monkeypatch.setattr(Learner, "distrust", restored)
    with monkeypatch.context() as hasty:
        hasty.setattr(MapFit, "refit", lambda *given: None)
        hasty.setattr(Learner, "_is_done", lambda self: True)
        hasty.setattr(LearnedModes, "_is_crowded", lambda self: False)
        hasty.setattr(SecondLook, "after", lambda *given: None)
        hasty.setattr(Drawing, "doubts", lambda self: [])
        hasty.setattr(Drawing, "_is_probe_due", lambda self, left: False)
        hasty.setattr(Ledger, "is_costly", lambda self: False)
        fit = gk.sample(banana, [0.1, 0.1], vectorized=True, max_evals=80_000, seed=0)
    assert seen
    assert fit.converged
    assert_mean(fit.draws[..., 0] ** 2, 1)


def banana(x):
    return -0.5 * (x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.05) ** 2)


def traps(x):
    """Each of eight parameters has a wide poor basin and a narrow good one: 256 minima."""
    turned = np.roll(x, 1, axis=-1)
    good, poor = (x - 3 - 0.1 * (turned - 3)) ** 2 / 0.02, 60 + (x + 2) ** 2 / 0.2
    return np.sum(-np.logaddexp(-good, -poor), axis=-1)


def test_the_search_for_modes_hops_out_of_traps():
    fit = gk.sample(
        lambda x: -traps(x), bounds=[(-5, 5)] * 8, vectorized=True, max_evals=60_000, seed=0
    )
    assert fit.converged
    assert_mean(fit.draws[..., 0], 3)


def test_walkers_that_span_no_space_get_no_network_and_no_crash():
    fit = gk.sample(
        lambda x: np.where(x[:, 0] == 1, 0, -np.inf),
        [1, 1],
        bounds=[(0, 2)] * 2,
        vectorized=True,
        max_evals=12_000,
        seed=0,
    )
    assert not fit.converged


@pytest.mark.slow
def test_paths_give_the_same_draws_on_workers_and_by_ask_and_tell(journeys, monkeypatch):
    monkeypatch.setattr("gibbskit.sampling.learned.learner._TRIAL", 0)
    monkeypatch.setattr("gibbskit.sampling.learned.learner._POOR_EFFICIENCY", 2.0)
    call = {"bounds": BOUNDS, "max_evals": 16_000, "batch": 32, "seed": 0}
    whole = gk.sample(sheet, vectorized=True, **call)
    assert journeys
    parallel = gk.sample(sheet, vectorized=True, workers=2, **call)
    np.testing.assert_array_equal(parallel.draws, whole.draws)
    run = gk.Sampler(**call)
    while not run.done:
        run.tell(points := run.ask(), sheet(points))
    np.testing.assert_array_equal(run.result().draws, whole.draws)
