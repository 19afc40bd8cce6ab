"""SciPy's inequality constraints: whether points meet them, and how to find points that do."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from gibbskit._keyword_call import KeywordCall
from gibbskit._types import Array
from gibbskit.targets.findings import AMBIGUOUS_CONSTRAINT
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.space import Space

_FORMS = "a LinearConstraint, a NonlinearConstraint, a dict of type 'ineq', or a list of those"
_SEARCHES = 20  # for a point inside. More would find smaller regions, but delay the error.
_ROUNDINGS = 50  # tried of each point found, if some parameters are whole
_JITTER = 0.1  # of the units, between searches from one point; more escapes wider dead ends
_SHRINKING = 0.7  # of a start's distance from the interior point, until it is inside


class Inequality(NamedTuple):
    """low ≤ values(points) ≤ high, where `values` gives a row for each row of points."""

    values: Callable[[Array], Array]
    low: Array
    high: Array

    def slack(self, points: Array) -> Array:
        values = self.values(points)
        low, high = (np.broadcast_to(end, values.shape[1:]) for end in (self.low, self.high))
        sides = [(values - low)[:, np.isfinite(low)], (high - values)[:, np.isfinite(high)]]
        return np.fmax(np.hstack(sides), -math.inf)


class Constraints:
    """The user's constraints on whole points. They are taken to be cheap."""

    def __init__(self, given: list[Any], space: Space) -> None:
        self.space = space
        self.parts = [_read(one, space, f"constraint {i}") for i, one in enumerate(given)]

    @cached_property
    def notes(self) -> list[str]:
        """Warn of each function that gets one parameter by name, but may have wanted them all."""
        names = [_ambiguous_name(part.values, self._probe) for part in self.parts]
        return [AMBIGUOUS_CONSTRAINT(index=i, name=name) for i, name in enumerate(names) if name]

    @classmethod
    def read(cls, given: Any, space: Space) -> "Constraints | None":
        """Return None if there are none."""
        listed = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
        return cls(listed, space) if listed else None

    def slack(self, points: Array) -> Array:
        """Return by how much each row meets each inequality: negative if it is broken."""
        with np.errstate(invalid="ignore"):
            return np.hstack([part.slack(points) for part in self.parts])

    def are_met(self, points: Array) -> np.ndarray:
        """Tell which rows break none."""
        return np.asarray((self.slack(points) >= 0).all(axis=1) if len(points) else [], dtype=bool)

    def check(self, point: Array, label: str) -> None:
        """Raise an error that names the constraint that `point` breaks."""
        if not self.are_met(point[None])[0]:
            raise ValueError(f"{label} {self.space.describe(point)} {self._fault(point)}")

    def _fault(self, point: Array) -> str:
        slacks = [part.slack(point[None]).min(initial=math.inf) for part in self.parts]
        index = int(np.argmin(slacks))
        part, nudged = self.parts[index], point + np.diag(self._units(point)) / 100
        nudged = np.clip(nudged, self.space.low, self.space.high)
        lowered = np.clip(
            2 * point - nudged - np.diag(self._units(point)) / 100, self.space.low, None
        )
        here = part.values(point[None])
        matters = ((part.values(nudged) != here) | (part.values(lowered) != here)).any(axis=1)
        names = ", ".join(np.array(self.space.names)[matters]) or "no parameter"
        return f"breaks constraint {index}, on {names}, by {-slacks[index]:.3g}"

    def _units(self, point: Array) -> Array:
        space = self.space
        guesses = np.where(
            np.isfinite(space.high - space.low), space.high - space.low, 1 + abs(point)
        )
        return np.where(np.isnan(space.scale), guesses, space.scale)

    def interior(self, draw: Callable[[np.random.Generator], Array]) -> Array:
        """Return a point well inside, searching from `draw`'s. Raise if there seems to be none."""
        rng, space, closest = np.random.default_rng(0), self.space, None
        for _ in range(_SEARCHES):
            point = self._chebyshev_centre(draw(rng))
            shifts = rng.uniform(-1, 1, (_ROUNDINGS, space.dim)) * (space.kinds == INTEGER)
            tried = space.nearest(np.vstack([point, point + shifts]))
            if (met := self.are_met(tried) & space.contains(tried)).any():
                return tried[np.argmax(met)]
            if closest is None or self.slack(tried[:1]).min() > self.slack(closest[None]).min():
                closest = tried[0]
        assert closest is not None
        raise ValueError(
            "no point within the bounds was found that meets the constraints: the closest, "
            f"{space.describe(closest)}, {self._fault(closest)}. If there is one, give it as x0."
        )

    def _chebyshev_centre(self, start: Array) -> Array:
        """Maximise the distance to the nearest constraint or bound, to first order."""
        space, free = self.space, self.space.free
        units = self._units(start)[free]

        def point(z: Array) -> Array:
            moved = start.copy()
            moved[free] += units * z
            return space.completed(moved[None])[0]

        def slack(z: Array) -> Array:
            x = point(z)
            inside = np.clip(x, space.low, space.high)[None]
            return np.nan_to_num(np.append(self.slack(inside), space.slack(x)), neginf=-1e9)

        origin = np.zeros(free.size)
        slopes = np.linalg.norm(
            optimize.approx_fprime(origin, slack, 1e-6).reshape(-1, free.size), axis=1
        )
        slopes = np.where(slopes > 0, slopes, 1.0)
        found = optimize.minimize(
            lambda y: -y[-1],
            np.append(origin, min((slack(origin) / slopes).min(), 0)),
            method="SLSQP",
            bounds=[(None, None)] * free.size + [(None, 1.0)],  # an open region has no centre
            constraints={"type": "ineq", "fun": lambda y: slack(y[:-1]) / slopes - y[-1]},
        )
        return point(np.nan_to_num(found.x[:-1]))

    def pulled_inside(self, point: Array, interior: Array) -> Array:
        """Move a point towards `interior` until it meets the constraints."""
        shares = np.append(_SHRINKING ** np.arange(60), 0)[:, None]
        for tried in self.space.nearest(interior + shares * (point - interior)):
            if self.are_met(tried[None])[0]:
                return tried
        return interior

    def moved_inside(self, point: Array) -> Array:
        """Return `point` if it meets the constraints, or else one near it that does."""
        if self.are_met(point[None])[0]:
            return point
        units = _JITTER * self._units(point)
        return self.pulled_inside(
            point, self.interior(lambda rng: self.space.nearest(rng.normal(point, units)))
        )

    @cached_property
    def _probe(self) -> Array:
        space = self.space
        shares = np.linspace(0.31, 0.67, space.dim)
        low, high = np.clip([-1.0, 1.0], space.low[:, None], space.high[:, None]).T
        return space.nearest(space.completed((low + shares * (high - low))[None]))

    @cached_property
    def description(self) -> str:
        """Words that a call must repeat to resume a checkpoint."""
        return "ones with the slack " + " ".join(np.char.mod("%.6g", self.slack(self._probe)[0]))


