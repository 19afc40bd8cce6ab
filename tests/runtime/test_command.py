"""A program as the function."""

import json
import math
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import gibbskit as gk
from gibbskit.cli import main
from gibbskit.system.command import last_number

pytestmark = [
    pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning"),
    pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler"),
]
SOURCE = r"""
#include <stdio.h>
#include <string.h>
int main(int count, char **words) {
    double a, b;
    char text[64];
    if (fscanf(fopen(words[1], "r"), "model { a = %lf, b = %lf }", &a, &b) != 2) return 2;
    if (a < -3) { fputs("a is out of range\n", stderr); return 7; }
    fprintf(fopen("residuals.txt", "w"), "%.17g %.17g\n", a - 1, b + 2);
    sprintf(text, "%.16E", (a - 1) * (a - 1) + (b + 2) * (b + 2));
    *strchr(text, 'E') = 'D';
    printf("step 1 of 1\nchi2 = %s\n", text);
    return 0;
}
"""
START = {"a": 0.0, "b": 0.0}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("my model")
    (home / "model.c").write_text(SOURCE)
    (home / "model.in.tpl").write_text("model { a = {a}, b = {b} }\n")
    subprocess.run(["cc", "-o", "model", "model.c"], cwd=home, check=True)
    return home


@pytest.fixture
def model(home, tmp_path, monkeypatch):
    monkeypatch.chdir(home)
    (runs := tmp_path / "the runs").mkdir()
    return lambda **more: gk.Command(
        "./model {input}", template="model.in.tpl", folder=runs, **more
    )


def test_it_is_minimised_at_full_precision_and_leaves_nothing(model, tmp_path):
    assert model()(a=1 + 2**-50, b=-2) == 2.0**-100
    by_keyword = gk.minimize(model(), START, seed=0)
    by_name = gk.minimize(model(), [0, 0], names=["a", "b"], seed=0, workers=2)
    np.testing.assert_allclose(by_keyword.x, [1, -2], atol=1e-6)
    np.testing.assert_array_equal(by_name.x, by_keyword.x)
    assert not list((tmp_path / "the runs").iterdir())


def test_read_may_give_residuals(model):
    residuals = model(read=lambda folder: np.loadtxt(folder / "residuals.txt"))
    np.testing.assert_allclose(gk.least_squares(residuals, START).x, [1, -2], atol=1e-8)


def test_a_failure_shows_the_point_the_errors_and_the_folder(model):
    with pytest.raises(gk.TargetError, match=r"(?s)exit code 7.*a=-4.*out of range") as caught:
        gk.minimize(model(), {"a": -4.0, "b": 0.0})
    folder = caught.value.__cause__.folder
    assert str(folder) in str(caught.value)
    assert (folder / "model.in").read_text() == "model { a = -4.0, b = 0.0 }\n"
    with pytest.raises(gk.CommandError, match="no readable result"):
        model(read=lambda folder: np.loadtxt(folder / "absent"))(**START)


def test_failures_can_be_rejected_without_filling_the_disk(model, tmp_path):
    params = {"a": (-30, 3), "b": (-3, 3)}
    call = {"method": "random-search", "max_evals": 60, "seed": 0, "reject": gk.CommandError}
    best = gk.minimize(model(), params=params, **call)
    assert best.x[0] >= -3 and "CommandError" in best.warnings[0]
    assert len(list((tmp_path / "the runs").iterdir())) == 10


@pytest.mark.parametrize("whose", ["its own", "the run's", "none"])
def test_no_child_outlives_a_call(whose, tmp_path):
    wait = "echo 1" if whose == "none" else "wait"
    script = f"sleep 60 & echo $! > '{tmp_path}/pid'; {wait}; : {{x0}}"
    timeout = 0.3 if whose == "its own" else None
    command = gk.Command(["sh", "-c", script], timeout=timeout, folder=tmp_path)
    if whose == "none":
        assert command([0.0]) == 1
    else:
        with pytest.raises(gk.TargetError, match="timeout" if timeout else "at the start"):
            gk.minimize(command, [0.0], timeout=None if timeout else 0.5, max_evals=2)
    assert_ends(int((tmp_path / "pid").read_text()))


def assert_ends(pid):
    deadline = time.monotonic() + 5
    with pytest.raises(psutil.NoSuchProcess):
        while time.monotonic() < deadline:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                raise psutil.NoSuchProcess(pid)


def test_whole_numbers_arrays_and_constants_are_spelt_out():
    def read(folder):
        seen.append((folder / "stdout.txt").read_text())
        return 0.0

    seen, params = [], {"n": gk.Integer(1, 5), "v": gk.Real(shape=2)}
    command = gk.Command("printf %s| {n} {v} v1={v[1]} {label} {other} $HOME", read=read)
    x0 = {"n": 3, "v": [0.1, 2]}
    gk.minimize(command, x0, params=params, kwargs={"label": "a b"}, max_evals=1)
    assert seen == ["3|0.1|2.0|v1=2.0|a b|{other}|$HOME|"]


