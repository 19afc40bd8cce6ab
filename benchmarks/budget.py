"""What a small budget buys on the six reference posteriors, beside PyVBMC, GPry and emcee."""

import argparse
import math
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import problems
from harness import Done, Options, Skip, installed, parse, run_sections, show
from judging import MEAN, worst
from problems import Array, Problem

import gibbskit as gk
from gibbskit.studies._parallel import run_all

POSTERIORS = ["low_dim_gauss_mix", "mesquite", "lotka_volterra", "kilpisjarvi", "garch11"]
POSTERIORS += ["eight_schools_noncentered"]
PEERS = {"PyVBMC": "pyvbmc", "GPry": "gpry", "emcee": "emcee"}
PLAUSIBLE_SDS = 3
GPRY_SDS = 10  # GPry needs finite bounds
PYVBMC_SDS = 30  # and PyVBMC needs both ends or neither
PEER_DRAWS = 20_000
Row = dict[str, float]
Job = tuple  # a method, a problem's name, a seed, and any budgets
Key = tuple[str, str]  # a problem's name, and a setting
Runs = dict[Key, list[Job]]


class Metered:
    """A problem's log density, with its calls and CPU time counted, which stops at a time cap."""

    def __init__(self, problem: Problem, cap: float) -> None:
        problem.log_prob(problem.mean)  # compiles it
        self.problem, self.cap, self.calls, self.inside = problem, cap, 0, 0.0
        self.began = time.process_time()

    def __call__(self, x: Array) -> float:
        now = time.process_time()
        if now - self.began > self.cap:
            raise Done(f"stopped after {self.cap:g} s and {self.calls} evaluations")
        value = self.problem.log_prob(np.ravel(x))
        self.calls, self.inside = self.calls + 1, self.inside + time.process_time() - now
        return value

    def judge(self, draws: Array, converged: bool, evals: int | None = None) -> Row:
        mean, sd = map(float, self.problem.errors(draws))
        return {
            "evals": int(evals or self.calls),
            "mean": mean,
            "sd": sd,
            "right": worst(mean, sd) < 1,
            "converged": bool(converged),
            "seconds": time.process_time() - self.began - self.inside,
        }


def hard_bounds(problem: Problem) -> Array:
    pairs = [(None, None)] * problem.mean.size if problem.bounds is None else problem.bounds
    ends = np.array(pairs, dtype=float)
    return np.where(np.isnan(ends), [-math.inf, math.inf], ends)


def box(problem: Problem, sds: float) -> Array:
    """Return the true mean ± so many sds, kept a little inside the bounds."""
    outwards = np.outer(problem.sd, [-1, 1])
    inside = hard_bounds(problem) - 0.05 * outwards
    return np.clip(problem.mean[:, None] + sds * outwards, inside[:, :1], inside[:, 1:])


