"""The coordinates that methods move in, and their map to the user's parameters.

A *position* has one entry per free parameter; a *point* is what the user's function sees.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gibbskit._compile import inlined, kernel
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.targets.kinds import INTEGER, ORDERED, PERIODIC, SIMPLEX
from gibbskit.targets.space import LARGEST_WHOLE, Space, wrapped

# Flags in `Transform.kind`: which ends are sent to infinity, and whether a log is taken first.
_LOWER, _UPPER, _LOG = 1, 2, 4
# The value is then rounded, so that each whole number owns a unit interval, or wrapped.
_ROUND, _WRAP = 8, 16
# Or it takes a share of what is left of a simplex (stick-breaking), or lies above the one before.
_STICK, _LAST_STICK, _ABOVE = 32, 64, 128
_CHAINED = _STICK | _ABOVE
# Or each whole number owns a slice of a standard normal, which is as probable as it is itself.
_GRADED = 256
_LOG_NORMAL_PEAK = -0.5 * math.log(math.tau)
# An angle that is not stretched wanders over this many turns to either side. With fewer, a mode
# could lie across the seam, and would look wide to a proposal that adapts.
_TURNS = 2
_OFF_A_FACE = 7.0  # the position for a fraction of zero, or for equal neighbours
# Columns of `Transform.table`. LOW and HIGH are the ends after any log, the LIMITs before it.
# From GRADES on, each graded value has two: the upper end of its slice, and its share.
_LOW, _HIGH, _SHIFT, _LOW_LIMIT, _HIGH_LIMIT, _GRADES = range(6)


@state_type
class Transform(NamedTuple):
    """A map from positions to points. `template` holds the fixed parameters' values."""

    template: Array
    free: Counts
    kind: Counts
    table: Array


def identity_transform(space: Space) -> Transform:
    """Use the free parameters as they are. Points beyond a bound have no density."""
    space.refuse((SIMPLEX, ORDERED), "a proposal in your own units", "use a built-in random walk")
    free, is_whole = space.free, space.kinds[space.free] == INTEGER
    low, high = space.low[free] - is_whole / 2, space.high[free] + is_whole / 2
    limits = [np.where(np.isinf(low), low, np.nextafter(low, -np.inf)), np.nextafter(high, np.inf)]
    limits = [np.where(is_whole, *ends) for ends in zip((low, high), limits, strict=True)]
    table = np.column_stack([low, high, np.zeros(free.size), *limits])
    return Transform(space.low.copy(), free, _ROUND * is_whole.astype(np.int64), table)


def unbounded_transform(
    space: Space, is_circular: bool = False, middle: Array | None = None
) -> Transform:
    """Stretch every interval over the real line: a log for one bound, a logit for two.

    An angle is cut open opposite the point `middle`, or else at its bounds. If `is_circular` it
    wraps instead, which suits only symmetric proposals: many positions then share each point.
    """
    free, kinds = space.free, space.kinds[space.free]
    is_whole, is_angle = kinds == INTEGER, kinds == PERIODIC
    limits = space.low[free] - is_whole / 2, space.high[free] + is_whole / 2
    log = space.log_scaled[free]
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (np.where(log, np.log(limit), limit) for limit in limits)
        if middle is not None:
            turned = np.where(is_angle, middle[free] - (low + high) / 2, 0)
            low, high = low + turned, high + turned
        lower, upper = np.isfinite(low), np.isfinite(high)
        # Position 0 maps to 0 if that is inside, so that a distant bound costs no precision.
        shift = np.where(lower, np.log(-low), 0) - np.where(upper, np.log(high), 0)
    shift = np.where((low < 0) & (high > 0), shift, 0)
    kind = (_LOWER * lower + _UPPER * upper + _LOG * log).astype(np.int64)
    kind[is_whole] |= _ROUND
    kind[is_angle] = _WRAP if is_circular else _WRAP | _LOWER | _UPPER
    for block in space.blocks(SIMPLEX):
        own = np.searchsorted(free, np.arange(block.start, block.stop - 1))
        kind[own], shift[own] = _STICK, -np.log(np.arange(own.size, 0, -1))  # 0 is equal shares
        kind[own[-1]] |= _LAST_STICK
    for block in space.blocks(ORDERED):
        own = np.searchsorted(free, np.arange(block.start + 1, block.stop))
        kind[own], shift[own] = _ABOVE, -np.log(np.arange(own.size, 0, -1))
    return Transform(space.low.copy(), free, kind, np.column_stack([low, high, shift, *limits]))


