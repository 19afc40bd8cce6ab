"""Sampling with gradients beside NumPyro and nutpie, and large models without them.

The reference is that of the published model, or else long
chains of NUTS with short steps on the form that is not centred. The peers' runs and the references
are kept in --cache, if it is given.
"""

import argparse
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import hierarchies
import numpy as np
from harness import Options, parse, require, run_sections, show
from judging import LEVELS, OUTCOMES, error_by_quantiles, outcome, reference

import gibbskit as gk
from gibbskit.diagnostics.mixing import FAST

PUBLISHED = ["dugongs", "surgical", "pilots", "seeds", "radon"]
# A name that ends in * is centred. The first group guided the method, and the second did not.
GUIDING = [*PUBLISHED, "schools*", "clinics*", "clinics", "batches*"]
HELD_OUT = ["growth*", "trends*", "trends", "items", "districts*", "counties"]
PEERS = {
    "NumPyro": ("numpyro", {}),
    "NumPyro, dense": ("numpyro", {"dense_mass": True}),
    "nutpie, low rank": ("nutpie", {"low_rank_modified_mass_matrix": True}),
}
MOST_DENSE = 100  # parameters; 1,000 steps of warm-up cannot estimate more


@cache
def model(name: str, has_gradient: bool = True) -> hierarchies.Model:
    xp: Any = np
    if has_gradient:
        require("numpyro")
        from gradient_peers import jnp as xp
    if name in PUBLISHED:
        case = reference("real").load(name, xp)
        return hierarchies.Model(case.log_prob, case.bounds, case.x0, lambda x: x)
    return hierarchies.MODELS[name.rstrip("*")](xp, name.endswith("*"))


def cached(options: Options, label: str, work: Callable[[], Any]) -> Any:
    if options.cache is None:
        return work()
    if not (path := options.cache / f"{label}.pickle").exists():
        path.write_bytes(pickle.dumps(work()))
    return pickle.loads(path.read_bytes())


def in_common(name: str, draws: np.ndarray) -> np.ndarray:
    return np.array([*map(model(name, False).common, draws.reshape(-1, draws.shape[2]))])


def quantiles(name: str, options: Options) -> np.ndarray:
    real, name = reference("real"), name.rstrip("*")
    if name in PUBLISHED:
        return real.load(name).quantiles

    def by_nuts() -> np.ndarray:
        import gradient_peers

        draws = gradient_peers.numpyro(model(name)[:3], 99, 500, 2000, target_accept_prob=0.95)[0]
        return np.quantile(in_common(name, draws), LEVELS, axis=0)

    return cached(options, name, by_nuts)


def judged(name: str, draws: np.ndarray, options: Options) -> tuple[float, float]:
    """Return the least bulk or tail ESS, and the worst error over what is allowed."""
    if draws.shape[1] < 8:
        return 0.0, np.inf
    ess = min(FAST.ess(draws, "bulk").min(), FAST.ess(draws, "tail").min())
    return ess, error_by_quantiles(in_common(name, draws), quantiles(name, options))


def by_peer(name: str, peer: str, seed: int, options: Options) -> tuple[float, float, int, int]:
    import gradient_peers

    library, settings = PEERS[peer]
    require(library)
    draws, gradients, divergences = getattr(gradient_peers, library)(
        model(name)[:3], seed, **settings
    )
    return *judged(name, draws, options), gradients, divergences


def peer_rate(name: str, peer: str, options: Options) -> float:
    """Return the median of the least ESS per 1,000 gradients."""
    if "dense" in peer and model(name).x0.size > MOST_DENSE:
        return np.nan
    runs = [
        cached(options, f"{name} {peer} {seed}", partial(by_peer, name, peer, seed, options))
        for seed in range(options.peer_seeds)
    ]
    return float(
        np.median([1000 * np.nan_to_num(ess) / gradients for ess, _, gradients, _ in runs])
    )


@cache
def with_gradient(name: str) -> Callable:
    import jax

    both = jax.jit(jax.value_and_grad(model(name).log_prob))
    both(model(name).x0)
    return both


def by_us(name: str, seed: int, has_gradient: bool, options: Options) -> tuple:
    """Return the outcome, the least ESS, the evaluations, and our own seconds."""
    own, theirs = model(name, has_gradient), [0.0]
    function = with_gradient(name) if has_gradient else own.log_prob

    def timed(x: np.ndarray) -> Any:
        began, returned = time.perf_counter(), function(x)
        returned = tuple(map(np.asarray, returned)) if has_gradient else returned
        theirs[0] += time.perf_counter() - began
        return returned

    keywords = (
        {"gradient": True, "max_time": options.seconds} if has_gradient else {"max_evals": 200_000}
    )
    began = time.perf_counter()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        run = gk.sample(timed, own.x0, bounds=own.bounds, seed=seed, progress=False, **keywords)
    seconds, (ess, error) = (
        time.perf_counter() - began - theirs[0],
        judged(name, run.draws, options),
    )
    return outcome(run.converged, error), ess, run.nfev, seconds


def ours(name: str, has_gradient: bool, options: Options) -> tuple[str, float, float, float]:
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    outcomes, *figures = zip(
        *(by_us(name, seed, has_gradient, options) for seed in seeds), strict=True
    )
    ess, evals, seconds = map(np.array, figures)
    counts = "/".join(str(outcomes.count(own)) for own in OUTCOMES)
    return counts, np.median(1000 * ess / evals), np.median(evals), np.median(seconds)


def sampling(options: Options) -> None:
    """Show the least ESS per 1,000 gradients, as the median over seeds."""
    rows = []
    for name in options.models or HELD_OUT:
        counts, rate, evals, seconds = ours(name, True, options)
        print(name, counts, file=sys.stderr)
        rates = [peer_rate(name, peer, options) for peer in PEERS]
        own = [name, model(name).x0.size, counts, evals, 1000 * seconds / evals, rate]
        rows.append([*own, *rates, *np.divide(rate, np.fmax(rates, 0.01))[[0, -1]]])
    headers = ["model", "d", "/".join(OUTCOMES), "gradients", "own ms", "gibbskit", *PEERS]
    show(rows, [*headers, "over NumPyro", "over nutpie"], ["", "", "", ",.0f", ".2f"] + [".1f"] * 6)
    print("median ratios:", np.median([row[-2:] for row in rows], axis=0).round(1))


def without_gradients(options: Options) -> None:
    """Run the default on 200,000 values."""
    rows = [
        [name, model(name, False).x0.size, *ours(name, False, options)]
        for name in options.models or ["radon", "growth*", "trends*", "trends", "items"]
    ]
    headers = ["model", "d", "/".join(OUTCOMES), "ESS per 1,000", "evaluations", "own seconds"]
    show(rows, headers, ["", "", "", ".1f", ",.0f", ".0f"])


SECTIONS = [sampling, without_gradients]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=GUIDING + HELD_OUT)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=500)
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=80, help="for a run with gradients")
    parser.add_argument("--cache", type=Path)
    run_sections(SECTIONS, parse(parser, SECTIONS, seeds=1, peer_seeds=1, models=["surgical"]))
