"""The few coordinates on which many others depend, and how they move and stretch those.

Given its *hubs*, each other coordinate is taken to be the product of two normals, as a prior and a
likelihood make it. So its precision is the sum of two, whose logs are linear in the hubs. If w is
the second's share, its mean is a + w b + √(w − w²) c, where a, b and c are linear in the hubs
or their squares. That is exact for normal effects, centred or not. Only the terms that show are
kept, and the cost is linear in d.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.hubs import find_hubs
from gibbskit.proposals.shape.low_rank import balanced

_SHOWN = 2.0  # standard errors of a term; more keep less noise, and lose faint terms
_JOINED, _PARTED, _PRUNED = 3, 5, 3  # steps with one precision, with two, and that shrink terms
# A hub is not stretched itself, so it must lower the divergence by this, and by the share of it
# that so many points make up. Less keeps fainter hubs, and leaves more in a funnel by chance.
_LEAST_USE, _CHANCE = 0.2, 20
_DAMPING = 1e-3  # of each term's own weight, among terms that are nearly alike
_LARGEST_ODDS = 300.0  # in logs, within which the shares do not underflow


@state_type
class Law(NamedTuple):
    """A coordinate's mean and sd at each point, the share w, √(w − w²), and the mean's `turn`."""

    mean: Array
    log_sd: Array
    sd: Array
    share: Array
    blend: Array
    turn: Array  # its slope in the log odds of w

    @classmethod
    def of(cls, features: Array, terms: Array) -> Self:
        a, b, c, first, second = features @ terms
        odds = np.exp(np.clip(second - first, -_LARGEST_ODDS, _LARGEST_ODDS))
        rest = 1 / (1 + odds)
        share, blend, log_sd = odds * rest, np.sqrt(odds) * rest, (np.log(2 * rest) - first) / 2
        turn = blend * (blend * b + (0.5 - share) * c)
        return cls(a + share * b + blend * c, log_sd, np.exp(log_sd), share, blend, turn)

    def divergence(self, y: Array, g: Array) -> Array:
        """Return each column's sum of the squares of u plus the gradient in u."""
        return np.asarray(np.sum(((y - self.mean) / self.sd + self.sd * g) ** 2, axis=0))

    def chained(self, in_mean: Array, in_log_sd: Array) -> Array:
        """Turn slopes in the mean and the log sd into those in the five linear parts."""
        turned, second = in_mean * self.turn, self.share * in_log_sd / 2
        means = in_mean, in_mean * self.share, in_mean * self.blend
        return np.array([*means, second - in_log_sd / 2 - turned, turned - second])


@state_type
class Stretch(NamedTuple):
    """Maps u to origin + unit · (mean + sd · u). `terms` is (part, 1 and then hub, coordinate).

    The `hubs` have no terms. `rates` turn their u into standard scores, which act in `powers`.
    """

    origin: Array
    unit: Array
    hubs: Counts
    rates: Array
    powers: Counts
    terms: Array

    def _features(self, u: Array) -> Array:
        features = np.ones((len(u), 1 + self.hubs.size))
        features[:, 1:] = (u[:, self.hubs] * self.rates) ** self.powers
        return features

    def place(self, u: Array) -> tuple[Array, Law]:
        """Map rows of u to places, and return the law there too."""
        law = Law.of(self._features(u), self.terms)
        return self.origin + self.unit * (law.mean + law.sd * u), law

    def locate(self, x: Array) -> tuple[Array, Law]:
        """Undo `place`."""
        y = (x - self.origin) / self.unit
        law = Law.of(self._features(y), self.terms)
        return (y - law.mean) / law.sd, law

    def pull(self, u: Array, law: Law, slopes: Array) -> Array:
        """Turn gradients in the places into those in u, with that of the log volume."""
        g = slopes * self.unit
        own = g * law.sd
        pulls = law.chained(g, own * u + 1) @ self.terms[:, 1:].swapaxes(1, 2)
        rates = self.rates * np.where(self.powers > 1, 2 * u[:, self.hubs] * self.rates, 1)
        np.add.at(own.T, self.hubs, (pulls.sum(axis=0) * rates).T)
        return np.asarray(own)

    @classmethod
    def fit(cls, x: Array, slopes: Array, half: np.ndarray, earlier: Array) -> Self | None:
        """Fit rows of places and gradients, if some hub shows in this `half` and in the other."""
        origin, unit, count = x.mean(axis=0), balanced(x, slopes, earlier), len(x)
        y, g, rates = (x - origin) / unit, slopes * unit, unit / x.std(axis=0)
        hubs, powers, scales = find_hubs(y * rates, y, g, half)
        if not hubs.size:
            return None
        stretch = cls(
            origin, unit, hubs, rates[hubs], powers, np.zeros((5, 1 + hubs.size, unit.size))
        )
        features, terms = stretch._features(y), stretch.terms
        leaves = np.delete(np.arange(unit.size), hubs)
        own = y[:, leaves], g[:, leaves]
        terms[..., leaves] = fitted = _terms(features, scales, *own)
        masks = np.eye(1 + hubs.size, k=1) == 0  # without each hub, and last with all
        *without, loss = (Law.of(features * mask, fitted).divergence(*own).sum() for mask in masks)
        is_kept = np.array(without) - loss > _LEAST_USE * count + _CHANCE * loss / count
        if not (is_kept[:scales].any() or is_kept[powers > 1].any()):
            return None  # the linear map does the rest
        features, terms = (each[:, np.append(True, is_kept)] for each in (features, terms))
        if (freed := np.setdiff1d(hubs, hubs := hubs[is_kept])).size:
            terms[..., freed] = _terms(features, is_kept[:scales].sum(), y[:, freed], g[:, freed])
        return cls(origin, unit, hubs, rates[hubs], powers[is_kept], np.ascontiguousarray(terms))


