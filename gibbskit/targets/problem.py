"""One call's function, parameter space and starts, checked and in one form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gibbskit._checks import real_numbers
from gibbskit._keyword_call import KeywordCall
from gibbskit._types import Array
from gibbskit.system.command import Command
from gibbskit.targets.constraints import Constraints, are_allowed
from gibbskit.targets.distribution import Distribution, is_distribution
from gibbskit.targets.examples.known_minimum import Objective
from gibbskit.targets.kinds import INTEGER, PERIODIC
from gibbskit.targets.params import flatten, named_space, read_params
from gibbskit.targets.prior import Prior
from gibbskit.targets.readings import refuse_lmfit
from gibbskit.targets.space import Space, build_space, check_names, wrapped
from gibbskit.targets.target import BoundFunction, Pointwise


@dataclass(frozen=True, eq=False)
class Problem:
    """What a run explores. Methods see ``factor * function(x, *args)``: higher is better."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    factor: float
    vectorized: bool
    space: Space
    given_starts: Array | None
    source: BoundFunction
    guessed_factor: Array | None = None  # of the free parameters' covariance
    params: Any = None  # as the user declared them
    prior: Prior | None = None
    is_sampled: bool = True  # a minimiser takes only bounds, scales and starts from the prior
    constraints: Constraints | None = None
    batch: int = 1  # points that the user can evaluate at once
    has_gradient: bool = False  # which the function then returns as its first extra
    has_terms: bool = False  # whether it returns one for each observation, beside their sum

    @property
    def adds_prior(self) -> bool:
        """Whether methods see the prior added, and the value itself in a last column."""
        return self.prior is not None and self.is_sampled

    @property
    def takes_blobs(self) -> bool:
        """Whether a tuple is a value and extras. From a loss it may be residuals, or a gradient."""
        return self.is_sampled and self.factor > 0

    def log_prior(self, points: Array) -> Array | None:
        """Return what is added to the values at these rows, if anything."""
        return self.prior.log_density(points) if self.prior and self.is_sampled else None

    def allows(self, points: Array) -> np.ndarray:
        """Tell which rows are within the bounds and meet the constraints."""
        return are_allowed(points, self.space, self.constraints)

    @property
    def is_enclosed(self) -> bool:
        """Whether a box or a proper prior says where to look."""
        return self.space.is_box or bool(self.prior and self.prior.is_proper)

    @property
    def can_draw_starts(self) -> bool:
        """Whether the bounds or the prior say where to look."""
        return self.prior is not None or self.space.is_box

    @cached_property
    def interior(self) -> Array:
        """A point that meets the constraints: the user's start, or one that is well inside."""
        assert self.constraints is not None
        if self.given_starts is not None:
            return self.given_starts[0]
        return self.constraints.interior(self._draw_unconstrained)

    def draw_starts(self, count: int, rng: np.random.Generator) -> Array:
        """Draw starts that meet the constraints, one per row."""
        points = [self._draw_unconstrained(rng) for _ in range(count)]
        if self.constraints:
            points = [self.constraints.pulled_inside(point, self.interior) for point in points]
        return np.array(points)

    def _draw_unconstrained(self, rng: np.random.Generator) -> Array:
        """Draw from the target's own suggestion, or the prior, or else uniformly in the box."""
        space = self.space
        point = self.source.start(rng)
        if point is None and self.prior is not None:
            point = self.prior.draw(1, rng)[0]
        if point is not None:
            point = np.where(space.low == space.high, space.low, point)
            inside = (space.low <= point) & (point <= space.high)
            if inside.all():
                return space.nearest(point)
        if space.is_box:
            return space.from_unit_cube(rng.random(space.dim))
        if point is None:
            raise ValueError("give a start x0, or finite bounds for every parameter")
        # Reflect the suggestion at the bound that it breaks.
        edge = np.clip(point, space.low, space.high)
        room = np.minimum(np.abs(point - edge), (space.high - space.low) * rng.random(space.dim))
        return space.nearest(edge + np.sign(edge - point) * room)


def with_prior(rows: Array, log_prior: Array | None) -> Array:
    """Add the log prior to the rows' values, and keep the log likelihood in a last column."""
    if log_prior is None:
        return rows
    return np.column_stack([rows[:, 0] + log_prior, rows[:, 1:], rows[:, 0]])


