"""Looking for mass beyond the farthest draws.

A narrow ridge that the proposal loses is never offered, so no importance weight betrays it. The
outer draws of each coordinate are therefore slid along their own trend, past the farthest one.
Where the other coordinates narrow that way, as in a funnel's neck, they are drawn in too. With the
change in volume, the mean ratio of densities measures the mass out there, from below.
"""

import math
from collections.abc import Callable

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.rules.weights import ess_per_weight
from gibbskit.sampling.auto import findings
from gibbskit.sampling.chains import States
from gibbskit.targets.transform import Transform, to_positions, whole_limits

# The shares of outer draws that are slid. The smaller goes less far, so it follows sharper bends.
_SHELLS = np.array([0.06, 0.02])
_PER_SHELL = 4  # evaluations, against the noise of the estimate
PROBES = _SHELLS.size * _PER_SHELL  # for each end of each coordinate
_MOST_DRAWS = 6000  # time, against the noise of the trend
_CLEAR_TREND = 3.5  # standard errors; following a trend that is only noise leaves the ridge
# Missed mass is reported if it is both unlikely and harmful: false alarms, against lost tails.
_CAUTION = 1.5  # divides the ESS, which repeats alone overstate
_UNLIKELY = 2.5  # minus the log of the chance of a false alarm
_SEEN = 0.5  # the share of a missed mass that probes see, on a ridge that the proposal has lost
_NOTICEABLE = 0.03  # a share of a coordinate's variance
_PROMISING = 0.01  # the density ratio above which a probe is worth learning from
_REACHED = 1 / 3  # of the missed mass: once later draws hold this much, the doubt is dropped


