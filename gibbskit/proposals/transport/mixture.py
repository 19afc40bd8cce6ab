"""Student-t mixtures in a map's standard coordinates, fitted by weighted EM."""

from typing import Self

import numpy as np

from gibbskit._log_sum import log_sum_exp
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.transport.map import squared_radii, student_log_peak

# The first two components are fixed: the map's own base, and a wide one with heavy tails.
BASE, FIXED = 0, 2
_HEAVY_DOF, _HEAVY_SCALE = 5.0, 1.3
_MOST = 240  # components; each slows every evaluation of the proposal
_NEGLIGIBLE = 2e-5  # a component with less of the mass is dropped
_MEMBER = 1e-3  # a lesser responsibility is ignored, to save time


def _learned_dof(dim: int) -> float:
    """Return a learned component's degrees of freedom: acceptance, against bounded weights."""
    return 6.0 + dim


@state_type
class Mixture:
    """Components with a share, a mean, a lower-triangular factor and degrees of freedom each.

    Along a coordinate with one of the `periods` above 0, the density repeats, and each component is
    cut off half a period from its mean. What is cut off is lost: such draws have no position.
    """

    def __init__(
        self, shares: Array, means: Array, factors: Array, dofs: Array, periods: Array | None = None
    ) -> None:
        self.shares, self.means, self.factors, self.dofs = shares, means, factors, dofs
        dim = means.shape[1]
        self.periods = np.zeros(dim) if periods is None else periods
        self.angles = np.flatnonzero(self.periods)
        self._inverses = inverses = np.linalg.inv(factors)
        self._turns = np.moveaxis(
            inverses[:, :, self.angles] * self.periods[self.angles], 2, 0
        ).copy()
        # Stacked, so that one matrix product serves all components.
        self._colouring = np.ascontiguousarray(factors.reshape(-1, dim).T)
        self._whitening = np.ascontiguousarray(inverses.reshape(-1, dim).T)
        self._whitened_means = np.einsum("kij,kj->ki", inverses, means)
        log_dets = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        self._log_peaks = np.log(shares) + student_log_peak(dofs, dim) - log_dets

    @classmethod
    def standard(cls, dim: int, dof: float) -> Self:
        """Return the two fixed components, for a base with `dof` degrees of freedom."""
        factors = np.array([np.eye(dim), _HEAVY_SCALE * np.eye(dim)])
        dofs = np.array([dof, min(dof, _HEAVY_DOF)])
        return cls(np.array([0.95, 0.05]), np.zeros((2, dim)), factors, dofs)

    @property
    def learned(self) -> int:
        """The number of components beyond the fixed ones."""
        return self.shares.size - FIXED

    def with_least_shares(self, base: float, heavy: float) -> Self:
        """Raise the fixed components' shares to about these."""
        shares = self.shares.copy()
        shares[:FIXED] = np.maximum(shares[:FIXED], [base, heavy])
        return type(self)(shares / shares.sum(), self.means, self.factors, self.dofs, self.periods)

    def shortest(self, offsets: Array) -> Array:
        """Return rows of offsets, each taken the shorter way round any circle."""
        if not self.angles.size:
            return offsets
        periods, offsets = self.periods[self.angles], offsets.copy()
        offsets[:, self.angles] -= periods * np.rint(offsets[:, self.angles] / periods)
        return offsets

    def terms(self, z: Array) -> tuple[Array, Array]:
        """Return each point's log(share × density), and its squared radius, per component."""
        whitened = (z @ self._whitening).reshape(len(z), *self.means.shape) - self._whitened_means
        for k, turn in zip(self.angles, self._turns, strict=True):
            whitened -= (
                np.rint((z[:, k, None] - self.means[:, k]) / self.periods[k])[..., None] * turn
            )
        radii = squared_radii(whitened)
        return self._log_peaks - (self.dofs + z.shape[1]) / 2 * np.log1p(radii / self.dofs), radii

    def colour(self, noise: Array, components: Counts) -> Array:
        """Multiply each row of `noise` by its component's factor."""
        coloured = (noise @ self._colouring).reshape(len(noise), *self.means.shape)
        return coloured[np.arange(len(noise)), components]

    def with_learned(self, shares: Array, means: Array, factors: Array) -> Self:
        """Keep the fixed components' shapes, and replace the others. `shares` are for all."""
        return type(self)(
            shares / shares.sum(),
            np.vstack([self.means[:FIXED], means]),
            np.concatenate([self.factors[:FIXED], factors]),
            np.append(self.dofs[:FIXED], np.full(len(means), _learned_dof(means.shape[1]))),
            self.periods,
        )

    def em_step(self, z: Array, weights: Array, first: int = 0) -> tuple[Self, Array]:
        """Improve by one step of EM, in which the components from `first` on share the points.

        Also return the effective points of each learned component. Its covariance leans on its
        last value, since components may differ in size by orders of magnitude.
        """
        (terms, radii), dim = self.terms(z), z.shape[1]
        terms[:, :first] = -np.inf
        members = np.exp(terms - log_sum_exp(terms)[:, None])
        masses = weights @ members / weights.sum()
        kept = FIXED + np.argsort(-masses[FIXED:])[: np.count_nonzero(masses[FIXED:] > _NEGLIGIBLE)]
        kept = kept[:_MOST]
        means, scatters, counts = self.means[kept], self.factors[kept], np.empty(kept.size)
        for i, k in enumerate(kept):
            heaviest = members[np.argmax(weights * members[:, k]), k]  # others may have no weight
            rows = np.flatnonzero(members[:, k] > min(_MEMBER, heaviest / 2))
            own, dof = weights[rows] * members[rows, k], self.dofs[k]
            counts[i] = own.sum() ** 2 / (own @ weights[rows])
            pulls = own * (counts[i] / own.sum()) * (dof + dim) / (dof + radii[rows, k])
            offsets = self.shortest(z[rows] - means[i])
            shift = pulls @ offsets / pulls.sum()
            # In the component's own sds, where rounding cannot take its thin directions.
            spread = ((offsets - shift) * np.sqrt(pulls)[:, None]) @ self._inverses[k].T
            means[i], scatters[i] = means[i] + shift, spread.T @ spread
        scatters = (scatters + (dim + 1) * np.eye(dim)) / (counts + dim + 1)[:, None, None]
        factors = self.factors[kept] @ np.linalg.cholesky(scatters)
        shares = np.append(np.maximum(masses[:FIXED], _MEMBER), masses[kept])
        return self.with_learned(shares, means, factors), counts

    def refitted(self, z: Array, weights: Array, steps: int) -> Self:
        """Improve by several steps of EM."""
        mixture = self
        for _ in range(steps):
            mixture = mixture.em_step(z, weights)[0]
        return mixture

    def seeded(self, z: Array, weights: Array, count: int, rng: np.random.Generator) -> Self:
        """Start `count` learned components on clusters of the points, as k-means++ would."""
        dim, nearest = z.shape[1], np.full(len(z), np.inf)
        means, odds = np.empty((count, dim)), weights
        for k in range(count):
            means[k] = z[rng.choice(len(z), p=odds / odds.sum())]
            nearest = np.minimum(nearest, squared_radii(z - means[k]))
            odds = weights * (nearest + 1e-9)
        shares = np.append(self.shares[:FIXED] / 3, np.ones(count) / count)
        return self.with_learned(shares, means, np.tile(np.eye(dim), (count, 1, 1)))


