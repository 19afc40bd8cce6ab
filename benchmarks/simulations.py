"""Posteriors from random simulators, against published scores and against exact likelihoods."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import own_simulators as own
from harness import Options, parse, require, run_sections, show, timed
from judging import OUTCOMES, error, outcome, reference

import gibbskit as gk
from gibbskit.studies._parallel import run_all

# The best of the eight methods of Lueckmann and others (2021), on 1,000, 10,000 and 100,000.
PUBLISHED = {
    "sir": (0.64, 0.56, 0.55),
    "lotka_volterra": (0.91, 0.74, 0.70),
    "gaussian_linear_uniform": (0.63, 0.53, 0.51),
    "two_moons": (0.64, 0.55, 0.53),
    "gaussian_mixture": (0.70, 0.58, 0.53),
    "slcp": (0.92, 0.71, 0.58),
}


def scored(job: tuple[str, int, int, Options]) -> list[float]:
    warnings.simplefilter("ignore")
    (name, number, budget, options), tasks, inside = job, reference("simulators"), []
    task = getattr(tasks, name)
    observed, truth = tasks.load(task, number)

    def simulate(rng: np.random.Generator, **point: float) -> np.ndarray:
        outputs, seconds = timed(lambda: task(np.array([*point.values()]), rng))
        inside.append(seconds)
        return outputs

    params = {f"x{k}": prior for k, prior in enumerate(tasks.PRIORS[task])}
    call = {
        "params": params,
        "max_evals": budget,
        "seed": options.first + number,
        "progress": False,
    }
    run, seconds = timed(lambda: gk.sample(gk.Simulator(simulate, observed), draws=2500, **call))
    draws = np.random.default_rng(0).permutation(run.draws.reshape(truth.shape))
    score = tasks.two_sample_score(truth, draws, options.folds)
    return [score, run.converged, error(draws, truth), seconds - sum(inside)]


def tasks(options: Options) -> None:
    reference("simulators")
    require("sklearn")
    for budget in options.budgets:
        jobs = [
            (name, k + 1, budget, options)
            for name in options.tasks
            for k in range(options.observations)
        ]
        found = np.reshape(
            run_all(scored, jobs, seconds=0, workers=options.workers), (len(options.tasks), -1, 4)
        )
        table = []
        for name, rows in zip(options.tasks, found, strict=True):
            scores, verdicts, errors, seconds = rows.T
            each, worst = (
                " ".join(f"{score:.3f}" for score in scores),
                max(errors[verdicts > 0], default=None),
            )
            table.append(
                [
                    name,
                    scores.mean(),
                    each,
                    PUBLISHED[name],
                    int(verdicts.sum()),
                    worst,
                    seconds.max(),
                ]
            )
        heads = [
            "score",
            "each",
            "published",
            "converged",
            "their worst error, over what is allowed",
            "most seconds of ours",
        ]
        show(table, [f"{budget:,} simulations", *heads], ".3f")


def judged(job: tuple[str, int, int | None]) -> list[float]:
    warnings.simplefilter("ignore")
    (name, seed, budget), model = job, own.MODELS[job[0]]
    observed, truth = own.problem(name, seed)
    target = gk.Simulator(model.simulate, observed)
    run = gk.sample(target, params=model.priors, max_evals=budget, seed=seed, progress=False)
    draws = run.draws.reshape(-1, truth.shape[1])
    return [run.converged, error(draws, truth) if draws.size else np.inf, run.nfev]


def verdicts(options: Options) -> None:
    table = []
    for name in options.models:
        jobs = [(name, options.first + k, options.budget or None) for k in range(options.seeds)]
        is_converged, errors, spent = np.transpose(
            run_all(judged, jobs, seconds=0, workers=options.workers)
        )
        counts = map([*map(outcome, is_converged, errors)].count, OUTCOMES)
        worst = max(errors[is_converged > 0], default=None)
        table.append([name, *counts, worst, int(np.median(spent))])
    show(
        table,
        [
            "simulator",
            *OUTCOMES,
            "worst converged error, over what is allowed",
            "median simulations",
        ],
    )


def of_the_school(job: tuple[str, int | None, int]) -> list[Any]:
    warnings.simplefilter("ignore")
    kind, budget, seed = job
    estimate = partial(own.filtered, np.random.default_rng(seed), 100)
    target = gk.Unbiased(estimate) if kind == "Unbiased" else gk.Simulator(own.epidemic, own.SCHOOL)
    run = gk.sample(target, params=own.SCHOOL_PRIORS, max_evals=budget, seed=seed, progress=False)
    return [kind, run.nfev, run.converged, run["infection"].mean(), run["infection"].std()]


def school(options: Options) -> None:
    jobs = [
        (kind, budget or None, options.first)
        for budget in options.school
        for kind in ("Simulator", "Unbiased")
    ]
    table = run_all(of_the_school, jobs, seconds=0, workers=options.workers)
    show(table, ["target", "evaluations", "converged", "infection rate", "its sd"], ".3f")


SECTIONS = (tasks, verdicts, school)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=50_000, help="the first seed")
    parser.add_argument("--tasks", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 10_000])
    parser.add_argument("--observations", type=int, default=3)
    parser.add_argument("--folds", type=int, default=5, help="of the classifier's five")
    parser.add_argument("--models", nargs="+", choices=own.MODELS, default=list(own.HELD_OUT))
    parser.add_argument("--seeds", type=int, default=4, help="for each of the models")
    parser.add_argument("--budget", type=int, default=4000, help="for each of those; 0 for none")
    parser.add_argument("--school", nargs="+", type=int, default=[1000, 0], help="its budgets")
    parser.add_argument("--workers", type=int, default=2)
    quick = {"tasks": ["sir"], "budgets": [60], "models": ["Cauchy noise"], "school": [60]}
    quick |= {"observations": 1, "folds": 1, "seeds": 1, "budget": 60, "workers": 1}
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
