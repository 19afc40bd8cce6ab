"""Reading `bounds` in our form, a pair for each parameter, or in curve_fit's, (lows, highs)."""

import math
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.targets.kinds import Kind


def as_pairs(bounds: Any, start: Array) -> list[Any]:
    """Return a pair or a kind for each flat parameter. `start` is NaN where none was given."""
    count = start.size
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    if isinstance(bounds, str | set) or not (np.iterable(bounds) or isinstance(bounds, Kind)):
        raise TypeError(f"bounds must be (low, high) for each parameter, not {bounds!r}")
    entries = [bounds] if isinstance(bounds, Kind) else list(bounds)
    each = entries if len(entries) == count and all(map(_is_entry, entries)) else None
    across = None
    if len(entries) == 2 and all(
        not isinstance(end, Kind) and np.shape(end) in ((), (count,)) for end in entries
    ):
        across = list(zip(*(np.full(count, end).tolist() for end in entries), strict=True))
    if each and across:
        return _choose(bounds, each, across, start)
    if pairs := each or across:
        return pairs
    raise ValueError(
        f"bounds must be (low, high) for each of the {count} parameters, or (lows, highs) as in "
        f"curve_fit, or a mapping by name; not {bounds!r}"
    )


def _is_entry(entry: Any) -> bool:
    return isinstance(entry, Kind) or np.shape(entry) == (2,)


def ends(pairs: list[Any]) -> tuple[Array, Array]:
    """Return the lows and the highs, with None as an open end."""
    lows = [-math.inf if low is None else low for low, _ in pairs]
    highs = [math.inf if high is None else high for _, high in pairs]
    return np.array(lows, dtype=float), np.array(highs, dtype=float)


def _choose(bounds: Any, each: list[Any], across: list[Any], start: Array) -> list[Any]:
    """Two parameters fit both forms. Go by the usual spellings, and else by what makes sense."""
    sound = []
    for pairs in (each, across):
        low, high = ends(pairs)
        if (low <= high).all() and (low < high).any() and not any((start < low) | (start > high)):
            sound.append(pairs)
    are_tuples, usual = [isinstance(entry, tuple) for entry in each], None
    if isinstance(bounds, list) and all(are_tuples):
        usual = each
    elif isinstance(bounds, tuple) and not any(are_tuples):
        usual = across
    if usual is not None and (not sound or any(usual is pairs for pairs in sound)):
        return usual
    if usual is not None or (len(sound) == 2 and not np.array_equal(ends(each), ends(across))):
        why = ", and the usual reading of this spelling is empty or excludes x0" * bool(usual)
        raise ValueError(
            f"bounds={bounds!r} may be a (low, high) for each parameter, or (lows, highs) as in "
            f"curve_fit{why}. Give them by name, as in bounds={{'a': (0, 1)}}"
        )
    return sound[0] if sound else each
