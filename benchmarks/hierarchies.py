"""Hierarchical models on simulated data, from 40 to 1,000 parameters, for NumPy or JAX.

Each is written `centred`, in its effects, or else in their standard scores. Both forms have the
same posterior of the hyperparameters and effects, which `Model.common` returns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """A log density, its bounds, a naive start, and the map to the centred form."""

    log_prob: Callable
    bounds: list
    x0: np.ndarray
    common: Callable


def hierarchy(
    xp: Any, centred: bool, means: int, sds: int, groups: list[tuple], likelihood: Callable
) -> Model:
    """Lay out (means, sds, effects). A group is (size, its sd's index, its mean's function).

    The means have N(0, 5²) priors, and the sds half-normal ones of scale 1.
    """
    ends = means + sds + np.cumsum([0] + [group[0] for group in groups])

    def parts(x: Any) -> tuple:
        b, s, effects = x[:means], x[means : means + sds], []
        log_prior = -xp.sum(b**2) / 50 - xp.sum(s**2) / 2
        for (size, k, mean_of), first, last in zip(groups, ends, ends[1:], strict=False):
            own, mean = x[first:last], mean_of(b, effects)
            scores = (own - mean) / s[k] if centred else own
            log_prior += -xp.sum(scores**2) / 2 - centred * size * xp.log(s[k])
            effects.append(own if centred else mean + s[k] * own)
        return log_prior, b, s, effects

    def log_prob(x: Any) -> Any:
        log_prior, b, s, effects = parts(x)
        return log_prior + likelihood(b, s, *effects)

    def common(x: Any) -> Any:
        _, b, s, effects = parts(x)
        return xp.concatenate([b, s, *effects])

    lows = np.repeat([-math.inf, 0, -math.inf], [means, sds, ends[-1] - means - sds])
    return Model(log_prob, [(low, math.inf) for low in lows], 1.0 * (lows == 0), common)


def normal(xp: Any, y: Any, mean: Any, sd: Any) -> Any:
    return xp.sum(-(((y - mean) / sd) ** 2) / 2 - xp.log(sd))


def binomial(xp: Any, hits: Any, tries: Any, logit: Any) -> Any:
    return xp.sum(hits * logit - tries * xp.logaddexp(0, logit))


def poisson(xp: Any, counts: Any, log_rate: Any) -> Any:
    return xp.sum(counts * log_rate - xp.exp(log_rate))


def first(b: Any, effects: list) -> Any:
    return b[0]


def zero(b: Any, effects: list) -> float:
    return 0.0


def schools(xp: Any, centred: bool) -> Model:
    """38 estimates whose errors exceed the spread between them."""
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.7, 2, 38)
    y = 1 + 0.4 * rng.standard_normal(38) + errors * rng.standard_normal(38)
    return hierarchy(xp, centred, 1, 1, [(38, 0, first)], lambda b, s, a: normal(xp, y, a, errors))


def clinics(xp: Any, centred: bool) -> Model:
    """Success rates in 197 clinics of very different sizes, with a covariate."""
    rng = np.random.default_rng(2)
    tries, u = np.ceil(rng.lognormal(2.5, 1.2, 197)), rng.standard_normal(197)
    logits = -1 + 0.5 * u + 0.6 * rng.standard_normal(197)
    hits = rng.binomial(tries.astype(int), 1 / (1 + np.exp(-logits)))
    groups = [(197, 0, lambda b, effects: b[0] + b[1] * u)]
    return hierarchy(xp, centred, 2, 1, groups, lambda b, s, a: binomial(xp, hits, tries, a))


def batches(xp: Any, centred: bool) -> Model:
    """Three measurements, with unknown noise, on each of 997 batches."""
    rng = np.random.default_rng(3)
    y = 2 + 0.5 * rng.standard_normal(997) + rng.standard_normal((3, 997))
    return hierarchy(xp, centred, 1, 2, [(997, 0, first)], lambda b, s, a: normal(xp, y, a, s[1]))


def trends(xp: Any, centred: bool) -> Model:
    """Model counts at five times, with an intercept and a slope for each of 60 subjects."""
    rng, t = np.random.default_rng(4), np.arange(5)[:, None] / 4
    truth = rng.normal(1, 0.6, 60) + t * rng.normal(-0.3, 0.3, 60)
    y, groups = rng.poisson(np.exp(truth)), [(60, 0, first), (60, 1, lambda b, effects: b[1])]
    return hierarchy(xp, centred, 2, 2, groups, lambda b, s, a, c: poisson(xp, y, a + c * t))


def items(xp: Any, centred: bool) -> Model:
    """Crossed effects: 150 people answer 20 questions."""
    rng = np.random.default_rng(5)
    logits = rng.normal(0, 0.8, (150, 1)) - rng.normal(-0.5, 1, 20)
    y, groups = 1.0 * (rng.logistic(size=(150, 20)) < logits), [(150, 0, zero), (20, 1, first)]
    return hierarchy(
        xp, centred, 1, 2, groups, lambda b, s, a, c: binomial(xp, y, 1, a[:, None] - c)
    )


def districts(xp: Any, centred: bool) -> Model:
    """Nested effects: 400 districts in 10 regions, each seen twice."""
    rng, region = np.random.default_rng(6), np.arange(400) % 10
    y = rng.normal(rng.normal(rng.normal(0, 0.5, 10)[region], 0.4), 0.7, (2, 400))
    groups = [(10, 0, first), (400, 1, lambda b, effects: effects[0][region])]
    return hierarchy(xp, centred, 1, 3, groups, lambda b, s, a, c: normal(xp, y, c, s[2]))


def growth(xp: Any, centred: bool) -> Model:
    """Model a rise to a plateau, with a height and a rate for each of 30 subjects."""
    rng, t = np.random.default_rng(7), np.array([[0.25], [0.5], [1], [2], [4]])

    def curve(xp: Any, heights: Any, rates: Any) -> Any:
        return xp.exp(heights) * -xp.expm1(-xp.exp(rates) * t)

    y = rng.normal(curve(np, rng.normal(1, 0.3, 30), rng.normal(0, 0.2, 30)), 0.3)
    groups = [(30, 0, first), (30, 1, lambda b, effects: b[1])]
    return hierarchy(
        xp, centred, 2, 3, groups, lambda b, s, a, c: normal(xp, y, curve(xp, a, c), s[2])
    )


def counties(xp: Any, centred: bool) -> Model:
    """Model counts in 996 counties of unequal exposure, with two covariates."""
    rng = np.random.default_rng(8)
    u, offsets = rng.standard_normal((2, 996)), rng.normal(1.5, 1, 996)
    y = rng.poisson(np.exp(offsets + 0.3 * u[0] - 0.2 * u[1] + rng.normal(0, 0.3, 996)))
    groups = [(996, 0, lambda b, effects: b[0] + b[1] * u[0] + b[2] * u[1])]
    return hierarchy(xp, centred, 3, 1, groups, lambda b, s, a: poisson(xp, y, offsets + a))


MODELS = {own.__name__: own for own in (schools, clinics, batches, trends, items, districts)}
MODELS |= {"growth": growth, "counties": counties}
