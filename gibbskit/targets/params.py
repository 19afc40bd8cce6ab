"""Reading `params=`, or a mapping as `x0`, into a space of flat parameters and their prior."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gibbskit._checks import unknown, whole
from gibbskit._keyword_call import element_name
from gibbskit._types import Array
from gibbskit.notation.units import units_differ
from gibbskit.targets.distribution import is_distribution
from gibbskit.targets.kinds import Integer, Kind, Ordered, Periodic, Real, Simplex
from gibbskit.targets.prior import (
    Dirichlet,
    Factor,
    Flat,
    Independent,
    Joint,
    Prior,
    Sorted,
    Univariate,
    VonMises,
    turn_of,
)
from gibbskit.targets.space import Space, build_space, check_names, check_size

Shape = tuple[int, ...]
_DECADES = 100.0  # a positive prior that spans more than this factor is searched in its log


class _Declared(NamedTuple):
    """One parameter, with a bound for each flat element."""

    kind: Kind
    shape: Shape
    low: Array
    high: Array
    factor: Factor
    is_log: bool = False


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"the parameter {name}: {error}") from None


def read_params(params: Any, scale: Any) -> tuple[Space, Prior]:
    """Return the space and the prior that `params` declares."""
    if not isinstance(params, Mapping) or not params:
        raise TypeError("params must be a mapping from names to priors, intervals, kinds or values")
    check_names(list(params))
    declared = {}
    for name, given in params.items():
        with _naming(name):
            declared[name] = _declare(_as_kind(given))
    shapes = {name: one.shape for name, one in declared.items()}
    bounds: list[Kind] = []
    scales: list[Any] = []
    kinds = []
    for one in declared.values():
        own = Periodic if isinstance(one.kind, Periodic) else Real
        bounds += map(Integer if isinstance(one.kind, Integer) else own, one.low, one.high)
        spreads = np.broadcast_to(one.factor.spreads(), one.low.shape)
        # Rounded, so that a checkpoint does not depend on SciPy's last digits.
        sizes = [float(f"{size:.3g}") if 0 < size < math.inf else None for size in spreads]
        scales += ["log"] * len(sizes) if one.is_log else sizes
        kinds += [one.kind._code] * one.low.size
    if isinstance(scale, Mapping):
        scale = _spread("scale", scale, shapes, scales)
    space = named_space(shapes, bounds, scales if scale is None else scale)
    space = replace(space, kinds=np.array(kinds, dtype=np.int64), has_priors=True)
    return space, Prior([(space.columns(name), one.factor) for name, one in declared.items()])


def named_space(shapes: Mapping[str, Shape], bounds: Any, scale: Any) -> Space:
    """Return the space of a function of keywords. `bounds` and `scale` are flat, or by name."""
    check_names(list(shapes))
    check_size(sum(map(math.prod, shapes.values())))
    names = [
        element_name(name, index) for name, shape in shapes.items() for index in np.ndindex(shape)
    ]
    if isinstance(bounds, Mapping):
        bounds = _spread("bounds", bounds, shapes, [(None, None)] * len(names))
    if isinstance(scale, Mapping):
        scale = _spread("scale", scale, shapes, [None] * len(names))
    space = build_space(len(names), bounds, names, scale)
    return replace(space, shapes={name: list(shape) for name, shape in shapes.items()})


def _spread(label: str, given: Mapping[str, Any], shapes: Mapping[str, Shape], flat: list) -> list:
    """Put each name's entry in the place of all its elements."""
    for name in given.keys() - shapes.keys():
        raise ValueError(f"{label}: {unknown('parameter', name, shapes)}")
    owners = [name for name, shape in shapes.items() for _ in range(math.prod(shape))]
    return [given.get(owner, default) for owner, default in zip(owners, flat, strict=True)]


def _as_kind(given: Any) -> Kind:
    """Spell out a prior, an interval or a fixed value."""
    if isinstance(given, Kind):
        return given
    if isinstance(given, type) and issubclass(given, Kind):
        raise TypeError(f"give an instance, as in {given.__name__}(...)")
    if isinstance(given, tuple | list):
        if len(given) != 2:
            raise ValueError(
                f"an interval is (low, high), not {given!r}; fix an array as an ndarray"
            )
        return Real(*given)
    if isinstance(given, numbers.Real | np.ndarray) and np.asarray(given).dtype.kind in "fiub":
        if not np.isfinite(np.asarray(given)).all():
            raise ValueError(f"it is fixed at {given}, which is not finite")
        return (Real if np.asarray(given).dtype.kind == "f" else Integer)(given, given)
    if not is_distribution(given):
        raise TypeError(
            f"{given!r} is no prior, interval, kind or number; pass other values in kwargs"
        )
    if _is_dirichlet(given):
        return Simplex(len(given.alpha), prior=given)
    if not hasattr(given, "support"):
        return Real(prior=given)
    prior = Univariate(given)
    if prior.is_circular:
        half = turn_of(given) / 2
        return Periodic(prior.median - half, prior.median + half, prior=given)
    return Integer(prior=given) if prior.is_discrete else Real(prior=given)


