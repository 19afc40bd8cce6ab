"""`least_squares` on NIST's regressions, beside DFO-LS on other problems, and on many residuals."""

import argparse
import math
import time
import tracemalloc
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
from harness import Options, Skip, installed, parse, run_sections, show
from squares_problems import Squares, nist, problems

import gibbskit as gk

BUDGETS = (10, 25, 100, 1000)  # times d + 1
GAPS = (1e-3, 1e-5)  # of the way from the start's value to the least, as in Moré and Wild (2009)


def certified(options: Options) -> None:
    if not (regressions := nist()[: options.most]):
        raise Skip("GIBBSKIT_REFERENCE_DATA has no nist folder")
    needed, spent, errors, false = [], [], [], 0
    for problem in regressions:
        for start in problem.starts:
            best = gk.least_squares(problem.residuals, start, seed=options.seed, progress=False)
            evals = min((n for n, f in best.history if problem.solved(f)), default=math.inf)
            needed.append((evals, evals / (start.size + 1)))
            spent.append(best.nfev / evals)
            errors.append(abs(best.stderr / problem.sd - 1).max())
            false += best.success and not problem.solved(best.fun)
    evals, shares = np.transpose(needed)
    row = [*(int(np.sum(shares <= b)) for b in BUDGETS), np.median(evals), np.median(spent)]
    headers = [*(f"{b} (d + 1)" for b in BUDGETS), "median", "spent / needed"]
    print(f"Solved of {len(evals)} (aims: 40 within 10 (d + 1), and all in the end).")
    show([[*row, max(errors), false]], [*headers, "worst sd error", "false successes"], ".3g")


def true_losses(method: str, problem: Squares, noise: float, seed: int) -> np.ndarray:
    """Return the least exact sum of squares after each of 25 (d + 1) noisy evaluations."""
    rng, losses, budget = np.random.default_rng(seed), [], 25 * (problem.start.size + 1)

    def residuals(x: np.ndarray) -> np.ndarray:
        exact = problem.residuals(x)
        losses.append(problem.loss(x))
        return exact * (1 + noise * rng.standard_normal(exact.size))

    if method == "gibbskit":
        gk.least_squares(residuals, problem.start, max_evals=budget, seed=seed, progress=False)
    else:
        import dfols

        np.random.seed(seed)  # noqa: NPY002  (DFO-LS draws from the global generator)
        is_told = method == "DFO-LS, told" and noise > 0
        with suppress(np.linalg.LinAlgError, ValueError):
            dfols.solve(residuals, problem.start.copy(), maxfun=budget, objfun_has_noise=is_told)
    return np.fmin.accumulate(np.pad(losses, (0, budget), "edge")[:budget])


def least(problem: Squares) -> float:
    """Return the minimum that SciPy reaches from the start, on exact values and with no limit."""
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    found = scipy.optimize.least_squares(problem.residuals, problem.start, **tolerances)
    return 2 * found.cost


def solved(problem: Squares, losses: np.ndarray, lowest: float) -> list[bool]:
    left = (losses - lowest) / (problem.loss(problem.start) - lowest)
    return [left[b * (problem.start.size + 1) - 1] <= gap for gap in GAPS for b in BUDGETS[:2]]


def peers(options: Options) -> None:
    names = ["DFO-LS", "DFO-LS, told"]
    methods = installed(["gibbskit", *names], dict.fromkeys(names, "dfols"))
    cases, rows = [(problem, least(problem)) for problem in problems()[: options.most]], []
    for noise in (0, 0.001, 0.01):
        for method in methods if noise else methods[:2]:
            marks = [solved(p, true_losses(method, p, noise, options.seed), f) for p, f in cases]
            rows.append([noise, method, *np.sum(marks, axis=0)])
    print(f"Solved of {len(cases)}. 'Told' is objfun_has_noise=True.")
    show(
        rows, ["noise", "method", *(f"{g:g}, {b} (d + 1)" for g in GAPS for b in BUDGETS[:2])], "g"
    )


def growth(options: Options) -> None:
    rows, local = [], gk.optimize.LeastSquares(restarts=0)
    for count in [100, *options.residuals]:  # the first call loads the kernels
        t = np.linspace(0, 5, count)
        y = 2 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(count)
        tracemalloc.start()
        began = time.process_time()
        best = gk.least_squares(
            lambda p, t, y: p[0] * np.exp(-p[1] * t) + p[2] - y,
            [1, 1, 1],
            args=(t, y),
            method=local,
            progress=False,
        )
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([count, best.nfev, 1000 * seconds / best.nfev, peak / 2**20])
    show(rows[1:], ["residuals", "evaluations", "CPU ms for each", "peak MiB"], ".0f")


def overhead(options: Options) -> None:
    """Our own time for each evaluation, on three and four peaks, beside SciPy's."""
    rows, t, rng = [], np.linspace(0, 10, 100), np.random.default_rng(options.seed)

    def residuals(p: np.ndarray, y: np.ndarray, seconds: list[float]) -> np.ndarray:
        began = time.perf_counter()
        heights, centres, widths = p.reshape(3, -1, 1)
        found = (heights * np.exp(-0.5 * ((t - centres) / widths) ** 2)).sum(axis=0) - y
        seconds.append(time.perf_counter() - began)
        return found

    for peaks in (1, 3, 4):  # the first loads the kernels
        truth = np.r_[rng.uniform(1, 3, peaks), np.linspace(2, 8, peaks), np.full(peaks, 0.7)]
        y, start = residuals(truth, rng.normal(0, 0.05, t.size), []), 1.1 * truth
        box = {"bounds": [(0.1, 10)] * truth.size, "max_evals": 1500}
        calls = [
            partial(gk.least_squares, residuals, start, seed=options.seed),
            partial(gk.least_squares, residuals, seed=options.seed, **box),
            partial(scipy.optimize.least_squares, residuals, start, bounds=(0.1, 10)),
        ]
        rows.append([truth.size])
        for call in calls:
            seconds: list[float] = []
            began = time.perf_counter()
            call(args=(y, seconds))
            rows[-1].append(1000 * (time.perf_counter() - began - sum(seconds)) / len(seconds))
    show(rows[1:], ["d", "ms from a start", "ms from a box", "SciPy's ms"], ".2f")


SECTIONS = certified, peers, growth, overhead

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, help="the number of problems; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--residuals", nargs="+", type=int, default=[100_000, 1_000_000])
    run_sections(SECTIONS, parse(parser, SECTIONS, most=1, residuals=[1000]))
