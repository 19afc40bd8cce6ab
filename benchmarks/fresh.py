"""How often `converged` is wrong, on random problems that the methods were not developed on.

Seeds below 50,000 are for development. After a change to a method, report an unused range.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from harness import Options, on_request, parse, run_sections, show
from judging import OUTCOMES, error, outcome
from random_densities import Density, density
from random_regressions import Regression, regression
from scipy import stats

import gibbskit as gk
from gibbskit.sampling.surrogate.method import MOST_DIM
from gibbskit.studies._parallel import run_all


class Outcome(NamedTuple):
    """One run. `error` is its worst, as a share of what is allowed."""

    kind: str
    converged: bool
    error: float
    evaluations: int


def problem(section: str, seed: int) -> Density | Regression:
    """On a small budget, every other problem is a regression."""
    if section != "small":
        return density(seed, kind="needle" if section == "needles" else None)
    return regression(seed) if seed % 2 else density(seed, MOST_DIM)


def solve(section: str, found: Density | Regression, seed: int) -> gk.sampling.SampleResult:
    budget = 100 * (found.draws.shape[1] + 2) if section == "small" else 100_000
    options = {"max_evals": None if section == "unlimited" else budget, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(found, Density):
            options |= {"bounds": found.bounds, "vectorized": True}
            return gk.sample(found.log_prob, found.x0, progress=False, **options)
        options |= {"sigma": found.sigma, "params": found.params}
        return gk.fit(found.model, found.t, found.y, progress=False, **options)


def judge(section: str, seed: int) -> tuple:
    found, began = problem(section, seed), time.process_time()
    run, dim = solve(section, found, seed), found.draws.shape[1]
    worst = error(run.draws.reshape(-1, dim), found.draws, found.has_variance)
    verdict = outcome(run.converged, worst)
    faults = " ".join(finding.code for finding in run.findings if finding.is_fault)
    where = "open" if getattr(found, "x0", None) is not None else "box"
    print(
        f"{seed} {found.kind:6} d {dim:2} {where:4} {verdict:7} error {worst:5.2f} "
        f"{run.nfev:6} evaluations {time.process_time() - began:3.0f} s {faults}",
        file=sys.stderr,
        flush=True,
    )
    return found.kind, run.converged, worst, run.nfev


def rate(count: int, total: int) -> str:
    """Give a share with its 95% interval (Clopper and Pearson)."""
    if not total:
        return "none"
    low, high = stats.binomtest(count, total).proportion_ci()
    return f"{count} of {total}, {count / total:.1%} ({low:.1%} to {high:.1%})"


def counts(runs: list[Outcome]) -> list[int]:
    return [*map([outcome(run.converged, run.error) for run in runs].count, OUTCOMES)]


def measure(section: str, count: int, options: Options) -> None:
    seeds = range(options.first_seed, options.first_seed + (options.count or count))
    found = run_all(partial(judge, section), seeds, seconds=10 * count, workers=options.workers)
    runs = [Outcome(*row) for row in found]
    kinds = {kind: [r for r in runs if r.kind == kind] for kind in sorted({r.kind for r in runs})}
    rows = [
        [kind, *counts(own), int(np.median([run.evaluations for run in own]))]
        for kind, own in (kinds | {"all": runs}).items()
    ]
    show(rows, ["kind", *OUTCOMES, "evaluations"])
    right, false, cautious, _ = counts(runs)
    print("Converged:", rate(right + false, len(runs)))
    print("Wrong, of those:", rate(false, right + false))
    print("Converged, of the accurate:", rate(right, right + cautious))


def large(options: Options) -> None:
    measure("large", 420, options)


def small(options: Options) -> None:
    measure("small", 210, options)


@on_request
def unlimited(options: Options) -> None:
    measure("unlimited", 70, options)


@on_request
def needles(options: Options) -> None:
    measure("needles", 30, options)


SECTIONS = (large, small, unlimited, needles)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=50_000)
    parser.add_argument("--count", type=int)
    parser.add_argument("--workers", type=int)
    run_sections(SECTIONS, parse(parser, SECTIONS, count=2, first_seed=0))
