import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gibbskit import diagnostics as dg
from gibbskit.diagnostics._arviz import is_legacy

DRAWS = np.random.default_rng(0).normal(size=(3, 200, 2)).cumsum(axis=1)


def test_groups_hold_the_draws():
    data = dg.to_arviz(DRAWS, ["a", "b"], -DRAWS[..., 0], {"v": 2 * DRAWS}, {"seed": 7})
    assert type(data).__name__ == ("InferenceData" if is_legacy() else "DataTree")
    assert list(data.posterior.data_vars) == ["a", "b", "v"]
    assert data.posterior["v"].dims == ("chain", "draw", "v_dim_0")
    assert_array_equal(data.posterior["b"], DRAWS[..., 1])
    assert_array_equal(data.posterior["v"], 2 * DRAWS)
    assert_array_equal(data.sample_stats["lp"], -DRAWS[..., 0])
    assert data.attrs["seed"] == data.posterior.attrs["seed"] == 7
    assert not np.shares_memory(data.posterior["a"].values, DRAWS)


def test_arviz_reads_the_export_and_agrees():
    data = dg.to_arviz(DRAWS, ["a", "b"])
    arviz = import_module("arviz")
    assert_allclose(arviz.ess(data)["b"], dg.ess(DRAWS)[1])
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert_allclose(tail["b"], dg.ess(DRAWS, "tail")[1])
    assert_allclose(arviz.rhat(data)["b"], dg.rhat(DRAWS)[1], rtol=1e-4)


@pytest.mark.parametrize("n", [0, 1, 5])
def test_one_chain_of_any_length(n):
    data = dg.to_arviz(DRAWS[0, :n], ["a", "b"], np.zeros(n), {"e": np.ones(n)})
    if n:
        assert data.posterior["e"].shape == (1, n)
    assert data.sample_stats["lp"].shape == (1, n)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"extras": {"a": DRAWS}}, "name of a parameter"),
        ({"extras": {"draw": DRAWS}}, "dimensions"),
        ({"extras": {"v": DRAWS[:2]}}, "'v' has shape"),
        ({"log_prob": DRAWS}, "one value per draw"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        dg.to_arviz(DRAWS, ["a", "b"], **options)


FIRST_USE = """
import pathlib, sys
from gibbskit import diagnostics
assert not {"arviz", "arviz_stats", "matplotlib", "pandas"} & set(sys.modules)
if sys.argv[1] == "race":
    rename = pathlib.Path.replace
    def lose_once(self, target):
        pathlib.Path.replace = rename
        rename(self, target)  # the other process gets there first
        return rename(self, target)
    pathlib.Path.replace = lose_once
assert diagnostics.mcse([1, 3, 2, 5, 4, 0, 7, 2], "sd") > 0
diagnostics.to_arviz([1, 3, 2, 5], ["a"])
"""


@pytest.mark.parametrize("trouble", ["unwritable", "race"])
@pytest.mark.slow
def test_first_use_is_late_quiet_and_survives_the_stamp_file(trouble, tmp_path):
    if trouble == "unwritable":
        (tmp_path / "arviz").touch()  # a file in the way stops even the superuser
    matplotlib_cache = import_module("matplotlib").get_cachedir()
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib_cache}
    done = subprocess.run(
        [sys.executable, "-c", FIRST_USE, trouble], env=env, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
