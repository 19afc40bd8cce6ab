"""Curves from textbooks, on the scales that experiments have: `problem(name, seed)`.

Each entry has a model, and the role of each of its parameters, by which a true value is drawn.
Amplitudes and baselines are drawn in units of y, which vary over ten orders of magnitude.
"""

from collections.abc import Callable

import numpy as np
from numpy import exp, log, pi, sin, sqrt
from random_densities import log_uniform
from scipy.special import erf, expit, voigt_profile

# "from0" says that x begins near 0.
SHAPES: dict[str, tuple[Callable, str]] = {
    "gaussian": (lambda x, a, c, w: a * exp(-(((x - c) / w) ** 2) / 2), "size place width"),
    "line": (lambda x, a, c, w, b: b + a * exp(-(((x - c) / w) ** 2) / 2), "size place width base"),
    "dip": (lambda x, b, a, c, w: b * (1 - a / (1 + ((x - c) / w) ** 2)), "size share place width"),
    "lorentzian": (
        lambda x, a, c, w, b: b + a * w / ((x - c) ** 2 + w**2),
        "area place width base",
    ),
    "voigt": (lambda x, a, c, s, g: a * voigt_profile(x - c, s, g), "area place width width"),
    "edge": (lambda x, a, c, w, b: b + a * erf((x - c) / w), "size place width base"),
    "logistic": (lambda x, a, k, c, b: b + a * expit(k * (x - c)), "size steep place base"),
    "decay": (lambda x, a, k, b: b + a * exp(-k * x), "size rate base from0"),
    "rise": (lambda x, a, t: a * (1 - exp(-x / t)), "size time from0"),
    "two decays": (
        lambda x, a, k, b, j: a * exp(-k * x) + b * exp(-j * x),
        "size steep size slow from0",
    ),
    "michaelis": (lambda x, a, h: a * x / (h + x), "size time from0"),
    "hill": (lambda x, a, h, n, b: b + a * x**n / (h**n + x**n), "size time power base from0"),
    "power law": (lambda x, a, n: a * x**-n, "size power from0"),
    "sine": (lambda x, a, w, p, b: b + a * sin(w * x + p), "size wave angle base from0"),
    "ringing": (
        lambda x, a, t, f, p: a * exp(-x / t) * sin(2 * pi * f * x + p),
        "size time cycles angle from0",
    ),
    "two peaks": (
        lambda x, a, c, w, b, d, v: a * exp(-(((x - c) / w) ** 2)) + b * exp(-(((x - d) / v) ** 2)),
        "size place width size place width",
    ),
    "sloped peak": (
        lambda x, a, c, w, b, m: b + m * (x - x[0]) + a / np.cosh((x - c) / w),
        "size place width base slope",
    ),
    "gompertz": (lambda x, a, c, k: a * exp(-exp(-k * (x - c))), "size place steep"),
    "stretched": (lambda x, a, t, n: a * exp(-((x / t) ** n)), "size time power from0"),
    "planck": (lambda x, a, t: a * (x / t) ** 3 / np.expm1(x / t), "size width from0"),
    "resonance": (
        lambda x, a, c, w: a / sqrt((x**2 - c**2) ** 2 + (w * x) ** 2),
        "size place width from0",
    ),
    "log peak": (lambda x, a, c, s: a * exp(-((log(x / c) / s) ** 2)), "size time share from0"),
    "fano": (
        lambda x, a, q, c, w: a * (q + (x - c) / w) ** 2 / (1 + ((x - c) / w) ** 2),
        "size power place width",
    ),
    "sinc": (lambda x, a, c, w, b: b + a * np.sinc((x - c) / w) ** 2, "size place width base"),
    "kink": (lambda x, b, m, c: b + m * np.maximum(x - c, 0), "base slope place"),
    "uptake": (lambda x, a, k, j: a * (exp(-j * x) - exp(-k * x)), "size steep slow from0"),
    "period": (
        lambda x, a, b, t: a * sin(2 * pi * x / t) + b * np.cos(2 * pi * x / t),
        "size size period from0",
    ),
    "inhibition": (lambda x, a, h, i: a * x / (h + x + x**2 / i), "size width time from0"),
}

HELD_OUT = [name for name in list(SHAPES)[16:] if name != "log peak"]  # these led to no change


def problem(name: str, seed: int) -> tuple[Callable, np.ndarray, np.ndarray, float, list[float]]:
    """Return the model, x, y, the noise's sd and the true parameters."""
    rng, (model, roles) = np.random.default_rng([27, seed, *name.encode()]), SHAPES[name]
    span, size = log_uniform(rng, 1e-3, 1e4), log_uniform(rng, 1e-4, 1e6)
    low = span / 100 if "from0" in roles else span * rng.choice([-0.5, 0, 3, 130])
    x = low + span * np.linspace(0, 1, round(log_uniform(rng, 40, 200)))
    draws = {
        "size": lambda: size * rng.uniform(0.5, 2),
        "area": lambda: size * span / 10,
        "base": lambda: size * rng.uniform(-1, 3),
        "slope": lambda: size / span * rng.uniform(0.3, 1),
        "place": lambda: low + span * rng.uniform(0.2, 0.8),
        "width": lambda: span * log_uniform(rng, 0.025, 0.12),
        "time": lambda: span * log_uniform(rng, 0.1, 0.5),
        "rate": lambda: log_uniform(rng, 2, 10) / span,
        "steep": lambda: log_uniform(rng, 10, 30) / span,
        "slow": lambda: log_uniform(rng, 1, 2.5) / span,
        "wave": lambda: log_uniform(rng, 10, 50) / span,
        "cycles": lambda: log_uniform(rng, 3, 9) / span,
        "period": lambda: span / log_uniform(rng, 2, 9),
        "angle": lambda: rng.uniform(-pi, pi),
        "share": lambda: rng.uniform(0.3, 0.9),
        "power": lambda: rng.uniform(0.6, 2.5),
    }
    truth = [draws[role]() for role in roles.split() if role != "from0"]
    curve = model(x, *truth)
    sd = np.ptp(curve) * log_uniform(rng, 0.01, 0.06)
    return model, x, curve + rng.normal(0, sd, x.size), sd, truth