def _is_dirichlet(given: Any) -> bool:
    return type(given).__name__ == "dirichlet_frozen"


def _declare(kind: Kind) -> _Declared:
    if isinstance(kind, Simplex):
        return _declare_simplex(kind)
    if kind.prior is not None and not is_distribution(kind.prior):
        raise TypeError(f"its prior must be a frozen scipy.stats distribution, not {kind.prior!r}")
    if kind.prior is not None and not hasattr(kind.prior, "support"):
        return _declare_joint(kind)
    prior = None if kind.prior is None else Univariate(kind.prior)
    is_whole = isinstance(kind, Integer)
    if prior is not None and prior.is_discrete != is_whole:
        raise TypeError("a discrete prior goes with Integer, and a continuous one with other kinds")
    if units_differ(kind.low, kind.high):
        raise ValueError("its bounds are in two units, but the function gets plain numbers")
    low = np.asarray(-math.inf if kind.low is None else kind.low, dtype=float)
    high = np.asarray(math.inf if kind.high is None else kind.high, dtype=float)
    if prior is not None and not isinstance(kind, Periodic):
        low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
    shape = _shape(kind, [low.shape, high.shape, () if prior is None else prior.median.shape])
    low, high = (np.broadcast_to(end, shape).ravel() for end in (low, high))
    may_be_fixed = is_whole or (prior is None and isinstance(kind, Real))
    if not ((low <= high) if may_be_fixed else (low < high)).all():
        k = int(np.argmin(low < high))
        raise ValueError(f"its range [{low[k]:g}, {high[k]:g}] is empty: need low < high")
    is_log = bool(getattr(kind, "log", False))
    if is_log:
        low = np.where(np.isinf(low), 0.0, low)
    elif prior is not None and isinstance(kind, Real):
        is_log = bool(
            ((low > 0) & (_DECADES * low < high) & (prior.median.ravel() < high / 10)).all()
        )
    factor: Factor
    if prior is None:
        factor = Flat(low, high, is_whole)
    elif prior.is_circular:
        factor = VonMises(kind.prior, low, high, shape)
    else:
        factor = Independent(prior, low, high, shape)
    if isinstance(kind, Ordered):
        factor = Sorted(factor, low.size)
    return _Declared(kind, shape, low, high, factor, is_log)


def _shape(kind: Any, implied: list[Shape]) -> Shape:
    if isinstance(kind, Ordered):
        if any(implied):
            raise ValueError("the elements of an Ordered share their bounds and their prior")
        return (check_size(whole("its size", kind.size)),)
    given = tuple(whole("its shape", size) for size in np.ravel(kind.shape))
    check_size(math.prod(given))
    shape = np.broadcast_shapes(given, *implied)
    if (given and shape != given) or not math.prod(shape):
        raise ValueError(f"its bounds or its prior have shape {shape}, but it has shape {given}")
    return shape


def _declare_simplex(kind: Simplex) -> _Declared:
    size = check_size(whole("its size", kind.size, least=2))
    if kind.prior is not None and not (_is_dirichlet(kind.prior) and len(kind.prior.alpha) == size):
        raise TypeError(f"its prior must be a frozen scipy.stats.dirichlet of {size} fractions")
    alpha = np.ones(size) if kind.prior is None else np.array(kind.prior.alpha, dtype=float)
    return _Declared(kind, (size,), np.zeros(size), np.ones(size), Dirichlet(alpha))


def _declare_joint(kind: Kind) -> _Declared:
    family = type(kind.prior).__name__
    is_whole_space = family in ("multivariate_normal_frozen", "multivariate_t_frozen")
    if not is_whole_space or kind != Real(shape=getattr(kind, "shape", ()), prior=kind.prior):
        raise TypeError(
            "a multivariate prior must be a frozen multivariate_normal or multivariate_t, on a "
            "Real with no bounds, or a dirichlet on a Simplex"
        )
    size = kind.prior.dim
    if (getattr(kind.prior, "cov_object", None) or kind.prior.shape_info).rank < size:
        raise ValueError("its prior is singular, so it has no density")
    ends = np.full(size, math.inf)
    return _Declared(kind, _shape(kind, [(size,)]), -ends, ends, Joint(kind.prior))


def flatten(values: Mapping[str, Any], space: Space, label: str) -> Array:
    """Return the flat point with these values by name, and NaN for names that are left out."""
    point = np.where(space.low == space.high, space.low, math.nan)
    shapes = {name: shape for name, (_, shape, _) in space.slots.items()}
    for name, value in values.items():
        if name not in shapes:
            raise ValueError(f"{label}: {unknown('parameter', name, shapes)}")
        with _naming(f"{name} in {label}"):
            array = np.asarray(value, dtype=float)
            if array.shape not in ((), shapes[name]) or np.isnan(array).any():
                raise ValueError(f"need numbers of shape {shapes[name]}, not {value!r}")
            point[space.columns(name)] = array.ravel()
    return point
