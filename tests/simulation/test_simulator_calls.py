"""A simulator on workers, through checkpoints, by ask and tell, as a program, and misused."""

import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
CALL = {"params": {"level": (-5, 5)}, "max_evals": 60, "batch": 30, "draws": 50, "seed": 3}


def simulate(rng, level):
    return rng.normal([level, 2 * level], 0.5)


TARGET = gk.Simulator(simulate, [1.0, 2.2])


@pytest.fixture(scope="module")
def run():
    return gk.sample(TARGET, **CALL)


def assert_same(ours, theirs):
    np.testing.assert_array_equal(ours.draws, theirs.draws)
    np.testing.assert_array_equal(ours["outputs"], theirs["outputs"])
    assert (ours.nfev, ours.warnings) == (theirs.nfev, theirs.warnings)


def test_each_simulation_has_its_own_generator_whatever_the_workers(run):
    assert np.unique(run._evaluations.points[:, -1]).size == run.nfev == 60
    with ThreadPoolExecutor(3) as threads:
        assert_same(gk.sample(TARGET, **CALL, workers=threads), run)
    assert_same(gk.sample(TARGET, **CALL, workers=2), run)


def test_ask_and_tell_give_the_same_result(run):
    sampler = gk.Sampler(target=gk.Simulator(None, TARGET.observed), **CALL)
    while not sampler.done:
        first, *others = sampler.ask()
        assert len(others) == 29
        with pytest.raises(ValueError, match=r"shape \(3,\), but observed has shape \(2,\)"):
            sampler.tell(first, [1, 2, 3])
        sampler.tell(others, [simulate(**sampler.by_name(point)) for point in others])
        sampler.tell(first, simulate(**sampler.by_name(first)))
    assert_same(sampler.result(), run)


def test_a_checkpoint_resumes_extends_and_knows_its_call(run, tmp_path):
    calls, call = [], CALL | {"checkpoint": tmp_path / "run.ckpt"}

    def fragile(rng, level):
        calls.append(level)
        if len(calls) == 45:
            raise KeyboardInterrupt
        return simulate(rng, level)

    target = gk.Simulator(fragile, TARGET.observed)
    with pytest.raises(KeyboardInterrupt) as stop:
        gk.sample(target, **call)
    assert "rough-draws" in [own.code for own in stop.value.partial.findings]
    assert_same(gk.sample(target, **call), run)
    assert_same(gk.load(call["checkpoint"]), run)
    assert len(calls) == 60 + 1 + 2  # the broken call, and two to recognise the simulator
    assert gk.sample(target, **call | {"draws": 70}).draws.shape == (4, 70, 1)
    assert gk.sample(target, **call | {"max_evals": 90}).nfev == 90
    with pytest.raises(ValueError, match="observed was"):
        gk.sample(gk.Simulator(simulate, [1.0, 2.3]), **call | {"max_evals": 90})


def test_stored_files_open_and_go_on(tmp_path, monkeypatch):
    """They were made by `CALL`. Never write them again."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / "simulator.zip") as archive:
        archive.extractall(tmp_path)
    stored, call = gk.load(tmp_path / "run.nc"), CALL | {"checkpoint": tmp_path / "run.ckpt"}
    assert stored["outputs"].shape == (4, 50, 2)
    np.testing.assert_array_equal(stored.plot("predictive").axes[0].lines[0].get_ydata(), [1, 2.2])
    monkeypatch.setattr("gibbskit.runtime.checkpoint.saved._Format2.cache", lambda *_: None)
    assert_same(gk.sample(TARGET, **call), stored)
    longer = gk.sample(TARGET, **call | {"max_evals": 90})
    assert len(longer._evaluations) == longer.nfev == 90
    assert longer["level"].mean() == pytest.approx(5.4 / 5, abs=0.2)


def test_a_profile_takes_its_start_from_the_result_and_leaves_the_simulations():
    found = gk.profile(lambda level: -((level - 1) ** 2) / 2, gk.sample(TARGET, **CALL), "level")
    assert found.interval(0.95) == pytest.approx((1 - 1.96, 1 + 1.96), abs=0.02)


def test_known_simulations_may_be_arrays():
    rng = np.random.default_rng(0)
    levels = rng.uniform(-6, 6, 600)
    known = levels, [simulate(rng, level) for level in levels]
    run = gk.sample(TARGET, **CALL | {"known": known, "max_evals": 1, "draws": 500})
    assert run.converged
    assert run["level"].mean() == pytest.approx(5.4 / 5, abs=0.07)
    assert run["level"].std() == pytest.approx(0.5 / 5**0.5, rel=0.15)


def test_a_program_takes_a_seed_and_prints_its_outputs():
    code = "import random, sys; random.seed(sys.argv[2]); x = float(sys.argv[1]); print('# x 2x');"
    code += "print(random.gauss(x, 0.5), ',', random.gauss(2 * x, 0.5))"
    words = [sys.executable, "-S", "-c", code, "{level}", "{seed}"]
    run = gk.sample(gk.Simulator(gk.Command(words), TARGET.observed), **CALL)
    assert run["level"].mean() == pytest.approx(5.4 / 5, abs=0.25)
    with pytest.raises(ValueError, match=r"has \{seed\}"):
        gk.sample(gk.Simulator(gk.Command(words[:-1]), TARGET.observed), **CALL)
    chatty = gk.Command([sys.executable, "-S", "-c", "print('step 1')", "{level}", "{seed}"])
    with pytest.raises(gk.TargetError, match="'step' is not a number"):
        gk.sample(gk.Simulator(chatty, [1.0]), **CALL)


@pytest.mark.parametrize("outputs", [None, [1.0, 2.2]])
def test_a_simulator_that_always_fails_or_never_varies_is_given_up(outputs):
    run = gk.sample(gk.Simulator(lambda rng, level: outputs, [1.0, 2.2]), params=CALL["params"])
    assert run.nfev == 200
    assert run.findings[0].code == "no-likelihood"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"params": None, "bounds": [(0, 1)]}, "needs params"),
        ({"params": {"level": (0, None)}}, "proper prior, but that of level"),
        ({"params": {"mean": stats.norm()}}, "simulator takes"),
        ({"params": {"seed": (0, 1)}}, "name seed"),
        ({"x0": {"level": 1}}, "takes no x0"),
        ({"vectorized": True}, "generator of its own"),
        ({"method": "smc"}, "method of its own"),
        ({"known": ([[1.0]], [[1.0]])}, "row of 2 outputs"),
    ],
)
def test_a_call_that_makes_no_sense_is_refused(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gk.sample(TARGET, **CALL | changes)


@pytest.mark.parametrize(("observed", "words"), [([], "0 numbers"), ([1, np.nan], "1 is nan")])
def test_bad_data_are_refused(observed, words):
    with pytest.raises(ValueError, match=words):
        gk.Simulator(simulate, observed)
