"""The defaults on published models with their own data, beside peers."""

import argparse
import importlib
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import Done, Options, installed, on_request, parse, run_sections, show, until_done
from judging import LEVELS, OUTCOMES, error_by_quantiles, outcome, reference
from nist_posteriors import by_projection
from scipy import optimize, stats

import gibbskit as gk
from gibbskit.studies._parallel import run_all

ODES = ["Perelson", "Boehm", "Bruno", "Rahman", "Crauste", "Elowitz"]
MODELS = [*ODES[:5], "drug", "dugongs", "surgical", "planets", "pilots", "seeds"]
REGRESSIONS = ["MGH09", "MGH10", "MGH17", "Bennett5", "Rat43", "Thurber", "Hahn1", "ENSO"]
BUDGET, NEAR_THE_BEST = 100_000, 1.92


def regression(name: str) -> tuple[Callable, np.ndarray]:
    """Return one of NIST's regressions, its noise integrated out, in a box of ±10 certified sds."""
    nist = reference("nist")
    data = nist.load(name)

    def log_probs(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            misses = nist.MODELS[name](data.x, np.atleast_2d(b).T[..., None]) - data.y
            return np.fmax(-data.y.size / 2 * np.log(np.sum(misses**2, axis=1)), -np.inf)

    return log_probs, data.best[:, None] + 10 * np.outer(data.sd, [-1, 1])


def case(name: str) -> Any:
    real = reference("real")
    if name not in REGRESSIONS:
        return real.load(name)
    log_probs, box = regression(name)
    return real.Case(lambda b: log_probs(b)[0], box.tolist(), None, None, None)


def quantiles_of(name: str) -> np.ndarray:
    if name not in REGRESSIONS:
        return case(name).quantiles
    one, other = (by_projection(name, regression(name)[1], None, seed) for seed in range(2))
    gap = error_by_quantiles(other, np.quantile(one, LEVELS, axis=0))
    print(f"{name}: two references differ by {gap:.2f} of what is allowed", file=sys.stderr)
    return np.quantile(np.vstack([one, other]), LEVELS, axis=0)


class Counted:
    """A function, its calls, the seconds inside it, and its highest value. It ends at `limit`."""

    def __init__(self, function: Callable, limit: float = math.inf) -> None:
        self.function, self.limit, self.calls, self.seconds, self.best = (
            function,
            limit,
            0,
            0.0,
            -math.inf,
        )

    def __call__(self, x: np.ndarray) -> float:
        if self.calls >= self.limit:
            raise Done
        began = time.process_time()
        value = float(np.fmax(self.function(x), -math.inf))
        self.calls, self.seconds = self.calls + 1, self.seconds + time.process_time() - began
        self.best = max(self.best, value)
        return value


def sampled(job: tuple[str, np.ndarray, int]) -> tuple[str, int, float, float]:
    """Return the outcome, the evaluations, and for each 1,000 the least ESS and our own seconds."""
    (name, quantiles, seed), real = job, reference("real")
    found = case(name)._replace(quantiles=quantiles)
    log_prob, began = Counted(found.log_prob), time.process_time()
    _, run, line = real.run(name, found._replace(log_prob=log_prob), seed)
    own = time.process_time() - began - log_prob.seconds
    faults = {finding.code for finding in run.findings if finding.is_fault}
    print(line, *faults, file=sys.stderr, flush=True)
    ess = run.summary()["ess_bulk"].min()
    verdict = outcome(run.converged, error_by_quantiles(np.concatenate(run.draws), quantiles))
    return verdict, run.nfev, 1000 * ess / run.nfev, 1000 * own / run.nfev


def report(names: list[str], options: Options) -> None:
    reference("real")
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    truths = run_all(quantiles_of, names, seconds=10 * len(names), workers=options.workers)
    jobs = [(*own, seed) for own in zip(names, truths, strict=True) for seed in seeds]
    found = run_all(sampled, jobs, seconds=30 * len(jobs), workers=options.workers)
    for index, name in enumerate(names):
        outcomes, *numbers = zip(*found[index * len(seeds) :][: len(seeds)], strict=True)
        counts = map(outcomes.count, OUTCOMES)
        rows.append([name, *counts, int(np.median(numbers[0])), *np.median(numbers[1:], axis=1)])
    headers = ["model", *OUTCOMES, "evaluations"]
    show(rows, [*headers, "ESS per 1,000", "own ms"], ".1f")
    right = [cost for verdict, cost, *_ in found if verdict == "right"]
    print(f"Median evaluations of the right runs: {np.median(right or [math.nan]):,.0f}")


def sampling(options: Options) -> None:
    report(options.models, options)


def regressions(options: Options) -> None:
    report(options.regressions, options)


def minimised(job: tuple[str, str, int]) -> bool:
    name, method, seed = job
    found, rng = case(name), np.random.default_rng(seed)
    box = np.array(found.bounds)
    log_prob = Counted(found.log_prob, 1000 * len(box))

    def in_cube(u: np.ndarray) -> float:
        return min(-log_prob(box[:, 0] + np.clip(u, 0, 1) * np.ptp(box, axis=1)), 1e30)

    warnings.simplefilter("ignore")
    with until_done(), np.errstate(all="ignore"):
        if method == "auto":
            limits = {"max_evals": log_prob.limit, "seed": seed, "progress": False}
            gk.minimize(lambda x: -log_prob(x), bounds=box, **limits)
        while method == "cma":
            settings = {"bounds": [0, 1], "seed": rng.integers(1, 2**31), "verbose": -9}
            cma = importlib.import_module("cma")
            cma.fmin2(in_cube, lambda: rng.random(len(box)), 0.2, settings, restarts=9)
        while method == "L-BFGS-B":
            optimize.minimize(
                in_cube, rng.random(len(box)), method=method, bounds=[(0, 1)] * len(box)
            )
    return -log_prob.best < found.least + NEAR_THE_BEST


def minimising(options: Options) -> None:
    reference("real")
    methods = installed(options.minimisers, {"cma": "cma"})
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(name, method, seed) for name in options.odes for method in methods for seed in seeds]
    found = run_all(minimised, jobs, seconds=5 * len(jobs), workers=options.workers)
    counts = np.reshape(found, (len(options.odes), len(methods), -1)).sum(axis=2)
    show(
        [[name, *row] for name, row in zip(options.odes, counts, strict=True)], ["model", *methods]
    )


