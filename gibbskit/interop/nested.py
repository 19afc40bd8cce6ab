"""Telling a nested sampler's files from chains."""

import re
from pathlib import Path

import numpy as np

from gibbskit._types import Array

# Those of PolyChord and MultiNest whose first column is no weight.
_UNWEIGHTED = re.compile(
    r"(dead-birth\.txt|_dead\.txt|phys_live(-birth)?\.txt|live\.points|(^|[-_.])ev\.dat|"
    r"post_equal_weights\.dat|equal_weighted_post\.txt)$"
)
_LEAST_ROWS, _BINS = 50, 10
# Nested weights rise with the likelihood and then fall with the volume, each by at least this
# factor. A smaller one would take a chain's chance pattern for that.
_HUMP = 3.0


def refuse_unweighted(path: Path, table: Array | None = None) -> None:
    """Raise for a nested sampler's points without weights, known by their name or their rows."""
    is_dead = False
    if table is not None and len(table) > _LEAST_ROWS:  # each is born at another's likelihood
        deaths, births = table[:, -2:].T
        is_dead = (births < deaths).all() and np.isin(births, deaths).mean() > 0.5
        is_dead = is_dead and np.unique(deaths).size > len(table) / 2
    if is_dead or _UNWEIGHTED.search(path.name):
        raise ValueError(
            f"{path} holds a nested sampler's points without their weights, which are no chain. "
            "Give the weighted file: ROOT.txt of PolyChord or MultiNest, or UltraNest's "
            "weighted_post.txt"
        )


def is_nested(path: Path, weights: Array, levels: Array) -> bool:
    """Tell whether rows are independent points. `levels` is any multiple of the log likelihood."""
    if path.name.endswith("equal_weights.txt"):
        return True
    if len(weights) <= _LEAST_ROWS or not np.ptp(levels) > 0:
        return False
    if (np.diff(levels) >= 0).all() or (np.diff(levels) <= 0).all():
        return True
    typical = [np.median(part) for part in np.array_split(weights[np.argsort(levels)], _BINS)]
    return bool((weights % 1).any() and max(typical) > _HUMP * max(typical[0], typical[-1]))
