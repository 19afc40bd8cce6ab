"""The few coordinates on which many others depend, and how they move and stretch those.

Given its *hubs*, each other coordinate has a mean and an sd s. A normal prior times a normal
likelihood has the mean a + s² b, whether it is centred or not, so a, b and log s are each linear
in some features of the hubs. Only the terms that show are kept, and the cost is linear in d.
"""

from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.low_rank import balanced

_MOST_SCALES, _MOST_FEATURES = 4, 16  # more follow deeper hierarchies, at the cube of the cost
_POINTS_PER_FEATURE = 12  # fewer would find hubs sooner, and fit them to noise
_EVIDENT = 4.0  # standard errors, by which a hub must show
_SHOWN = 2.0  # and a term; more keep less noise, and lose faint terms
_KNEE = 2.0  # in sds: a bent feature is a parabola within it, and straight beyond
_ITERATIONS, _PRUNINGS = 7, 3  # of Gauss–Newton, and those of them that also shrink the terms
_RIDGE = 1e-4  # of each term's own weight, among terms that are nearly alike


@state_type
class Stretch(NamedTuple):
    """Maps u to origin + unit · (a + s² b + s u). `terms` has those of a, b and log s.

    Feature i is coordinate `hubs[i]` times `rates[i]`, and is bent if `is_bent[i]`.
    """

    origin: Array
    unit: Array
    hubs: Counts
    rates: Array
    is_bent: np.ndarray
    terms: Array

    def _features(self, u: Array) -> tuple[Array, Array]:
        """Return the features, after a 1, and their slopes."""
        scores = u[:, self.hubs] * self.rates
        bent, features = np.hypot(scores, _KNEE), np.ones((len(u), 1 + self.hubs.size))
        features[:, 1:] = np.where(self.is_bent, bent - _KNEE, scores)
        return features, self.rates * np.where(self.is_bent, scores / bent, 1)

    def place(self, u: Array) -> tuple[Array, Array]:
        """Map rows of u to places, and return the log of each one's volume too."""
        a, b, logs = self._features(u)[0] @ self.terms
        s = np.exp(logs)
        return self.origin + self.unit * (a + s * (s * b + u)), logs.sum(axis=1)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Undo `place`. The hubs have no terms, so their features are known at once."""
        y = (x - self.origin) / self.unit
        a, b, logs = self._features(y)[0] @ self.terms
        s = np.exp(logs)
        return (y - a) / s - s * b, logs.sum(axis=1)

    def pull(self, u: Array, slopes: Array) -> Array:
        """Turn gradients in the places into those in u, with that of the log volume."""
        (features, rates), g, terms = self._features(u), slopes * self.unit, self.terms
        s, b = np.exp(features @ terms[2]), features @ terms[1]
        own = g * s
        pulls = g @ terms[0].T + (own * s) @ terms[1].T + (own * (2 * s * b + u) + 1) @ terms[2].T
        np.add.at(own.T, self.hubs, (pulls[:, 1:] * rates).T)
        return np.asarray(own)

    @classmethod
    def fit(cls, x: Array, slopes: Array, half: np.ndarray, earlier: Array) -> Self | None:
        """Fit rows of places and gradients, if some hub shows in this `half` and in the other."""
        origin, unit = x.mean(axis=0), balanced(x, slopes, earlier)
        y, g, rates = (x - origin) / unit, slopes * unit, unit / x.std(axis=0)
        scores, most = y * rates, min(len(x) // _POINTS_PER_FEATURE, _MOST_FEATURES)
        imbalance = (g**2 - y**2) / (g**2 + y**2 + np.mean(y**2, axis=0))
        scales = _hubs(scores, imbalance, half, [], min(_MOST_SCALES, most // 2))
        if not scales:
            return None
        others = _hubs(scores, y + g, half, scales, most - 2 * len(scales))
        hubs = np.array([*scales, *scales, *others])
        is_bent = np.arange(hubs.size) < len(scales)
        blank = cls(origin, unit, hubs, rates[hubs], is_bent, np.zeros((3, 1 + hubs.size, unit.size)))
        leaves, count = np.delete(np.arange(unit.size), hubs), 1 + 2 * len(scales)
        terms = _least_divergence(blank._features(y)[0], count, y[:, leaves], g[:, leaves])
        blank.terms[..., leaves] = terms
        return blank


def _hubs(scores: Array, signs: Array, half: np.ndarray, known: list[int], most: int) -> list[int]:
    """Return, one by one, the columns of `scores` that explain the most of the others' `signs`."""
    found: list[int] = []
    scores, signs = (np.nan_to_num(own - own.mean(axis=0)) for own in (scores, signs))
    while len(found) < most:
        if taken := known + found:
            basis = np.linalg.qr(scores[:, taken])[0]
            own, signs = (each - basis @ (basis.T @ each) for each in (scores, signs))
        else:
            own = scores
        own, unit = (np.nan_to_num(each / each.std(axis=0)).astype(np.float32) for each in (own, signs))
        first, second = (own[rows].T @ unit[rows] / rows.sum() for rows in (half, ~half))
        for links in (first, second):  # their product holds no chance correlation
            np.fill_diagonal(links, 0)
            links[taken], links[:, taken] = 0, 0
        merits = np.vecdot(first, second)
        error = np.mean((first - second) ** 2) / 2 * np.sqrt(merits.size)
        if not merits.max() > _EVIDENT * error:
            break
        found.append(int(merits.argmax()))
    return found


