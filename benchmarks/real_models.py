"""The defaults on published models with their own data, beside peers.

A run is right if it says `converged`, and its CDF is within 0.1 at the reference's quartiles and
median, and within 0.04 at its 5% and 95% points. It is false if it says `converged` and is not.
"""

import argparse
import importlib
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from hard_posteriors import shared
from harness import Done, Options, installed, on_request, parse, run_sections, show, until_done
from scipy import optimize, stats

import gibbskit as gk
from gibbskit.studies._parallel import run_all

ODES = ["Perelson", "Boehm", "Bruno", "Rahman", "Crauste", "Elowitz"]
MODELS = [*ODES[:5], "drug", "dugongs", "surgical", "planets", "pilots", "seeds"]
# NIST's models, and the parameters in which each is linear.
REGRESSIONS = {"MGH09": [0], "MGH10": [0], "MGH17": [0, 1, 2], "Bennett5": [0], "Rat43": [0]}
REGRESSIONS |= {"Thurber": [0, 1, 2, 3], "Hahn1": [0, 1, 2, 3], "ENSO": [0, 1, 2, 4, 5, 7, 8]}
BUDGET, NEAR_THE_BEST = 100_000, 1.92
TAILS_ONLY = {"heavy-tails"}


def regression(name: str) -> tuple[Callable, np.ndarray]:
    """Return one of NIST's regressions, its noise integrated out, in a box of ±10 certified sds."""
    nist = shared("nist", "nist")
    data = nist.load(name)

    def log_probs(b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            misses = nist.MODELS[name](data.x, np.atleast_2d(b).T[..., None]) - data.y
            return np.fmax(-data.y.size / 2 * np.log(np.sum(misses**2, axis=1)), -np.inf)

    return log_probs, data.best[:, None] + 10 * np.outer(data.sd, [-1, 1])


def case(name: str) -> Any:
    real = shared("real", "real")
    if name not in REGRESSIONS:
        return real.load(name)
    log_probs, box = regression(name)
    return real.Case(lambda b: log_probs(b)[0], box.tolist(), None, None, None)


def reference(name: str) -> np.ndarray:
    """Return the quantiles to judge by."""
    if name not in REGRESSIONS:
        return case(name).quantiles
    real, (one, other) = shared("real", "real"), (by_projection(name, seed) for seed in range(2))
    gap = real.error(other, np.quantile(one, real.LEVELS, axis=0))
    print(f"{name}: two references differ by {gap:.2f} of what is allowed", file=sys.stderr)
    return np.quantile(np.vstack([one, other]), real.LEVELS, axis=0)


def by_projection(name: str, seed: int, walkers: int = 200, steps: int = 2000) -> np.ndarray:
    """Integrate the linear parameters out, walk in the two or three others, and draw the rest.

    The walk is differential evolution (ter Braak, 2006). In all the parameters at once it loses the
    ends of bent ridges.
    """
    nist, box, linear = shared("nist", "nist"), regression(name)[1], REGRESSIONS[name]
    data, rng, half, kept = nist.load(name), np.random.default_rng(seed), walkers // 2, []
    free = data.y.size - len(linear)

    def projected(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the marginal log density, and each point with its linear parameters drawn."""
        units = np.repeat(x.T[:, :, None], len(linear), axis=2)
        units[linear] = np.eye(len(linear))[:, None]
        columns = nist.MODELS[name](data.x, units[..., None]).transpose(0, 2, 1)
        basis, factor = np.linalg.qr(columns)
        terms, factor = data.y @ basis, factor + 1e-200 * np.eye(len(linear))  # it may be singular
        squares = np.sum((data.y - np.einsum("ijk,ik->ij", basis, terms)) ** 2, axis=1)
        terms += (
            rng.normal(size=terms.shape) * np.sqrt(squares / rng.chisquare(free, len(x)))[:, None]
        )
        x[:, linear] = np.linalg.solve(factor, terms[..., None])[..., 0]
        values = -free / 2 * np.log(squares) - np.linalg.slogdet(factor)[1]
        return np.where(((box[:, 0] < x) & (x < box[:, 1])).all(axis=1), values, -np.inf), x

    x = box.mean(axis=1) + 1e-7 * np.ptp(box, axis=1) * rng.standard_normal((walkers, len(box)))
    values, x = projected(x)
    for step in range(2 * steps):
        x, values = np.roll(x, half, axis=0), np.roll(values, half)
        one, other = x[rng.integers(half, walkers, (2, half))]
        with np.errstate(all="ignore"):
            new, offers = projected(
                x[:half] + np.exp(rng.uniform(-3, 0, (half, 1))) * (one - other)
            )
        rows = np.flatnonzero(new > values[:half] - rng.exponential(size=half))
        x[rows], values[rows] = offers[rows], new[rows]
        if step > steps / 2 and step % 20 == 0:
            kept.append(x.copy())
    return np.vstack(kept)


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
    (name, quantiles, seed), real = job, shared("real", "real")
    found = case(name)._replace(quantiles=quantiles)
    log_prob, began = Counted(found.log_prob), time.process_time()
    outcome, run, line = real.run(name, found._replace(log_prob=log_prob), seed)
    own = time.process_time() - began - log_prob.seconds
    faults = {finding.code for finding in run.findings if finding.is_fault}
    if faults == TAILS_ONLY and real.error(np.concatenate(run.draws), quantiles) < 1:
        outcome = "tails"
    print(line, *faults, file=sys.stderr, flush=True)
    ess = run.summary()["ess_bulk"].min()
    return outcome, run.nfev, 1000 * ess / run.nfev, 1000 * own / run.nfev


def report(names: list[str], options: Options) -> None:
    shared("real", "real")
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    truths = run_all(reference, names, seconds=10 * len(names), workers=options.workers)
    jobs = [(*own, seed) for own in zip(names, truths, strict=True) for seed in seeds]
    found = run_all(sampled, jobs, seconds=30 * len(jobs), workers=options.workers)
    for index, name in enumerate(names):
        outcomes, *numbers = zip(*found[index * len(seeds) :][: len(seeds)], strict=True)
        counts = map(outcomes.count, ("right", "tails", "flagged", "FALSE"))
        rows.append([name, *counts, int(np.median(numbers[0])), *np.median(numbers[1:], axis=1)])
    headers = ["model", "right", "accurate, flagged for tails", "flagged", "false", "evaluations"]
    show(rows, [*headers, "ESS per 1,000", "own ms"], ".1f")
    right = [cost for outcome, cost, *_ in found if outcome == "right"]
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
    shared("real", "real")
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
    outcome = "right" if shared("real", "real").error(draws, case(name).quantiles) < 1 else "wrong"
    found = log_prob.calls, outcome if has_ended else "unfinished", time.process_time() - began
    print(*job, *found, file=sys.stderr, flush=True)
    return found


@on_request
def peers(options: Options) -> None:
    shared("real", "real")
    methods = installed(options.peers, {peer: peer for peer in options.peers})
    jobs = [(name, peer) for name in options.models if case(name).x0 is None for peer in methods]
    found = run_all(by_peer, jobs, seconds=300 * len(jobs), workers=options.workers)
    rows = [[*job, *outcome] for job, outcome in zip(jobs, found, strict=True)]
    show(rows, ["model", "sampler", "evaluations", "outcome", "seconds"], ".0f")


SECTIONS = (sampling, regressions, minimising, peers)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--regressions", nargs="+", default=list(REGRESSIONS))
    parser.add_argument("--odes", nargs="+", default=ODES)
    parser.add_argument("--minimisers", nargs="+", default=["auto", "cma", "L-BFGS-B"])
    parser.add_argument("--peers", nargs="+", default=["nautilus", "pocomc"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    quick = {
        "models": ["dugongs"],
        "regressions": ["Rat43"],
        "odes": ["Perelson"],
        "seeds": 1,
        "workers": 1,
    }
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
