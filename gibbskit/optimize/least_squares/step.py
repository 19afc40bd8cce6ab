"""The trust-region subproblem: the least sum of squares of a model, within a ball and walls."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.optimize.region import least_distance
from gibbskit.surrogates import lapack
from gibbskit.surrogates.taylor import TaylorModel

_SLACK = 1.05  # a step may be this much longer than the radius; less takes more iterations
_MOST_SHIFTS = 30  # iterations for the Levenberg–Marquardt parameter
_LEAST_SHIFT = 1e-13  # of the largest singular value; below it, directions are rounding
_LEAST_WALLED_SHIFT = 1e-7  # the same among walls, whose solver squares the condition number
_INNER_STEPS, _HALVINGS = 5, 3  # on the model; more follow a valley further, and cost time
_BEND = 0.1  # of a move, its longest correction; more follows sharper bends, and may undo it
_SETTLED = 1e-3  # an inner step that adds less than this share to the gain is the last


def levenberg_marquardt(
    jac: Array, residuals: Array, radius: float, rows: Array, limits: Array
) -> Array:
    """Minimise ``|residuals + jac @ s|`` for ``|s| <= radius`` and ``rows @ s >= limits``.

    The shift is found as in Moré (1978), and the inequalities are met as in Lawson and Hanson's
    (1974) problem LSI.
    """
    left, singular, right = lapack.svd(jac)
    if not (singular[0] and radius):
        return np.zeros(len(right))
    squares = (singular / singular[0]) ** 2
    pull, shift = -(residuals @ left) / singular[0] * (singular / singular[0]), _LEAST_SHIFT**2
    for _ in range(_MOST_SHIFTS):
        step = pull / (shifted := squares + shift)
        if (length := math.sqrt(step @ step)) <= _SLACK * radius:
            break
        shift += (length / radius - 1) * length**2 / (step @ (step / shifted))
    if (rows @ (step := step @ right) >= limits).all():
        return np.asarray(step)
    return _among_walls(pull, squares, shift, radius, rows @ right.T, limits) @ right


def _among_walls(
    pull: Array, squares: Array, shift: float, radius: float, rows: Array, limits: Array
) -> Array:
    """Find the shift by Newton's method again, from the free step's, and bisect if that strays."""
    low = least = _LEAST_WALLED_SHIFT**2
    high, best = max(low, math.sqrt(pull @ pull) / radius), np.zeros(pull.size)
    shift, has_tried_least = min(max(shift, low), high), False
    for _ in range(_MOST_SHIFTS):
        roots = (squares + shift) ** -0.5
        free, walls = pull * roots**2, rows * roots
        found = least_distance(walls, limits - rows @ free)
        step = 0 * free if found is None else free + roots * found[0]
        length, has_tried_least = math.sqrt(step @ step), has_tried_least or shift == least
        if 0 < length <= _SLACK * radius:
            high, best = shift, step
            if _SLACK * length >= radius or high <= _SLACK * low:
                break
        elif (low := shift) * _SLACK >= high and (best.any() or shift == high):
            break
        guess = math.nan
        if found is not None and length:
            scaled, active = step * roots, walls[found[1] > 0].T
            if active.size:  # the step changes only along the walls that it touches
                along = lapack.svd(active)[0]
                scaled -= along @ (scaled @ along)
            guess = shift + float((length / radius - 1) * length**2 / (scaled @ scaled))
        if not low < guess < high:
            is_short = best is step and not has_tried_least
            guess = least if is_short else high if low * _SLACK >= high else math.sqrt(low * high)
        shift = guess
    return best


def gain(model: TaylorModel, step: Array) -> float:
    """Return the fall in the sum of squares that the model predicts."""
    return _fall(model, model.value(step))


def _fall(model: TaylorModel, value: Array) -> float:
    return float((model.constant - value) @ (model.constant + value))


def model_step(model: TaylorModel, radius: float, rows: Array, limits: Array) -> Array:
    """Descend on the model by Gauss–Newton steps, with the convex part of Newton's extra term."""
    step, value, gained = np.zeros(len(model.slopes)), model.constant, 0.0
    longest = (_SLACK * radius) ** 2 * (1 + _BEND**2)
    is_near = limits**2 <= 4 * longest * np.vecdot(rows, rows)  # no step can reach the others
    rows, limits = rows[is_near], limits[is_near]
    for _ in range(_INNER_STEPS):
        size = float(abs(value).max()) or 1.0  # kept apart, or the product may overflow
        bends, axes = np.linalg.eigh(model.hessian(step, value / size))
        root = axes * (np.sqrt(np.maximum(bends, 0)) * math.sqrt(size))
        jac = np.concatenate([model.jacobian(step), root.T])
        at_centre = np.concatenate([value, 0 * step]) - jac @ step
        move = levenberg_marquardt(jac, at_centre, radius, rows, limits) - step
        for _ in range(_HALVINGS if gained else _MOST_SHIFTS):
            value = model.value(trial := step + move)
            if not (more := _fall(model, value) - gained) > 0:
                # Return to the floor of a curved valley: Fletcher's (1982) second-order correction.
                reach, slack = _BEND * math.sqrt(move @ move), limits - rows @ trial
                trial += levenberg_marquardt(model.jacobian(trial), value, reach, rows, slack)
                more = _fall(model, value := model.value(trial)) - gained
            if more > 0 and trial @ trial <= longest:
                break
            move /= 2
        else:
            break
        step, gained = trial, gained + more
        if more < _SETTLED * gained:
            break
    return step
