"""How often a run says that it converged while it is wrong, and whether its MCSE covers the truth.

Each run has the default settings, so it stops at the default ESS or at its budget.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import problems
from harness import (
    Options,
    parse,
    run_sections,
    show,
)
from judging import worst
from sampling import run_ours, shared_options

from gibbskit.studies._parallel import run_all


class Run(NamedTuple):
    """One run's verdict and errors. `scores` are errors over MCSEs: rows for mean and sd."""

    problem: str
    budget: int
    seed: int
    converged: bool
    mean_error: float
    sd_error: float
    warned: bool
    scores: np.ndarray

    @property
    def wrong(self) -> bool:
        return worst(self.mean_error, self.sd_error) >= 1


def judge(job: tuple[str, int, int], method: str) -> tuple:
    name, budget, seed = job
    problem = problems.PROBLEMS[name]()
    # A stream per budget: runs that stop early would otherwise be counted several times.
    fit = run_ours(problem, budget * 1000 + seed, method=method, max_evals=budget)
    scores = np.empty((2, 0))
    if fit.converged and problem.exact:
        table = fit.summary()
        scores = np.abs(
            [(table[k] - getattr(problem, k)) / table[f"mcse_{k}"] for k in ("mean", "sd")]
        )
    return (
        name,
        budget,
        fit.seed,
        fit.converged,
        *problem.errors(fit.draws),
        bool(fit.warnings),
        scores,
    )


def counts(runs: list[Run]) -> list:
    """Return the verdicts' counts, then the share of truths within 1.96 MCSE."""
    scores = np.hstack([run.scores for run in runs])
    return [
        len(runs),
        sum(run.converged for run in runs),
        sum(run.wrong for run in runs),
        sum(run.converged and run.wrong for run in runs),
        *((scores <= 1.96).mean(axis=1) if scores.size else (None, None)),
    ]


def report(runs: list[Run]) -> None:
    headers = ["runs", "converged", "wrong", "both", "mean covered", "sd covered"]
    print("Covered: within 1.96 MCSE (nominally 0.95), in converged runs on exact targets.\n")
    for key in ("problem", "budget"):
        groups = dict.fromkeys(getattr(run, key) for run in runs)
        rows = [[g, *counts([run for run in runs if getattr(run, key) == g])] for g in groups]
        rows.append(["all", *counts(runs)])
        show(rows, [key, *headers], ".3f")
        print()
    misled = [run[:3] + run[4:7] for run in runs if run.converged and run.wrong]
    print(f"Converged but wrong: {len(misled)} of {len(runs)} runs.")
    if misled:
        headers = ["problem", "budget", "seed", "mean error", "sd error", "warned"]
        show(misled, headers)


def verdicts(options: Options) -> None:
    jobs = [
        (n, b, s) for n in options.problems for b in options.budgets for s in range(options.seeds)
    ]
    work = partial(judge, method=options.method)
    found = run_all(work, jobs, seconds=len(jobs), warm_up=jobs[:1], workers=options.workers)
    report([Run(*row) for row in found])


SECTIONS = (verdicts,)

if __name__ == "__main__":
    parser = shared_options(__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[2000, 5000, 20_000, 100_000])
    quick = {"problems": ["pi1"], "budgets": [5000], "seeds": 1}
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
