"""The verdict on a learned likelihood, from simulations that it has not seen.

Every threshold here trades false alarms against a posterior that is 0.3 sd off.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import rankdata

from gibbskit._findings import Finding, listing
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.sampling.simulation import findings
from gibbskit.sampling.simulation.likelihood import Likelihood
from gibbskit.sampling.simulation.posterior import Posterior
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.space import Space

_ERROR, _MOVE = 0.08, 0.2  # in sds: a standard error, and the change in a round
_STOPPING = 0.8  # of those, where a run stops by itself: it would otherwise stop on its luck
_EARLIER = 0.85  # of the simulations, at most, were behind the answer that a move is taken from
_OFF, _SURELY = 0.15, 3.0  # in sds, and by so many standard errors more
_RARE = 0.002  # of the simulations fit worse than data that are unlike them
_TESTED, _RIVALS = 800, 1500  # simulations, and parameters for each to be told from


@state_type
class Stability:
    """The means and sds after each round, and their `errors` and `moves` in the latest."""

    def __init__(self, space: Space) -> None:
        dim, turns = space.varying.size, (space.high - space.low)[space.varying]
        self.turns = np.where(space.kinds[space.varying] == PERIODIC, turns, math.inf)
        self.history: list[tuple[int, Array, Array]] = []
        self.errors = np.full((2, dim), math.nan)
        self.moves = np.full(dim, math.inf)
        self.steady = 0

    def lacking(self, count: int) -> int | None:
        """Return the size of a fit to compare with one to `count`, if no round has made one."""
        size = int(_EARLIER * count)
        return None if any(own[0] <= size for own in self.history) else size

    def enter(self, count: int, moments: Array) -> None:
        """Take those of a model from `count` simulations, and then those of its members."""
        # A whole number may be certain.
        sds = np.maximum(moments[:, 1].max(axis=0) / 10, moments[0, 1]) + np.finfo(float).tiny
        variances = (len(moments) - 2) * np.var(moments[1:] / sds, axis=0)  # the jackknife's
        # A few members give a noisy error, so it is averaged over parameters, and over two rounds.
        variances = (variances + variances.mean(axis=1, keepdims=True)) / 2
        self.errors = np.sqrt(variances)
        if earlier := [own for own in self.history if own[0] <= _EARLIER * count]:
            then, old_moments, old_variances = earlier[-1]
            self.errors = np.sqrt((variances + old_variances * then / count) / 2)
            moves = np.abs(moments[0] - old_moments) % self.turns
            self.moves = (np.minimum(moves, self.turns - moves) / sds).max(axis=0)
        if not self.history or self.history[-1][0] < count:
            self.steady = self.steady + 1 if self._excess.max() <= _STOPPING else 0
        self.history.append((count, moments[0], variances))

    @property
    def _excess(self) -> Array:
        return np.asarray(np.maximum(self.errors.max(axis=0) / _ERROR, self.moves / _MOVE))

    def doubts(self, names: list[str]) -> list[Finding]:
        if (excess := self._excess).max() <= 1:
            return []
        growth = min(np.nan_to_num(excess.max(), nan=2) / _STOPPING, 2) ** 2 - 1
        return [
            findings.UNSETTLED(
                names=listing(
                    [name for name, own in zip(names, excess, strict=True) if not own <= 1]
                ),
                error=self.errors.max(),
                move=self.moves.max(),
                more=float(f"{growth * self.history[-1][0]:.1g}"),
            )
        ]


class _Recoveries(NamedTuple):
    """For each simulation: its parameters less their posterior mean, and that posterior's variance.

    Its `residuals` are from the outputs that the posterior expects.
    """

    errors: Array
    variances: Array
    residuals: Array


def _recover(posterior: Posterior) -> _Recoveries:
    """Infer held-out simulations' parameters, and keep the half that are most like the data.

    The prior is even over a set of simulated parameters that holds the true ones. If the model is
    right, that posterior is exact however the set was chosen.
    """
    likelihood, rng = posterior.likelihood, posterior.rng
    rivals = rng.permutation(len(likelihood.points))[:_RIVALS]
    inputs = likelihood.inputs(points := likelihood.points[rivals])
    values = posterior.measured(points)
    values, found, likeness = values - values.mean(axis=0), [], []
    for fold, member in enumerate(likelihood.members):
        outlook = member.at(inputs)
        ranks = rankdata(outlook.log_density(likelihood.observed))
        for i in np.flatnonzero(likelihood.folds[rivals[:_TESTED]] == fold):
            outputs = likelihood.values[rivals[i]]
            weights = softmax(outlook.log_density(outputs[None]))
            mean = weights @ values
            residuals = outputs @ member.regression.whitening - weights @ outlook.means
            found.append((values[i] - mean, weights @ (values - mean) ** 2, residuals))
            likeness.append(weights @ ranks)
    kept = np.argsort(likeness)[len(found) // 2 :]
    return _Recoveries(*(np.array(own)[kept] for own in zip(*found, strict=True)))


def _features(residuals: Array) -> dict[str, Array]:
    """Return what many outputs may show together, though each alone shows too little to learn."""
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    scores = centred / centred.std(axis=1, keepdims=True)
    found = {"level": residuals.mean(axis=1), "spread": centred.std(axis=1)}
    found |= {"skew": np.tanh(scores).mean(axis=1), "weight of tails": np.abs(scores).mean(axis=1)}
    for lag in range(1, min(scores.shape[1] // 4, 5)):
        found[f"correlation at lag {lag}"] = np.mean(scores[:, lag:] * scores[:, :-lag], axis=1)
    return found


def miscalibration(posterior: Posterior, names: list[str]) -> list[Finding]:
    """Doubt posteriors whose errors have a mean, the wrong size, or a pattern."""
    errors, variances, residuals = _recover(posterior)
    unit, root = np.sqrt(variances.mean(axis=0)), math.sqrt(len(errors))
    errors, variances = errors / unit, variances / unit**2
    bias, squares = errors.mean(axis=0), errors**2 - variances
    ratios = np.sqrt(np.mean(errors**2, axis=0))
    excess = np.fmax(
        np.abs(bias) - _SURELY * errors.std(axis=0) / root,
        (np.abs(squares.mean(axis=0)) - _SURELY * squares.std(axis=0) / root) / (1 + ratios),
    )
    if (excess := np.nan_to_num(excess)).max() > _OFF:
        k = np.argmax(excess)
        return [findings.MISCALIBRATED(name=names[k], bias=abs(bias[k]), ratio=ratios[k])]
    for feature, values in _features(residuals).items() if residuals.shape[1] > 2 else ():
        ranks = rankdata(values)
        products = errors * ((ranks - ranks.mean()) / ranks.std())[:, None]
        excess = np.abs(products.mean(axis=0)) - _SURELY * products.std(axis=0) / root
        if (excess := np.nan_to_num(excess)).max() > _OFF:
            return [findings.UNUSED_INFORMATION(feature=feature, name=names[np.argmax(excess)])]
    return []


def unlikeness(
    likelihood: Likelihood, draws: Array, predicted: Array, observed: Array
) -> list[Finding]:
    """Doubt data that fit the `draws` worse than simulations fit their own parameters."""
    differs = ~likelihood.varies & (observed != likelihood.constants)
    inputs, own, theirs = likelihood.inputs(draws), [], []
    for fold, member in enumerate(likelihood.members):
        held = likelihood.folds == fold
        outlook = member.at(likelihood.inputs(likelihood.points[held]))
        theirs.append(outlook.log_density(likelihood.values[held]))
        own.append(member.at(inputs).log_density(likelihood.observed))
    if not differs.any() and np.median(own) >= np.quantile(np.concatenate(theirs), _RARE):
        return []
    low, middle, high = np.quantile(predicted, [0.05, 0.5, 0.95], axis=0)
    distances = np.nan_to_num(np.abs(observed - middle) / (high - low + likelihood.is_count))
    return [findings.UNLIKE(index=np.argmax(differs if differs.any() else distances))]
