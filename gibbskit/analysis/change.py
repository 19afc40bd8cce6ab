"""A new prior, α or further factor, as the change that it makes to the log density."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._checks import positive, real_numbers, unknown
from gibbskit._types import Array
from gibbskit.analysis.calls import at_draws
from gibbskit.sampling.named import NamedDraws, log_priors
from gibbskit.targets.kinds import INTEGER, KIND_NAMES, PERIODIC
from gibbskit.targets.params import read_params

_REST = ""  # stands for the priors that an older file has only in their sum
_FIXED = "no weights can fix or free {}, or move a fixed value; sample again"


def log_likelihood_of(result: NamedDraws) -> Array:
    """Return what α multiplies, at each draw. Without `params` that is the whole function."""
    if result.log_likelihood is not None:
        return result.log_likelihood.ravel()
    added = result._parts.added
    with np.errstate(invalid="ignore"):
        return result.log_prob.ravel() - (0 if added is None else added)


def priors_of(result: NamedDraws) -> dict[str, Any]:
    """Return `_log_priors`, or what an older file tells of them."""
    space, count = result._space, result.log_prob.size
    if (known := result._log_priors()) is not None:
        return known
    if result.log_likelihood is None:
        return dict.fromkeys(space.slots, 0.0)
    with np.errstate(invalid="ignore"):
        total = (result.log_prob - result.log_likelihood).ravel()
    live = total[np.isfinite(total)]
    if np.allclose(live, live[0], rtol=0, atol=1e-9):
        widths = space.high - space.low + (space.kinds == INTEGER)
        logs = np.log(np.where((space.low < space.high) & (widths < math.inf), widths, 1))
        if math.isclose(-logs.sum(), live[0], abs_tol=1e-9):
            return {name: -float(logs[space.columns(name)].sum()) for name in space.slots}
    return {_REST: np.append(total, np.full(len(result._evaluated()) - count, math.nan))}


class Change:
    """`rises` has the change at each draw, and then at each point of the record, or NaN."""

    def __init__(self, result: NamedDraws, params: Any, alpha: Any, log_weight: Any) -> None:
        if params is None and alpha is None and log_weight is None:
            raise TypeError("reweight takes at least one of params, alpha and log_weight")
        self.result, self.space, self.count = result, result._space, result.log_prob.size
        self.points, record = result._evaluated(), result._record
        self.old_priors = self.priors = priors_of(result)
        self.rises, self.is_proper = np.zeros(len(self.points)), True
        scores = np.empty(0) if record is None else result._factor * record.rows[:, 0]
        self.likelihood = np.append(log_likelihood_of(result), scores)
        self.times = 1.0 if alpha is None else positive("alpha", alpha) / result.alpha
        self.added = None if log_weight is None else self._further(log_weight)
        with np.errstate(invalid="ignore"):
            if params is not None:
                self._change_priors(params)
            if alpha is not None:
                if result._parts.estimate_sd is not None:
                    raise ValueError(
                        "a power of an unbiased estimate is biased, so alpha must stay"
                    )
                if np.isnan(result.log_prob).any():
                    raise ValueError(
                        "these draws came without their log density, which alpha scales"
                    )
                self.rises += (self.times - 1) * self.likelihood
            if self.added is not None:
                self.rises += np.append(self.added, np.full(scores.size, math.nan))

    @property
    def before(self) -> Array:
        """The old log density at the same points."""
        is_known = self.result._parts.added is None
        with np.errstate(invalid="ignore"):
            outer = self.likelihood + sum(self.old_priors.values()) + (0 if is_known else math.nan)
        return np.append(self.result.log_prob, outer[self.count :])

    def _further(self, log_weight: Any) -> Array:
        result = self.result
        if callable(log_weight):
            values = at_draws("log_weight", log_weight, result, None).reshape(self.count, -1)
            added = values.sum(axis=1, dtype=float)
        else:
            added = real_numbers(log_weight, "log_weight must be a function or real numbers")
            if added.shape != result.log_prob.shape:
                raise ValueError(
                    f"log_weight has shape {added.shape}, but log_prob has {result.log_prob.shape}"
                )
        added = np.where(result.log_prob.ravel() == -math.inf, -math.inf, added.ravel())
        if (is_bad := ~(added < math.inf)).any():
            row = int(np.argmax(is_bad))
            raise ValueError(
                f"log_weight is {added[row]} at {self.space.describe(self.points[row])}; give -inf "
                "where there is no density"
            )
        return added

    def _change_priors(self, params: Mapping[str, Any]) -> None:
        if isinstance(params, Mapping) and params and all(map(np.isscalar, params.values())):
            raise ValueError(_FIXED.format(", ".join(params)))
        given, prior = read_params(params, None)
        old, self.is_proper = self.space, prior.is_proper
        low, high, log_scaled = old.low.copy(), old.high.copy(), old.log_scaled.copy()
        for name, (theirs, shape, _) in given.slots.items():
            if name not in old.slots:
                raise ValueError(f"params: {unknown('parameter', name, old.slots)}")
            ours, was_free = old.columns(name), (old.low < old.high)[old.columns(name)]
            ends = given.low[theirs], given.high[theirs]
            if shape != old.slots[name][1]:
                raise ValueError(f"{name} has the shape {old.slots[name][1]}, not {shape}")
            is_moved = (ends[0] != low[ours]) | (ends[1] != high[ours])
            if (was_free != (ends[0] < ends[1])).any() or (is_moved & ~was_free).any():
                raise ValueError(_FIXED.format(name))
            kind, new_kind = old.kinds[ours.start], given.kinds[theirs.start]
            if was_free.any() and (kind != new_kind or (kind == PERIODIC and is_moved.any())):
                raise ValueError(
                    f"{name} is {KIND_NAMES[kind]} on [{low[ours][0]:g}, {high[ours][0]:g}], so "
                    "its new prior must be declared alike"
                )
            low[ours], high[ours] = ends
            log_scaled[ours] &= ends[0] >= 0
        self.space = replace(old, low=low, high=high, log_scaled=log_scaled)
        replaced = list(params)
        if _REST in self.priors:
            owners = [n for n in old.slots if (old.low < old.high)[old.columns(n)].any()]
            if missing := [name for name in owners if name not in params]:
                raise ValueError(
                    "this file holds only the sum of the log priors, so params must have them all, "
                    f"and lacks {', '.join(missing)}"
                )
            replaced = [_REST]
        new = log_priors(params, old.slots, self.points)
        self.rises += sum(new.values()) - sum(self.priors.get(name, 0.0) for name in replaced)
        self.rises[((self.points < low) | (self.points > high)).any(axis=1)] = -math.inf
        self.priors = {n: own for n, own in self.priors.items() if n not in replaced} | new
