"""A function of keywords as a function of one flat vector. Workers import this, so it is light."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gibbskit._types import Array

# For each keyword: its columns in a point, its shape, and whether it holds whole numbers.
Slots = Mapping[str, tuple[slice, tuple[int, ...], bool]]


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Name one element of an array, as in "grid[0, 1]". A lone number keeps its name."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def by_name(points: Array, slots: Slots) -> dict[str, Any]:
    """Cut the last axis into named parts. A lone number becomes a Python float or int."""
    parts: dict[str, Any] = {}
    for name, (columns, shape, is_whole) in slots.items():
        if points.ndim == 1 and not shape:
            parts[name] = (int if is_whole else float)(points[columns.start])
        else:
            part = points[..., columns].reshape((*points.shape[:-1], *shape))
            parts[name] = part.astype(np.int64) if is_whole else part
    return parts


class KeywordCall:
    """Calls ``function(*args, **parameters, **kwargs)``; without slots, x comes first instead."""

    def __init__(
        self, function: Callable[..., Any], slots: Slots | None, kwargs: Mapping[str, Any]
    ) -> None:
        self.function, self.slots, self.kwargs = function, slots, dict(kwargs)

    def __call__(self, x: Array, *args: Any) -> Any:
        if self.slots is None:
            return self.function(x, *args, **self.kwargs)
        return self.function(*args, **by_name(x, self.slots), **self.kwargs)

    def check(self, args: tuple[Any, ...], noun: str = "function") -> None:
        """Raise, with the name at fault, unless the function takes these arguments."""
        names = [*(self.slots or ()), *self.kwargs]
        for name in set(self.slots or ()) & set(self.kwargs):
            raise ValueError(f"{name} is both a parameter and in kwargs")
        try:
            signature = inspect.signature(getattr(self.function, "py_func", self.function))
        except (TypeError, ValueError):  # some built-ins have none
            return
        first = args if self.slots is not None else (None, *args)
        try:
            signature.bind_partial(*first, **dict.fromkeys(names))  # names a stray one first
            signature.bind(*first, **dict.fromkeys(names))
        except TypeError as error:
            raise TypeError(
                f"the {noun} takes {signature}, so it cannot be called with the keywords "
                f"{', '.join(names)}: {error}"
            ) from None

    @property
    def can_be_spelt_out(self) -> bool:
        return all(name.isidentifier() for name in (*(self.slots or ()), *self.kwargs))

    def spelt_out(self, args: tuple[Any, ...]) -> Callable[[Array], float]:
        """Return the same call with every keyword written out, as numba needs it."""
        constants = {f"arg{i}": value for i, value in enumerate([*args, *self.kwargs.values()])}
        words = ["x"] * (self.slots is None) + list(constants)[: len(args)]
        for name, (columns, shape, is_whole) in (self.slots or {}).items():
            part = (
                f"x[{columns.start}:{columns.stop}].reshape({shape})"
                if shape
                else f"x[{columns.start}]"
            )
            whole = f"{part}.astype(np.int64)" if shape else f"int({part})"
            words.append(f"{name}={whole if is_whole else part}")
        words += map("{}={}".format, self.kwargs, list(constants)[len(args) :])
        source = f"lambda x: float(function({', '.join(words)}))"
        return eval(source, constants | {"function": self.function, "np": np})  # type: ignore[no-any-return]