def build_problem(
    target: Any,
    x0: Any,
    *,
    bounds: Any = None,
    names: Any = None,
    scale: Any = None,
    params: Any = None,
    constraints: Any = None,
    args: Any = (),
    kwargs: Any = None,
    vectorized: bool = False,
    sign: float = 1.0,
    space: Space | None = None,
) -> Problem:
    """Merge a call's arguments with what its target knows. `sign` is −1 to minimise.

    An earlier result's `space` stands in for the arguments that describe one.
    """
    if sign > 0 and isinstance(target, Objective):
        raise TypeError(
            f"{target.name} is a loss, not a log density: pass gibbskit.Gibbs(f, alpha)"
        )
    refuse_lmfit(x0=x0, params=params)
    if is_distribution(target):
        target = Distribution(target)
    source = target if isinstance(target, BoundFunction) else BoundFunction(target)
    prior = None
    if params is not None:
        if bounds is not None or names is not None:
            raise ValueError("params declares the names and the bounds, so leave those two out")
        space, prior = read_params(params, scale)
    elif space is None:
        space = _read_space(source, x0, bounds, names, source.scale if scale is None else scale)
    if params is not None and (labels := _labels_of(x0)) and np.ndim(x0) == 1:
        x0 = dict(zip(labels, x0, strict=True)) if set(labels) <= set(params) else x0
    starts = _read_named_start(x0, space, prior) if isinstance(x0, Mapping) else _read_starts(x0)
    if starts is not None and starts.shape[1] != space.dim:
        raise ValueError(f"x0 has {starts.shape[1]} numbers, but params declares {space.dim}")
    limits = Constraints.read(constraints, space)
    for i, start in enumerate(() if starts is None else starts):
        assert starts is not None
        label, angles = "x0" if len(starts) == 1 else f"x0 of chain {i}", space.kinds == PERIODIC
        with np.errstate(invalid="ignore"):
            start[angles] = (
                wrapped(start[angles], space.low[angles], space.high[angles]) + 0 * start[angles]
            )
        space.check_inside(start, label)
        start[:] = space.nearest(start)
        if limits:
            limits.check(start, label)
    args = args if isinstance(args, tuple) else (args,)  # as in SciPy
    if args and source.args:
        raise ValueError("the target already has its args; give them in one place only")
    # Built-in targets are compiled for one point at a time, which is faster than a batch.
    built_in = getattr(getattr(source.function, "py_func", None), "__module__", None) or ""
    vectorized = source.vectorized or (vectorized and not built_in.startswith("gibbskit."))
    function, args = source.function, args or source.args
    if isinstance(function, Pointwise):
        function = function.f  # the runtime adds up its terms
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs must be a mapping, not {type(kwargs).__name__}")
    if isinstance(function, Command):
        if args or vectorized:
            raise ValueError(
                "a Command takes no args and is not vectorized; give constants as kwargs"
            )
        names = dict(zip(space.names, (space.kinds == INTEGER).tolist(), strict=True))
        function = function._naming(names, [space.names[k] for k in space.free])
    if space.shapes or kwargs:
        function = KeywordCall(function, space.slots if space.shapes else None, kwargs or {})
        function.check(args)
    return Problem(
        function,
        args,
        sign * source.factor,
        vectorized,
        space,
        starts,
        source,
        params=params,
        prior=prior,
        is_sampled=sign > 0,
        constraints=limits,
    )


def _read_space(source: BoundFunction, x0: Any, bounds: Any, names: Any, scale: Any) -> Space:
    """Take the call's description of the parameters, or else the start's or the target's."""
    bounds = source.bounds if bounds is None else bounds
    if isinstance(x0, Mapping):
        if names is not None:
            raise ValueError("the keys of x0 are the names, so leave names out")
        return named_space({name: np.shape(value) for name, value in x0.items()}, bounds, scale)
    starts = _read_starts(x0)
    dim = source.dim if starts is None else starts.shape[1]
    if source.dim not in (None, dim):
        raise ValueError(f"x0 has {dim} parameters, but the target has {source.dim}")
    names = source.names if names is None else names
    return build_space(dim, bounds, _labels_of(x0) if names is None else names, scale)


def _labels_of(x0: Any) -> list[str] | None:
    """Return a pandas Series' index or a frame's columns, if they can serve as names."""
    labels = getattr(x0, "columns", getattr(x0, "index", None))
    try:
        check_names(list(labels))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return list(labels)  # type: ignore[arg-type]


def _read_named_start(x0: Mapping[str, Any], space: Space, prior: Prior | None) -> Array:
    """Take the names that `x0` leaves out from the middle of their prior."""
    point = flatten(x0, space, "x0")
    if prior is not None and np.isnan(point).any():
        point = np.where(np.isnan(point), space.nearest(prior.middle()), point)
    return point[None]


def knows_its_size(target: Any) -> bool:
    """Tell whether a target says how many parameters it has."""
    if isinstance(target, BoundFunction):
        return target.dim is not None or target.bounds is not None
    return is_distribution(target)


def _read_starts(x0: Any) -> Array | None:
    if x0 is None:
        return None
    given = real_numbers(x0, "x0 must be a point or rows of points, of real numbers")
    starts = np.array(given, ndmin=2, order="C")
    if starts.ndim > 2 or starts.size == 0:
        raise ValueError(f"x0 must be a point or rows of points, not of shape {np.shape(x0)}")
    return starts