def by_peer(job: tuple[str, str]) -> tuple[int, str, float]:
    """Run a peer to an ESS of 1,000, until it stops or has had the budget."""
    (name, peer), began = job, time.process_time()
    (low, high), log_prob = np.array(case(name).bounds).T, Counted(case(name).log_prob)
    module = importlib.import_module(peer)
    if peer == "nautilus":
        sampler = module.Sampler(lambda u: low + u * (high - low), log_prob, low.size, seed=0)
        has_ended = sampler.run(n_eff=1000, n_like_max=BUDGET)
        points, log_weights = sampler.posterior()[:2]
        weights = np.exp(log_weights - log_weights.max())
    else:
        prior, has_ended = module.Prior(list(map(stats.uniform, low, high - low))), False
        sampler, log_prob.limit = module.Sampler(prior, log_prob, random_state=0), BUDGET
        with until_done():
            sampler.run(n_total=1000, n_evidence=0, progress=False)
            has_ended = True
        points, weights = sampler.posterior()[:2]
    draws = np.random.default_rng(0).choice(points, 20_000, p=weights / weights.sum())
    verdict = "right" if error_by_quantiles(draws, case(name).quantiles) < 1 else "wrong"
    found = log_prob.calls, verdict if has_ended else "unfinished", time.process_time() - began
    print(*job, *found, file=sys.stderr, flush=True)
    return found


@on_request
def peers(options: Options) -> None:
    reference("real")
    methods = installed(options.peers, {peer: peer for peer in options.peers})
    jobs = [(name, peer) for name in options.models if case(name).x0 is None for peer in methods]
    found = run_all(by_peer, jobs, seconds=300 * len(jobs), workers=options.workers)
    rows = [[*job, *own] for job, own in zip(jobs, found, strict=True)]
    show(rows, ["model", "sampler", "evaluations", "outcome", "seconds"], ".0f")


SECTIONS = (sampling, regressions, minimising, peers)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--regressions", nargs="+", default=list(REGRESSIONS))
    parser.add_argument("--odes", nargs="+", default=ODES)
    parser.add_argument("--minimisers", nargs="+", default=["auto", "cma", "L-BFGS-B"])
    parser.add_argument("--peers", nargs="+", default=["nautilus", "pocomc"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    quick = {
        "models": ["dugongs"],
        "regressions": ["Rat43"],
        "odes": ["Perelson"],
        "seeds": 1,
        "workers": 1,
    }
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
