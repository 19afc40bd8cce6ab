"""How cost grows with the dimension and with a run's length. Run it on an otherwise idle machine.

The samplers draw from a rotated Gaussian, with one seed, each in a fresh process whose peak memory
includes its libraries. We and NUTS start one sd out in every parameter, and emcee at the mean.
BlackJAX's NUTS takes 1,000 steps of warm-up and 1,000 draws in each of four chains, and each of
its evaluations is a gradient. No time includes compiling or the diagnosis.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import Done, Options, installed, own_microseconds, parse, run_sections, show, watch
from peers import MODULES, run_pycma
from sampling import least_ess
from scipy import optimize

import gibbskit as gk

TARGET, NUTS = 1e-8, ["NUTS", "NUTS-dense"]


def sample_apart(method: str, dim: int, budget: int, options: Options) -> list:
    target = gk.targets.RotatedGaussian(dim, options.condition, seed=0)
    script = str(Path(__file__).with_name("one_run.py"))
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "covariance.npy"), target.covariance)
        output, _, peak = watch(script, method, folder, str(budget), str(options.sampler_seconds))
        draws = np.load(Path(folder, "draws.npy"))
    nfev, seconds = map(float, output.split()[-2:])
    ess = least_ess(draws)
    error = np.abs(draws.std(axis=(0, 1)) / target.sd - 1).max() if draws.size else None
    return [dim, method, int(nfev), 1000 * ess / nfev, seconds, ess / seconds, error, peak / 1e6]


def sampler_table(methods: list[str], cases: list[tuple[int, int]], options: Options) -> None:
    methods = installed(methods, MODULES | dict.fromkeys(NUTS, "blackjax"))
    sample_apart("gibbskit", 8, 5000, options)  # fills the cache
    rows = [sample_apart(method, *case, options) for case in cases for method in methods]
    print(f"A Gaussian of condition {options.condition:g} as a plain function (in JAX for NUTS).")
    print(f"We stop at the budget or after {options.sampler_seconds:g} s.")
    headers = ["d", "sampler", "evaluations", "ESS per 1,000", "seconds", "ESS per second"]
    formats = ["", "", "", ".1f", ".2f", ",.0f", ".2f", ",.0f"]
    show(rows, [*headers, "sd error", "peak MB"], formats)


def sampler(options: Options) -> None:
    sampler_table(options.samplers, [(dim, options.budget) for dim in options.dims], options)


def length(options: Options) -> None:
    sampler_table(["gibbskit", "emcee"], [(8, options.budget), (8, 10 * options.budget)], options)


def ours(method: str, x0: np.ndarray, f: Callable) -> None:
    settings = {"max_evals": 10**8, "f_target": TARGET, "seed": 0, "progress": False}
    gk.minimize(f, x0, method=method, scale=1.0, **settings)


def quasi_newton(x0: np.ndarray, f: Callable) -> None:
    limits = {"ftol": 0, "gtol": 0, "maxfun": 10**8, "maxiter": 10**8}
    optimize.minimize(f, x0, method="L-BFGS-B", options=limits)


MINIMISERS = {
    "auto": partial(ours, "auto"),
    "gaa": partial(ours, "gaa"),
    "pycma": lambda x0, f: run_pycma(f, x0, 1.0, seed=0),
    "L-BFGS-B": quasi_newton,
}
SHAPES = {"smooth": lambda z: z.dot(z), "kinked": lambda z: np.abs(z).sum()}


def descend(method: str, shape: str, dim: int, condition: float, seconds: float) -> list:
    """Return the evaluations spent, the least value if it missed the target, and own µs each."""
    rng, least = np.random.default_rng(dim), math.inf
    axes, centre = np.linalg.qr(rng.standard_normal((dim, dim)))[0], rng.standard_normal(dim)
    matrix = np.geomspace(1, math.sqrt(condition), dim)[:, None] * axes
    deadline = time.perf_counter() + seconds

    def f(x: np.ndarray) -> float:
        nonlocal least
        value = SHAPES[shape](matrix.dot(x - centre))
        least = min(least, value)
        if value <= TARGET or time.perf_counter() > deadline:
            raise Done
        return value

    own, calls = own_microseconds(partial(MINIMISERS[method], np.zeros(dim)), f)
    return [calls, least if least > TARGET else None, own]


def minimiser(options: Options) -> None:
    methods, seconds = installed(list(MINIMISERS), {"pycma": "cma"}), options.minimiser_seconds
    for method in methods:
        descend(method, "kinked", 4, options.condition, 60)  # imports and compiles
    rows = [
        [shape, dim, method, *descend(method, shape, dim, options.condition, seconds)]
        for shape in SHAPES
        for dim in options.dims
        for method in methods
    ]
    print(f"Evaluations to reach {TARGET:g} on Σ z² (smooth) and Σ |z| (kinked), z = A (x − c),")
    print(f"where AᵀA has condition {options.condition:g}. A run gets {seconds:g} s.")
    headers = ["f", "d", "minimiser", "evaluations", "missed, at", "own µs each"]
    show(rows, headers, ["", "", "", "", ".1e", ".1f"])


SECTIONS = sampler, length, minimiser

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["gibbskit", "emcee", *NUTS]
    parser.add_argument(
        "--samplers", nargs="+", choices=["gibbskit", *MODULES, *NUTS], default=names
    )
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 10, 30, 100, 200])
    parser.add_argument("--condition", type=float, default=100)
    parser.add_argument("--budget", type=int, default=100_000, help="of a sampler")
    parser.add_argument("--sampler-seconds", type=float, default=90, help="for each of our runs")
    parser.add_argument("--minimiser-seconds", type=float, default=8, help="for each run")
    run_sections(SECTIONS, parse(parser, SECTIONS, dims=[2], budget=3000, minimiser_seconds=1))
