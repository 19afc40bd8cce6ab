"""Refitting a mixture of many components to weighted points, and changing their number.

This is population Monte Carlo's update (Cappé, Douc, Guillin, Marin and Robert, 2008).
"""

import numpy as np

from gibbskit._types import Array
from gibbskit.proposals.transport.mixture import FIXED, Mixture, triangular

_MOST_SPLIT = 130  # components: a closer fit, against the time that each takes
# A component is halved if each half holds this many effective points for each dimension, and 1
# more: a closer fit, against noise in each covariance.
_SPLIT_POINTS = 10
_APART = 0.6  # the halves' distance from their parent's centre, in its sds
# Shares go as this power of the masses, and some is divided evenly, so that light components get
# points to learn from.
_FLATTENING, _EVEN_SHARE = 0.6, 0.15


def _holding(mixture: Mixture, shares: Array, means: Array, factors: Array) -> Mixture:
    """Replace the learned components, and leave the fixed ones their shares."""
    fixed = mixture.shares[:FIXED]
    shares = np.append(fixed, shares * (1 - fixed.sum()) / shares.sum())
    return mixture.with_learned(shares, means, factors)


def with_components(mixture: Mixture, means: Array, factors: Array) -> Mixture:
    """Add components, each with an average share."""
    shares = mixture.shares[FIXED:]
    return _holding(
        mixture,
        np.append(shares, np.full(len(means), shares.mean() if shares.size else 1)),
        np.vstack([mixture.means[FIXED:], means]),
        np.concatenate([mixture.factors[FIXED:], factors]),
    )


def covering(mixture: Mixture, z: Array) -> Mixture:
    """Add a component at each point, shaped as the one that is most responsible for it.

    That is incremental mixture importance sampling (Raftery and Bao, 2010).
    """
    nearest = FIXED + mixture.terms(z)[0][:, FIXED:].argmax(axis=1)
    return with_components(mixture, z, mixture.factors[nearest])


def updated(
    mixture: Mixture, z: Array, weights: Array, widening: float, rng: np.random.Generator | None
) -> Mixture:
    """Take one step of EM, and widen. With `rng`, split the components with points to spare."""
    fitted, counts = mixture.em_step(z, weights, FIXED)
    is_split = (counts > 2 * _SPLIT_POINTS * (z.shape[1] + 1)) & (rng is not None)
    is_split &= np.cumsum(is_split) <= _MOST_SPLIT - counts.size
    parts: list[tuple[float, Array, Array]] = []
    for k, part in enumerate(zip(fitted.shares, fitted.means, fitted.factors, strict=True)):
        if k >= FIXED:
            parts += _halves(*part, rng) if rng and is_split[k - FIXED] else [part]
    shares, means, factors = map(np.array, zip(*parts, strict=True))
    shares **= _FLATTENING
    shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE / shares.size
    return _holding(mixture, shares, means, widening * factors)


def _halves(
    mass: float, mean: Array, factor: Array, rng: np.random.Generator
) -> list[tuple[float, Array, Array]]:
    """Split along a direction that favours the long axes, keeping the mean and covariance."""
    direction = factor.T @ (factor @ rng.standard_normal(mean.size))
    direction /= np.linalg.norm(direction)
    axis = factor @ direction
    narrowed = triangular(factor - (1 - np.sqrt(1 - _APART**2)) * np.outer(axis, direction))
    return [(mass / 2, mean + side * _APART * axis, narrowed) for side in (1, -1)]
