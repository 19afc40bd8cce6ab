import csv
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import gibbskit as gk
from gibbskit.cli import main

COMMAND = [sys.executable, "-m", "gibbskit"]
TINY = ["haario", "--methods", "exact", "--runs", "2"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("arguments", [["--help"], ["haario", "--help"]])
def test_help_loads_no_heavy_library(arguments):
    code = (
        f"import sys; from gibbskit.cli import main; main({arguments})\n"
        "sys.exit(sorted({'numba', 'arviz', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("usage: gibbskit")


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"gibbskit {gk.__version__}\n"


@pytest.mark.parametrize("methods", [["mgaa,am"], ["mgaa", "am"], ["mgaa,", "am", "mgaa"]])
@pytest.mark.slow
def test_printed_json_is_the_table_from_python(methods, capsys):
    options = ["--runs", "2", "--dim", "3", "--seed", "7", "--json"]
    assert main(["haario", "--methods", *methods, *options]) == 0
    table = gk.studies.haario(["mgaa", "am"], runs=2, dim=3, seed=7)
    assert json.loads(capsys.readouterr().out)["rows"] == table.rows


def test_files_are_written_beside_the_printed_table(tmp_path, capsys):
    assert main([*TINY, "--csv", "table.csv", "--json", "table.json"]) == 0
    assert capsys.readouterr().out == f"{gk.studies.haario('exact', runs=2)}\n"
    from_csv = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    from_json = json.loads((tmp_path / "table.json").read_text())["rows"]
    assert [float(row["mean_error"]) for row in from_csv] == [r["mean_error"] for r in from_json]


def test_printed_csv_replaces_the_table(capsys):
    assert main([*TINY, "--csv", "-"]) == 0
    assert capsys.readouterr().out == gk.studies.haario("exact", runs=2).to_csv()


def test_plot_writes_three_figures(tmp_path):
    assert main([*TINY, "--dim", "2", "--plot", "new/figures"]) == 0
    files = sorted((tmp_path / "new" / "figures").iterdir())
    assert [file.name[:7] for file in files] == ["figure1", "figure2", "figure3"]
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in files)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "choose a command"),
        ("harrio", "invalid choice"),
        ("haario --methods nuts", "unknown method 'nuts'"),
        ("haario --runs many", "invalid int"),
        (
            "haario --runs 1 --csv out.csv --plot figures",
            "runs must be a whole number of at least 2",
        ),
        ("haario --dim 1", "dim must be a whole number of at least 2"),
        ("haario --seed -1", "seed must be a whole number of at least 0"),
        ("haario --csv missing/out.csv", "cannot write to missing/out.csv"),
        ("haario --json .", "is a directory"),
        ("haario --plot taken", "cannot write to taken"),
        ("haario --plot taken/figures", "cannot write to taken/figures"),
        ("haario --csv --json", "cannot both be printed"),
        ("haario --csv out --json ./out", "the same file"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gibbskit.studies._haario_protocol.run_all", None)
    (tmp_path / "taken").touch()
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert os.listdir(tmp_path) == ["taken"]


@pytest.mark.slow
def test_an_ascii_pipe_gets_the_table_and_no_progress_bar():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(COMMAND + TINY, capture_output=True, env=environment, check=True)
    assert "+-" in done.stdout.decode("ascii")
    assert b"\r" not in done.stderr.replace(b"\r\n", b"")


@posix_only
@pytest.mark.slow
def test_a_closed_pipe_is_quiet_and_files_are_still_written(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, *TINY, "--csv", "table.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 141
    assert "Error" not in done.stderr
    assert (tmp_path / "table.csv").exists()


@posix_only
@pytest.mark.slow
def test_ctrl_c_is_quiet_and_ends_the_workers():
    command = [*COMMAND, "haario", "--methods", "exact", "--runs", "20000", "--workers", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as process:
        try:
            while process.poll() is None and len(psutil.Process(process.pid).children()) < 2:
                time.sleep(0.05)
            time.sleep(0.5)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does: to the whole group
            # The pipes close only once every process that inherited them has gone.
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, "")
    assert "Traceback" not in err
    assert "Warning" not in err
