"""Results by name, shape and kind.

tests/fixtures/sample-v2.nc was saved from `example()`. Never write it again.
"""

import json
import math
import pickle
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
from scipy import stats

import gibbskit as gk
from gibbskit.cli import main
from gibbskit.diagnostics._arviz import is_legacy, load_legacy
from gibbskit.sampling import SampleResult
from gibbskit.targets.params import read_params

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
PARAMS = {
    "theta": gk.Real(shape=(2, 2), prior=stats.norm()),
    "k": gk.Integer(1, 4),
    "phase": gk.Periodic(0, 360),
    "w": gk.Simplex(3),
    "c": 2,
}


def log_likelihood(theta, k, phase, w, c):
    value = -0.1 * (theta[0, 1] - k) ** 2 + math.cos(math.radians(phase)) + c * w[0]
    return value, {"pair": [k, theta[1, 0]]}


def loss(**params):
    return np.sum(params["theta"] ** 2) - log_likelihood(**params)[0]


def example():
    draws = np.empty((2, 12, 10))
    draws[..., :4] = (np.arange(96) * 37 % 97 / 8).reshape(2, 12, 4)
    draws[..., 4], draws[..., 5] = np.arange(12) % 4 + 1, np.arange(-6, 6) % 360
    draws[..., 6:] = 0.25, 0.25, 0.5, 2
    return result(draws, PARAMS, log_likelihood=-draws[..., 1])


def result(draws, params, **more):
    space = read_params(params, None)[0]
    return SampleResult(draws, -draws[..., 0], {}, "am", 9, 0.25, 1, 1, space, **more)


def file_format(path):
    with h5netcdf.File(path) as root:
        return root.attrs["gibbskit_format"]


