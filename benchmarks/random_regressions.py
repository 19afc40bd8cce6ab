"""An endless supply of regressions with exact draws from their posteriors: `regression(seed)`.

A model is a sum of curves with an amplitude each. At most two parameters enter otherwise, counting
an unknown noise level. Those are drawn on a grid, with the amplitudes integrated out.
"""

import math
from dataclasses import dataclass

import numpy as np
from random_densities import log_uniform
from scipy import special

# Each is a function of t in [0, 1], with the intervals of its parameters.
CURVES = {
    "decay": (lambda t, k: np.exp(-k * t), [(0.3, 20)]),
    "rise": (lambda t, half: t / (half + t), [(0.01, 2)]),
    "power": (lambda t, p: (t + 0.05) ** p, [(0.2, 5)]),
    "wave": (lambda t, w: np.sin(w * t), [(3, 50)]),
    "line": (lambda t, c: 1 / (1 + ((t - c) / 0.06) ** 2), [(0, 1)]),
    "peak": (lambda t, c, w: np.exp(-(((t - c) / w) ** 2) / 2), [(0, 1), (0.03, 0.4)]),
    "step": (lambda t, c, w: special.expit((t - c) / w), [(0, 1), (0.01, 0.3)]),
    "ring": (lambda t, k, w: np.exp(-k * t) * np.cos(w * t), [(0.2, 8), (5, 40)]),
}
_CELLS, _DEEPEST, _DRAWS = 40_000, 40.0, 200_000


@dataclass
class Regression:
    """`params` has the amplitudes, then the others. `draws` ends in the noise level if unknown."""

    kind: str
    curves: list[str]
    degree: int  # the number of terms in a polynomial baseline
    t: np.ndarray
    y: np.ndarray | None = None
    sigma: float | None = None
    params: dict | None = None
    draws: np.ndarray | None = None
    has_variance: bool = True

    def columns(self, others: np.ndarray) -> np.ndarray:
        """Return (row of `others`, t, amplitude)."""
        values, columns = iter(others.T[:, :, None]), []
        for curve, limits in map(CURVES.get, self.curves):
            columns.append(curve(self.t, *(next(values) for _ in limits)))
        columns += [special.eval_legendre(n, 2 * self.t - 1) for n in range(self.degree)]
        return np.stack(np.broadcast_arrays(*columns), axis=2)

    def model(self, t: np.ndarray, **values: float) -> np.ndarray:
        x, count = np.array([values[name] for name in self.params]), len(self.curves) + self.degree
        return self.columns(x[None, count:])[0] @ x[:count]


def integrated(
    found: Regression, others: np.ndarray, box: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log marginal density and amplitudes, under a normal prior that covers `box`."""
    sigma = found.sigma or np.exp(others[:, -1:])
    columns, middle, half = found.columns(others), box.mean(axis=1), np.ptp(box, axis=1) / 2
    rest, columns = (found.y - columns @ middle) / sigma, columns * half / np.c_[sigma][..., None]
    root = np.linalg.cholesky(columns.mT @ columns + np.eye(len(box)))
    terms = np.linalg.solve(root, columns.mT @ rest[..., None])
    values = (np.sum(terms**2, axis=(1, 2)) - np.sum(rest**2, axis=1)) / 2
    values -= np.linalg.slogdet(root)[1] + found.t.size * np.log(sigma).ravel()
    return values, np.linalg.solve(root.mT, terms + rng.normal(size=terms.shape))[..., 0]


def exact_draws(
    found: Regression, box: np.ndarray, limits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Halve the cells that hold mass, draw from those, and weigh the draws to the true density."""
    dim, side = len(limits), round(_CELLS ** (1 / len(limits)))
    size = np.ptp(limits, axis=1) / side
    corners = limits[:, 0] + size * np.indices([side] * dim).reshape(dim, -1).T
    while True:
        values = integrated(found, corners + size / 2, box, rng)[0]
        is_kept = values > values.max() - _DEEPEST
        if is_kept.sum() > _CELLS / 4:
            break
        size = size / 2
        corners = np.vstack([corners[is_kept] + size * at for at in np.ndindex(*[2] * dim)])
    cells = rng.choice(len(values), _DRAWS, p=special.softmax(values))
    others = corners[cells] + size * rng.random((_DRAWS, dim))
    parts = [integrated(found, part, box, rng) for part in np.split(others, 10)]
    own, scores = map(np.concatenate, zip(*parts, strict=True))
    logs = own - values[cells] + np.sum(scores**2, axis=1) / 2
    weights = special.softmax(np.where((np.abs(scores) < 1).all(axis=1), logs, -np.inf))
    assert 1 / (weights @ weights) > 3000, "the reference is too rough"
    if found.sigma is None:
        others[:, -1] = np.exp(others[:, -1])
    draws = np.column_stack([box.mean(axis=1) + scores * np.ptp(box, axis=1) / 2, others])
    return draws[rng.choice(_DRAWS, _DRAWS // 2, p=weights)]


def regression(seed: int) -> Regression:
    rng = np.random.default_rng([32, seed])
    curves = [str(rng.choice(list(CURVES)))]
    if len(CURVES[curves[0]][1]) == 1 and rng.random() < 0.5:  # half are twins, which can swap
        single = [name for name, (_, limits) in CURVES.items() if len(limits) == 1]
        curves.append(curves[0] if rng.random() < 0.5 else str(rng.choice(single)))
    limits = np.array([limit for name in curves for limit in CURVES[name][1]], dtype=float)
    t = np.sort(rng.random(round(log_uniform(rng, 20, 100))))
    found = Regression("fit", curves, int(rng.choice([0, 0, 1, 1, 2, 3, 5])), t)
    others = limits[:, 0] + np.ptp(limits, axis=1) * rng.uniform(0.1, 0.9, len(limits))
    amplitudes = np.append(rng.uniform(0.5, 2, len(curves)), rng.normal(0, 0.5, found.degree))
    box = np.array([(0, 5)] * len(curves) + [(-5, 5)] * found.degree, dtype=float)
    columns = found.columns(others[None])[0]
    # The first curve stands 4 to 300 sd above the noise.
    sigma = amplitudes[0] * np.linalg.norm(columns[:, 0]) / log_uniform(rng, 4, 300)
    found.y = columns @ amplitudes + sigma * rng.normal(size=t.size)
    found.params = {f"p{k}": tuple(own) for k, own in enumerate(np.vstack([box, limits]))}
    if len(limits) == 1 and rng.random() < 0.6:
        limits = np.vstack([limits, math.log(sigma) + np.array([-2, 2])])
    else:
        found.sigma = float(sigma)
    found.draws = exact_draws(found, box, limits, rng)
    return found