def triangular(factor: Array) -> Array:
    """Return the Cholesky factor of F Fᵀ, without forming that product."""
    lower = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return np.asarray(lower * np.sign(np.diag(lower)))


def fit_mixture(
    fixed: Mixture, z: Array, weights: Array, held: np.ndarray, count: int, rng: np.random.Generator
) -> Mixture:
    """Fit with the number of components, near `count`, that best predicts the `held` points."""
    dim, most = z.shape[1], min(24, int(weights.sum() / (5 * z.shape[1] + 10)))
    if not (weights[held].sum() > 2 and weights[~held].sum() > 2):
        return fixed
    best, best_score = fixed, -np.inf
    for size in sorted({0, *(min(most, n) for n in (1, max(2, count), max(4, 2 * count)))}):
        trial = fixed.seeded(z[~held], weights[~held], size, rng)
        trial = trial.refitted(z[~held], weights[~held], 12 if size > 1 else 5)
        score = np.average(log_sum_exp(trial.terms(z[held])[0]), weights=weights[held])
        # Half the points were used, so about half the overfitting is forgiven.
        score += trial.learned * dim * (dim + 3) / 8 / weights[~held].sum() * 0.5
        if score > best_score + 0.02:
            best, best_score = trial, score
    return best.refitted(z, weights, 6)
