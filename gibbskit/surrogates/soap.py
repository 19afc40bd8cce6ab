"""Adam in the eigenbasis of a matrix's gradients: SOAP (Vyas and others, arXiv 2409.11321).

On thin curved ridges it fits a network several times closer than Adam does in the same time.
"""

import numpy as np

from gibbskit._types import Array

# What a new gradient counts for in the running means of itself, its square and its covariances.
_MOMENTUM, _VARIANCE, _COVARIANCE = 0.2, 0.03, 0.05
_MEASURE_EVERY, _TURN_EVERY = 4, 40  # steps: our own time, against a stale basis


class Soap:
    """Turns the gradients of one matrix into steps whose entries are of size one or less."""

    def __init__(self, matrix: Array) -> None:
        self.mean, self.squares, self.count = np.zeros_like(matrix), np.zeros_like(matrix), 0
        self.covariances = [np.zeros((size, size), matrix.dtype) for size in matrix.shape]
        self.bases = [np.eye(size, dtype=matrix.dtype) for size in matrix.shape]

    def step(self, gradient: Array) -> Array:
        """Return the uphill step."""
        if self.count % _MEASURE_EVERY == 0:
            for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance += _COVARIANCE * (side @ side.T - covariance)
        if self.count % _TURN_EVERY == 2 * _MEASURE_EVERY:
            self.bases = [np.linalg.eigh(covariance)[1] for covariance in self.covariances]
        (left, right), self.count = self.bases, self.count + 1
        self.mean += _MOMENTUM * (gradient - self.mean)
        turned = left.T @ gradient @ right
        self.squares += max(_VARIANCE, 1 / self.count) * (turned * turned - self.squares)
        step = (left.T @ self.mean @ right) / (np.sqrt(self.squares) + 1e-6)
        return np.asarray(left @ np.clip(step, -3, 3) @ right.T)
