"""What a fit says of itself: whether the residuals are noise, and if linearised errors would do."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from gibbskit._findings import Finding, listing
from gibbskit._types import Array
from gibbskit.fitting.findings import CORRELATED, MISFIT, NO_NOISE, NONLINEAR
from gibbskit.fitting.joint import Joint
from gibbskit.fitting.likelihoods import Likelihood, Poisson

if TYPE_CHECKING:
    from pandas import DataFrame

_FALSE_ALARMS = 1e-3  # for each test of the residuals; more would catch smaller misfits
# Linearised errors mislead if the mean is off by this many sds, or the sd by this share, beyond so
# many Monte Carlo errors. Less would remark on differences that change no conclusion.
_SHIFT, _STRETCH, _SURE = 0.15, 0.15, 2.0
_APART = 10.0  # times stderr: so wide a posterior is seldom one skewed mode
_CURES = (
    "If the noise itself is correlated along x, pass correlated=True.",
    "Or the noise has a longer memory than correlated=True describes.",
)


def on_the_data(likelihood: Joint, has_default_prior: bool) -> str:
    """Say in a line what was fitted, and with what noise."""
    sets = [own.data for own in likelihood.sets]
    levels = [n for n in likelihood.noises if n.is_level]
    whole = [data for data in sets if data.part != "imag"]
    points = f"{sum(data.y.size for data in whole):,} {'complex ' * (len(whole) < len(sets))}points"
    kinds = list(dict.fromkeys(data.likelihood for data in sets))
    words = [
        points + f" in {len(whole)} data sets" * (len(whole) > 1),
        f"{' and '.join(kinds)} likelihood",
    ]
    if any(
        data.likelihood != "poisson" and not likelihood.infers_level(k)
        for k, data in enumerate(sets)
    ):
        words.append("sigma given")
    if levels:
        prior = f" with the prior 1/{levels[0].name if len(levels) == 1 else 'noise'}"
        words.append(f"noise level{'s' * (len(levels) > 1)} inferred{prior * has_default_prior}")
    limits = sum(int(np.sum(~own.is_measured)) for own in likelihood.sets)
    words += [f"limits at {limits:,}"] * bool(limits)
    words += ["errors in x"] * any(own.nodes for own in likelihood.sets)
    return ", ".join(words + ["correlated"] * any(data.is_correlated for data in sets))


def is_rounding(likelihood: Joint, noise: Array) -> bool:
    """Tell whether an inferred noise level is at its floor."""
    pairs = zip(likelihood.noises, noise, strict=True)
    return any(own.is_level and level <= 2.01 * likelihood.finest(own) for own, level in pairs)


def _scores(likelihood: Joint, k: int, vector: Array, noise: Array) -> tuple[Array, float]:
    """Return a set's scores in the order of x, but for its limits, and their squares' variance."""
    own = likelihood.sets[k]
    offsets = own.independent(vector[likelihood.spans[k]], *likelihood.of_set(k, noise))[0]
    (scores, variance), x = own.base.scores(offsets), own.data.abscissa()
    is_sorted = own.data.factor.ndim < 2 and x is not None
    order = np.argsort(x, kind="stable") if is_sorted else np.arange(own.count)  # type: ignore[arg-type]
    return scores[order][own.is_measured[order]], variance


def on_residuals(likelihood: Joint, vector: Array, noise: Array, free: int) -> list[str]:
    """Test the residuals at a best fit of `free` parameters for their size and their order."""
    if is_rounding(likelihood, noise) or (likelihood.infers_level(0) and likelihood.is_met(vector)):
        return [NO_NOISE()]
    found: list[str] = []
    for k, own in enumerate(likelihood.sets if likelihood.count > free else ()):
        (scores, variance), remarks = _scores(likelihood, k, vector, noise), []
        spare = round(likelihood.spare([k], free) * own.is_measured.mean())
        if spare and not likelihood.infers_level(k):
            remarks += _on_size(own.base, scores, variance, spare)
        if _linkage(scores) > -ndtri(_FALSE_ALARMS):
            correlation = scores[1:] @ scores[:-1] / (scores @ scores)
            remarks.append(CORRELATED(correlation=correlation, cure=_CURES[bool(own.memory)]))
        where = f" This is about the data set {own.data.title}." * bool(own.data.title)
        found += [Finding(remark + where, remark.code, False) for remark in remarks]
    return found


def suspicion(likelihood: Joint, vector: Array, free: int) -> float:
    """Return by how many standard errors the residuals are too large or too smooth for noise."""
    if likelihood.is_met(vector):
        return 0.0
    is_level, found = [own.is_level for own in likelihood.noises], [0.0]
    noise = likelihood.estimate(vector, free) * is_level  # a correlation would hide a poor fit
    for k in range(len(likelihood.sets)):
        scores, variance = _scores(likelihood, k, vector, noise)
        found.append(_linkage(scores))
        if not likelihood.infers_level(k):
            spare = max(likelihood.spare([k], free), 1)
            found.append((scores @ scores - spare) / math.sqrt(variance * spare) - 1)
    return float(np.nanmax(found))


def _on_size(likelihood: Likelihood, scores: Array, variance: float, spare: int) -> list[Finding]:
    """Pearson's test, with Satterthwaite's degrees of freedom for the scores' own variance."""
    squares, share = float(scores @ scores), 2 / variance
    is_large = chdtrc(share * spare, share * squares) < _FALSE_ALARMS
    if not is_large and chdtr(share * spare, share * squares) >= _FALSE_ALARMS:
        return []
    if isinstance(likelihood, Poisson):
        what, remedy = "Poisson noise", "Check the model, and that y holds raw counts."
    else:
        what = "sigma"
        remedy = "Check the model first. If it is right, leave sigma out to infer the noise level."
    effect = "smaller than it implies, so the intervals are too wide"
    if is_large:
        effect = "larger than it allows, so the intervals are too narrow or the fit is wrong"
    return [MISFIT(noise=what, squares=squares, spare=spare, effect=effect, remedy=remedy)]


