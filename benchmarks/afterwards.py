"""Questions to a finished run, against exact draws, simulation and iminuit."""

import argparse
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from harness import Options, parse, require, run_sections, show
from judging import reference, worst
from random_regressions import Regression, exact_draws, regression
from scipy import optimize, signal, special, stats

import gibbskit as gk
from gibbskit.studies._parallel import run_all

QUIET = {"progress": False}
CAPPED = QUIET | {"max_evals": 50_000}


def posed(found: Regression) -> tuple[Callable, dict]:
    """Return a regression's log likelihood, of keywords or of rows, and its `params`."""
    count, params = len(found.curves) + found.degree, dict(found.params)
    if found.sigma is None:
        params["noise"] = stats.loguniform(*np.quantile(found.draws[:, -1], 0.5) * np.exp([-2, 2]))

    def log_likelihood(rows: np.ndarray | None = None, **values: float) -> Any:
        x = np.array([[values[name] for name in params]]) if rows is None else rows
        curves = found.columns(x[:, count : len(found.params)]) @ x[:, :count, None]
        sigma = found.sigma or x[:, -1]
        squares = np.sum((curves[..., 0] - found.y) ** 2, axis=1)
        return np.squeeze(-squares / (2 * sigma**2) - found.t.size * np.log(sigma))

    return log_likelihood, params


def outcome(run: Any, draws: np.ndarray, log_weights: Any = 0.0) -> str:
    weights = special.softmax(log_weights + np.zeros(len(draws)))
    if not run.converged or 1 / (weights @ weights) < 500:
        return "no reference" if run.converged else "flagged"
    mean, ours = weights @ draws, run.draws.reshape(-1, draws.shape[1])
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    errors = abs(ours.mean(axis=0) - mean) / sd, abs(ours.std(axis=0) / sd - 1)
    return "right" if worst(*np.max(errors, axis=1)) < 1 else "false"


def moved(seed: int) -> list[tuple[str, str, float]]:
    """Return each change's name, outcome, and cost over that of a fresh run."""
    warnings.simplefilter("ignore")
    found, rng, rows = regression(seed), np.random.default_rng([25, seed]), []
    (f, params), draws = posed(found), found.draws
    old = gk.sample(f, params=params, seed=seed, **CAPPED)
    if outcome(old, draws) != "right":
        return []
    values = np.concatenate([f(part) for part in np.split(draws, 20)])
    for alpha in (0.5, 0.8, 2):
        rows.append(
            (
                f"reweight, α {alpha}",
                outcome(old.reweight(alpha=alpha), draws, (alpha - 1) * values),
                0,
            )
        )
    for shift in (1, 2, 3):
        k = rng.integers(len(found.params))
        name, sd = f"p{k}", draws[:, k].std()
        prior = stats.norm(draws[:, k].mean() + rng.choice([-1, 1]) * shift * sd, sd)
        new, logs = {name: gk.Real(*params[name], prior=prior)}, prior.logpdf(draws[:, k])
        rows.append(
            (f"reweight, prior {shift} sd off", outcome(old.reweight(params=new), draws, logs), 0)
        )
        if shift == 3:
            changes = [("new prior", f, params | new, draws, logs)]
    if found.sigma is not None:
        best = dict(zip(params, draws[values.argmax()], strict=True))
        other = replace(
            found, y=found.model(found.t, **best) + rng.normal(0, found.sigma, found.t.size)
        )
        limits, count = np.array(list(params.values())), len(found.curves) + found.degree
        theirs = exact_draws(other, limits[:count], limits[count:], rng)
        changes.append(("new data", posed(other)[0], params, theirs, 0.0))
    for name, g, own, truth, logs in changes:
        fresh = gk.sample(g, params=own, seed=seed, **CAPPED)
        rows.append((f"{name}, afresh", outcome(fresh, truth, logs), 1))
        run = gk.sample(g, old, params=own, seed=seed, **CAPPED)
        rows.append((f"{name}, going on", outcome(run, truth, logs), run.nfev / fresh.nfev))
    return rows


def changes(options: Options) -> None:
    seeds = range(options.first, options.first + options.problems)
    found = [
        row for rows in run_all(moved, seeds, seconds=0, workers=options.workers) for row in rows
    ]
    kinds, table = ["right", "flagged", "false", "no reference"], []
    for name in dict.fromkeys(row[0] for row in found):
        own = [row for row in found if row[0] == name]
        counts = [sum(row[1] == kind for row in own) for kind in kinds]
        table.append([name, *counts, np.median([row[2] for row in own])])
    show(table, ["change", *kinds, "median cost over a fresh run's"])


def median_task(rng: np.random.Generator) -> tuple[Callable, list[float], int | None]:
    y = rng.lognormal(0, 1, 100)
    return lambda x: abs(y - x[0]), [1.0], None


def regression_task(rng: np.random.Generator) -> tuple[Callable, list[float], int | None]:
    """Fit a line to a parabola, with noise that grows with |t|. The best line is 1.5 + 2 t."""
    t = rng.uniform(-1, 1, 100) * math.sqrt(3)
    y = 1 + 2 * t + t**2 / 2 + (1 + abs(t) / 3) * rng.standard_t(6, t.size)
    return lambda x: (y - x[0] - x[1] * t) ** 2, [1.5, 2.0], None


