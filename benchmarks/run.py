"""Run the benchmarks, one section after another, each in a fresh process.

With no names, it runs those that the manual reports. A name is a script (speed), one of its
sections (speed.metropolis), or "all". To change a size, run the script itself: each takes
--sections, --quick and --help.
"""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path

import psutil
from harness import ALL_SKIPPED, is_default, show, timed

from gibbskit.system.threads import THREAD_LIMITS

SCRIPTS = ["speed", "startup", "sampling", "comparison", "growth", "fresh", "evidence", "kinds"]
SCRIPTS += ["fit", "least_squares", "averaging", "refine", "cec2005", "smooth", "parallel"]
SCRIPTS += ["checkpoints", "kills", "inside_bilby", "budget", "bbob", "hard_posteriors"]
SCRIPTS += ["real_models", "black_hole", "honesty", "gradients", "derivatives", "afterwards"]
SCRIPTS += ["experiments", "simulations"]
REPORTED = [
    "speed.plain",
    "speed.minimisers",
    "comparison",
    "gradients.sampling",
    "fresh",
    "real_models.sampling",
    "hard_posteriors.verdicts",
    "hard_posteriors.peers",
    "fit",
    "budget.peers",
    "experiments.starts",
    "least_squares.certified",
    "least_squares.peers",
    "bbob.targets",
    "bbob.lq",
]
PACKAGES = ["gibbskit", "numpy", "scipy", "numba", "arviz", "emcee", "zeus-mcmc", "pints"]
PACKAGES += ["blackjax", "jax", "cma", "coco-experiment", "dfo-ls", "distributed", "pyvbmc", "gpry"]
PACKAGES += ["nautilus-sampler", "dynesty", "bilby", "pocomc", "lalsuite", "numpyro", "nutpie"]
PACKAGES += ["iminuit", "scikit-learn"]
# One thread for every method, unless the environment says otherwise.
THREADS = {name: os.environ.get(name, "1") for name in THREAD_LIMITS}


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe_machine() -> None:
    memory = psutil.virtual_memory().total / 2**30
    print(f"{processor()}, {os.cpu_count()} logical cores, {memory:.0f} GiB, {platform.platform()}")
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in PACKAGES))
    print(*(f"{name}={value}" for name, value in THREADS.items()), end="\n\n")


def sections_of(script: str) -> dict[str, bool]:
    """Return each section's full name, and whether it runs without being named."""
    return {
        f"{script}.{s.__name__}": is_default(s) for s in importlib.import_module(script).SECTIONS
    }


def run(name: str, is_quick: bool) -> str:
    print(f"## {name}\n", flush=True)
    script, section = name.split(".")
    command = [sys.executable, Path(__file__).with_name(f"{script}.py"), "--sections", section]
    status = subprocess.call(command + ["--quick"] * is_quick, env=os.environ | THREADS)
    return {0: "ran", ALL_SKIPPED: "skipped"}.get(status, "FAILED")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=REPORTED)
    parser.add_argument("--list", action="store_true", help="name the sections and stop")
    parser.add_argument("--quick", action="store_true", help="tiny sizes: a test, not a measure")
    options, chosen = parser.parse_args(), {}
    for name in SCRIPTS if options.names == ["all"] else options.names:
        script = name.partition(".")[0]
        sections = sections_of(script) if script in SCRIPTS else {}
        if name not in SCRIPTS and name not in sections:
            parser.error(f"there is no {name!r}; choose from {', '.join(sections or SCRIPTS)}")
        chosen = chosen | {name: True} if name in sections else chosen | sections | chosen
    if options.list:
        for name, is_wanted in chosen.items():
            print(name if is_wanted else f"{name} (slow: runs only when named)")
        return 0
    describe_machine()
    if options.quick:
        print("These are tiny sizes: the figures mean nothing.\n")
    rows = [
        [name, *timed(partial(run, name, options.quick))]
        if is_wanted
        else [name, "slow: runs only when named", None]
        for name, is_wanted in chosen.items()
    ]
    show(rows, ["section", "outcome", "seconds"], ".0f")
    return int(any(outcome == "FAILED" for _, outcome, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