@pytest.fixture(scope="module", params=["sample", "importance"])
def run(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.ckpt"
    options = {"params": PARAMS, "seed": 1, "checkpoint": path}
    if request.param == "sample":
        return gk.sample(log_likelihood, method="am", draws=60, warmup=60, **options), path
    walk = gk.proposals.Gaussian()
    return gk.importance_sample(log_likelihood, walk, 300, x0={"k": 2}, **options), path


def test_draws_come_by_name_from_the_result_its_file_and_its_checkpoint(run, tmp_path):
    run, checkpoint = run
    run.save(tmp_path / "run.nc")
    assert file_format(tmp_path / "run.nc") == 2
    axes, valid = run.log_prob.shape, np.isfinite(run.log_prob)
    for found in (run, gk.load(tmp_path / "run.nc"), gk.load(checkpoint)):
        assert np.array_equal(found.draws, run.draws) and found.draws.shape == (*axes, 10)
        assert found["theta"].shape == (*axes, 2, 2) and found["k"].dtype == np.int64
        assert np.array_equal(found["theta[1, 0]"][valid], found["pair"][valid][:, 1])
        points = zip(*(found[name][valid] for name in PARAMS), strict=True)
        assert np.allclose(found.log_likelihood[valid], [log_likelihood(*x)[0] for x in points])
        prior = stats.norm.logpdf(found["theta"][valid]).sum(axis=(1, 2)) + math.log(2 / 4 / 360)
        assert np.allclose(found.log_prob[valid] - found.log_likelihood[valid], prior)
        assert list(found.summary().index[-3:]) == ["w[0]", "w[1]", "w[2]"]
        assert found.summary().equals(run.summary())
    with pytest.raises(KeyError, match="did you mean 'theta'"):
        run["thetta"]


def test_arviz_gets_dimensions_and_the_log_likelihood(run, tmp_path):
    arviz = load_legacy() if is_legacy() else pytest.importorskip("arviz")
    run[0].save(tmp_path / "run.nc")
    for data in (run[0].to_arviz(), arviz.from_netcdf(tmp_path / "run.nc")):
        posterior = data.posterior
        assert list(posterior.data_vars) == ["theta", "k", "phase", "w", "pair"]
        assert posterior["theta"].dims == ("chain", "draw", "theta_dim_0", "theta_dim_1")
        assert posterior["k"].dtype == np.int64
        first = {name: posterior[name].values[0, 0] for name in list(PARAMS)[:-1]}
        total = data.sample_stats["log_likelihood"].values[0, 0]
        assert total == pytest.approx(log_likelihood(**first, c=2)[0])
    if isinstance(run[0], SampleResult):
        with pytest.warns(Warning) as caught:
            arviz.loo(data)
        assert any("point-wise LOO is the same" in str(warning.message) for warning in caught)


def test_a_plain_run_has_names_too_and_keeps_format_1(tmp_path):
    names = ["Mp/Ms", "Mp_Ms"]
    run = gk.sample(lambda x: -x @ x, [0, 0], names=names, method="am", draws=20, warmup=20, seed=1)
    assert np.array_equal(run["Mp/Ms"], run.draws[..., 0]) and run.log_likelihood is None
    seen = run.to_arviz().posterior
    assert np.array_equal(seen["Mp/Ms" if is_legacy() else "Mp_Ms_2"], run["Mp/Ms"])
    best = gk.minimize(lambda x: x @ x, [1, 1], names=names, max_evals=20, seed=1)
    assert best.params == dict(zip(names, best.x, strict=True))
    for plain in (run, best):
        plain.save(tmp_path / "run.nc")
        assert file_format(tmp_path / "run.nc") == 1
        assert b"log_likelihood" not in (tmp_path / "run.nc").read_bytes()


def test_the_best_params_can_be_passed_to_the_function(tmp_path):
    calls = iter(range(30))

    def fails(**params):
        return loss(**params) + 0 * next(calls)

    best = gk.minimize(loss, params=PARAMS, max_evals=40, seed=1, checkpoint=tmp_path / "ckpt")
    best.save(tmp_path / "best.nc")
    with pytest.raises(gk.TargetError) as caught:
        gk.minimize(fails, params=PARAMS, seed=1)
    copies = [gk.load(tmp_path / "best.nc"), gk.load(tmp_path / "ckpt")]
    for found in (best, *copies, pickle.loads(pickle.dumps(best)), caught.value.partial):
        assert loss(**found.params) == found.fun
        assert list(map(type, found.params.values())) == [np.ndarray, int, float, np.ndarray, int]


def test_format_2_stays_readable(capsys):
    path, wanted = Path(__file__).parents[1] / "fixtures" / "sample-v2.nc", example()
    found = gk.load(path)
    for name in PARAMS:
        assert np.array_equal(found[name], wanted[name]) and found[name].dtype == wanted[name].dtype
    assert np.array_equal(found.log_likelihood, wanted.log_likelihood)
    main(["diagnose", str(path), "--json"])
    assert json.loads(capsys.readouterr().out)["summary"]["phase"]["mean"] == pytest.approx(359.5)


def test_angles_are_circular_in_the_summary_and_the_stopping_rule(tmp_path):
    def log_prob(x):
        return 40 * math.cos(x[0] - 0.05)

    options = {"bounds": [gk.Periodic(0, 2 * math.pi)] * 2, "seed": 1}
    run = gk.sample(log_prob, method="am", ess=500, checkpoint=tmp_path / "ckpt", **options)
    assert gk.sample(log_prob, method="am", ess=700, checkpoint=tmp_path / "ckpt", **options).nfev
    assert run.converged and run.nfev < 400_000  # of the million that it would otherwise spend
    weighted = gk.importance_sample(log_prob, [stats.uniform(0, 2 * math.pi)] * 2, 8000, **options)
    for table in (run.summary(), weighted.summary()):
        assert abs(table["mean"].x0 - 0.05) < 4 * table.mcse_mean.x0 < 0.03
        assert table.sd.tolist() == pytest.approx([0.159, 2 * math.pi / 12**0.5], rel=0.12)
    assert weighted.mean[0] == pytest.approx(weighted.summary()["mean"].x0)


def test_a_resting_whole_number_does_not_block_convergence_but_disagreement_does():
    params, rng = {"x": (None, None), "k": gk.Integer(0)}, np.random.default_rng(0)
    draws = np.stack([rng.normal(size=(4, 1000)), np.zeros((4, 1000))], axis=2)
    assert result(draws, params).warnings == []
    draws[0, [5, 700], 1] = 1
    assert result(draws, params).warnings == []
    draws[1, :, 1] = 1
    assert "disagree about k" in result(draws, params).warnings[0]
    assert "Every draw is (k=0)" in result(np.zeros((4, 500, 1)), {"k": gk.Integer(0)}).warnings[0]


def test_a_lone_whole_number_may_have_all_the_probability():
    run = gk.sample(lambda k: -50.0 * abs(k - 3), params={"k": gk.Integer(0, 6)}, seed=1)
    assert run.converged and (run["k"] == 3).all()


def test_a_whole_number_that_no_step_could_change_is_not_converged():
    method = gk.sampling.Metropolis(proposal=gk.proposals.Gaussian())
    options = {"bounds": [(None, None), gk.Integer(0, 9)], "draws": 1000, "warmup": 0, "seed": 1}
    run = gk.sample(lambda x: -(x[0] ** 2), [[0, 4]] * 4, method=method, scale=[1, 1e-4], **options)
    assert not run.converged and "Only one value of x1" in run.warnings[0]
