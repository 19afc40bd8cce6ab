"""Declared parameters: calibration, indicators, and `params` beside flat forms."""

import argparse
import itertools
import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import calibration
import numpy as np
from harness import Options, parse, run_sections, show
from judging import reference
from scipy import stats
from scipy.optimize import LinearConstraint

import gibbskit as gk
from gibbskit.studies._parallel import run_all

Array = np.ndarray
Model = tuple[Callable, dict]  # a log likelihood, and the keywords that declare its parameters


def sample(
    options: Options, target: Callable, seed: int, **keywords: Any
) -> gk.sampling.SampleResult:
    warnings.simplefilter("ignore", gk.GibbsWarning)
    return gk.sample(target, max_evals=options.budget, seed=seed, progress=False, **keywords)


def calibrated(options: Options) -> None:
    rows = []
    budgets = {"auto": options.budget, "smc": 20_000}
    for (method, budget), replicates in zip(budgets.items(), options.replicates, strict=True):
        work = partial(calibration.ranks, method=method, max_evals=budget, ess=400)
        found = run_all(work, range(replicates), seconds=replicates)
        rows += [[method, replicates, *row] for row in calibration.p_values(np.array(found))]
    print("p-values of the ranks; each method's second row has them folded.")
    show(rows, ["method", "replicates", *calibration.QUANTITIES], ".3f")


def selection(size: int) -> Callable:
    """Return the log marginal likelihood of rows of indicators. Two predictors are near twins."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, size))
    x[:, 1] = x[:, 0] + 0.2 * x[:, 1]
    y = x[:, :5] @ [1, 0, 0.4, 0.5, 0.3] + rng.normal(size=60)

    def log_likelihood(used: Array) -> Array:
        precision = (x.T @ x) * used[:, :, None] * used[:, None] + np.eye(size)
        pull = (y @ x) * used
        fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1)
        return (fit - np.linalg.slogdet(precision)[1]) / 2

    return log_likelihood


def indicators(options: Options) -> None:
    rows = []
    for size in options.indicators:
        target, params = selection(size), {"used": gk.Integer(0, 1, shape=size)}
        models = np.array(list(itertools.product([0, 1], repeat=size)), dtype=np.int8)
        values = np.concatenate([target(part) for part in np.array_split(models, 256)])
        weights = np.exp(values - values.max())
        exact = weights @ models / weights.sum()
        for seed in range(options.seeds):
            run = sample(options, target, seed, params=params, vectorized=True)
            error = np.abs(run.draws.mean(axis=(0, 1)) - exact).max()
            rows.append([size, seed, run.converged, run.nfev, error])
    show(rows, ["indicators", "seed", "converged", "evaluations", "worst probability error"], ".3f")


def eight_schools_noncentered(data: dict) -> Model:
    def log_likelihood(effects: Array, mu: float, tau: float) -> float:
        return -0.5 * np.sum(((data["y"] - mu - tau * effects) / data["sigma"]) ** 2)

    effects = gk.Real(shape=8, prior=stats.norm())
    params = {"effects": effects, "mu": stats.norm(0, 5), "tau": stats.halfcauchy(0, 5)}
    return log_likelihood, {"params": params}


def garch11(data: dict) -> Model:
    def log_likelihood(mu: float, alpha0: float, alpha1: float, beta1: float) -> float:
        total, variance = 0.0, data["sigma1"] ** 2
        for shock in (data["y"] - mu) ** 2:
            total -= 0.5 * (shock / variance + math.log(variance))
            variance = alpha0 + alpha1 * shock + beta1 * variance
        return total

    params = {"mu": gk.Real(), "alpha0": (0, None), "alpha1": (0, 1), "beta1": (0, 1)}
    return log_likelihood, {"params": params, "constraints": LinearConstraint([0, 0, 1, 1], ub=1)}


def low_dim_gauss_mix(data: dict) -> Model:
    def log_likelihood(mu: Array, sigma: Array, theta: float) -> float:
        each = -0.5 * ((data["y"][:, None] - mu) / sigma) ** 2 - np.log(sigma)
        return np.logaddexp(*(each + np.log([theta, 1 - theta])).T).sum()

    params = {
        "mu": gk.Ordered(2, prior=stats.norm(0, 2)),
        "sigma": gk.Real(shape=2, prior=stats.halfnorm(0, 2)),
        "theta": stats.beta(5, 5),
    }
    return log_likelihood, {"params": params}


def declared(options: Options) -> None:
    collection, rows = reference("posteriors"), []
    for model in (eight_schools_noncentered, garch11, low_dim_gauss_mix):
        flat = collection.load(model.__name__)
        raw = json.loads(
            Path(collection.__file__).parent.joinpath("data", f"{flat.name}.json").read_text()
        )
        forms = {
            "flat": (flat.log_prob, {"x0": flat.x0, "bounds": flat.bounds}),
            "params": model({name: np.array(value, dtype=float) for name, value in raw.items()}),
        }
        for form, (target, keywords) in forms.items():
            runs = [sample(options, target, seed, **keywords) for seed in range(options.seeds)]
            rates = [1000 * gk.diagnostics.ess(run.draws, "bulk").min() / run.nfev for run in runs]
            mean = max(
                np.abs((r.draws.mean(axis=(0, 1)) - flat.mean) / flat.sd).max() for r in runs
            )
            sd = max(np.abs(r.draws.std(axis=(0, 1)) / flat.sd - 1).max() for r in runs)
            converged = f"{sum(run.converged for run in runs)} of {len(runs)}"
            rows.append([flat.name, form, converged, np.median(rates), mean, sd])
    headers = ["posterior", "form", "converged", "median ESS per 1,000 evaluations"]
    show(rows, [*headers, "worst mean error, in sd", "worst sd error"])


SECTIONS = (calibrated, indicators, declared)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--replicates", type=int, nargs=2, default=[60, 20], help="auto, smc")
    parser.add_argument("--indicators", type=int, nargs="+", default=[10, 20])
    parser.add_argument("--budget", type=int, default=200_000)
    quick = {"seeds": 1, "replicates": [2, 2], "indicators": [8], "budget": 3000}
    run_sections(SECTIONS, parse(parser, SECTIONS, **quick))