def is_stretched(transform: Transform) -> np.ndarray:
    """Tell which coordinates are not in their parameter's own units."""
    return transform.kind & ~_ROUND > 0


def intervals(transform: Transform) -> tuple[np.ndarray, np.ndarray, Array]:
    """Flag the logits, and those of an interval from zero. Also return what centres each."""
    kind, table = transform.kind, transform.table
    is_interval = kind & (_LOWER | _UPPER) == _LOWER | _UPPER
    return is_interval, (kind == _LOWER | _UPPER) & (table[:, _LOW] == 0), table[:, _SHIFT]


def whole_limits(transform: Transform) -> tuple[Counts, Array, Array]:
    """Return the coordinates that are whole numbers, and their least and greatest values."""
    whole, table = np.flatnonzero(transform.kind & _ROUND), transform.table
    return whole, table[whole, _LOW_LIMIT] + 0.5, table[whole, _HIGH_LIMIT] - 0.5


def graded(transform: Transform, shares: dict[int, Array]) -> Transform:
    """Make these whole coordinates standard normal, if their values have these shares."""
    kind, room = transform.kind.copy(), 2 * max(own.size for own in shares.values())
    table = np.hstack([transform.table, np.zeros((kind.size, room))])
    for k, own in shares.items():
        own = own / own.sum()
        grades = np.column_stack([ndtri(np.append(np.cumsum(own)[:-1], 1)), own]).ravel()
        kind[k], table[k, _GRADES : _GRADES + grades.size] = _ROUND | _GRADED, grades
    return transform._replace(kind=kind, table=table)


def unrolled(transform: Transform, points: Array) -> Array:
    """Return rows of points with each angle measured from its cut, so that no mode is split."""
    angles, points = np.flatnonzero(transform.kind & _WRAP), points.copy()
    columns, table = transform.free[angles], transform.table[angles]
    points[:, columns] = wrapped(points[:, columns], table[:, _LOW], table[:, _HIGH])
    return points


@kernel
def _bend(u: float, kind: int, low: float, high: float, shift: float) -> tuple[float, float]:
    """Return a parameter's value at position u, and the log of its derivative."""
    v = u + shift
    near_zero = low < 0 < high and abs(u) < 1
    ends = kind & (_LOWER | _UPPER)
    if ends == _LOWER:
        x, log_slope = -low * math.expm1(u) if near_zero else low + math.exp(v), v
    elif ends == _UPPER:
        x, log_slope = -high * math.expm1(-u) if near_zero else high - math.exp(-v), -v
    elif ends:
        half, odds = 0.5 * high - 0.5 * low, math.exp(-abs(v))
        log_slope = math.log(half) + math.log(2) - abs(v) - 2 * math.log1p(odds)
        if near_zero:
            growth = -0.5 * low / half * math.expm1(u)
            x = high * (growth / (1 + growth))
        else:
            gap = half * (2 * odds / (1 + odds))
            x = low + gap if v < 0 else high - gap
    else:
        x, log_slope = u, 0.0
    if kind & _LOG:
        return math.exp(x), log_slope + x
    return x, log_slope


@inlined
def wrap(x: float, low: float, high: float) -> float:
    """Return one angle in [low, high), in a kernel."""
    if low <= x < high:
        return x
    x = low + (x - low) % (high - low)
    return low if x >= high else x


