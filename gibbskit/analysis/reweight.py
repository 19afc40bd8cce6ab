"""Moving a result to another target by Pareto-smoothed weights, and judging whether that worked."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gibbskit._findings import Finding, as_findings, listing
from gibbskit._types import Array, Counts
from gibbskit.analysis import findings
from gibbskit.analysis.answers import doubts_of, warn
from gibbskit.analysis.change import Change
from gibbskit.analysis.derive import judge_derived
from gibbskit.diagnostics._kinds import unwrapped
from gibbskit.diagnostics.mixing import FAST
from gibbskit.rules.pareto import is_heavy, smoothed
from gibbskit.rules.weights import Weights
from gibbskit.sampling.importance.result import ImportanceResult
from gibbskit.sampling.named import NamedDraws
from gibbskit.sampling.result import SampleResult

# All of these trade false alarms against a posterior that is wrong.
_AT_THE_EDGE = 0.12  # of a variance may lie in the outermost draws, beyond the share it had there
_OUTERMOST = 0.005  # of the draws
_NEAR_A_BOUND = 0.01  # of the weight may lie within an sd of a bound that is lifted
_NOTABLE = 0.05  # a point outside the draws may be as high as this share of the new ones
_LEAST_KEPT = 0.5  # of a surrogate's draws' worth: it was checked only where those lay


def reweight(
    result: NamedDraws, params: Any, alpha: Any, log_weight: Any, warns: bool = True
) -> NamedDraws:
    """Answer `NamedDraws.reweight`."""
    found, change = doubts_of(result), Change(result, params, alpha, log_weight)
    raw = np.fmax(change.rises[: change.count] + getattr(result, "log_weights", 0), -math.inf)
    if not (raw > -math.inf).any():
        raise ValueError(
            "the new target has no density at any draw, so there is nothing to reweight; sample it"
        )
    logs, shape = smoothed(raw)
    weights = Weights(logs)
    found += _on_bounds(change, weights) + _on_the_record(change, weights)
    new: NamedDraws
    if isinstance(result, SampleResult):
        # In their order, so that repeats are neighbours and count as autocorrelation.
        rows = weights.resample(change.count, np.random.default_rng(result.seed))
        new = chains = _moved(result, change, rows, shape)
        chains._doubts = [own for own in found if own.is_fault]
        _carry_estimates(result, chains, change, weights, params is not None)
        derived = judge_derived(chains)
        fails = not chains.converged and not chains._doubts
        fails |= not result.exact and weights.ess < _LEAST_KEPT * change.count
    else:
        new = _moved(result, change, np.arange(change.count), shape)
        assert isinstance(new, ImportanceResult)
        new.log_weights, new.pareto_k = logs, shape
        derived, fails = judge_derived(new), result.converged and not new.converged
    if result._params is not None:
        new._params = {**result._params, **(params or {})}
    if isinstance(result, SampleResult):
        fails |= is_heavy(weights.normalised, shape) or _lean_on_the_edge(result, weights)
        if fails or chains._doubts:  # the chains' own checks would blame the chains
            chains._faults, chains._cautions = list(chains._doubts), []
        found = [own for own in found if not own.is_fault]
    if fails:
        found.append(findings.FAR_TARGET(k=shape, share=weights.ess / change.count))
    new = new._with_findings(found + derived)
    if warns:
        ours = {own.code for own in vars(findings).values() if hasattr(own, "code")}
        warn([own for own in new.findings if own.is_fault and own.code in ours])
    return new


def _moved(result: Any, change: Change, rows: Counts, shape: float) -> Any:
    """Return a copy that has these `rows` of the draws, with the new target's values."""
    new, axes, parts = copy.copy(result), result.log_prob.shape, result._parts
    for name in list(vars(new)):
        if isinstance(getattr(type(new), name, None), cached_property):
            delattr(new, name)

    def taken(values: np.ndarray) -> np.ndarray:
        own = values.shape[len(axes) :]
        return values.reshape(change.count, *own)[rows].reshape(*axes, *own)

    with np.errstate(invalid="ignore"):
        log_prob = result.log_prob + change.rises[: change.count].reshape(axes)
    new.log_prob = taken(np.where(result.log_prob == -math.inf, -math.inf, log_prob))
    new.draws, new._space = taken(result.draws), change.space
    new.extras = {name: taken(values) for name, values in result.extras.items()}
    if result.log_likelihood is not None or change.priors is not change.old_priors:
        new.log_likelihood = taken(change.times * change.likelihood[: change.count].reshape(axes))
    if getattr(result, "diverging", None) is not None:
        new.diverging = taken(result.diverging)
    outdated = {findings.DERIVED_NOT_FINITE.code, findings.DERIVED_UNMIXED.code}
    new._notes = [own for own in as_findings(result._notes) if own.code not in outdated]
    added = [own for own in (parts.added, change.added) if own is not None]
    terms = parts.terms and parts.terms.of_rows(rows)
    new._parts = replace(
        parts,
        factor=change.times * result._factor,
        terms=terms._replace(values=change.times * terms.values)
        if terms and terms.at.size
        else None,
        log_priors={
            name: np.append(own[rows], own[change.count :]) if np.ndim(own) else own
            for name, own in change.priors.items()
        },
        added=np.sum(added, axis=0)[rows] if added else None,
        pareto_k=shape,
    )
    return new