def plausible_start(problem: Problem, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    while True:
        start = rng.uniform(*box(problem, PLAUSIBLE_SDS).T)
        if math.isfinite(problem.log_prob(start)):
            return start


def ours(f: Metered, seed: int, max_evals: int | None = None, **options: Any) -> list[Row]:
    options = {"x0": f.problem.x0, "bounds": f.problem.bounds, "progress": False} | options
    run = gk.sample(f, max_evals=max_evals, seed=seed, **options)
    return [f.judge(run.draws, run.converged)]


def ours_in_box(f: Metered, seed: int, max_evals: int) -> list[Row]:
    """Start where PyVBMC does, with its box as a guess at the scales, and spend the budget."""
    scale = np.ptp(box(f.problem, PLAUSIBLE_SDS), axis=1) / (2 * PLAUSIBLE_SDS)
    ess = {"ess": math.inf} if max_evals >= 10_000 else {}
    return ours(f, seed, max_evals, x0=plausible_start(f.problem, seed), scale=scale, **ess)


def pyvbmc(f: Metered, seed: int) -> list[Row]:
    """Return a row for each iteration, and last the answer."""
    from pyvbmc import VBMC

    bounds = hard_bounds(f.problem)
    is_bounded = np.isfinite(bounds).any(axis=1, keepdims=True)
    bounds = np.where(is_bounded & np.isinf(bounds), box(f.problem, PYVBMC_SDS), bounds)
    ends = [*bounds.T, *box(f.problem, PLAUSIBLE_SDS).T]
    rows = np.array([plausible_start(f.problem, seed), *ends])[:, None]
    vbmc = VBMC(f, *rows, options={"display": "off"}, seed=seed)
    answer, report = vbmc.optimize()
    last = f.judge(answer.sample(PEER_DRAWS)[0], report["success_flag"])
    history = zip(*(vbmc.iteration_history[key] for key in ("vp", "func_count")), strict=True)
    earlier = [f.judge(vp.sample(PEER_DRAWS)[0], False, n) for vp, n in history]
    return [*earlier[:-1], last]


def gpry(f: Metered, seed: int) -> list[Row]:
    from gpry import Runner

    wide, plausible = box(f.problem, GPRY_SDS), box(f.problem, PLAUSIBLE_SDS)
    runner = Runner(lambda x: f(x), wide, plausible, seed=seed, verbose=0)
    runner.run()
    found = runner.last_mc_samples()
    weights = None if found["w"] is None else found["w"] / np.sum(found["w"])
    draws = np.random.default_rng(seed).choice(found["X"], PEER_DRAWS, p=weights)
    return [f.judge(draws, runner.has_converged)]


def emcee(f: Metered, seed: int, *budgets: int) -> list[Row]:
    """Start 4 d walkers in the plausible box, and judge the second half of each budget."""
    from emcee import EnsembleSampler, State

    dim, (low, high) = f.problem.mean.size, hard_bounds(f.problem).T
    starts = [plausible_start(f.problem, 1000 * seed + i) for i in range(4 * dim)]
    sampler = EnsembleSampler(
        4 * dim, dim, lambda x: f(x) if np.all((low < x) & (x < high)) else -math.inf
    )
    state = State(np.array(starts), random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, max(budgets) // (4 * dim))
    steps = [n for budget in budgets if (n := budget // (4 * dim) - 1) > 0]
    return [f.judge(sampler.get_chain()[n // 2 : n], False, 4 * dim * (n + 1)) for n in steps]


def measure(job: Job, cap: float) -> list[Row]:
    """Return a run's rows. A peer that fails, or outlasts the cap, has none."""
    method, name, *arguments = job
    is_peer = method in (pyvbmc, gpry)
    warnings.simplefilter("ignore", gk.GibbsWarning)
    gk.sample(lambda x: -x @ x, [1.0, 1.0], max_evals=20, seed=0, progress=False)  # loads kernels
    try:
        return method(Metered(problems.PROBLEMS[name](), cap if is_peer else math.inf), *arguments)
    except Exception as error:
        if not is_peer:
            raise
        print(f"{method.__name__} gave no answer on {name}: {error!r}", flush=True)
        return []


def measure_all(runs: Runs, options: Options) -> dict[Key, list[list[Row]]]:
    """Run every job, and return the rows of each under its key."""
    jobs = [job for group in runs.values() for job in group]
    work = partial(measure, cap=options.cap)
    found = iter(run_all(work, jobs, seconds=5 * len(jobs), workers=options.workers))
    return {key: [next(found) for _ in group] for key, group in runs.items()}


def available(names: list[str]) -> list[str]:
    if not (found := [name for name in names if name in problems.PROBLEMS]):
        raise Skip("GIBBSKIT_REFERENCE_DATA is unset")
    return found


def report(runs: dict[Key, list[list[Row]]], setting: str) -> None:
    """Show medians of the answers over seeds, and counts of runs."""
    rows = []
    for key, group in runs.items():
        if found := [run[-1] for run in group if run]:
            column = {field: np.array([row[field] for row in found]) for field in found[0]}
            evals, mean, sd, own = (
                np.median(column[k]) for k in ("evals", "mean", "sd", "seconds")
            )
            right, converged = column["right"], column["converged"]
            counts = len(found), right.sum(), converged.sum(), np.sum(converged & ~right)
            rows.append([*key, int(evals), mean, sd, *map(int, counts), own, own / evals])
    headers = ["posterior", setting, "evaluations", "mean error", "sd error", "runs", "right"]
    headers += ["converged", "false", "own CPU s", "per evaluation"]
    show(rows, headers, [".2f"] * 9 + [".1f", ".3f"])


def small(options: Options) -> None:
    """Run the default from naive starts, on multiples of d + 2 evaluations."""
    runs = {
        (name, f"{multiple} (d + 2)"): [
            (ours, name, seed, multiple * (problems.PROBLEMS[name]().mean.size + 2))
            for seed in range(options.seeds)
        ]
        for name in available(options.problems)
        for multiple in options.multiples
    }
    report(measure_all(runs, options), "budget")


def exact(options: Options) -> None:
    """Run the default from naive starts, with no budget."""
    runs = {
        (name, "none"): [(ours, name, seed) for seed in range(options.seeds)]
        for name in available([*options.problems, *options.large])
    }
    report(measure_all(runs, options), "budget")


def peers(options: Options) -> None:
    """Let each peer stop by itself, and give the default as many evaluations as PyVBMC took.

    Then plot the error against evaluations. All start from the plausible box, with one seed.
    """
    names, methods = available(options.problems), installed(options.peers, PEERS)
    stopping = {
        (name, label): [(method, name, 0)]
        for label, method in (("PyVBMC", pyvbmc), ("GPry", gpry))
        for name in names
        if label in methods and (method is pyvbmc or name in options.gpry_problems)
    }
    found = measure_all(stopping, options)
    matched = {
        (name, "gibbskit"): [(ours_in_box, name, 0, rows[-1]["evals"])]
        for (name, label), (rows,) in found.items()
        if label == "PyVBMC" and rows
    }
    report(dict(sorted((found | measure_all(matched, options)).items())), "method")
    budgets = options.budgets
    runs = {(name, "gibbskit"): [(ours_in_box, name, 0, n) for n in budgets] for name in names}
    if "emcee" in methods:
        runs |= {(name, "emcee"): [(emcee, name, 0, *budgets)] for name in names}
    draw_curves(found | measure_all(runs, options), names, options)


def draw_curves(runs: dict[Key, list[list[Row]]], names: list[str], options: Options) -> None:
    """Draw the worst error of a mean against evaluations."""
    from matplotlib.figure import Figure

    shape = math.ceil(len(names) / 3), min(len(names), 3)
    figure = Figure(figsize=(4.5 * shape[1] + 1, 3.6 * shape[0]), layout="tight")
    for panel, name in enumerate(names, 1):
        axes = figure.add_subplot(*shape, panel)
        for colour, method in enumerate(["gibbskit", *PEERS]):
            rows = [row for run in runs.get((name, method), []) for row in run]
            if rows:
                points = np.array([(row["evals"], row["mean"]) for row in rows]).T
                axes.loglog(*points, "o-", color=f"C{colour}", markersize=4, label=method)
        axes.axhline(MEAN, color="grey", linestyle=":")
        axes.set(title=name, xlabel="evaluations", ylabel="worst error of a mean, in sds")
        axes.set_xlim(left=0.9 * min(options.budgets))
        axes.legend()
    figure.savefig(options.plot, dpi=90)
    print(f"The plot is in {options.plot}.")


SECTIONS = [small, exact, peers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=POSTERIORS)
    parser.add_argument("--large", nargs="*", default=["regression26"], help="for `exact` alone")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--multiples", nargs="+", type=int, default=[20, 50, 100])
    budgets = [50, 100, 200, 400, 1000, 3000, 10_000, 30_000, 100_000]
    parser.add_argument("--budgets", nargs="+", type=int, default=budgets, help="for the plot")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--cap", type=float, default=400, help="CPU seconds for a peer's run")
    parser.add_argument("--gpry-problems", nargs="*", default=["kilpisjarvi", "garch11"])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--plot", default="budget.png")
    quick = {"problems": ["ring"], "large": [], "seeds": 1, "multiples": [10], "budgets": [50]}
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick, peers=["emcee"]))


if __name__ == "__main__":
    main()
