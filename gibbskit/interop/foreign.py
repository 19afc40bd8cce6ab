"""Another sampler's draws as one of our results."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from gibbskit._findings import listing
from gibbskit._types import Array
from gibbskit.interop.findings import DIVERGENCES, NOT_FINITE
from gibbskit.sampling import SampleResult
from gibbskit.targets.kinds import INTEGER, REAL
from gibbskit.targets.space import Space

Result = TypeVar("Result", bound=SampleResult)


def space_of(names: Sequence[str], draws: Array, is_whole: Sequence[bool] | None = None) -> Space:
    """Describe the columns. Constants beside varying ones, as in a matrix, count as fixed."""
    if len(set(names)) < len(names):
        raise ValueError(f"two columns are named {max(names, key=list(names).count)!r}")
    flat, dim = draws.reshape(-1, len(names)), len(names)
    # Finite bounds spare derived variables from the test for parameters that are not identified.
    low, high = np.outer([-1, 1], np.full(dim, np.finfo(float).max))
    if is_whole is None and len(flat) and not (is_constant := (flat == flat[0]).all(axis=0)).all():
        low[is_constant] = high[is_constant] = flat[0, is_constant]
    if is_whole is None:
        is_whole = list((flat == np.round(flat)).all(axis=0) & (np.abs(flat) < 2**53).all(axis=0))
    kinds = np.where(is_whole, INTEGER, REAL)
    return Space(list(names), low, high, np.full(dim, math.nan), np.zeros(dim, bool), kinds)


def as_result(
    kind: type[Result],
    sampler: str,
    names: Sequence[str],
    draws: Array,
    log_prob: Array,
    diverged: int = 0,
    is_whole: Sequence[bool] | None = None,
) -> Result:
    """Build a result. What a file does not tell is NaN, or 0 for `nfev` and `seed`."""
    doubts: list[str] = [DIVERGENCES(count=diverged)] if diverged else []
    notes: list[str] = []
    is_kept = list(np.ravel(np.isfinite(draws).all(axis=(0, 1))))
    if not any(is_kept):
        raise ValueError("every quantity is NaN or infinite in some draws")
    if not all(is_kept):
        lost = [name for name, kept in zip(names, is_kept, strict=True) if not kept]
        notes.append(NOT_FINITE(names=listing(lost)))
        names, draws = list(compress(names, is_kept)), draws[..., is_kept]
        is_whole = is_whole and list(compress(is_whole, is_kept))
    space = space_of(names, draws, is_whole)
    return kind(draws, log_prob, {}, sampler, 0, math.nan, 0, 1, space, doubts, notes)
