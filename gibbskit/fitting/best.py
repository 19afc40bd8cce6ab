"""The best fit, its linearised errors, and what the sampler takes over from its search."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from gibbskit._findings import as_findings
from gibbskit._types import Array
from gibbskit.fitting.likelihoods import Gaussian, Likelihood
from gibbskit.fitting.model import Parameters
from gibbskit.fitting.noise import Noise
from gibbskit.fitting.objectives import VECTOR, LogLikelihood, carried_through
from gibbskit.numerics.findings import NOISY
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
    """The likeliest `point`, with its `vector` and the estimated noise `level`.

    `root` is a matrix whose Gram matrix is the information about the free parameters, if known.
    `doubt` is the message of a search that did not succeed. A checkpoint keeps these fields.
    """

    point: Array
    vector: Array
    level: float
    root: Array | None
    squares: float
    doubt: str | None
    notes: list[str]

    @property
    def is_noisy(self) -> bool:
        """Whether the model gave two answers at one point."""
        return NOISY.code in [note.code for note in as_findings(self.notes)]


def _residuals_at(found: MinimizeResult) -> Array:
    return np.array(found[RESIDUALS] if RESIDUALS in found else found.extras[RESIDUALS])


def read_best(
    found: MinimizeResult, likelihood: Likelihood, noise: Noise | None, space: Space
) -> BestFit:
    """Put a minimiser's result in the likelihood's terms."""
    residuals = _residuals_at(found)
    with quiet_algebra():
        vector = likelihood.from_residuals(residuals)
        level = noise.estimate(likelihood, vector, space.free.size) if noise else 1.0
        jac = found["jac"][:, space.free] if "jac" in found else None
        root = None
        if jac is not None and np.isfinite(jac).all():
            if not isinstance(likelihood, Gaussian):
                jac = carried_through(likelihood.from_residuals, residuals, jac, level)
            weights = np.sqrt(likelihood.information(vector / level)) / level
            root = np.asarray(np.linalg.qr(weights[:, None] * jac, mode="r"))
    # A search goes far afield, so a NaN on its way is no news.
    notes: list[str] = [note for note in found.findings if note.code != RETURNED_NAN.code]
    doubt = None if found.success else found.message
    return BestFit(found.x, vector, level, root, found.fun, doubt, notes)


def handed_over(found: MinimizeResult, target: LogLikelihood, level: float) -> Evaluations:
    """Return the minimiser's evaluations as `target` would have given them at this noise level."""
    record = found._evaluations
    assert record is not None
    likelihood, unit = target.residuals.likelihood, target.unit
    points = np.vstack([record.points, found.x])  # a full record may lack the best
    best = _residuals_at(found)
    rows = np.full((len(points), 1 if unit is None else 1 + likelihood.count), -math.inf)
    for row, residuals in zip(
        rows, [*residuals_in(record.screened(), likelihood.count), best], strict=True
    ):
        if np.isfinite(residuals).all():
            with np.errstate(all="ignore"):
                vector = likelihood.from_residuals(residuals)
                row[1:] = vector / unit if unit else 0
            row[0] = target.value(vector, level)
    if target.noise:
        points = np.column_stack([points, np.full(len(points), level)])
    extras: dict[str, Any] = {} if unit is None else {VECTOR: ((likelihood.count,), "f")}
    return Evaluations(points, rows, 1.0, extras)


def first_guess(best: BestFit, parameters: Parameters, spare: int | None) -> OptimizeResult:
    """Return the sampler's start and covariance: the linearised fit's, narrowed by the prior.

    With `spare` degrees of freedom, the noise level is a last parameter.
    """
    space, free = parameters.space, parameters.space.free
    point = best.point if spare is None else np.append(best.point, best.level)
    if best.root is None:
        return OptimizeResult(x=point)
    draws, spreads = (
        parameters.prior.draw(_PRIOR_DRAWS, np.random.default_rng(0)),
        np.full(space.dim, math.inf),
    )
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
    if spare is not None:
        covariance[-1, -1] = best.level**2 / (2 * max(spare, 1))
    return OptimizeResult(x=point, hess_inv=covariance)