def _terms(features: Array, scales: int, y: Array, g: Array) -> Array:
    """Fit each column's terms. Only the first hubs, the `scales`, act on the precisions."""
    terms, own = np.zeros((5, features.shape[1], y.shape[1])), slice(1, 1 + scales)
    is_free = np.ones(terms.shape, dtype=bool)
    is_free[3:, own.stop :] = is_free[1:3] = False
    terms = _descend(terms, is_free, features, y, g, _JOINED, 0)
    # The precisions have moved as one. For a start, the strongest scale acts on the first alone.
    is_first = abs(terms[3, own]) == abs(terms[3, own]).max(axis=0, initial=0)
    terms[3:, own] *= 2 * np.array([is_first, ~is_first])
    is_free[1:3], terms[0, own] = True, terms[0, own] * ~is_first
    at_first = is_free.copy()
    at_first[[0, 1, 2, 4], own] = ~is_first
    terms = _descend(terms, at_first, features, y, g, _PARTED, 0)
    return _descend(terms, is_free, features, y, g, 1 + _PRUNED, _PRUNED)


def _descend(
    terms: Array, is_free: np.ndarray, features: Array, y: Array, g: Array, steps: int, pruned: int
) -> Array:
    """Lower the Fisher divergence by Levenberg–Marquardt steps, of which the last also prune."""
    is_used = np.asarray(is_free.any(axis=2))
    (count, size), dim, used = features.shape, y.shape[1], np.flatnonzero(is_used)
    pairs = (features[:, :, None] * features[:, None]).reshape(count, -1)
    diagonal, may_fade = np.arange(used.size), (used % size > 0) | (used < 3 * size)
    law, damping = Law.of(features, terms), np.full((dim, 1), _DAMPING)
    gram = np.zeros((dim, 5, size, 5, size))
    for left in range(steps, 0, -1):
        back, forth = (y - law.mean) / law.sd, law.sd * g
        misses, slopes = back + forth, law.chained(-1 / law.sd, forth - back)
        for i, j in combinations_with_replacement(np.flatnonzero(is_used[:, 0]), 2):
            gram[:, i, :, j] = gram[:, j, :, i] = ((slopes[i] * slopes[j]).T @ pairs).reshape(
                -1, size, size
            )
        matrix = gram.reshape(dim, 5 * size, -1)[:, used[:, None], used]
        flat, losses = terms.reshape(-1, dim)[used].T, np.sum(misses**2, axis=0)
        # A term that is small against its error gets a narrow prior, and so fades.
        widths = np.where(may_fade & (left <= pruned), flat**2, 1) + 1e-12
        priors = _SHOWN**2 * losses[:, None] / count / widths
        priors[~is_free.reshape(-1, dim)[used].T] = 1e30
        matrix[:, diagonal, diagonal] += priors + damping * (matrix[:, diagonal, diagonal] + 1)
        pulls = (features.T @ (slopes * misses)).reshape(-1, dim)[used].T + priors * flat
        flat_after, trial = flat - np.linalg.solve(matrix, pulls[..., None])[..., 0], terms.copy()
        trial.reshape(-1, dim)[used] = flat_after.T
        tried = Law.of(features, trial)
        is_better = tried.divergence(y, g) + np.vecdot(priors, flat_after**2 - flat**2) < losses
        terms = np.where(is_better, trial, terms)
        damping *= np.where(is_better, 0.2, 30)[:, None]
        law = Law(*(np.where(is_better, *pair) for pair in zip(tried, law, strict=True)))
    return terms