def _linkage(scores: Array) -> float:
    """Return neighbours' correlation in its standard errors (compare Durbin and Watson, 1950)."""
    # Under independence the products are uncorrelated, whatever their variances.
    products = scores[1:] * scores[:-1]
    return float(products.sum() / (np.linalg.norm(products) or 1))


def on_linearisation(table: "DataFrame", periods: Any) -> list[str]:
    """Compare `best` and `stderr` with the posterior's columns. An angle has a finite period."""
    with np.errstate(all="ignore"):
        sds, offsets = table["sd"].to_numpy(), (table["mean"] - table["best"]).to_numpy()
        offsets = np.where(
            np.isinf(periods), offsets, (offsets + periods / 2) % periods - periods / 2
        )
        shifts, ratios = np.abs(offsets) / sds, sds / table["stderr"].to_numpy()
        excess = np.fmax(
            shifts - _SHIFT - _SURE * table["mcse_mean"].to_numpy() / sds,
            np.abs(np.log(ratios)) - _STRETCH - _SURE * table["mcse_sd"].to_numpy() / sds,
        )
    worst = [k for k in np.argsort(-excess) if excess[k] > 0 and not np.isnan(ratios[k])]
    if not worst:
        return []
    names = listing(list(table.index[sorted(worst)]))
    k, advice = worst[0], "Quote the posterior's intervals."
    if ratios[k] > _APART:
        advice = (
            "Look at plot('pairs') before quoting either. Separate modes may be copies by a "
            "symmetry, such as a free sign or terms that can swap: bound all but one out."
        )
    name = table.index[k]
    return [NONLINEAR(names=names, name=name, shift=shifts[k], ratio=ratios[k], advice=advice)]
