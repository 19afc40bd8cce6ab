"""Sums of numbers kept as logarithms."""

import numpy as np

from gibbskit._types import Array


def shifted_exp(terms: Array) -> tuple[Array, Array]:
    """Return the largest term along the last axis, and the exponentials of all terms less it."""
    top = terms.max(axis=-1, initial=np.finfo(terms.dtype).min)
    return top, np.exp(terms - top[..., None])


def log_sum_exp(terms: Array) -> Array:
    """Sum exponentials along the last axis. SciPy's takes 100 µs, too long for each batch."""
    top, scaled = shifted_exp(terms)
    return top + np.log(scaled.sum(axis=-1))
