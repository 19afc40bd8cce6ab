"""Checks of arguments, with errors that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar, cast

import numpy as np

from gibbskit._types import Array

T = TypeVar("T")
SINGLE_ROUNDING = 1e-6  # relative: what passes for equal in numbers kept in single precision
_TELLING_DRAWS = 1000  # describe a density: more would tell closer mixtures apart, but take longer


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. Floats such as 1e5 are welcome."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}")
    if not math.isfinite(value) or value != math.floor(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return cast(int, math.floor(value))


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    return float(value)


def positive(name: str, value: Any, *, below: float | None = math.inf) -> float:
    """Return `value` as a float in (0, below). With ``below=None`` it may be infinite."""
    number = _number(name, value)
    if not (number > 0 and (below is None or number < below)):
        limit = "" if below is None else " and finite" if below == math.inf else f" and < {below}"
        raise ValueError(f"{name} must be positive{limit}, not {value}")
    return number


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float in [0, 1]."""
    if not 0 <= _number(name, value) <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")
    return float(value)


def real_numbers(given: Any, complaint: str) -> Array:
    """Return an array of floats, with NaN for what is masked. It may be `given` itself."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex; stack its real and imaginary parts")
        return np.asarray(np.ma.filled(np.ma.array(given, dtype=float), math.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{complaint}: {error}") from None


def unknown(kind: str, name: Any, valid: Iterable[str]) -> str:
    """Word the complaint about a misspelt name."""
    valid = list(valid)
    close = difflib.get_close_matches(str(name).lower(), valid, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{hint}; valid ones: {', '.join(valid) or 'none'}"


def refuse_others(kind: str, others: Iterable[str], valid: Iterable[str]) -> None:
    """Raise for any of these keywords. SciPy's for derivatives is answered with ours."""
    for name in others:
        ours = {"gradient", "jacobian"} & {*valid}
        if ours and name in ("jac", "grad", "fprime", "Dfun", "gradient", "jacobian"):
            raise TypeError(f"{name}= is called {ours.pop()}= here, and takes a function or True")
        raise TypeError(unknown(kind, name, valid))


def one_of(kind: str, name: Any, valid: Iterable[str]) -> None:
    """Raise unless `name` is among `valid`."""
    valid = list(valid)
    if not isinstance(name, str) or name not in valid:
        raise ValueError(unknown(kind, name, valid))


@dataclass(frozen=True)
class Settings:
    """Base of every method's settings: a misspelt one is answered with the valid ones."""

    _takes_batch = False  # whether it heeds a call's `batch`
    _takes_gradient = False

    def _check_gradient(self, is_given: bool) -> None:
        if is_given and not self._takes_gradient:
            raise ValueError(
                f"{type(self).__name__} makes no use of a gradient: leave it out, or use the "
                "default method"
            )

    def _check_batch(self, batch: int | None) -> None:
        if batch is not None and not self._takes_batch:
            raise ValueError(
                f"batch is for the default methods. {type(self).__name__} has a width of its own: "
                "see its settings, or chains"
            )

    def __new__(cls, *args: Any, **settings: Any) -> Self:
        valid = [field.name for field in fields(cls)]
        for name in settings:
            if name not in valid:
                raise TypeError(unknown(f"{cls.__name__} setting", name, valid))
        return super().__new__(cls)

    def _foreign(self) -> dict[str, Any]:
        """Return the settings that are the user's own objects, such as a prior or a proposal."""
        plain = (numbers.Real, str, type(None), np.bool_)
        return {name: value for name, value in vars(self).items() if not isinstance(value, plain)}

    def _defaults(self) -> list[str]:
        """Return the names, as `_describe` gives them, of the settings left at their defaults."""
        return [
            f"the setting {field.name}"
            for field in fields(self)
            if in_words(getattr(self, field.name)) == in_words(field.default)
        ]

    def _describe(self) -> dict[str, str]:
        """Return each setting in words that are the same in every process."""
        return {f"the setting {name}": in_words(value) for name, value in vars(self).items()}


def in_words(value: Any) -> str:
    """Describe a setting. Checkpoints are matched on these words, so they must not change."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(in_words, value))}]"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(float(value))
    if value is None or isinstance(value, str | bool):
        return repr(value)
    if hasattr(value, "rvs"):  # a distribution is known by its draws
        return f"a distribution that draws {np.ravel(value.rvs(random_state=0))[0]:.8g} first"
    if hasattr(value, "propose"):
        own = {
            k: v
            for k, v in getattr(value, "__dict__", {}).items()
            if isinstance(v, numbers.Real | np.ndarray)
        }
        return f"{type(value).__name__}{in_words(list(own.items()))}"
    if isinstance(value, Settings):
        return f"{type(value).__name__}{in_words(list(vars(value).items()))}"
    if hasattr(value, "draw"):
        draws = np.arcsinh(np.reshape(value.draw(_TELLING_DRAWS, 0), (_TELLING_DRAWS, -1)))
        return f"a density whose draws give {np.char.mod('%.8g', draws.mean(axis=0)).tolist()}"
    return getattr(value, "__name__", type(value).__name__)


def choose_method(method: Any, registry: Mapping[str, type[T]]) -> tuple[str, T]:
    """Return the name and settings for `method`, which is one or the other."""
    if isinstance(method, str):
        one_of("method", method, registry)
        return method, registry[method]()
    for name, settings in reversed(list(registry.items())):
        if isinstance(method, settings):
            return name, method
        if method is settings:
            return name, settings()
    raise TypeError(
        f"method must be one of {', '.join(registry)}, or such a method's settings, "
        f"not {type(method).__name__}"
    )
