"""Random simulators whose likelihood is known, so that a posterior from simulations can be judged.

Each is a function of the parameters that returns the outputs' distribution: `rvs` simulates, and
`logpdf` takes a column for each parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import linalg, special, stats

import gibbskit as gk


class Model(NamedTuple):
    """A simulator with its priors, and the likelihood that a run is not told."""

    priors: dict[str, Any]
    simulate: Callable[..., Any]
    log_likelihood: Callable[..., Any]  # of the data, then a column for each parameter


def independent(priors: dict[str, Any], law: Callable[..., Any]) -> Model:
    """Take the outputs from a frozen distribution with an entry for each."""

    def log_likelihood(data: np.ndarray, **columns: np.ndarray) -> np.ndarray:
        frozen = law(**columns)
        return getattr(frozen, "logpdf", getattr(frozen, "logpmf", None))(data).sum(axis=1)

    return Model(priors, lambda rng, **point: law(**point).rvs(random_state=rng), log_likelihood)


def series(priors: dict[str, Any], covariances: Callable[..., Any], length: int) -> Model:
    """Take a stationary normal series, given its covariance at each lag."""

    def factor(**point: float) -> np.ndarray:
        return np.linalg.cholesky(linalg.toeplitz(covariances(np.arange(length), **point)))

    def at(data: np.ndarray, **point: float) -> float:
        scores = linalg.solve_triangular(lower := factor(**point), data, lower=True)
        return -scores @ scores / 2 - np.log(np.diag(lower)).sum()

    def log_likelihood(data: np.ndarray, **columns: np.ndarray) -> np.ndarray:
        rows = np.hstack(list(columns.values()))
        return np.array([at(data, **dict(zip(columns, row, strict=True))) for row in rows])

    return Model(
        priors, lambda rng, **point: factor(**point) @ rng.normal(size=length), log_likelihood
    )


def _shares(a: Any, b: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(a * b, a * (1 - b), (1 - a) * b, (1 - a) * (1 - b)), -1)


def _genotypes(share: Any, inbreeding: Any) -> np.ndarray:
    mixed = 2 * share * (1 - share) * (1 - inbreeding)
    return np.stack([share - mixed / 2, mixed, 1 - share - mixed / 2], -1)


def _sorted_or_lost(rng: np.random.Generator, a: float, b: float) -> Any:
    """Return counts with a fixed total and a constant, or fail: more often, the larger `a` is."""
    return np.append(rng.multinomial(40, _shares(a, b)), 7) if rng.random() > a**2 else None


def _reed_frost(rng: np.random.Generator, contacts: float) -> list[int]:
    cases = [1]
    for _ in range(8):
        cases.append(rng.binomial(101 - sum(cases), -np.expm1(-contacts * cases[-1] / 100)))
    return cases[1:]


def _of_reed_frost(data: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    before = np.append(1, data[:-1])
    chances = -np.expm1(-contacts * before / 100)
    return stats.binom.logpmf(data, 101 - np.cumsum(before), chances).sum(axis=1)


def _of_clipped(data: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    law = stats.norm(a + b * SHORT, 0.5)
    return np.where(data > 0, law.logpdf(data), law.logcdf(0)).sum(axis=1)


SHORT, LONG = np.linspace(0, 1, 12), np.linspace(0, 1, 200)
POSITIVE = stats.lognorm(0.6)
DEVELOPED_ON = {
    "fading counts": independent(
        {"height": stats.lognorm(0.7, scale=20), "rate": (2, 12)},
        lambda height, rate: stats.poisson(height * np.exp(-rate * SHORT)),
    ),
    "200 points, unknown noise": independent(
        {"a": (-3, 3), "b": (-3, 3), "sd": POSITIVE}, lambda a, b, sd: stats.norm(a + b * LONG, sd)
    ),
    "Cauchy noise": independent(
        {"centre": (-5, 5)}, lambda centre: stats.cauchy(centre + np.zeros(5))
    ),
    "raw gamma sample": independent(
        {"shape": stats.lognorm(0.5, scale=3), "size": POSITIVE},
        lambda shape, size: stats.gamma(shape + np.zeros(30), scale=size),
    ),
    "all but no noise": independent(
        {"height": (1, 10), "rate": (0.2, 5)},
        lambda height, rate: stats.norm(height * np.exp(-rate * SHORT), 1e-3),
    ),
    "an angle": independent(
        {"phase": gk.Periodic(0, 2 * np.pi), "height": (0.5, 2)},
        lambda phase, height: stats.norm(height * np.sin(6 * SHORT + phase), 0.7),
    ),
    "a whole number": independent(
        {"trials": gk.Integer(5, 60), "chance": stats.beta(8, 8)},
        lambda trials, chance: stats.binom(trials + np.zeros(4, int), chance),
    ),
    "autoregression": series(
        {"memory": (-0.9, 0.9), "sd": POSITIVE}, lambda lags, memory, sd: sd**2 * memory**lags, 40
    ),
    "moving average": series(
        {"first": (-0.5, 0.5), "second": (-0.5, 0.5)},
        lambda lags, first, second: np.select(
            [lags == 0, lags == 1, lags == 2],
            [1 + first**2 + second**2, first * (1 + second), second],
        ),
        50,
    ),
    "lost runs, a constant": Model(
        {"a": (0, 1), "b": (0, 1)},
        _sorted_or_lost,
        lambda data, a, b: (np.log(_shares(a, b)) @ data[:4] + np.log1p(-(a**2)))[:, 0],
    ),
    "chain binomial": Model({"contacts": (0.8, 4)}, _reed_frost, _of_reed_frost),
    "yes or no": independent(
        {"a": stats.norm(0, 1), "b": stats.norm(0, 3)},
        lambda a, b: stats.bernoulli(special.expit(a + b * (2 * LONG[::5] - 1))),
    ),
    "overdispersed growth": independent(
        {"start": stats.lognorm(1, scale=20), "rate": (0, 4)},
        lambda start, rate: stats.nbinom(8, 8 / (8 + start * np.exp(rate * SHORT))),
    ),
    "waiting times": independent(
        {"a": (-2, 2), "b": (-3, 3)}, lambda a, b: stats.expon(scale=np.exp(a + b * SHORT))
    ),
    "a hard edge": independent({"end": (1, 10)}, lambda end: stats.uniform(0, end + np.zeros(4))),
    "clipped at zero": Model(
        {"a": (-1, 2), "b": (-3, 3)},
        lambda rng, a, b: np.maximum(rng.normal(a + b * SHORT, 0.5), 0),
        _of_clipped,
    ),
    "a peak in 100 bins": independent(
        {"place": (0.2, 0.8), "width": (0.05, 0.2), "height": (10, 60)},
        lambda place, width, height: stats.poisson(
            5 + height * np.exp(-(((LONG[::2] - place) / width) ** 2) / 2)
        ),
    ),
    "a product": independent(
        {"a": stats.norm(0, 1), "b": stats.norm(0, 1)},
        lambda a, b: stats.laplace(a * b + np.zeros(3), 0.2),
    ),
    "dose and response": independent(
        {"top": (1, 5), "half": stats.lognorm(1, scale=0.3), "power": (1, 4), "base": (0.1, 1)},
        lambda top, half, power, base: stats.lognorm(
            0.1, scale=base + top * SHORT**power / (half**power + SHORT**power)
        ),
    ),
    "often nothing": Model(
        {"present": (0.3, 1), "mean": (1, 12)},
        lambda rng, present, mean: rng.poisson(mean, 15) * (rng.random(15) < present),
        lambda data, present, mean: np.log(
            present * stats.poisson.pmf(data, mean) + (1 - present) * (data == 0)
        ).sum(axis=1),
    ),
    "lifetimes, some unfinished": Model(
        {"shape": (0.8, 3), "life": stats.lognorm(0.4)},
        lambda rng, shape, life: np.minimum(life * rng.weibull(shape, 10), 1.5),
        lambda data, shape, life: (
            (data < 1.5) * np.log(shape / life * (data / life) ** (shape - 1))
            - (data / life) ** shape
        ).sum(axis=1),
    ),
    "shares": independent(
        {"a": (-2, 2), "b": (-2, 2)},
        lambda a, b: stats.beta(
            10 * special.expit(a + b * SHORT), 10 * special.expit(-a - b * SHORT)
        ),
    ),
    "heavy-tailed ringing": independent(
        {"speed": (3, 12), "damping": (0, 3)},
        lambda speed, damping: stats.t(
            3, np.exp(-damping * LONG[::10]) * np.cos(speed * LONG[::10]), 0.15
        ),
    ),
    "survivors at six doses": independent(
        {"half": (0.2, 0.8), "steepness": (2, 15)},
        lambda half, steepness: stats.binom(10, special.expit(steepness * (half - SHORT[::2]))),
    ),
    "a place from three ranges": independent(
        {"east": (-2, 2), "north": (-2, 2)},
        lambda east, north: stats.lognorm(
            0.15, scale=np.hypot(east - np.array([-1, 0, 1]), north - np.array([0, 0.2, 0]))
        ),
    ),
    "a change of rate": independent(
        {"before": (1, 10), "after": (1, 10), "when": (0.1, 0.9)},
        lambda before, after, when: stats.poisson(np.where(when > LONG[::10], before, after)),
    ),
    "a smooth random curve": series(
        {"length": (1, 6), "sd": POSITIVE},
        lambda lags, length, sd: sd**2 * np.exp(-((lags / length) ** 2) / 2) + 0.1 * (lags == 0),
        16,
    ),
}
HELD_OUT = {
    "tries until a success": independent(
        {"a": (-2, 1), "b": (-2, 2)}, lambda a, b: stats.geom(special.expit(a + b * SHORT))
    ),
    "yearly floods": independent(
        {"level": (5, 15), "trend": (-3, 3), "spread": POSITIVE},
        lambda level, trend, spread: stats.gumbel_r(level + trend * SHORT, spread),
    ),
    "a fading echo's size": independent(
        {"size": (2, 10), "rate": (0.5, 4)},
        lambda size, rate: stats.rice(size * np.exp(-rate * SHORT)),
    ),
    "growth to a limit": independent(
        {"limit": (50, 200), "rate": (4, 12), "midway": (0.3, 0.7)},
        lambda limit, rate, midway: stats.gamma(
            30, scale=limit * special.expit(rate * (SHORT - midway)) / 30
        ),
    ),
    "a periodogram": independent(
        {"power": POSITIVE, "slope": (0.5, 2.5)},
        lambda power, slope: stats.gamma(4, scale=power * np.arange(1, 25) ** -slope / 4),
    ),
    "genotypes": Model(
        {"share": (0.05, 0.95), "inbreeding": (0, 0.6)},
        lambda rng, **point: rng.multinomial(150, _genotypes(**point)),
        lambda data, **columns: (np.log(_genotypes(**columns)) @ data)[:, 0],
    ),
    "a rounded reading": Model(
        {"a": (0, 5), "b": (-3, 3)},
        lambda rng, a, b: np.round(rng.normal(a + b * SHORT, 0.4)),
        lambda data, a, b: np.log(
            np.diff(stats.norm.cdf([[data - 0.5], [data + 0.5]], a + b * SHORT, 0.4), axis=0)[0]
        ).sum(axis=1),
    ),
    "a noisy oscillator": series(
        {"speed": (0.3, 2), "memory": (0.5, 0.9)},
        lambda lags, speed, memory: memory**lags * np.cos(speed * lags) + 0.05 * (lags == 0),
        20,
    ),
}
MODELS = DEVELOPED_ON | HELD_OUT


def _prior(given: Any) -> Any:
    if isinstance(given, gk.Integer):
        return stats.randint(given.low, given.high + 1)
    low, high = (given.low, given.high) if isinstance(given, gk.Periodic) else (0, 0)
    low, high = given if isinstance(given, tuple) else (low, high)
    return stats.uniform(low, high - low) if low < high else given


def problem(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return data from a draw of the prior, and posterior draws from a grid that zooms in."""
    model, rng, data = MODELS[name], np.random.default_rng([27, seed]), None
    priors = {own: _prior(given) for own, given in model.priors.items()}
    while data is None:
        data = model.simulate(
            rng, **{own: prior.rvs(random_state=rng) for own, prior in priors.items()}
        )
    low, high = np.zeros(len(priors)), np.ones(len(priors))
    cells = stats.qmc.Sobol(len(priors), seed=0).random(2 ** (11 + 2 * len(priors)))
    for _ in range(5):
        shares = low + (high - low) * cells
        points = np.transpose(
            [prior.ppf(own) for prior, own in zip(priors.values(), shares.T, strict=True)]
        )
        with np.errstate(all="ignore"):
            logs = model.log_likelihood(
                np.array(data, float), **dict(zip(priors, points.T[..., None], strict=True))
            )
        kept = shares[(logs := np.fmax(logs, -np.inf)) >= min(logs.max() - 12, np.sort(logs)[-20])]
        margin, before = np.ptp(kept, axis=0) / 10, np.prod(high - low)
        low, high = (kept.min(axis=0) - margin).clip(0, 1), (kept.max(axis=0) + margin).clip(0, 1)
        if np.prod(high - low) > before / 3:
            break
    return np.array(data, float), rng.choice(points, 10_000, p=special.softmax(logs))


