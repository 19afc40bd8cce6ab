"""Plain values as strict JSON, for results and for a checkpoint's lasting part.

Anything but a finite number, a string, a truth value, None or a list is an object with one key,
its tag. Each kind of file adds its own tags for arrays.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def encode(value: Any, other: Callable[[Any, str], Any], name: str = "") -> Any:
    """Return `value` as JSON. ``other(value, name)`` encodes what has no tag here."""
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, other, key) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item, other, name) for item in value]
    if isinstance(value, np.number) or not isinstance(value, str | int | float | None):
        return other(value, name)
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def decode(code: Any, other: Callable[[str, Any], Any]) -> Any:
    """Undo `encode`. ``other(tag, content)`` decodes the other tags."""
    if not isinstance(code, dict):
        return [decode(item, other) for item in code] if isinstance(code, list) else code
    [(tag, content)] = code.items()
    if tag == "dict":
        return {key: decode(item, other) for key, item in content.items()}
    return float(content) if tag == "float" else other(tag, content)


def strict(value: Any) -> Any:
    """Return built-in values for others' programs to read. NaN and infinities become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
