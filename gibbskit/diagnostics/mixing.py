"""How well chains mix: effective sample size, R-hat, Monte Carlo error and autocorrelation.

ArviZ computes them, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). A parameter that
cannot be judged gets NaN: it is constant, is frozen in some chain, is not finite somewhere, or has
fewer than four draws a chain. A whole number may rightly rest on one value, so it is judged even
then: by whether the chains agree.
"""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._types import Array
from gibbskit.diagnostics import _arviz, _estimators
from gibbskit.diagnostics._draws import Standardised, as_chains, standardise
from gibbskit.diagnostics._kinds import Kinds, flat_sd, mean_influence, parameter_kinds, unwrapped
from gibbskit.targets.kinds import Integer, Periodic

_MIN_DRAWS = 4
PROBABILITIES = (0.05, 0.5, 0.95)  # of the quantiles that are reported; the tail ESS is theirs


class Judge(NamedTuple):
    """The public functions below, by one module's `estimators` of (chain, draw) arrays.

    It spares those what they would get wrong: angles, whole numbers, frozen chains, extreme sizes.
    """

    estimators: Any

    def ess(self, draws: ArrayLike, method: str, kinds: Kinds = None) -> Array:
        _check_method(method, ("bulk", "tail", "mean"))
        estimate = self.estimators.bulk_ess if method == "bulk" else self.estimators.mean_ess
        chains = as_chains(draws)
        result = np.full(chains.shape[2], np.nan)
        for i, column, kind in _moving_parameters(chains, kinds):
            if not column.spread:
                result[i] = column.values.size
            elif method == "tail":
                result[i] = self._tail_ess(column.values)
            else:
                result[i] = estimate(column.values)
                if isinstance(kind, Periodic):
                    # The cut may halve a second mode, whose visits then cancel in the angle.
                    distances = np.abs(column.values - column.values.mean())
                    result[i] = min(result[i], estimate(distances))
        return result

    def rhat(self, draws: ArrayLike, kinds: Kinds = None) -> Array:
        chains = as_chains(draws)
        result = np.full(chains.shape[2], np.nan)
        for i, column, kind in _moving_parameters(chains, kinds):
            values = column.values
            if len(values) == 1:
                values = values[0, values.size % 2 :].reshape(2, -1)
            if values.shape[1] >= _MIN_DRAWS:
                is_whole = isinstance(kind, Integer)
                result[i] = (
                    self._whole_rhat(values) if is_whole else self.estimators.rank_rhat(values)
                )
        return result

    def mcse(self, draws: ArrayLike, method: str, kinds: Kinds = None) -> Array:
        _check_method(method, ("mean", "sd"))
        estimate = self.estimators.mean_error if method == "mean" else self._sd_error
        chains = as_chains(draws)
        result = np.full(chains.shape[2], np.nan)
        for i, column, kind in _moving_parameters(chains, kinds):
            if isinstance(kind, Periodic) and method == "mean":
                terms = standardise(mean_influence(chains[:, :, i], kind))
                error = terms.length(estimate(terms.values))
                result[i] = min(error, flat_sd(kind))
            elif column.spread:
                result[i] = column.length(estimate(column.values))
            else:
                result[i] = 0.0
        return result

    def autocorrelation(
        self, draws: ArrayLike, max_lag: int | None = None, kinds: Kinds = None
    ) -> Array:
        chains = as_chains(draws)
        lags = chains.shape[1]
        if max_lag is not None:
            if not isinstance(max_lag, Integral):
                raise TypeError(f"max_lag must be an integer, got {max_lag!r}")
            if max_lag < 0:
                raise ValueError(f"max_lag must not be negative, got {max_lag}")
            lags = min(lags, int(max_lag) + 1)
        result = np.full((lags, chains.shape[2]), np.nan)
        for i, column, _ in _moving_parameters(chains, kinds):
            moving = column.values[np.ptp(column.values, axis=1) > 0]
            if len(moving):
                covariances = self.estimators.autocovariance(moving)[:, :lags]
                result[:, i] = np.mean(covariances / covariances[:, :1], axis=0)
        return result

    def _whole_rhat(self, values: Array) -> float:
        """Compute R-hat where ties can leave no variance, within the chains or once folded."""
        halves = _estimators.halves(values)
        if not np.ptp(halves, axis=1).any():
            return np.inf if np.ptp(halves) else 1.0
        # Folding two values says nothing new, and makes them one if they are equally common.
        is_binary = ((halves == halves.min()) | (halves == halves.max())).all()
        return (self.estimators.split_rhat if is_binary else self.estimators.rank_rhat)(values)

    def _tail_ess(self, values: Array) -> float:
        """Take the smaller ESS of the indicators of the two tails."""
        top = values.max()
        # Where a quantile ties with the maximum, "at most" always holds and would earn a full ESS.
        indicators = [
            values <= quantile if quantile < top else values < quantile
            for quantile in np.quantile(values, PROBABILITIES[::2])
        ]
        return float(
            np.min([self.estimators.mean_ess(below.astype(float)) for below in indicators])
        )

    def _sd_error(self, values: Array) -> float:
        """Find the sd's error from that of the variance, by the delta method."""
        squares = (values - values.mean()) ** 2
        return math.sqrt(squares.var() / self.estimators.mean_ess(squares) / squares.mean()) / 2


# A run, its verdict and its printout use our own, since importing ArviZ takes seconds.
ARVIZ, FAST = Judge(_arviz), Judge(_estimators)