# Influenza in a boarding school (British Medical Journal, 4 March 1978).
SCHOOL = np.sqrt([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
SCHOOL_PRIORS = {"infection": (1, 3), "recovery": (0.2, 0.8)}


@njit
def _a_day_later(
    rng: np.random.Generator, well: int, ill: int, infection: float, recovery: float
) -> tuple[int, int]:
    time = 0.0
    while ill:  # Gillespie's algorithm
        rate = infection * well * ill / 763
        time += rng.exponential(1 / (rate + recovery * ill))
        if time > 1:
            break
        is_infection = rng.random() * (rate + recovery * ill) < rate
        well, ill = (well - 1, ill + 1) if is_infection else (well, ill - 1)
    return well, ill


@njit
def epidemic(rng: np.random.Generator, infection: float, recovery: float) -> np.ndarray:
    """Return the square root of each day's count, with unit normal noise."""
    well, ill, roots = 762, 1, np.empty(14)
    for day in range(14):
        well, ill = _a_day_later(rng, well, ill, infection, recovery)
        roots[day] = np.sqrt(ill) + rng.normal()
    return roots


@njit
def filtered(rng: np.random.Generator, count: int, infection: float, recovery: float) -> float:
    """Return a bootstrap filter's estimate of the school's log likelihood."""
    well, ill, total = np.full(count, 762), np.full(count, 1), 0.0
    for seen in SCHOOL:
        for k in range(count):
            well[k], ill[k] = _a_day_later(rng, well[k], ill[k], infection, recovery)
        sums = np.cumsum(np.exp(-((np.sqrt(ill) - seen) ** 2) / 2))
        total += np.log(sums[-1] / count / np.sqrt(2 * np.pi))
        kept = np.searchsorted(sums, sums[-1] * (np.arange(count) + rng.random()) / count)
        well, ill = well[kept], ill[kept]
    return total
