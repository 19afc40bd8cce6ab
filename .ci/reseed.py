"""Repeat the statistical tests on other seeds, and count how often each fails.

    python .ci/reseed.py FIRST LAST [PYTEST ARGUMENTS]

A tolerance of four standard errors should fail about once in 16,000 comparisons, so a test that
fails on two of a few seeds has a wrong claim, or has found a fault.
"""

import subprocess
import sys
from collections import defaultdict

# The others test files, processes and the command line, and compare with what was stored.
FOLDERS = "diagnostics fitting inputs kernels optimize proposals rules sampling surrogates targets"


def main(first: str, last: str, *arguments: str) -> int:
    """Print each test that failed, with its seeds."""
    chosen = arguments or [f"tests/{name}" for name in FOLDERS.split()]
    failures = defaultdict(list)
    for seed in range(int(first), int(last) + 1):
        command = ["pytest", "-n2", "-q", "--tb=no", "-rfE", "-m", "", f"--reseed={seed}", *chosen]
        done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
        lines = done.stdout.splitlines()
        if done.returncode not in (0, 1):
            sys.exit(done.stdout + done.stderr)
        print(f"seed {seed}: {lines[-1]}", flush=True)
        for line in lines:
            if line.startswith(("FAILED ", "ERROR ")):
                failures[line.partition(" ")[2].partition(" - ")[0]].append(seed)
    for test, seeds in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{test}: {seeds}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
