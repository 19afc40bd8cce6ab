import os
import subprocess
import sys
import time

import psutil
import pytest
from threadpoolctl import threadpool_info

from gibbskit.studies._parallel import run_all


def test_outcomes_keep_their_order_and_workers_end():
    outcomes = run_all(lambda job: (job, os.getpid()), range(333), seconds=0, workers=2)
    jobs, pids = zip(*outcomes, strict=True)
    assert jobs == tuple(range(333))
    assert not any(map(psutil.pid_exists, set(pids)))


def test_a_tiny_job_stays_in_this_process():
    assert run_all(lambda _: os.getpid(), range(3), seconds=0.1) == [os.getpid()] * 3


def test_warm_up_runs_here_and_is_discarded():
    seen = []
    outcomes = run_all(
        lambda job: seen.append(job) or job, [1, 2], seconds=0, warm_up=[0], workers=2
    )
    assert (seen, outcomes) == ([0], [1, 2])


@pytest.mark.parametrize("workers", [1, 2])
def test_blas_has_one_thread(workers, monkeypatch):
    def threads(_):
        import numpy  # noqa: F401

        return {pool["num_threads"] for pool in threadpool_info()}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert all(counts <= {1} for counts in run_all(threads, [0, 1], seconds=0, workers=workers))


def test_a_failure_surfaces_without_waiting_for_the_rest():
    start = time.monotonic()
    with pytest.raises(ZeroDivisionError):
        run_all(lambda job: time.sleep(60 / job), [0, 1, 1, 1], seconds=0, workers=2)
    assert time.monotonic() - start < 50


def test_workers_of_an_unguarded_script_end_when_it_is_killed(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import os, time\n"
        "from gibbskit.studies._parallel import run_all\n"
        "def job(_):\n"
        "    os.write(2, b'%d\\n' % os.getpid())\n"
        "    time.sleep(120)\n"
        "run_all(job, [0, 1], seconds=0, workers=2)\n"
    )
    command = [sys.executable, script]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as parent:
        pids = {int(parent.stderr.readline()) for _ in range(2)}
        parent.kill()
        parent.wait()
        # The pipe closes only once every process that inherited it has gone.
        parent.communicate(timeout=30)
    assert len(pids - {parent.pid}) == 2