def _least_divergence(features: Array, count: int, y: Array, g: Array) -> Array:
    """Fit each column's terms by Gauss–Newton. Only the first `count` features act on log s.

    The residual is u plus the gradient in u, which is zero where the map is exact.
    """
    size, dim = features.shape[1], y.shape[1]
    pairs = (features[:, :, None] * features[:, None]).reshape(len(y), -1)
    used = np.arange(2 * size + count)

    def residuals(terms: Array) -> tuple[Array, list[Array]]:
        a, b, logs = features @ terms
        s = np.exp(logs)
        back, forth = (y - a) / s, s * (g - b)
        return back + forth, [-1 / s, -s, forth - back]

    terms, trust = np.zeros((3, size, dim)), np.ones(dim)
    misses, slopes = residuals(terms)
    priors, gram = np.zeros((dim, used.size)), np.empty((dim, 3, size, 3, size))
    for left in range(_ITERATIONS, 0, -1):
        for i, j in zip(*np.triu_indices(3), strict=True):
            block = ((slopes[i] * slopes[j]).T @ pairs).reshape(dim, size, size)
            gram[:, i, :, j] = gram[:, j, :, i] = block
        matrix = gram.reshape(dim, 3 * size, -1)[:, : used.size, : used.size].copy()
        flat, losses = terms.reshape(-1, dim).T[:, used], np.sum(misses**2, axis=0)
        if left <= _PRUNINGS:  # a term that is small against its error gets a narrow prior
            priors = _SHOWN**2 * losses[:, None] / len(y) / np.maximum(flat**2, 1e-12)
            priors[:, ::size] = 0
        weights = priors + _RIDGE * (matrix[:, used, used] + 1) * np.minimum(losses / len(y), 1)[:, None]
        matrix[:, used, used] += weights + 1e-9 * len(y)
        pulls = np.hstack([(own * misses).T @ features for own in slopes])[:, used] + weights * flat
        steps = np.zeros((dim, 3 * size))
        steps[:, used] = -np.linalg.solve(matrix, pulls[..., None])[..., 0] * trust[:, None]
        trial = terms + steps.T.reshape(terms.shape)
        before = losses + np.vecdot(weights, flat**2)
        after = np.sum(residuals(trial)[0] ** 2, axis=0) + np.vecdot(weights, (flat + steps[:, used]) ** 2)
        terms = np.where(after < before, trial, terms)
        trust = np.where(after < before, np.minimum(2 * trust, 1), trust / 4)
        misses, slopes = residuals(terms)
    return terms