@state_type
class TailProbe:
    """One look beyond `draws`: evaluate `positions`, then `judge`. Ends go up, then down.

    It looks along the coordinates that are `axes`, or else along all.
    """

    def __init__(
        self,
        transform: Transform,
        draws: Array,
        rows: Array,
        rng: np.random.Generator,
        axes: Counts | None = None,
    ) -> None:
        self.transform = transform
        self.axes = np.arange(transform.free.size) if axes is None else axes
        stride = max(1, draws.shape[0] * draws.shape[1] // _MOST_DRAWS)
        points, rows = draws[:, ::stride].reshape(-1, draws.shape[2]), rows[:, ::stride]
        states = States.at_points(transform, points, rows.reshape(len(points), -1), rng)
        repeats = np.unique(states.position[:, 0], return_counts=True)[1]
        if 0 in whole_limits(transform)[0]:  # it was spread over its intervals, so none repeats
            moves = np.flatnonzero(np.diff(points, axis=0).any(axis=1))
            repeats = np.diff(moves, prepend=-1, append=len(points) - 1)
        self.count = len(points) * ess_per_weight(repeats) / _CAUTION
        self.farthest, self.limits = _extremes(transform, draws, rng)
        slid, values = [], []
        for side, sign in enumerate((1, -1)):
            for k in self.axes.tolist():
                order = np.argsort(-sign * states.position[:, k])
                rates = _narrowing(states.position[order[: order.size // 2]], k)
                for size in (_SHELLS * len(points)).astype(int):
                    ranks = (rng.random() + np.arange(_PER_SHELL)) * size / _PER_SHELL
                    chosen = order[ranks.astype(int)]  # evenly, since neighbours may be one draw
                    shift = self.farthest[side, k] - states.position[order[size], k]
                    outer = states.position[order[: 3 * size]]
                    growths = np.minimum(rates * shift, 0)
                    slid.append(slide(states.position[chosen], outer, k, shift, growths))
                    values.append(states.log_density[chosen] - growths.sum())
        self.positions, self.values = np.concatenate(slid), np.concatenate(values)
        scores = np.abs(self.positions - states.position.mean(axis=0)) / states.position.std(axis=0)
        # An end counts by the coordinate in which it lies furthest out, which may be another.
        self.scores = scores.reshape(-1, PROBES, transform.free.size).min(axis=1).max(axis=1)
        self.masses = np.zeros(2 * self.axes.size)  # of the ends that were missed

    def judge(self, offers: States, is_thin: np.ndarray) -> States:
        """Return the `offers` that lie in missed mass, given where the proposal `is_thin`."""
        ratios = np.exp(np.minimum(offers.log_density - self.values, 0)).reshape(-1, PROBES)
        ranked = np.sort(ratios.reshape(len(ratios), -1, _PER_SHELL))
        ranked[..., -1] = ranked[..., -2]  # one lucky probe, as down a funnel, proves nothing
        masses = (_SHELLS * ranked.mean(axis=2)).max(axis=1)
        is_lost = np.sum(ratios * is_thin.reshape(ratios.shape), axis=1) > ratios.sum(axis=1) / 2
        seen = np.where(is_lost, _SEEN, 1)
        # By chance, the mass beyond the farthest of n draws is exponential with mean 1/n.
        missed = masses * self.count > seen * (_UNLIKELY + math.log(masses.size))
        missed &= masses * self.scores**2 > _NOTICEABLE
        self.masses = np.where(missed, masses, 0)
        promise = (ratios * missed[:, None]).ravel()
        return offers.take(np.argsort(-promise)[: np.count_nonzero(promise > _PROMISING)])

    def doubts(self, draws: Array, names: list[str]) -> list[Finding]:
        """Name an end that `draws` have still not reached in its proper share."""
        free, rng = self.transform.free, np.random.default_rng(0)
        for end in np.flatnonzero(self.masses):
            side, k = end // self.axes.size, self.axes[end % self.axes.size]
            values = np.array([to_positions(self.transform, chain, rng)[:, k] for chain in draws])
            limit, edge = self.limits[side, k], self.farthest[side, k]
            if np.mean(values < edge if side else values > edge) < _REACHED * self.masses[end]:
                where = {"side": "below" if side else "above", "name": names[free[k]]}
                return [findings.MISSED_TAIL(mass=self.masses[end], limit=limit, **where)]
        return []


def _extremes(transform: Transform, draws: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each coordinate's greatest and least position, and its parameter's value there."""
    free, own = transform.free, np.arange(transform.free.size)
    ends, values = [], []
    for chain in draws:  # one at a time, to spare memory
        positions = to_positions(transform, chain, rng)
        for rows in (positions.argmax(axis=0), positions.argmin(axis=0)):
            ends.append(positions[rows, own])
            values.append(chain[rows, free])
    outer = np.array([np.argmax(ends, axis=0), np.argmin(ends, axis=0)])
    return np.array(ends)[outer, own], np.array(values)[outer, own]


def _trend(positions: Array, values: Array, k: int, degree: int) -> Callable[[Array], Array]:
    """Fit the `values` by a polynomial in coordinate `k`, with only the terms that are clear."""
    nodes, distinct = np.unique(positions[:, k], return_index=True)  # repeats make noise look clear
    values, centre, spread = values[distinct], nodes.mean(), nodes.std() or 1.0

    def powers(places: Array) -> Array:
        return np.vander((places - centre) / spread, degree + 1, increasing=True)

    basis, triangle = np.linalg.qr(powers(nodes))
    terms = basis.T @ values
    terms[1:] *= np.abs(terms[1:]) > _CLEAR_TREND * (values - basis @ terms).std(axis=0)
    trend = np.linalg.pinv(triangle) @ terms
    return lambda places: powers(places) @ trend


def _narrowing(positions: Array, k: int) -> Array:
    """Return the slope, along coordinate `k`, of the log of each other one's spread."""
    sizes = np.abs(positions - _trend(positions, positions, k, 2)(positions[:, k]))
    logs = np.log(sizes + np.quantile(sizes, 0.02, axis=0) + np.finfo(float).tiny)
    rates = np.diff(_trend(positions, logs, k, 1)(np.arange(2.0)), axis=0)[0]
    return np.where(np.arange(rates.size) == k, 0, rates)


def slide(
    positions: Array,
    outer: Array,
    k: int,
    shift: Array | float,
    growths: Array | float = 0.0,
    degree: int = 2,
) -> Array:
    """Shift coordinate `k`. The others follow their trend, and widen by the logs `growths`."""
    trend = _trend(outer, outer, k, degree)
    offsets = positions - trend(positions[:, k])
    moved = trend(positions[:, k] + shift) + offsets * np.exp(growths)
    moved[:, k] = positions[:, k] + shift
    return np.asarray(moved)
