"""What each release stored for a call with default settings opens whole, and the call goes on."""

import dataclasses
import io
import json
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from fixtures.default_calls import CALLS, COUNTS, TIMES, Watch, decay, fingerprint
from scipy.optimize import curve_fit

import gibbskit as gk
from gibbskit.optimize.api import METHODS as MINIMISERS
from gibbskit.sampling.api import METHODS as SAMPLERS

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
EVERY = [(commit, name) for commit, calls in CALLS.items() for name in calls]
QUICK = "minimize auto", "minimize from a start", "sample auto", "least squares", "fit with sigma"


@cache
def files(commit):
    with zipfile.ZipFile(FIXTURES / f"defaults-{commit}.zip") as archive:
        return zipfile.ZipFile(io.BytesIO(archive.read("files.zip")))


def unpack(commit, name, folder):
    archive = files(commit)
    archive.extractall(folder, [path for path in archive.namelist() if path.startswith(f"{name}/")])
    return folder / name


def test_every_method_has_a_fixture():
    names = {f"sample {m}" for m in SAMPLERS} | {f"minimize {m}" for m in MINIMISERS}
    walks = set(gk.proposals.__all__) - {"Hamiltonian"}  # which no released version has
    names |= {f"sample with {walk}" for walk in walks}
    assert names <= {name for _, name in EVERY}


@pytest.mark.parametrize(("commit", "name"), EVERY)
def test_it_opens_whole(commit, name, tmp_path):
    folder = unpack(commit, name, tmp_path)
    for file, expected in json.loads((folder / "expected.json").read_text()).items():
        found = fingerprint(gk.load(folder / file))
        if file != "result.nc":  # a checkpoint's is computed on loading
            expected.pop("covariance", None)
        assert {key: found[key] for key in expected} == expected


def goes_on(commit, name, path, **options):
    watch, before = Watch(), gk.load(path) if path.exists() else None
    after = CALLS[commit][name](watch, checkpoint=path, **options)
    if before is None:  # a fit that broke off in its search
        assert watch.calls <= after.nfev - 8 + 2
        return after
    assert before.nfev <= after.nfev
    assert watch.calls <= after.nfev - before.nfev + 2
    if isinstance(before, gk.optimize.MinimizeResult):
        np.testing.assert_array_equal(after.history[: len(before.history)], before.history)
    elif getattr(before, "exact", True):
        kept = before.draws.shape[-2]
        np.testing.assert_array_equal(after.draws[..., :kept, :], before.draws)
    return after


@pytest.mark.parametrize(
    ("commit", "name", "stage"),
    [
        pytest.param(*key, stage, marks=[pytest.mark.slow] * (key[1] not in QUICK))
        for key in EVERY
        for stage in ("early", "late")
    ],
)
def test_the_same_call_goes_on(commit, name, stage, tmp_path):
    after = goes_on(commit, name, unpack(commit, name, tmp_path) / stage)
    if name in ("minimize auto", "minimize from a start", "ask for a minimum"):
        np.testing.assert_allclose(after.x, [1, 0.1], atol=1e-4)
    elif name in ("fit", "fit with sigma", "fit with priors", "fit on a small budget"):
        right = curve_fit(decay, TIMES, COUNTS)[0]
        np.testing.assert_allclose(list(after.best.values()), right, rtol=1e-4)
    elif name in ("sample auto", "sample from a start", "ask for draws"):
        assert after.converged
        assert after["x0"].mean() == pytest.approx(1, abs=4 * after.summary()["mcse_mean"]["x0"])


OTHER_DEFAULTS = {
    "minimize auto": (gk.optimize.Auto, {"confirmations": 3, "population": 9}),
    "minimize gaa": (gk.optimize.GaA, {"tol_x": 1e-10, "history": 50, "hit_rate": 0.3}),
    "minimize xse": (gk.optimize.XSE, {"population": 4}),
    "sample mgaa": (gk.sampling.MGaA, {"step": 2.0}),
    "sample with AM": (gk.proposals.AM, {"hit_rate": 0.3}),
    "importance with a walk": (gk.proposals.AM, {"hit_rate": 0.3}),
}


def change_defaults(monkeypatch, settings, changes):
    """Do what a later version would do by editing the class."""
    for field in dataclasses.fields(settings):
        if field.name in changes:
            monkeypatch.setattr(field, "default", changes[field.name])
            monkeypatch.setitem(settings.__init__.__kwdefaults__, field.name, changes[field.name])


@pytest.mark.parametrize(("commit", "name"), [key for key in EVERY if key[1] in OTHER_DEFAULTS])
def test_a_later_change_of_a_setting_breaks_nothing(commit, name, tmp_path, monkeypatch):
    change_defaults(monkeypatch, *OTHER_DEFAULTS[name])
    goes_on(commit, name, unpack(commit, name, tmp_path) / "late")


@pytest.mark.parametrize("commit", [*CALLS, None])
def test_a_later_change_of_a_keyword_breaks_nothing(commit, tmp_path, monkeypatch):
    name, path = "sample from a start", tmp_path / "late"
    if commit is None:
        with pytest.raises(KeyboardInterrupt):
            CALLS["ce2cd75"][name](Watch(1500), checkpoint=path)
    else:
        path = unpack(commit, name, tmp_path) / "late"
    for keyword, value in {"chains": 6, "thin": 2, "ess": 500}.items():
        monkeypatch.setitem(gk.sample.__kwdefaults__, keyword, value)
    monkeypatch.setattr("gibbskit.sampling.api.DEFAULT_MAX_EVALS", 100)
    for _ in range(2):  # the second time from a file that has kept the former defaults
        assert goes_on("ce2cd75", name, path).draws.shape[0] == 4


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("minimize auto", {"method": gk.optimize.Auto(confirmations=5)}, "confirmations was"),
        ("sample auto", {"chains": 6}, "chains was 4"),
    ],
)
@pytest.mark.parametrize("commit", CALLS)
def test_a_setting_that_the_user_changed_is_refused(commit, name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        goes_on(commit, name, unpack(commit, name, tmp_path) / "late", **options)


def test_a_walk_that_the_user_changed_is_refused(tmp_path):
    method = gk.sampling.Metropolis(proposal=gk.proposals.AM(hit_rate=0.3))
    path = unpack("ce2cd75", "sample with AM", tmp_path) / "late"
    with pytest.raises(ValueError, match=r"hit_rate was 0\.234, and is now 0\.3"):
        goes_on("ce2cd75", "sample with AM", path, method=method)


@pytest.mark.parametrize(("high", "is_same"), [(np.nextafter(3e-6, 1), True), (3.000001e-6, False)])
def test_bounds_may_differ_by_rounding_and_no_more(high, is_same, tmp_path):
    def call(high):
        bounds = [(-np.inf, high)]
        return gk.minimize(lambda x: x @ x, [-1], bounds=bounds, checkpoint=tmp_path / "run.ckpt")

    first = call(3e-6)
    if is_same:
        assert call(high).fun == first.fun
    else:
        with pytest.raises(ValueError, match="bounds was"):
            call(high)
