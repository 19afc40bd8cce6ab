"""`fit` on a small budget, against independent draws from 13 of NIST's regressions.

Priors are flat over ±8 certified sds, and sigma is the certified noise level.
"""

import argparse
import math
import warnings
from functools import partial

import numpy as np
from harness import Options, parse, run_sections, show
from judging import OUTCOMES, error, outcome, reference
from nist_posteriors import by_projection

import gibbskit as gk
from gibbskit.studies._parallel import run_all

MODELS = "Misra1a BoxBOD DanWood Chwirut2 Rat42 Rat43 Eckerle4 Nelson Roszman1 MGH09 Kirby2"
MODELS += " Thurber Gauss3"
REACH = 8


def judged(options: Options, name: str) -> list:
    """Return the count of each outcome, and how far two references are apart."""
    warnings.simplefilter("ignore", gk.GibbsWarning)
    problem, outcomes = reference("nist").load(name), []
    sigma = math.sqrt(problem.squares / (problem.y.size - problem.best.size))
    box = problem.best[:, None] + REACH * np.outer(problem.sd, [-1, 1])
    one, other = (by_projection(name, box, sigma, seed, steps=options.steps) for seed in range(2))
    data = problem.model, problem.x, problem.y, np.clip(problem.starts[options.start - 1], *box.T)
    call = {"bounds": [*map(tuple, box)], "max_evals": options.evals * (len(box) + 2)}
    for seed in range(options.seeds):
        run = gk.fit(*data, sigma=sigma, seed=seed, progress=False, **call)
        worst = error(np.concatenate(run.draws), np.vstack([one, other]))
        outcomes.append(outcome(run.converged, worst))
    return [*map(outcomes.count, OUTCOMES), error(one, other)]


def posteriors(options: Options) -> None:
    reference("nist")
    found = run_all(partial(judged, options), options.models, seconds=10 * len(options.models))
    rows = [[name, *own] for name, own in zip(options.models, found, strict=True)]
    rows.append(["all", *np.sum(found, axis=0)[:-1].astype(int), np.max(found, axis=0)[-1]])
    show(rows, ["model", *OUTCOMES, "two references differ by this share of what is allowed"])


SECTIONS = (posteriors,)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=MODELS.split())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--evals", type=int, default=50, help="the budget, over d + 2")
    parser.add_argument("--start", type=int, choices=(1, 2), default=2, help="NIST's, clipped")
    parser.add_argument("--steps", type=int, default=2000, help="of the reference's walk")
    run_sections(SECTIONS, parse(parser, SECTIONS, models=["Misra1a"], seeds=1, steps=200))