@kernel
def _place_kind(
    transform: Transform, k: int, position: Array, point: Array, left: float
) -> tuple[float, float]:
    """Place a parameter of another kind. Return its log slope, and what is `left` of a stick."""
    kind, row, i, u = transform.kind[k], transform.table[k], transform.free[k], position[k]
    low, high = row[_LOW_LIMIT], row[_HIGH_LIMIT]
    if kind & _CHAINED:
        v, base = u + row[_SHIFT], point[i - 1] if kind & _ABOVE else 0.0
        span = high - base if kind & _ABOVE else left
        if span == math.inf:
            x, log_slope = base + math.exp(v), v
        else:
            x, left = base + span / (1 + math.exp(-v)), span / (1 + math.exp(v))
            log_slope = math.log(span) - abs(v) - 2 * math.log1p(math.exp(-abs(v)))
        point[i] = x
        if kind & _LAST_STICK:
            point[i + 1] = left
        is_inside = base < x < high and left > 0
        return log_slope if is_inside else -math.inf, left if kind == _STICK else 1.0
    if kind & _GRADED:
        grade = 0
        while u > row[_GRADES + 2 * grade]:
            grade += 1
        point[i] = low + 0.5 + grade
        return _LOG_NORMAL_PEAK - 0.5 * u * u - math.log(row[_GRADES + 2 * grade + 1]), left
    if kind == _WRAP:
        reach = _TURNS * (high - low)
        position[k] = u = wrap(u, low - reach, high + reach)
    x, log_slope = _bend(u, kind, row[_LOW], row[_HIGH], row[_SHIFT])
    if kind & _WRAP:
        point[i] = wrap(x, low, high)
        return log_slope if low <= point[i] < high else -math.inf, left
    point[i] = np.floor(x + 0.5)
    is_inside = low < x < high and point[i] < high and abs(x) < LARGEST_WHOLE
    return log_slope if is_inside else -math.inf, left


@inlined
def place(transform: Transform, position: Array, point: Array) -> float:
    """Write the free parameters into `point`. Return the log Jacobian, or −inf if outside."""
    log_jacobian, left, table = 0.0, 1.0, transform.table
    for k in range(position.size):
        x = position[k]
        if transform.kind[k]:
            if transform.kind[k] >= _ROUND:
                log_slope, left = _place_kind(transform, k, position, point, left)
                if not log_slope > -math.inf:
                    return -math.inf
                log_jacobian += log_slope
                continue
            x, log_slope = _bend(
                x, transform.kind[k], table[k, _LOW], table[k, _HIGH], table[k, _SHIFT]
            )
            log_jacobian += log_slope
        # Strict, since rounding can land on a bound, where a density may be infinite.
        if not table[k, _LOW_LIMIT] < x < table[k, _HIGH_LIMIT]:
            return -math.inf
        point[transform.free[k]] = x
    return log_jacobian


@kernel
def _place_all(transform: Transform, positions: Array, points: Array, log_jacobians: Array) -> None:
    for i in range(log_jacobians.size):
        log_jacobians[i] = place(transform, positions[i], points[i])


def to_points(transform: Transform, positions: Array) -> tuple[Array, Array]:
    """Map rows of positions to points and log Jacobians. Points with −inf are not usable."""
    points = np.empty((len(positions), transform.template.size))
    points[:] = transform.template
    log_jacobians = np.empty(len(positions))
    _place_all(transform, np.ascontiguousarray(positions), points, log_jacobians)
    return points, log_jacobians


@kernel
def _pull_all(
    transform: Transform, positions: Array, points: Array, slopes: Array, out: Array
) -> None:
    for row in range(len(positions)):
        point, slope, left = points[row], slopes[row], 0.0  # the slope in what is left of a stick
        for k in range(positions.shape[1] - 1, -1, -1):
            kind, i, u = transform.kind[k], transform.free[k], positions[row, k]
            own = transform.table[k]
            low, high, shift = own[_LOW], own[_HIGH], own[_SHIFT]
            share = 1 / (1 + math.exp(-u - shift)) if kind else 0.0
            if kind & _STICK:
                left = slope[i + 1] if kind & _LAST_STICK else left
                out[row, k] = (slope[i] - left) * point[i] * (1 - share) + 1 - 2 * share
                left = (slope[i] + 1 / point[i]) * share + left * (1 - share)
            elif kind & _ABOVE:
                share = share if high < math.inf else 0.0
                out[row, k] = slope[i] * (point[i] - point[i - 1]) * (1 - share) + 1 - 2 * share
                slope[i - 1] += slope[i] * (1 - share) - 1 / (high - point[i - 1])
            elif kind & (_LOWER | _UPPER | _LOG):
                rate = math.exp(_bend(u, kind & ~_LOG, low, high, shift)[1])
                pull = slope[i] * point[i] + 1 if kind & _LOG else slope[i]
                ends = kind & (_LOWER | _UPPER)
                bend = 1.0 if ends == _LOWER else -1.0 if ends == _UPPER else 0.0
                bend = 1 - 2 * share if ends == _LOWER | _UPPER else bend
                out[row, k] = pull * rate + bend
            else:
                out[row, k] = slope[i]


