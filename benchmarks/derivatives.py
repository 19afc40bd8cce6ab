"""`minimize` with a gradient beside L-BFGS-B, and `least_squares` with a Jacobian beside SciPy's.

Every method has its defaults. A call gives the value and its derivatives, and counts once.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import smooth
from harness import Options, Skip, parse, run_sections, show
from scipy import optimize, special
from squares_problems import nist

import gibbskit as gk

GAP = 1e-6  # of the way from the start's value to the least


def jacobian_of(residuals: Callable) -> Callable:
    """Differentiate by a five-point rule, which is good to about twelve digits."""

    def jacobian(x: np.ndarray) -> np.ndarray:
        moves = np.diag(1e-4 * np.where(abs(x) > 1e-14, abs(x), 1))
        try:
            return np.transpose([residuals(x + 1e-30j * e).imag * 1e30 for e in np.eye(x.size)])
        except TypeError:
            rule = {-2: 1, -1: -8, 1: 8, 2: -1}
            rises = [sum(w * residuals(x + k * move) for k, w in rule.items()) for move in moves]
            return np.transpose(rises) / (12 * moves.diagonal())

    return jacobian


def small() -> Iterator[tuple]:
    for name, (residuals, start) in smooth.PROBLEMS.items():

        def both(x: np.ndarray, residuals: Callable = residuals) -> tuple:
            return residuals(x) @ residuals(x), 2 * residuals(x) @ jacobian_of(residuals)(x)

        yield name, both, np.array(start, dtype=float), None


def large(seed: int) -> Iterator[tuple]:
    rng = np.random.default_rng(seed)
    for dim in (30, 300):
        turn, centre = np.linalg.qr(rng.standard_normal((dim, dim)))[0], rng.standard_normal(dim)
        bends, start = np.geomspace(1, 1e3, dim), rng.standard_normal(dim)
        design = rng.standard_normal((4 * dim, dim)) @ (turn * bends**-0.25)
        signs = np.sign(design @ centre + rng.logistic(size=4 * dim))

        def bowl(matrix: np.ndarray, centre: np.ndarray = centre) -> Callable:
            return lambda x: ((x - centre) @ matrix @ (x - centre) / 2, matrix @ (x - centre))

        def logistic(x: np.ndarray, signed: np.ndarray = design * signs[:, None]) -> tuple:
            loss = np.logaddexp(0, -signed @ x).sum() + x @ x / 20
            return loss, x / 10 - special.expit(-signed @ x) @ signed

        rotated = bowl(turn * bends @ turn.T)
        yield f"scaled {dim}", bowl(np.diag(bends)), start, None
        yield f"rotated {dim}", rotated, start, None
        yield f"rotated {dim}, positive", rotated, abs(start), [(0, None)] * dim
        yield f"logistic {dim}", logistic, np.zeros(dim), None
        yield (
            f"Rosenbrock {dim}",
            lambda x: (optimize.rosen(x), optimize.rosen_der(x)),
            0 * start,
            None,
        )


def values_of(minimiser: Callable, both: Callable) -> tuple[np.ndarray, bool]:
    values = []

    def counted(x: np.ndarray) -> tuple:
        returned = both(x)
        values.append(np.sum(returned[0] ** 2) if np.ndim(returned[0]) else returned[0])
        return returned

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        success = minimiser(counted).success
    return np.fmin.accumulate(values), success


def compare(runs: list[tuple], names: list[str], options: Options) -> None:
    """Each run is a name, a test of a value, and each method's lowest values and success."""
    table = np.array(
        [
            [
                (np.append(np.flatnonzero(solves(own)), np.inf)[0] + 1, own.size, success)
                for own, success in methods
            ]
            for _, solves, methods in runs
        ]
    )
    needed, spent, success = table.T
    is_solved = np.isfinite(needed)
    rows = []
    for k, name in enumerate(names):
        both = is_solved[0] & is_solved[k]
        ratios = needed[0, both] / needed[k, both], spent[0, both] / spent[k, both]
        own = [name, is_solved[k].sum(), np.sum((success[k] > 0) & ~is_solved[k])]
        rows.append([*own, *map(np.median, ratios), *(np.mean(ratio <= 1) for ratio in ratios)])
    headers = ["method", f"solved of {len(runs)}", "stopped short"]
    headers += ["our calls over its, to solve", "to stop", "share no more, to solve", "to stop"]
    show(rows, headers)
    if options.each:
        show(
            [[run[0], *row[:, :2].ravel()] for run, row in zip(runs, table, strict=True)], [], ".0f"
        )


def gradient(options: Options) -> None:
    runs = []
    for name, both, x0, bounds in [*small(), *large(options.seed)][: options.most]:
        ours = {"gradient": True, "bounds": bounds, "seed": options.seed, "progress": False}
        theirs = {"jac": True, "bounds": bounds, "method": "L-BFGS-B"}
        methods = [
            values_of(lambda f, call=call, x0=x0, keywords=keywords: call(f, x0, **keywords), both)
            for call, keywords in ((gk.minimize, ours), (optimize.minimize, theirs))
        ]
        least = min(values[-1] for values, _ in methods)
        goal = least + GAP * min(methods[0][0][0] - least, max(abs(least), 1))
        runs.append((name, lambda values, goal=goal: values <= goal, methods))
    compare(runs, ["gibbskit", "L-BFGS-B"], options)


def jacobian(options: Options) -> None:
    if not (regressions := nist()[: options.most]):
        raise Skip("GIBBSKIT_REFERENCE_DATA has no nist folder")
    runs = []
    for problem in regressions:
        for x0 in problem.starts:
            slopes = jacobian_of(problem.residuals)

            def both(
                x: np.ndarray, f: Callable = problem.residuals, jac: Callable = slopes
            ) -> tuple:
                return f(x), jac(x)

            def solve(
                f: Callable, method: str, x0: np.ndarray = x0, jac: Callable = slopes
            ) -> object:
                if method == "ours":
                    return gk.least_squares(f, x0, jacobian=True, seed=options.seed, progress=False)
                return optimize.least_squares(lambda x: f(x)[0], x0, jac, method=method)

            methods = [values_of(lambda f, m=m: solve(f, m), both) for m in ("ours", "trf", "lm")]
            runs.append((problem.name, np.vectorize(problem.solved), methods))
    compare(runs, ["gibbskit", "SciPy, trf", "SciPy, lm"], options)


SECTIONS = [gradient, jacobian]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, help="problems in each section")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="list each problem's calls")
    run_sections(SECTIONS, parse(parser, SECTIONS, most=2))
