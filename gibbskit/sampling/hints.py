"""Signs that the function is not what its author meant, however well the draws have mixed."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.tally import WRONG_SIGN
from gibbskit.sampling import findings
from gibbskit.sampling.verdict import MIN_ESS
from gibbskit.targets.kinds import INTEGER, REAL
from gibbskit.targets.prior import RULED_OUT
from gibbskit.targets.problem import Problem

_JUDGED_DRAWS, _LEAST_DRAWS = 4000, 100
# Each threshold below trades a missed mistake against a false alarm on a sound model.
# Pressed: nine draws in ten lie within this share of the interval from an end, and their distances
# have a mean under this many sds (1 if the log density still rises there, 1.32 if it is level).
_NEAR_A_BOUND, _PRESSED_MEAN = 0.1, 1.15
_LOWEST_TWENTIETH = 0.12  # over the median distance: 0.07 for an exponential, 0.19 for a log-normal
# An angle: each end has this share of the draws, the middle half has less than the next, and the
# gap across the ends is under the last, as a share of the draws' distance from them.
_AT_EACH_END, _IN_THE_MIDDLE, _GAP = 0.01, 0.15, 0.1
# Of the highest value: a density falls to the first somewhere, or to the second in many places.
_NEAR_ZERO, _NEGLIGIBLE = 0.05, 1e-6
# The log density's sd lies between these: a Gaussian's is 0.7 or more, and a flat one is meant.
_ROUNDING, _FAINT = 1e-12, 0.5
_HARDLY_NARROWER = 0.8  # of the prior's width, in every parameter
_SEARCHED, _SEARCHED_PER_PARAMETER = 1000, 40  # of the first evaluations, where the probe's are
# The 99% point of the Kolmogorov–Smirnov distance, for the fewest effective draws that we accept.
_SAME_DISTRIBUTION = 1.63 / math.sqrt(MIN_ESS)


def hints(problem: Problem, draws: Array, log_prob: Array, record: Evaluations) -> list[str]:
    """Return a sentence or two on each likely mistake."""
    stride = max(1, log_prob.size // _JUDGED_DRAWS)
    points = draws[:, ::stride].reshape(-1, problem.space.dim)
    if len(points) < _LEAST_DRAWS:
        return []
    log_prior = problem.log_prior(points)
    values = log_prob[:, ::stride].ravel() - (0 if log_prior is None else log_prior)
    with np.errstate(all="ignore"):
        found = at_the_bounds(problem, points)
        if problem.takes_blobs:  # the function was given as a log density
            found += _overflowing(values) or _not_a_logarithm(values)
        found += _ignored(problem, points, record) + _beyond_the_prior(problem, points)
        return found + _too_warm(problem, points, values)


def _prior_draws(problem: Problem, k: int) -> Array | None:
    """Draw one parameter from the prior, or else evenly within its bounds, if it has either."""
    space, rng = problem.space, np.random.default_rng(0)
    if problem.prior is not None:
        columns, factor = next(own for own in problem.prior.factors if k < own[0].stop)
        return factor.draw(_JUDGED_DRAWS, rng)[:, k - columns.start] if factor.is_proper else None
    if not math.isfinite(space.high[k] - space.low[k]):
        return None
    margin = (space.kinds[k] == INTEGER) / 2
    draws = rng.uniform(space.low[k] - margin, space.high[k] + margin, _JUDGED_DRAWS)
    return np.round(draws) if margin else draws


def _too_warm(problem: Problem, points: Array, values: Array) -> list[str]:
    """Notice a function that varies too little to tell one place from another."""
    if not _ROUNDING < values.std() < _FAINT:
        return []
    for k in problem.space.varying:
        if (expected := _prior_draws(problem, k)) is None:
            return []
        ours, theirs = (np.ptp(np.quantile(x, [0.1, 0.9])) for x in (points[:, k], expected))
        if ours < _HARDLY_NARROWER * theirs:
            return []
    return [findings.TOO_WARM(alpha=abs(problem.factor), sd=values.std())]


def _beyond_the_prior(problem: Problem, points: Array) -> list[str]:
    for columns, factor in problem.prior.factors if problem.prior else ():
        is_whole = problem.space.kinds[columns.start] == INTEGER
        if is_whole and factor.log_density(points[:, columns]).min() < RULED_OUT / 2:
            return [findings.BEYOND_THE_PRIOR(name=problem.space.names[columns.start])]
    return []


def at_the_bounds(problem: Problem, points: Array) -> list[str]:
    """Note draws, one per row, that press against a bound."""
    space, pressed, angles, is_natural = problem.space, [], [], True
    is_closed = np.isfinite(space.high - space.low) & (space.kinds == REAL) & ~space.log_scaled
    for k in np.intersect1d(space.varying, np.flatnonzero(is_closed)):
        shares = (points[:, k] - space.low[k]) / (space.high[k] - space.low[k])
        distances, upper = np.minimum(shares, 1 - shares), np.mean(shares > 0.5)
        if np.quantile(distances, 0.9) < _NEAR_A_BOUND and _is_highest_at_zero(distances):
            pressed.append(space.names[k])
            is_natural &= space.low[k] == 0 and upper == 0
        elif (
            min(upper, 1 - upper) > _AT_EACH_END
            and np.mean(distances > 0.25) < _IN_THE_MIDDLE
            and shares.min() + 1 - shares.max() < _GAP * np.median(distances)
        ):
            angles.append(space.names[k])
    found: list[str] = [findings.MAY_BE_AN_ANGLE(names=", ".join(angles))] if angles else []
    if pressed and not is_natural:  # a positive quantity is often likeliest at zero
        is_cornered = 2 * len(pressed) > space.varying.size and problem.takes_blobs
        found.append(findings.AT_A_BOUND(names=", ".join(pressed), sign=WRONG_SIGN * is_cornered))
    return found


def _is_highest_at_zero(distances: Array) -> bool:
    """Tell an exponential's shape from a level one's, and from a skewed peak nearby."""
    lowest, median = np.quantile(distances, [0.05, 0.5])
    return bool(
        distances.mean() <= _PRESSED_MEAN * distances.std() and lowest <= _LOWEST_TWENTIETH * median
    )


def _overflowing(values: Array) -> list[str]:
    if values.max() * np.finfo(float).eps < 1:
        return []
    return [findings.HUGE_DENSITY(value=values.max())]


def _not_a_logarithm(values: Array) -> list[str]:
    low, high = values.min(), values.max()
    if not 0 <= low < high:
        return []
    is_probability = high <= 1 and low < _NEAR_ZERO * high
    if not is_probability and not np.quantile(values, 0.1) < _NEGLIGIBLE * high:
        return []
    return [findings.NOT_A_LOGARITHM(top=max(high, 1))]


def _ignored(problem: Problem, points: Array, record: Evaluations) -> list[str]:
    """Name the parameters that changed nothing when moved alone, and that follow their prior."""
    space, names = problem.space, []
    first = record.take(
        np.arange(min(len(record), _SEARCHED + _SEARCHED_PER_PARAMETER * space.dim))
    )
    unchanged = first.unchanged_along(space.varying)
    for k in () if len(unchanged) == space.varying.size else unchanged:
        from scipy.stats import ks_2samp  # slow to import

        if (expected := _prior_draws(problem, k)) is None:
            continue  # it has no distribution, and the verdict says that it ran away
        if ks_2samp(points[:, k], expected, method="asymp").statistic < _SAME_DISTRIBUTION:
            names.append(space.names[k])
    return [findings.IGNORED(names=", ".join(names))] if names else []
