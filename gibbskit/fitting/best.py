"""The best fit, its linearised errors, and what the sampler takes over from its search."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from gibbskit._findings import as_findings
from gibbskit._types import Array
from gibbskit.fitting.joint import Joint, Plain
from gibbskit.fitting.model import Parameters
from gibbskit.fitting.objectives import VECTOR, LogLikelihood, value_of
from gibbskit.numerics.findings import NOISY
from gibbskit.optimize.findings import NO_EFFECT, UNDETERMINED
from gibbskit.optimize.least_squares.covariance import inverse_gram
from gibbskit.optimize.least_squares.function import residuals_in
from gibbskit.optimize.result import MinimizeResult
from gibbskit.runtime.findings import RETURNED_NAN
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import RESIDUALS
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.space import Space

_PRIOR_DRAWS = 400  # that measure a prior's spread


@dataclass(frozen=True, eq=False)
class BestFit:
    """The likeliest `point`, with its `vector` and the noise's estimate, as a stored `level`.

    `root` is a matrix whose Gram matrix is the information about the free parameters, if known.
    `doubt` is the message of a search that did not succeed. It `is_rough` if it leaves out the
    likelihood's parts. A checkpoint keeps these fields.
    """

    point: Array
    vector: Array
    level: Any
    root: Array | None
    squares: float
    doubt: str | None
    notes: list[str]
    is_rough: bool = False

    def after(self, earlier: "BestFit | None") -> "BestFit":
        """Take over what an earlier search has found out about the model as a whole."""
        of_a_place = {UNDETERMINED.code, NO_EFFECT.code}
        kept = as_findings(earlier.notes if earlier else [])
        new = [own for own in as_findings(self.notes) if own.code in of_a_place]
        return replace(self, notes=[*(own for own in kept if own.code not in of_a_place), *new])

    @property
    def is_noisy(self) -> bool:
        """Whether the model gave two answers at one point."""
        return NOISY.code in [note.code for note in as_findings(self.notes)]


def _residuals_at(found: MinimizeResult) -> Array:
    return np.array(found[RESIDUALS] if RESIDUALS in found else found.extras[RESIDUALS])


def read_best(
    found: MinimizeResult, likelihood: Joint, space: Space, vector: Array | None = None
) -> BestFit:
    """Put a minimiser's result in the likelihood's terms.

    It has minimised the likelihood's `residuals` or, if its `vector` is given, the `weighed` ones.
    """
    residuals, is_rough = _residuals_at(found), vector is None and not isinstance(likelihood, Plain)
    with quiet_algebra():
        vector = likelihood.from_residuals(residuals) if vector is None else vector
        noise, root = likelihood.estimate(vector, space.free.size), None
        if "jac" in found and np.isfinite(jac := found["jac"][:, space.free]).all():
            root = np.asarray(np.linalg.qr(likelihood.information(residuals, jac, noise), mode="r"))
    # A search goes far afield, so a NaN on its way is no news.
    notes: list[str] = [note for note in found.findings if note.code != RETURNED_NAN.code]
    doubt = None if found.success else found.message
    level = likelihood.stored(noise)
    return BestFit(found.x, vector, level, root, found.fun, doubt, notes, is_rough)


def vectors_in(found: MinimizeResult, likelihood: Joint) -> tuple[Array, Array]:
    """Return the first search's points and their vectors, with NaN for a failure."""
    record = found._evaluations
    assert record is not None
    points = np.vstack([record.points, found.x])  # a full record may lack the best
    rows = np.vstack([residuals_in(record.screened(), likelihood.size), _residuals_at(found)])
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(np.isfinite(rows).all(axis=1)):
            rows[k] = likelihood.from_residuals(rows[k])
    return points, rows


def handed_over(points: Array, vectors: Array, target: LogLikelihood, noise: Array) -> Evaluations:
    """Return the search's evaluations as `target` would have given them at this noise."""
    likelihood, unit = target.residuals.likelihood, target.unit
    rows = np.full((len(points), 1 if unit is None else 1 + likelihood.size), -math.inf)
    for row, vector in zip(rows, vectors, strict=True):
        if np.isfinite(vector).all():
            row[0] = value_of(likelihood, vector, noise)
            row[1:] = 0 if unit is None else vector / unit
    extras: dict[str, Any] = {} if unit is None else {VECTOR: ((likelihood.size,), "f")}
    return Evaluations(np.hstack([points, np.tile(noise, (len(points), 1))]), rows, 1.0, extras)


def first_guess(best: BestFit, parameters: Parameters, likelihood: Joint) -> OptimizeResult:
    """Return the sampler's start and covariance: the linearised fit's, narrowed by the prior."""
    space, free = parameters.space, parameters.space.free
    point = np.append(best.point, likelihood.noise_in(best.level))
    if best.root is None:
        return OptimizeResult(x=point)
    draws = parameters.prior.draw(_PRIOR_DRAWS, np.random.default_rng(0))
    spreads = np.full(space.dim, math.inf)
    for columns, factor in parameters.prior.factors:
        if factor.is_proper:
            spreads[columns] = draws[:, columns].std(axis=0)
    with quiet_algebra(), np.errstate(divide="ignore"):
        narrowing = np.diag(np.where(spreads > 0, 1 / spreads, 0)[free])
        inverse, null, _ = inverse_gram(np.vstack([best.root, narrowing]))
    if len(null):
        return OptimizeResult(x=point)
    covariance = np.zeros((point.size, point.size))
    covariance[np.ix_(free, free)] = inverse
    for k, own in enumerate(likelihood.noises, space.dim):
        spare = max(likelihood.spare(own.sets, free.size), 1)
        variance = point[k] ** 2 / (2 * spare) if own.is_level else (1 - point[k] ** 2) / spare
        covariance[k, k] = variance * (own.low < own.high)
    return OptimizeResult(x=point, hess_inv=covariance)