def test_a_matrix_element_is_named_with_or_without_a_space():
    command = gk.Command(["expr", "{m[0, 0]}", "-", "{m[0,1]}"])
    params = {"m": gk.Integer(1, 9, shape=(1, 2))}
    assert gk.minimize(command, {"m": [[7, 3]]}, params=params, max_evals=1).fun == 4


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.5D+03", 1500),
        ("f = -2.5d-1\r\n", -0.25),
        ("0.15-100", 0.15e-100),
        ("3 steps, chi2 = 4.", 4),
        ("the answer is 4.5.", 4.5),
        ("7\nversion v1.2.3 of x86_64", 7),
        ("1 -Infinity", -math.inf),
        ("2 information", 2),
        (".5", 0.5),
        ("1.000E+00-1.255E+02", -125.5),
        (" 0.1000D+01-0.2000D+01-0.1255D+03", -125.5),
        ("  1.000-125.456", -125.456),
        ("12-125.456", -125.456),
        ("-0.100E+01-0.98-323", -0.98e-323),
        ("logL-125.456", -125.456),
        ("logL-Infinity", -math.inf),
        ("f = \x1b[1;31m-12.5\x1b[0m\n", -12.5),
        ("\x1b[32mf\x1b(B\x1b[m \x1b[38;5;196m12.5\x1b[0m\x1b[K", 12.5),
        ("f = \u221212.5", -12.5),
        ("f = \u20131.5e\u221203", -0.0015),
        ("f = -\u221e", -math.inf),
        ("[1] -3.5", -3.5),
        ('[1] 3.5\n[1] "done"', 3.5),
        ('{"steps": 3, "chi2": -1.5e-3}', -0.0015),
        ("np.float64(2.5)", 2.5),
        ("1.0,2.0,3.5", 3.5),
        ("12,3.5", 3.5),
        ("0.5,-2", -2),
        ("1, 5", 5),
        ("chi2:1.25", 1.25),
        ("3:1.25", 1.25),
        ("loss -> 0.5", 0.5),
        ("10%\r100%\rchi2 = 2.5 (converged)\n", 2.5),
        ("chi2 = 2.5\n*** normal end ***\nwrote ./out/run2.txt\n-----\n", 2.5),
        ("chi2 = 2.5\nwarnings: none\nnothing to do", 2.5),
    ],
)
def test_the_last_number_is_read(text, value, tmp_path):
    (tmp_path / "stdout.txt").write_text(text, "utf-8")
    assert last_number(tmp_path) == value


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "done",
            "step 3\nchi2 = ********\n",
            "iter 12 chi2 ********",
            "3\n********",
            "1.5*****",
        ),
        *("1,5", "chi2 = -1,25e-3", "1,234.5", "1.234,5", "12,34,567.5", "1'234.5", "1\u202f234.5"),
        *("[1] NA", "[1] NA_real_", "iter 3: None", '{"n": 3, "f": null}', "numeric(0)", "3 #N/A"),
        *("iter 3\nchi2 =", "iter 3 chi2:", "iter 3 chi2 = --", "1.#INF", "-1.#IND00"),
        *("logL = - 12.5", "12.5-", "--12.5", "\ufffd12.5", "run-3", "10-20", "3 logL125.456"),
        *("1.5 ± 0.2", "1.5 +/- 0.2", "1.5+/-0.2", "1.5 x 10^3", "1.5×10⁻³", "1.5*^-3", "1.5 * 10"),
        *("1/3", "1 / 3", "3 1.5f0", "3 1.5e", "1.5E 03", "3 1.5k", "1+2j", "0x1.8p3", "1_000.5"),
        *("1.000125.456", "2.5 at 12:30:05", "2.5 on 2026-01-02", "1\0.\x002\x005\0\n\0"),
    ],
)
def test_output_with_no_last_number_is_refused(text, tmp_path):
    (tmp_path / "stdout.txt").write_text(text, "utf-8")
    with pytest.raises(ValueError, match="standard output"):
        last_number(tmp_path)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("./absent {a}", "no program"),
        ("echo {a} > out", "no shell"),
        ("echo {a} {B}", r"\{b\}"),
        ("echo {a} {b} {input}", "no template"),
        ("", "empty"),
    ],
)
def test_a_mistake_is_named_before_any_run(command, words):
    with pytest.raises((ValueError, FileNotFoundError), match=words):
        gk.minimize(gk.Command(command), START)


def test_a_script_is_found_from_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twice.py").write_text("import sys; print(2 * float(sys.argv[1]))")
    assert gk.Command([sys.executable, "twice.py", "{x0}"])([1.5]) == 3


def test_the_command_line_takes_a_program(home, monkeypatch, capfd):
    monkeypatch.chdir(home)
    words = ["minimize", "--command", "./model {input}", "--template", "model.in.tpl", "--json"]
    words += ["--names", "a", "b", "--x0", "0", "--reject", "CommandError", "--batch", "4"]
    assert main(words) == 0
    assert json.loads(capfd.readouterr().out)["fun"] < 1e-12


def test_a_real_is_written_with_a_point():
    """Without one, Fortran's F20.10 reads 1e-05 as 1e-15."""
    command = gk.Command("echo {a} {v} {n}", read=lambda at: (at / "stdout.txt").read_text())
    assert command(a=1e-5, v=[-2e22, 1.5e-7], n=3) == "1.0e-05 -2.0e+22 1.5e-07 3\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it needs coreutils and util-linux")
@pytest.mark.parametrize("wrapper", ["timeout 60", "setsid --wait"])
@pytest.mark.parametrize("whose", ["command", "run"])
def test_a_program_that_left_its_group_is_killed_too(wrapper, whose, tmp_path):
    (runs := tmp_path / "runs").mkdir()
    script = f"{wrapper} sh -c 'echo $$ >> {tmp_path}/pids; exec sleep 60'; echo {{x0}}"
    own, limit = ({"timeout": 0.3}, {}) if whose == "command" else ({}, {"timeout": 0.3})
    with pytest.raises(gk.TargetError):
        gk.minimize(gk.Command(["sh", "-c", script], folder=runs, **own), [0.0], **limit)
    for pid in map(int, (tmp_path / "pids").read_text().split()):
        assert_ends(pid)
    assert len(list(runs.iterdir())) == (whose == "command")  # a CommandError names its folder
