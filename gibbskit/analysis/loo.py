"""Leaving out each observation by Pareto-smoothed weights (Vehtari, Gelman and Gabry, 2017)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gibbskit._findings import Finding, listing
from gibbskit._types import Array, Counts
from gibbskit.analysis import findings
from gibbskit.analysis.answers import Answer, doubts_of, warn
from gibbskit.diagnostics._kinds import unwrapped
from gibbskit.rules.pareto import is_heavy, smoothed
from gibbskit.rules.weights import Weights, log_sum_exp
from gibbskit.runtime.terms import group_size
from gibbskit.sampling.named import NamedDraws
from gibbskit.sampling.surrogate.interpolation import ROUGH

if TYPE_CHECKING:
    from pandas import DataFrame

_DRIVING = 1.0  # sds that one observation moves a mean; less is usual among a dozen


@dataclass(eq=False, repr=False)
class Loo(Answer):
    """How well each observation is predicted from the others. Higher is better.

    Attributes
    ----------
    elpd, se : float
        The expected log predictive density, and its standard error over data sets.
    p_loo : float
        The effective number of parameters.
    observations : numpy.ndarray
        Each one's position among the terms, or in a fit's flattened `y`.
    pointwise, pareto_k, influence : numpy.ndarray
        Each one's share of `elpd`; the shape of its weights' tail, which should be below 0.7; and
        the most that leaving it out moves a parameter's mean, in sds.
    influential : list of int
        The observations that drive the fit, the strongest first: their `influence` is over 1, or
        they are too strong to leave out by weights.
    """

    elpd: float
    se: float
    p_loo: float
    observations: Counts
    pointwise: Array
    pareto_k: Array
    influence: Array
    influential: list[int]
    _found: list[Finding]

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, each with its `code`, its `message`, and whether it `is_fault`."""
        return list(self._found)

    def to_frame(self) -> "DataFrame":
        """Return a row for each observation, with its `elpd`, `pareto_k` and `influence`.

        Returns
        -------
        pandas.DataFrame
        """
        from pandas import DataFrame, Index

        columns = {"elpd": self.pointwise, "pareto_k": self.pareto_k, "influence": self.influence}
        return DataFrame(columns, Index(self.observations, name="observation"))

    def __repr__(self) -> str:
        return self._printed(
            f"elpd {self.elpd:.2f} ± {self.se:.2f}, with {self.p_loo:.1f} effective parameters"
        )


def total_error(pointwise: Array) -> float:
    """Return the standard error of a sum over observations."""
    return math.sqrt(pointwise.size * pointwise.var())


def loo(result: NamedDraws, warns: bool = True) -> Loo:
    """Answer `NamedDraws.loo`."""
    found, terms, space = doubts_of(result), result._terms(), result._space
    if terms is None:
        raise ValueError(
            "this result has no term for each observation: sample gibbskit.Pointwise(f), where f "
            "returns them as an array. A fit has them, unless an older version made it"
        )
    base = getattr(result, "log_weights", np.zeros(result.log_prob.size))[terms.at]
    whole, kinds = Weights(base), space.bounds
    points = result.draws.reshape(-1, space.dim)[terms.at]
    scores = np.column_stack([unwrapped(points[:, k], kinds[k]) for k in space.varying])
    scores -= whole.mean(scores)
    scores /= np.maximum(np.sqrt(whole.mean(scores**2)), np.finfo(float).tiny)
    rows, shifts = [], []
    for term in terms.values.T:
        logs, shape = smoothed(base - term)
        weights, density = Weights(logs), term / result.alpha
        fitted, left_out = (log_sum_exp(own + density) - log_sum_exp(own) for own in (base, logs))
        rows.append([left_out, fitted, shape, is_heavy(weights.normalised, shape)])
        shifts.append(np.abs(weights.normalised @ scores))
    (pointwise, fitted, shapes, are_bad), moved = np.array(rows, dtype=float).T, np.array(shifts)
    size, influence = group_size(terms.observations), moved.max(axis=1)
    places = result._observations(terms.observations)[::size]
    order = [k for k in np.argsort(-influence) if are_bad[k] or influence[k] > _DRIVING]
    if bad := [str(places[k]) for k in order if are_bad[k]]:
        found.append(findings.UNRELIABLE_LOO(which=listing(bad), k=shapes[are_bad > 0].max()))
    if order:
        which, k = listing([str(places[k]) for k in order]), order[0]
        name = space.names[space.varying[moved[k].argmax()]]
        found.append(
            findings.INFLUENTIAL(which=which, worst=places[k], name=name, shift=influence[k])
        )
    if size > 1:
        found.append(findings.GROUPED_TERMS(count=terms.observations, size=size))
    if terms.error > ROUGH:
        found.append(findings.ROUGH_TERMS(error=terms.error))
    warn([own for own in found if own.is_fault and warns])
    totals = float(pointwise.sum()), total_error(pointwise), float(np.sum(fitted - pointwise))
    return Loo(*totals, places, pointwise, shapes, influence, places[order].tolist(), found)
