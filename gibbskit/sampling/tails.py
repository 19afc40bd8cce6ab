"""Whether there are draws enough to trust the sd of a parameter with heavy tails.

An sd from n independent draws has a relative error of √((κ − 1) / 4n), for a kurtosis κ. But draws
that lack the tail understate κ as well, so that formula is believed only with a wide margin.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics._kinds import unwrapped
from gibbskit.diagnostics.mixing import FAST
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.space import Space

# Effective draws needed: this many times the squared excess kurtosis, or times the kurtosis if that
# is less. On exact draws from Student, lognormal and funnel tails, about one sd in a hundred that
# passes is 25% off. More would flag more runs that are right.
_PER_SQUARED_EXCESS, _PER_KURTOSIS = 4, 200
_LIGHT = 7.0  # a kurtosis that the least ESS serves amply, and is not worth a closer look
_FEW_VALUES = 10  # a whole number with no more has rare values, not a tail
# A Pareto shape of 1/2 or more means no variance. A lognormal's looks like 0.7 in a short run.
_NO_VARIANCE, _CLEARLY, _STANDARD_ERRORS = 0.5, 0.75, 2.5


class Tail(NamedTuple):
    """A heavy-tailed parameter. `shortfall` is the draws that its sd needs, over those it has."""

    name: str
    shortfall: float
    is_open: bool  # whether it has no bound
    has_variance: bool


def heavy_tails(draws: Array, space: Space, lacks_variance: bool = False) -> list[Tail]:
    """Judge each parameter whose tails are heavy, given draws as (chain, draw, parameter).

    Once one is seen or known to lack a variance, so does any open one whose sd does not settle.
    """
    found, kinds = [], space.bounds
    for k in space.varying if draws.shape[1] >= 8 else ():
        values = unwrapped(draws[:, :, k], kinds[k])
        if space.kinds[k] == INTEGER and np.unique(values).size <= _FEW_VALUES:
            continue
        with np.errstate(all="ignore"):
            scores = values - values.mean()
            squares = (scores / np.abs(scores).max()) ** 2
            kurtosis = float(np.mean(squares**2) / np.mean(squares) ** 2)
        if not kurtosis > _LIGHT:
            continue
        count = min(squares.size, squares.var() / FAST.mcse(squares[:, :, None], "mean")[0] ** 2)
        needed = min(_PER_SQUARED_EXCESS * (kurtosis - 3) ** 2, _PER_KURTOSIS * kurtosis)
        is_open = not np.isfinite(space.high[k] - space.low[k])
        has_variance = not is_open or _has_variance(values)
        found.append(Tail(space.names[k], needed / count, is_open, has_variance))
    if not lacks_variance and all(tail.has_variance for tail in found):
        return found
    return [t._replace(has_variance=False) if t.is_open and t.shortfall > 1 else t for t in found]


def _has_variance(values: Array) -> bool:
    # Without repeats, which come from rejections and would make ties in the tail.
    distances = np.unique(np.abs(values - np.median(values)))[1:]
    shape = fast_pareto_k(np.log(distances))
    error = (1 + shape) / math.sqrt(3 * math.sqrt(distances.size))
    return not (_CLEARLY < shape < math.inf and shape - _STANDARD_ERRORS * error > _NO_VARIANCE)


def shortfall(tails: list[Tail]) -> float:
    """Return the factor by which the draws must grow, for every sd that exists to be trusted."""
    return max((tail.shortfall for tail in tails if tail.has_variance), default=0.0)