def _ambiguous_name(values: Any, probe: Array) -> str | None:
    """Return the one name that a function is called by, if it could take the whole vector too."""
    call = values.args[0]
    if not isinstance(call, KeywordCall) or len(slots := call.slots or {}) != 1:
        return None
    ((name, (_, shape, _)),) = slots.items()
    # Only x is SciPy's name for the vector, and a function of an array is no surprise.
    if math.prod(shape) == probe.size or (shape and name != "x"):
        return None
    try:
        with np.errstate(all="ignore"):
            whole, named = np.ravel(call.function(probe[0].copy())), values(probe)[0]
    except Exception:  # then it has only one reading
        return None
    return name if whole.shape == named.shape or name == "x" else None


def _read(given: Any, space: Space, label: str) -> Inequality:
    values: Callable[[Array], Array]
    if isinstance(given, Inequality):  # our own
        return given
    if isinstance(given, optimize.LinearConstraint):
        matrix = given.A.toarray() if sparse.issparse(given.A) else np.asarray(given.A, dtype=float)
        if matrix.shape[1] != space.dim:
            raise ValueError(
                f"{label} has {matrix.shape[1]} columns, but there are {space.dim} parameters: "
                f"{', '.join(space.names)}"
            )
        values, low, high = partial(_times, matrix), given.lb, given.ub
    elif isinstance(given, optimize.NonlinearConstraint):
        values, low, high = _on_rows(given.fun, (), space), given.lb, given.ub
    elif isinstance(given, Mapping) and str(given.get("type")).lower() in ("ineq", "eq"):
        values = _on_rows(given.get("fun"), tuple(given.get("args", ())), space)
        low, high = 0.0, math.inf if given["type"].lower() == "ineq" else 0.0
    else:
        raise TypeError(f"constraints must be {_FORMS}, not {given!r}")
    low, high = np.broadcast_arrays(np.asarray(low, dtype=float), np.asarray(high, dtype=float))
    if (low == high).any():
        raise ValueError(
            f"{label} is an equality, and only inequality constraints are supported: solve it for "
            "one parameter, or declare fractions as a Simplex"
        )
    if not (low < high).all():
        raise ValueError(f"{label} has a lower limit above its upper one, so nothing meets it")
    return Inequality(values, low, high)


def _times(matrix: Array, points: Array) -> Array:
    # Not by BLAS, whose rounding depends on the batch: a point must be inside or not for good.
    return np.asarray((points[:, None, :] * matrix).sum(axis=2))


def _on_rows(function: Any, args: tuple[Any, ...], space: Space) -> Callable[[Array], Array]:
    """Call a function with the flat point or, if it names only parameters, with those."""
    if not callable(function):
        raise TypeError(f"a constraint needs a function, not {function!r}")
    if space.shapes and not args:
        own = inspect.signature(function).parameters.values()
        needed = [p.name for p in own if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        if all(name in space.shapes for name in needed):
            takes_all = any(p.kind is p.VAR_KEYWORD for p in own)
            slots = {
                n: s for n, s in space.slots.items() if takes_all or n in [p.name for p in own]
            }
            function = KeywordCall(function, slots, {})
    return partial(_each, function, args)


def _each(function: Callable[..., Any], args: tuple[Any, ...], points: Array) -> Array:
    return np.array([np.ravel(function(point.copy(), *args)) for point in points], dtype=float)


def are_allowed(points: Array, space: Space, limits: Constraints | None) -> np.ndarray:
    """Tell which rows are within the bounds and meet the constraints."""
    allowed = space.contains(points)
    if limits:
        allowed[allowed] = limits.are_met(points[allowed])
    return allowed
