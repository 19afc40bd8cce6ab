"""One sampler on one Gaussian, for `growth.py`: the process loads no library but that sampler's.

The arguments are the sampler, a folder with covariance.npy, the budget, and our time limit. It
leaves draws.npy in the folder, and prints the evaluations and the seconds without compiling.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import timed
from peers import SAMPLERS

NUTS_STEPS = 1000


def prepare(method: str, covariance: np.ndarray, budget: int, limit: float) -> Callable[[], tuple]:
    precision, sd = np.linalg.inv(covariance), np.sqrt(np.diag(covariance))
    if method.startswith("NUTS"):
        import jax_peers

        steps = min(NUTS_STEPS, budget // 100)
        density, starts = jax_peers.gaussian(precision), np.tile(sd, (4, 1))
        return jax_peers.nuts(density, starts, steps, seed=0, is_dense=method == "NUTS-dense")

    def log_prob(x: np.ndarray) -> float:
        return -0.5 * x.dot(precision.dot(x))

    def ours(log_prob: Callable, mean: np.ndarray, sd: np.ndarray, budget: int, seed: int) -> tuple:
        import gibbskit as gk

        settings = {"ess": math.inf, "max_time": limit, "progress": False, "diagnose": False}
        fit = gk.sample(log_prob, mean + sd, max_evals=budget, seed=seed, **settings)
        return fit.draws, fit.nfev

    sampler = SAMPLERS.get(method, ours)
    sampler(lambda x: -x.dot(x), np.zeros(3), np.ones(3), 2000, 0)  # imports, and loads kernels
    return lambda: sampler(log_prob, np.zeros(sd.size), sd, budget, 0)


if __name__ == "__main__":
    method, folder, budget, limit = sys.argv[1:]
    run = prepare(method, np.load(Path(folder, "covariance.npy")), int(budget), float(limit))
    (draws, evaluations), seconds = timed(run)
    np.save(Path(folder, "draws.npy"), draws)
    print(np.sum(evaluations), seconds)
