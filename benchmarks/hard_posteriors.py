"""Whether the default sampler is right on hard posteriors, and whether it knows."""

import argparse
import importlib
import math
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import hard_problems
import numpy as np
from harness import Options, installed, parse, run_sections, show
from judging import OUTCOMES, outcome, reference, worst

import gibbskit as gk
from gibbskit.studies._parallel import run_all

OWN = hard_problems.PROBLEMS
SHARED = "schools_centred orbit two_decays rosenbrock log_gamma shells oscillator logistic"
SHARED += " change_point"
BOXED = "two_decays oscillator hidden_mode egg_box"  # log_gamma, shells and orbit are slower


class Case(NamedTuple):
    """A posterior, and the means to judge draws from it."""

    log_prob: Callable
    x0: Any
    bounds: Any
    errors: Callable  # of draws: means, sds and CDFs
    log_evidence: float | None = None


def case(name: str) -> Case:
    tools, hard = reference("tools", "hard"), reference("hard")
    if name in OWN:
        own = OWN[name]()
        errors = partial(tools.errors, reference=tools.summarise(own.draws))
        return Case(own.log_prob, own.x0, own.bounds, errors, own.log_evidence)
    if name == "logistic200":
        problem = hard.logistic(200)
        truth = tools.summarise(problem.truth(np.random.default_rng(0)))
    else:
        problem, truth = hard.load(name)
    errors = partial(tools.errors, reference=truth, integer=problem.integer)
    return Case(problem.log_prob, problem.x0, reference("score", "hard").declare(problem), errors)


def error(found: Case, draws: np.ndarray) -> float:
    return worst(*found.errors(draws.reshape(-1, draws.shape[-1]))) if draws.size else math.inf


def run(job: tuple[str, int], budget: int) -> tuple:
    """Return the outcome, the evaluations, our own seconds, and the evidence's error and se."""
    (name, seed), inside, clock = job, 0.0, time.process_time
    found = case(name)

    def log_prob(x: np.ndarray) -> float:
        nonlocal inside
        inside -= clock()
        value = found.log_prob(x)
        inside += clock()
        return value

    warnings.simplefilter("ignore")
    began = clock()
    fit = gk.sample(
        log_prob, found.x0, bounds=found.bounds, max_evals=budget, seed=seed, progress=False
    )
    own, miss = clock() - began - inside, math.nan
    if fit.converged and found.log_evidence is not None:
        miss = abs(fit.log_evidence - found.log_evidence)
    verdict = outcome(fit.converged, error(found, fit.draws))
    return verdict, fit.nfev, own, miss, fit.log_evidence_se or math.nan


def verdicts(options: Options) -> None:
    reference("hard")
    rows, seeds = [], range(options.first_seed, options.first_seed + options.seeds)
    for name in options.problems:
        jobs, work = [(name, seed) for seed in seeds], partial(run, budget=200_000)
        outcomes, *numbers = zip(
            *run_all(work, jobs, seconds=100, workers=options.workers), strict=True
        )
        evaluations, seconds, errors, ses = np.array(numbers)
        known = np.isfinite(errors)
        rows.append([name, *map(outcomes.count, OUTCOMES)])
        rows[-1] += [int(np.median(evaluations)), np.median(seconds)]
        rows[-1] += [errors[known].max(), (errors / ses)[known].max()] if known.any() else []
        print(*rows[-1], file=sys.stderr, flush=True)
    headers = ["problem", *OUTCOMES, "evaluations", "own seconds"]
    show(rows, [*headers, "worst evidence error", "in standard errors"])


def size(options: Options) -> None:
    rows = []
    for name in options.sizes:
        rows.append([name, *run((name, 0), 100_000)[:3]])
        rows[-1].append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    show(rows, ["problem", "outcome", "evaluations", "own seconds", "peak MB so far"])


def nested(peer: str, name: str, seed: int) -> tuple[np.ndarray, int]:
    """Run a nested sampler with its defaults, to our default ESS of 1,000."""
    found, calls = case(name), 0
    angles = [k for k, bound in enumerate(found.bounds) if isinstance(bound, gk.Periodic)]
    low, high = np.array([(b.low, b.high) if hasattr(b, "low") else b for b in found.bounds]).T

    def log_like(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return max(float(found.log_prob(x)), -1e100)

    def place(u: np.ndarray) -> np.ndarray:
        return low + u * (high - low)

    module, rng = importlib.import_module(peer), np.random.default_rng(seed)
    if peer == "nautilus":
        periodic = np.array(angles) if angles else None
        sampler = module.Sampler(place, log_like, low.size, periodic=periodic, seed=seed)
        sampler.run(n_eff=1000)
        points, log_weights = sampler.posterior()[:2]
    else:
        sampler = module.NestedSampler(
            log_like, place, low.size, periodic=angles or None, rstate=rng
        )
        sampler.run_nested(print_progress=False)
        points, log_weights = sampler.results.samples, sampler.results.logwt
    weights = np.exp(log_weights - log_weights.max())
    return rng.choice(points, 20_000, p=weights / weights.sum()), calls


def boxed_run(job: tuple[str, str]) -> tuple[int, str]:
    name, method = job
    if method == "auto":
        return run((name, 0), 200_000)[1::-1]
    draws, calls = nested(method, name, 0)
    return calls, "right" if error(case(name), draws) < 1 else "wrong"


def peers(options: Options) -> None:
    reference("hard")
    methods = ["auto", *installed(options.peers, {peer: peer for peer in options.peers})]
    jobs = [(name, method) for name in options.boxed for method in methods]
    found = run_all(boxed_run, jobs, seconds=60 * len(jobs), workers=options.workers)
    rows = [[*job, *own] for job, own in zip(jobs, found, strict=True)]
    show(rows, ["problem", "sampler", "evaluations", "outcome"])


SECTIONS = (verdicts, size, peers)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=[*SHARED.split(), *OWN])
    parser.add_argument("--boxed", nargs="+", default=BOXED.split())
    parser.add_argument("--sizes", nargs="+", default=["logistic", "logistic200"])
    parser.add_argument("--peers", nargs="+", default=["nautilus", "dynesty"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    quick = {"problems": ["hidden_mode"], "seeds": 1, "sizes": ["oscillator"], "workers": 1}
    quick |= {"boxed": ["oscillator"], "peers": ["dynesty"]}
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