def pulled_back(transform: Transform, positions: Array, points: Array, slopes: Array) -> Array:
    """Turn rows of a log density's gradient into that of the positions, with the log Jacobian's."""
    out = np.empty(positions.shape)
    positions, points = np.ascontiguousarray(positions), np.ascontiguousarray(points)
    _pull_all(transform, positions, points, slopes.copy(), out)
    return out


def to_positions(
    transform: Transform, points: Array, rng: np.random.Generator | None = None
) -> Array:
    """Map rows of points to positions. A point on a stretched bound maps to ±inf.

    A whole number goes to the middle of its interval or, with `rng`, anywhere in it.
    """
    positions = np.array(points[:, transform.free], order="C")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for k in np.flatnonzero(transform.kind):
            kind, (low, high, shift) = transform.kind[k], transform.table[k, :3]
            if kind & _CHAINED:
                positions[:, k] = _log_odds(transform, int(k), points) - shift
                continue
            if kind & _ROUND and rng is not None:
                positions[:, k] += rng.uniform(-0.5, 0.5, len(points))
            if kind & _GRADED:
                shares = np.append(0, np.cumsum(transform.table[k, _GRADES + 1 :: 2]))
                edges = low + np.arange(shares.size)
                positions[:, k] = ndtri(np.interp(positions[:, k], edges, shares))
            if not kind & (_LOWER | _UPPER | _LOG):
                continue
            x = np.log(positions[:, k]) if kind & _LOG else positions[:, k]
            x = wrapped(x, low, high) if kind & _WRAP else x
            if low < 0 < high:
                positions[:, k] = np.log1p(-x / low) - np.log1p(-x / high) if kind != _LOG else x
            else:
                above = np.log(x - low) if kind & _LOWER else 0
                below = np.log(high - x) if kind & _UPPER else 0
                positions[:, k] = above - below - shift
    return positions


def _log_odds(transform: Transform, k: int, points: Array) -> Array:
    """Return the log of a chained parameter's step over all that comes after it."""
    i, high = transform.free[k], transform.table[k, _HIGH]
    if transform.kind[k] & _ABOVE:
        rest = np.log(high - points[:, i]) if high < math.inf else 0
        return np.log(points[:, i] - points[:, i - 1]) - rest
    last = transform.free[k + np.argmax(transform.kind[k:] & _LAST_STICK)] + 1
    return np.log(points[:, i]) - np.log(points[:, i + 1 : last + 1].sum(axis=1))


def step_sizes(transform: Transform, position: Array, sizes: Array) -> Array:
    """Convert a size per free parameter (in its log, if log-scaled) to positions, locally."""
    steps = np.array(sizes, dtype=float)
    point, left = to_points(transform, position[None].copy())[0][0], 1.0
    for k in np.flatnonzero(transform.kind & (_LOWER | _UPPER | _CHAINED)):
        low, high, shift = transform.table[k, :3]
        if transform.kind[k] & _CHAINED:
            log_slope, left = _place_kind(transform, int(k), position, point, left)
        else:
            log_slope = _bend(position[k], transform.kind[k] & ~_LOG, low, high, shift)[1]
        # Beyond a factor e towards a bound, the local slope says nothing.
        steps[k] = math.exp(min(math.log(sizes[k]) - log_slope, 0.0))
    return steps


def off_the_bounds(transform: Transform, points: Array) -> Array:
    """Move parameters that lie exactly on a stretched bound slightly inside."""
    positions = to_positions(transform, points)
    points, is_chained = points.copy(), transform.kind & _CHAINED > 0
    is_first = np.append(transform.kind[1:] & _ABOVE > 0, False) & ~is_chained
    is_lost = ~np.isfinite(positions)
    for row in np.flatnonzero((is_lost & (is_chained | is_first)).any(axis=1)):
        own = np.nan_to_num(positions[row], posinf=_OFF_A_FACE, neginf=-_OFF_A_FACE)
        points[row], is_lost[row] = to_points(transform, own[None])[0][0], False
    for row, k in zip(*np.nonzero(is_lost), strict=True):
        low, high = transform.table[k, _LOW_LIMIT], transform.table[k, _HIGH_LIMIT]
        x = points[row, transform.free[k]]
        nudge = 1e-3 * min(high - low, abs(x) or 1.0)
        points[row, transform.free[k]] = x + (nudge if positions[row, k] < 0 else -nudge)
    return points
