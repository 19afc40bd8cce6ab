"""Factorisations of small matrices, for which the usual wrappers take longer than the work."""

import numpy as np
from scipy.linalg import lapack

from gibbskit._types import Array


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin decomposition, with a singular value for each column."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = np.vstack([matrix, np.zeros((columns - rows, columns))])
    left, singular, right, fault = lapack.dgesdd(matrix, full_matrices=False)
    if fault:
        raise np.linalg.LinAlgError("SVD did not converge")
    return left[:rows], singular, right


def inverse_root(matrix: Array) -> Array:
    """Return the inverse of the lower Cholesky factor."""
    root, fault = lapack.dpotrf(matrix, lower=True)
    if fault:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return np.asarray(lapack.dtrtri(root, lower=True, overwrite_c=True)[0])
