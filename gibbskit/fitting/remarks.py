"""What a fit says of itself: whether the residuals are noise, and if linearised errors would do."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtr, chdtrc, ndtri

from gibbskit._findings import listing
from gibbskit._types import Array
from gibbskit.fitting.findings import CORRELATED, MISFIT, NO_NOISE, NONLINEAR
from gibbskit.fitting.likelihoods import Likelihood, Poisson
from gibbskit.fitting.noise import finest

if TYPE_CHECKING:
    from pandas import DataFrame

_FALSE_ALARMS = 1e-3  # for each test of the residuals; more would catch smaller misfits
# Linearised errors mislead if the mean is off by this many sds, or the sd by this share, beyond so
# many Monte Carlo errors. Less would remark on differences that change no conclusion.
_SHIFT, _STRETCH, _SURE = 0.15, 0.15, 2.0
_APART = 10.0  # times stderr: so wide a posterior is seldom one skewed mode


def is_rounding(likelihood: Likelihood, level: float) -> bool:
    """Tell whether an inferred noise level is at its floor."""
    return likelihood.infers_noise and level <= 2 * finest(likelihood)


def on_residuals(likelihood: Likelihood, vector: Array, level: float, free: int) -> list[str]:
    """Test the residuals at a best fit of `free` parameters for their size and their order."""
    if is_rounding(likelihood, level):
        return [NO_NOISE()]
    if (spare := likelihood.count - free) < 1:
        return []
    scores, variance = likelihood.scores(vector / level)
    found = [] if likelihood.infers_noise else _on_size(likelihood, scores, variance, spare)
    return found + _on_order(scores, likelihood)


def _on_size(likelihood: Likelihood, scores: Array, variance: float, spare: int) -> list[str]:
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


def _on_order(scores: Array, likelihood: Likelihood) -> list[str]:
    """Test neighbours' correlation, as Durbin and Watson (1950) do, in the order of a single x."""
    data = likelihood.data
    if data.factor.ndim < 2 and (x := data.abscissa()) is not None:
        scores = scores[np.argsort(x, kind="stable")]
    # Under independence the products are uncorrelated, whatever their variances.
    products = scores[1:] * scores[:-1]
    if not products.sum() > -ndtri(_FALSE_ALARMS) * math.sqrt(products @ products):
        return []
    return [CORRELATED(correlation=products.sum() / (scores @ scores))]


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
