"""Arguments that other libraries read in another way than we do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gibbskit._checks import SINGLE_ROUNDING
from gibbskit._types import Array
from gibbskit.targets.findings import AMBIGUOUS_BOUNDS
from gibbskit.targets.space import Space


def refuse_lmfit(**arguments: Any) -> None:
    """Raise for lmfit's Parameters, whose `vary`, `min`, `max` and `expr` would be lost."""
    for label, given in arguments.items():
        entries = given.values() if isinstance(given, Mapping) else ()
        if not any(type(entry).__module__.startswith("lmfit.") for entry in entries):
            continue
        own = {name: entry for name, entry in given.items() if hasattr(entry, "vary")}
        tied = [name for name, entry in own.items() if entry.expr]
        x0 = {name: float(p.value) for name, p in own.items() if p.vary}
        params = {
            name: (float(p.min), float(p.max)) if p.vary else float(p.value)
            for name, p in own.items()
            if name not in tied
        }
        raise TypeError(
            f"{label} holds lmfit's parameters, which gibbskit does not read. Give "
            + f"x0={x0} and params={params}".replace("-inf,", "None,").replace(" inf)", " None)")
            + f", and compute {', '.join(tied)} in the model" * bool(tied)
        )


def is_square(bounds: Any) -> bool:
    """Tell whether `bounds` is two pairs of numbers, which SciPy's fits take as (lows, highs)."""
    is_two = isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 2
    return is_two and all(np.shape(entry) == (2,) for entry in bounds)


def on_square_bounds(space: Space, point: Array, margins: Array | float = 0.0) -> list[str]:
    """Name the other reading of two pairs, if `point` is near an end that it would move."""
    (low, inner_low), (inner_high, high) = space.low, space.high
    margins = np.fmax(margins, SINGLE_ROUNDING * np.abs(point))  # a search stops this near
    is_near = np.abs(point - [inner_high, inner_low]) <= margins
    if not (low < inner_low and inner_high < high and inner_low != inner_high and is_near.any()):
        return []
    words = "{} in [{:g}, {:g}] and {} in [{:g}, {:g}]"
    first, second = space.names
    spelt = f"[({low:g}, {inner_low:g}), ({inner_high:g}, {high:g})]"
    return [
        AMBIGUOUS_BOUNDS(
            read=words.format(first, low, inner_high, second, inner_low, high),
            other=words.format(first, low, inner_low, second, inner_high, high),
            spelt=spelt.replace("(-inf,", "(None,").replace(" inf)", " None)"),
        )
    ]
