"""Where a new ridge should go, and its first coefficients.

Errors in the values point to a slight bend; the positions' own shape points to a strong one.
"""

import numpy as np

from gibbskit._types import Array
from gibbskit.proposals.transport.fitting import MapLoss, Scored
from gibbskit.proposals.transport.layers import Affine, Ridge, ridge_bases, with_ones

_SAME_DIRECTION = 0.97  # a cosine


def suggest_ridges(
    loss: MapLoss, fit: Scored, y: Array, rng: np.random.Generator
) -> list[tuple[Affine, Ridge]]:
    """Return ridges, each with the affine layer that must precede it, for points now at `y`."""
    dim, directions = y.shape[1], _directions(loss.positions, y, fit, rng)
    typical = y[(loss.levels > 0) | (loss.visits > 0)]
    found = []
    for fine in (False, True):
        by_values = directions[np.argmax([_promise(y, way, fit, fine) for way in directions])]
        if len(typical) > 8 * dim + 60 * fine:
            gains = [_regress(typical, way, fine)[2] for way in directions]
            by_shape = directions[np.argmax(gains)]
            if max(gains) > np.median(gains) + 0.03:
                found.append(_regress(typical, by_shape, fine)[:2])
                if abs(by_shape @ by_values) > _SAME_DIRECTION:
                    continue
        driver, mirror = _reflection(by_values)
        ridge = Ridge.flat(driver, dim)
        found.append(
            (Affine(np.zeros(dim), mirror, mirror, 0.0), ridge.refined() if fine else ridge)
        )
    return found


def _reflection(direction: Array) -> tuple[int, Array]:
    """Return the nearest axis, and the mirror that turns `direction` onto it."""
    axis = int(np.argmax(np.abs(direction)))
    normal = direction.copy()
    normal[axis] += np.sign(normal[axis])
    return axis, np.eye(normal.size) - np.outer(normal, 2 * normal / (normal @ normal))


def _directions(positions: Array, y: Array, fit: Scored, rng: np.random.Generator) -> Array:
    """Suggest drivers: the user's parameters, their longest axes, the map's, and the errors'."""
    dim, weights = y.shape[1], fit.slopes[:, None]
    centred = positions - np.median(positions, axis=0)
    parameters = np.linalg.lstsq(with_ones(y) * weights, centred * weights)[0][:-1]
    longest = np.linalg.svd(parameters)[0][:, :2]
    # Power iteration on the errors' third moments finds a with a bend t² = (aᵀy)² along some b.
    free, errors = rng.standard_normal((dim, 3)), (fit.errors * fit.slopes**2)[:, None]
    for _ in range(12):
        free /= np.linalg.norm(free, axis=0)
        t = y @ free
        bends = y.T @ (errors * t * t)
        bends -= free * np.sum(bends * free, axis=0)
        pull = y.T @ (errors * t * (y @ bends))
        free += 2 * pull / np.linalg.norm(pull, axis=0)
    directions = np.hstack([parameters, longest, np.eye(dim), free]).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions[np.isfinite(directions).all(axis=1)]


def _promise(y: Array, direction: Array, fit: Scored, fine: bool) -> float:
    """Estimate how much of the squared error a ridge along `direction` would remove."""
    axis, mirror = _reflection(direction)
    turned = y @ mirror
    t, others = turned[:, axis], np.delete(turned, axis, axis=1)
    weights, total = fit.slopes[:, None], 0.0
    for basis, responses in zip(ridge_bases(t, fine), (others, others**2 - 1), strict=True):
        basis = basis * weights
        sizes, axes = np.linalg.eigh(basis.T @ basis)
        basis = basis @ axes[:, sizes > 1e-4 * sizes[-1]]
        matches = responses.T @ (basis * fit.errors[:, None])
        total += np.sum(matches**2 / ((responses**2).T @ basis**2))
    return total if np.isfinite(total) else -np.inf


def _regress(y: Array, direction: Array, fine: bool) -> tuple[Affine, Ridge, float]:
    """Scored the shifts to the points' shape. Also return the log likelihood per point."""
    (count, dim), (driver, mirror) = y.shape, _reflection(direction)
    centre, others = y.mean(axis=0), np.arange(dim) != driver
    turned = (y - centre) @ mirror
    spread = turned[:, driver].std()
    t = turned[:, driver] / spread
    ridge = Ridge.flat(driver, dim).refined() if fine else Ridge.flat(driver, dim)
    design = np.column_stack([np.ones(count), t, ridge_bases(t, fine)[0]])
    penalties = np.concatenate([[0, 0], np.broadcast_to(ridge.prior()[0][1], design.shape[1] - 2)])
    gram = design.T @ design + np.diag(penalties)
    slopes = np.linalg.solve(gram, design.T @ turned[:, others])
    residuals = turned[:, others] - design @ slopes
    variances, axes = np.linalg.eigh(residuals.T @ residuals / count + 1e-8 * np.eye(dim - 1))
    whitening = (axes / np.sqrt(variances)) @ axes.T
    # The constant and linear terms, and the residuals' whitening, belong to the affine layer.
    matrix, offset = np.zeros((dim, dim)), np.zeros(dim)
    matrix[driver, driver] = 1 / spread
    matrix[np.ix_(others, others)] = whitening
    matrix[others, driver], offset[others] = -whitening @ slopes[1] / spread, slopes[0]
    ridge.shifts[others] = whitening @ slopes[2:].T
    matrix, log_det = matrix @ mirror, -float(np.log(spread) + np.log(variances).sum() / 2)
    return Affine(centre + mirror @ offset, matrix, np.linalg.inv(matrix), log_det), ridge, log_det