def _carry_estimates(
    old: SampleResult, new: SampleResult, change: Change, weights: Weights, has_new_prior: bool
) -> None:
    """Move the evidence by the mean weight, and widen a surrogate's errors."""
    evidence, error = old.log_evidence, old.log_evidence_se
    new._keeps_evidence, new.log_evidence, new.log_evidence_se = False, None, None
    # Constraints cut each prior by another share, and they are not at hand.
    is_known = change.is_proper and not (has_new_prior and old._parts.is_cut)
    if evidence is not None and error is not None and is_known:
        scaled = change.count * weights.normalised.reshape(*old.log_prob.shape, 1)
        new.log_evidence = evidence + weights.log_mean
        new.log_evidence_se = math.hypot(error, np.nan_to_num(FAST.mcse(scaled, "mean")[0]))
    if old._surrogate_errors is not None:
        new._surrogate_errors = old._surrogate_errors * math.sqrt(change.count / weights.ess)


def _spread(values: Array, weights: Weights) -> Array:
    """Return each value's share of the weighted variance."""
    squares = weights.normalised * (values - weights.mean(values)) ** 2
    return np.asarray(squares / (squares.sum() or 1))


def _lean_on_the_edge(result: SampleResult, weights: Weights) -> bool:
    """Tell whether the last draws of some tail have gained so much that more must lie beyond."""
    flat, space = result.draws.reshape(-1, result._space.dim), result._space
    count, even, kinds = math.ceil(_OUTERMOST * len(flat)), Weights(0 * flat[:, 0]), space.bounds
    for k in space.varying:
        values = np.sort(column := unwrapped(flat[:, k], kinds[k]))
        gains = _spread(column, weights) - _spread(column, even)
        margin = column.std() / 2
        for is_outer, room in (
            (column < values[count], values[0] - space.low[k]),
            (column > values[-count - 1], space.high[k] - values[-1]),
        ):
            if room > margin / 10 and gains[is_outer].sum() > _AT_THE_EDGE:
                return True
    return False


def _on_bounds(change: Change, weights: Weights) -> list[Finding]:
    old, new, draws = change.result._space, change.space, change.points[: change.count]
    sds = np.sqrt(weights.mean((draws - weights.mean(draws)) ** 2))
    is_lower, is_higher = new.low < old.low, new.high > old.high
    is_near = (is_lower & (draws - old.low <= sds)) | (is_higher & (old.high - draws <= sds))
    for definition, flagged in (
        (findings.WIDER_BOUNDS, weights.mean(is_near) > _NEAR_A_BOUND),
        (findings.UNSEARCHED, is_lower | is_higher),
    ):
        if flagged.any():
            return [definition(names=listing(list(np.array(old.names)[flagged])))]
    return []


def _on_the_record(change: Change, weights: Weights) -> list[Finding]:
    """Weights cannot see ground that has no draws, but the search has been there."""
    before, count = change.before, change.count
    with np.errstate(invalid="ignore"):
        after, has_weight = before + change.rises, weights.normalised > 0
    shares = weights.normalised[has_weight]
    level = np.quantile(after[:count][has_weight], _NOTABLE, weights=shares, method="inverted_cdf")
    is_missed = (before < before[:count].min()) & (after > level)
    if not is_missed.any():
        return []
    point = change.points[np.argmax(np.where(is_missed, after, -math.inf))]
    return [findings.BEYOND_THE_DRAWS(point=change.space.describe(point))]