def fast_mixing(draws: Array, kinds: list[Any]) -> Array:
    """Return rows of `FAST`'s R-hat and bulk and tail ESS. Plain parameters are judged together."""
    found, half = np.empty((3, len(kinds))), draws.shape[1] // 2
    is_plain = np.array([not isinstance(kind, Integer | Periodic) for kind in kinds])
    is_plain &= len(draws) > 1 and half >= _MIN_DRAWS
    is_plain &= (draws[:, :half] != draws[:, :1]).any(axis=1).all(axis=0)
    is_plain &= (abs(draws) < 1e150).all(axis=(0, 1))
    if is_plain.any():
        columns = np.ascontiguousarray(draws.transpose(2, 0, 1)[is_plain])
        found[:, is_plain] = _estimators.rhat_and_ess(columns, PROBABILITIES[::2])
    if (rest := np.flatnonzero(~is_plain)).size:
        odd, own = draws[:, :, rest], [kinds[k] for k in rest]
        found[:, rest] = FAST.rhat(odd, own), FAST.ess(odd, "bulk", own), FAST.ess(odd, "tail", own)
    return found


def ess(
    draws: ArrayLike, method: Literal["bulk", "tail", "mean"] = "bulk", *, kinds: Kinds = None
) -> Array:
    """Estimate how many independent draws the chains are worth, all chains together.

    Parameters
    ----------
    draws : array_like
        Shape (chain, draw, parameter), or (draw, parameter) or (draw,) for one chain.
    method : str
        "bulk" for the ranks, "tail" for the worse of the 5% and 95% quantiles, or "mean".
    kinds : sequence, optional
        One per parameter, as in `bounds`: a `Periodic`, an `Integer`, or None for a real number.
        An angle is measured from its circular mean. A whole number that is the same in every draw
        has the full ESS, an R-hat of 1 and no Monte Carlo error.

    Returns
    -------
    numpy.ndarray
        Shape (parameter,); NaN for constant, frozen, non-finite or too few draws.
    """
    return ARVIZ.ess(draws, method, kinds)


def rhat(draws: ArrayLike, *, kinds: Kinds = None) -> Array:
    """Compute the rank-normalised split R-hat, which is near 1 when the chains agree.

    Parameters
    ----------
    draws : array_like
        As for `ess`. The halves of a lone chain stand in for two chains, so it needs eight draws.
    kinds : sequence, optional
        As for `ess`.

    Returns
    -------
    numpy.ndarray
        Shape (parameter,); NaN for constant, frozen, non-finite or too few draws.
    """
    return ARVIZ.rhat(draws, kinds)


def mcse(draws: ArrayLike, method: Literal["mean", "sd"] = "mean", *, kinds: Kinds = None) -> Array:
    """Estimate the Monte Carlo standard error of each parameter's mean or standard deviation.

    Parameters
    ----------
    draws : array_like
        As for `ess`.
    method : str
        The estimate whose error is wanted: "mean" or "sd".
    kinds : sequence, optional
        As for `ess`.

    Returns
    -------
    numpy.ndarray
        Shape (parameter,), in the parameters' units; NaN where `ess` is.
    """
    return ARVIZ.mcse(draws, method, kinds)


def autocorrelation(draws: ArrayLike, max_lag: int | None = None, *, kinds: Kinds = None) -> Array:
    """Estimate each chain's autocorrelation about its own mean, and average over chains.

    Parameters
    ----------
    draws : array_like
        As for `ess`.
    max_lag : int, optional
        The last lag returned. The default, and the limit, is one less than a chain's length.
    kinds : sequence, optional
        As for `ess`.

    Returns
    -------
    numpy.ndarray
        Shape (lag, parameter), from lag 0; NaN where `ess` is.
    """
    return ARVIZ.autocorrelation(draws, max_lag, kinds)


def integrated_time(draws: ArrayLike, *, kinds: Kinds = None) -> Array:
    """Estimate the integrated autocorrelation time: the steps that one independent draw costs.

    Parameters
    ----------
    draws, kinds
        As for `ess`.

    Returns
    -------
    numpy.ndarray
        Shape (parameter,): the number of draws over the ESS of the mean; NaN where `ess` is.
    """
    chains = as_chains(draws)
    return chains.shape[0] * chains.shape[1] / ess(chains, "mean", kinds=kinds)


def _check_method(method: str, choices: tuple[str, ...]) -> None:
    if method not in choices:
        raise ValueError(f"method must be one of {', '.join(choices)}; got {method!r}")


def _moving_parameters(chains: Array, kinds: Kinds) -> Iterator[tuple[int, Standardised, Any]]:
    """Yield the parameters that can be judged; a frozen one would get full marks."""
    kinds = parameter_kinds(kinds, chains.shape[2])
    if chains.shape[0] == 0 or chains.shape[1] < _MIN_DRAWS:
        return
    half = chains.shape[1] // 2
    for i, kind in enumerate(kinds):
        column = np.ascontiguousarray(chains[:, :, i])
        # Splitting a chain of odd length drops its middle draw, so a move there does not count.
        moved = column != column[:, :1]
        moves = moved[:, :half].any(axis=1) | moved[:, -half:].any(axis=1)
        if (moves.all() or isinstance(kind, Integer)) and np.isfinite(column).all():
            yield i, standardise(unwrapped(column, kind)), kind
