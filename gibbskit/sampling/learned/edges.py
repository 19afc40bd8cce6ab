"""Whether places end where the mass does, or only where a network's knowledge does.

A network closes a ridge where its points end, and chains then mix well within what is left.
Places are rows of a log density and a position.
"""

import numpy as np

from gibbskit._types import Array

# So many places, of which this share are from this last share of all. By chance, one side in 3,000.
_OUTERMOST, _NEARLY_ALL, _RECENT = 30, 0.8, 0.45
# In log density, against the typical draw's: false alarms, against a ridge that was cut short.
_HIGH, _UNKNOWN = 0.5, 0.55
_CLIFF = 1e4  # a drop that stands for zero density, as a penalty does


def is_advancing(visited: Array, seen: Array) -> bool:
    """Tell whether, on some side, the outermost of the places `visited` are nearly all recent."""
    is_recent = _edges(visited, seen) >= (1 - _RECENT) * len(visited)
    return bool((is_recent.mean(axis=0) >= _NEARLY_ALL).any())


def is_open(drawn: Array, heights: Array, guesses: Array, seen: Array) -> bool:
    """Tell whether, on some side, places end where `heights` are high and `guesses` are poor."""
    edges, errors = _edges(drawn, seen), drawn[:, 0] - guesses
    misses = np.minimum(np.abs(errors - np.median(errors)), 1)[edges].mean(axis=0)
    drops = np.median(heights) - np.median(heights[edges], axis=0)
    return bool(((drops < _HIGH) & (misses > _UNKNOWN)).any())


def _edges(places: Array, seen: Array) -> np.ndarray:
    """Return the outermost rows on each side, but for sides where most `seen` beyond are void."""
    sides, probes = (np.hstack([own[:, 1:], -own[:, 1:]]) for own in (places, seen))
    edges = np.argsort(sides, axis=0)[-_OUTERMOST:]
    is_beyond = probes > np.median(np.take_along_axis(sides, edges, axis=0), axis=0)
    is_void = seen[:, 0] < np.median(places[:, 0]) - _CLIFF
    return edges[:, 2 * is_beyond[is_void].sum(axis=0) <= is_beyond.sum(axis=0)]
