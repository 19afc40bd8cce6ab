"""Fits as experiments pose them: with no start, and under each kind of noise."""

import argparse
import warnings
from typing import Any

import numpy as np
from harness import Options, parse, run_sections, show
from scipy import signal
from textbook_shapes import HELD_OUT, SHAPES, problem

import gibbskit as gk
from gibbskit.studies._parallel import run_all

TRUTH, PARAMS = {"height": 5.0, "rate": 0.5}, {"height": (0, 20), "rate": (0, 3)}


def searched(job: tuple[str, int, bool]) -> tuple[bool, bool, int]:
    """Return whether the fit is as good as the truth, whether it blames the start, and its cost."""
    warnings.simplefilter("ignore")
    model, x, y, sd, truth = problem(*job[:2])
    options: dict[str, Any] = {"method": "am", "draws": 1}
    options = {"max_evals": 100 * (len(truth) + 2)} if job[2] else options
    try:
        run = gk.fit(model, x, y, seed=job[1], progress=False, **options)
    except gk.TargetError as error:
        return False, "x0" in str(error), 0
    is_found = run.chi2 <= np.sum((model(x, *truth) - y) ** 2) + 2 * sd**2
    return is_found, "guessed-start" in [own.code for own in run.findings], run.nfev


def starts(options: Options) -> None:
    table, seeds = [], range(options.first, options.first + options.seeds)
    for label, names in (
        ("developed on", [n for n in SHAPES if n not in HELD_OUT]),
        ("held out", HELD_OUT),
    ):
        for is_small in (False, True):
            jobs = [(name, seed, is_small) for name in names[: options.shapes] for seed in seeds]
            found, blames, _ = np.transpose(
                run_all(searched, jobs, seconds=0, workers=options.workers)
            )
            missed = ", ".join(job[0] for job, own in zip(jobs, found, strict=True) if not own)
            budget = "100 (d + 2)" if is_small else "default"
            table.append([label, budget, len(jobs), found.sum(), blames[found == 0].sum(), missed])
    show(table, ["shapes", "budget", "fits", "found", "misses that blame the start", "missed"])


def decay(x: np.ndarray, height: float, rate: float) -> np.ndarray:
    return height * np.exp(-rate * x)


def spiral(x: np.ndarray, height: float, rate: float) -> np.ndarray:
    return height / (1 + 1j * x / rate)


def simulated(kind: str, rng: np.random.Generator) -> tuple[dict[str, Any], Any]:
    """Return the arguments of a fit, and further data at the same x."""
    x = np.linspace(0, 4, 150 if "correlated" in kind else 40)
    model, noise = spiral if kind == "complex" else decay, rng.normal(size=(2, x.size))
    curve, keywords = model(x, **TRUTH), dict[str, Any]()
    if "correlated" in kind:
        noise[:, 1:] *= np.sqrt(1 - 0.7**2)
        noise, keywords["correlated"] = signal.lfilter([1], [1, -0.7], noise), True
    y, new = curve + 0.3 * noise
    if "lognormal" in kind:
        (y, new), keywords["likelihood"] = curve * np.exp(0.4 * noise), "lognormal"
    elif kind == "proportional":
        (y, new), keywords["likelihood"] = curve * (1 + 0.3 * noise), kind
    elif kind == "complex":
        y = y + 0.3j * rng.normal(size=x.size)
    elif kind == "limits":
        keywords = {"upper_limits": y < 1.3, "lower_limits": y > 4.3}
        y = np.clip(y, 1.3, 4.3)
    elif kind == "unequal sides":
        y, new = curve + abs(noise) * np.where(rng.random(noise.shape) < 0.75, -0.6, 0.2)
        keywords["sigma"] = [[0.2], [0.6]]
    elif kind == "errors in x":
        seen = x + rng.normal(0, 0.15, x.size)
        new = model(seen, **TRUTH) + 0.3 * noise[1]
        x, keywords = seen, {"sigma": 0.3, "x_sigma": 0.15}
    elif kind == "two data sets":
        x, y = {"a": x, "b": x[:12]}, {"a": y, "b": curve[:12] + rng.normal(0, 0.05, 12)}
    return {"model": model, "x": x, "y": y, **keywords}, new


KINDS = ["two data sets", "errors in x", "limits", "unequal sides", "complex", "lognormal"]
KINDS += ["proportional", "correlated", "correlated lognormal"]


def covered(job: tuple[str, int]) -> list[float]:
    warnings.simplefilter("ignore")
    call, new = simulated(job[0], np.random.default_rng([28, job[1], KINDS.index(job[0])]))
    run = gk.fit(**call, params=PARAMS, ess=500, seed=job[1], progress=False)
    ends = {name: np.quantile(run[name], [0.05, 0.95]) for name in TRUTH}
    bands, x = [run.predict(noise=noise) for noise in (False, True)], call["x"]
    if isinstance(x, dict):
        bands, x = [own["a"] for own in bands], x["a"]
    pairs = zip(bands, (call["model"](x, **TRUTH).real, new.real), strict=True)
    within = [np.mean((band.low.real <= own) & (own <= band.high.real)) for band, own in pairs]
    intervals = np.mean([low <= TRUTH[name] <= high for name, (low, high) in ends.items()])
    return [intervals, *within, run.converged, run.nfev]


def coverage(options: Options) -> None:
    table = []
    for kind in KINDS:
        jobs = [(kind, options.first + k) for k in range(options.data_sets)]
        rows = np.array(run_all(covered, jobs, seconds=0, workers=options.workers))
        shares = [f"{share:.0%}" for share in rows[:, :4].mean(axis=0)]
        table.append([kind, *shares, int(np.median(rows[:, 4]))])
    heads = ["90% intervals", "curve's band", "band with noise", "converged", "median evaluations"]
    show(table, ["noise", *heads])


SECTIONS = (starts, coverage)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=51_000, help="the first problem's seed")
    parser.add_argument("--seeds", type=int, default=5, help="for each shape")
    parser.add_argument("--shapes", type=int, default=len(SHAPES))
    parser.add_argument("--data-sets", type=int, default=50)
    parser.add_argument("--workers", type=int, default=2)
    run_sections(SECTIONS, parse(parser, SECTIONS, seeds=1, shapes=1, data_sets=1, workers=1))