def series_task(rng: np.random.Generator) -> tuple[Callable, list[float], int | None]:
    y = 3 + signal.lfilter([1], [1, -0.7], rng.normal(size=600))[100:]
    return lambda x: (y - x[0]) ** 2, [3.0], 20


TASKS = {"median": median_task, "regression": regression_task, "series": series_task}


def covered(job: tuple[str, int]) -> list[float]:
    warnings.simplefilter("ignore")
    losses, truth, block = TASKS[job[0]](np.random.default_rng([26, job[1]]))
    target = gk.Gibbs(gk.Pointwise(losses), "calibrated", block=block)
    run = gk.sample(target, np.zeros(len(truth)), seed=job[1], **QUIET)
    low, high = np.quantile(run.draws, [0.05, 0.95], axis=(0, 1))
    return [run.converged, run.nfev, *((low <= truth) & (truth <= high))]


def coverage(options: Options) -> None:
    table = []
    for name in TASKS:
        jobs = [(name, options.first + k) for k in range(options.data_sets)]
        rows = np.array(run_all(covered, jobs, seconds=0, workers=options.workers), dtype=float)
        shares = ", ".join(f"{share:.1%}" for share in rows[:, 2:].mean(axis=0))
        table.append([name, shares, int(rows[:, 0].sum()), int(np.median(rows[:, 1]))])
    show(table, ["task", "90% intervals cover", f"converged of {len(jobs)}", "median evaluations"])


def against_minos(name: str) -> list[tuple]:
    """Return the difference from MINOS, our cost over its, our verdict, and that from SciPy."""
    warnings.simplefilter("ignore")
    from iminuit import Minuit

    nist = reference("nist")
    data, rows = nist.load(name), []

    def loss(b: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return data.y.size / 2 * np.log(np.sum((nist.MODELS[name](data.x, b) - data.y) ** 2))

    def drop(k: int, value: float) -> float:
        """Follow the profile from the certified fit with SciPy, as a second reference."""
        rest = np.delete(data.best, k)
        for held in np.linspace(data.best[k], value, 8)[1:]:
            found = optimize.least_squares(
                lambda b, held=held: nist.MODELS[name](data.x, np.insert(b, k, held)) - data.y,
                rest,
                method="lm",
                x_scale="jac",
                ftol=1e-14,
                xtol=1e-14,
                gtol=1e-14,
            )
            rest = found.x
        return loss(np.insert(rest, k, value)) - loss(data.best)

    best = gk.minimize(loss, data.best + data.sd / 10, scale=data.sd, seed=1, **QUIET)
    for k, level in np.ndindex(data.best.size, 2):
        level, peer = (0.6827, 0.95)[level], Minuit(loss, data.best)
        peer.errordef, peer.errors = 0.5, data.sd / 10
        if not peer.migrad().valid:
            continue
        before, profile = peer.nfcn, gk.profile(loss, best, f"x{k}")
        theirs = peer.minos(f"x{k}", cl=level).merrors[f"x{k}"]
        if theirs.is_valid:
            errors = np.array([theirs.lower, theirs.upper])
            gap = abs((profile.interval(level) - (peer.values[k] + errors)) / errors).max()
            cost, height = profile.nfev / (peer.nfcn - before), stats.chi2.ppf(level, 1) / 2
            misses = [abs(math.sqrt(drop(k, end) / height) - 1) for end in profile.interval(level)]
            rows.append((gap, cost, profile.converged, max(misses)))
    return rows


def minos(options: Options) -> None:
    require("iminuit")
    names = [name for name in reference("nist").MODELS if name != "Nelson"][: options.problems]
    table, found = [], run_all(against_minos, names, seconds=0, workers=options.workers)
    for name, rows in zip(
        [*names, "all"], [*found, [row for own in found for row in own]], strict=True
    ):
        if rows:
            gaps, costs, converged, misses = np.transpose(rows)
            counts = len(rows), int(converged.sum()), int(np.sum(gaps < 0.01))
            counts += int(np.sum(misses < 0.01)), int(np.sum(costs <= 1))
            table.append([name, *counts, np.median(costs), costs.max()])
    heads = ["intervals", "converged", "within 1% of MINOS", "of SciPy", "no dearer"]
    heads += ["median cost over MINOS's", "most"]
    show(table, ["NIST's regression", *heads])


def boehm(options: Options) -> None:
    warnings.simplefilter("ignore")
    case = reference("real").load("Boehm")

    def loss(x: np.ndarray) -> float:
        return -case.log_prob(x)

    best = gk.minimize(loss, case.quantiles[2], bounds=case.bounds, seed=1, **QUIET)
    profiles = [gk.profile(loss, best, name) for name in best.names[: options.problems]]
    rows = [[p.name, *p.interval(), p.nfev, " ".join(f.code for f in p.findings)] for p in profiles]
    show(rows, ["parameter", "low", "high", "evaluations", "findings"], ".3f")


SECTIONS = (changes, coverage, minos, boehm)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=41_000, help="the first problem's seed")
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    run_sections(SECTIONS, parse(parser, SECTIONS, problems=1, data_sets=2, workers=1))
