"""Surrogate transitions (Liu, 2001): paths on a network, and one evaluation at the end of each."""

import math
from contextlib import suppress

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.hamiltonian import Terrain
from gibbskit.proposals.transport.layers import with_ones
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned import edges
from gibbskit.sampling.learned.chart import Chart
from gibbskit.surrogates.network import Network, draw_batches
from gibbskit.targets.transform import Transform

# A refit is due after so many evaluations, or this share of all so far. The walkers spread by a
# little with each refit, so more of them save evaluations and cost our own time.
_LEAST_NEWS, _NEWS_SHARE = 300, 0.09
_STEPS_PER_ROOT, _FIRST_STEPS = 8.0, 3  # batches for each √evaluation, and so many times at first
_MOST_KEPT, _CLOUD = 30_000, 2000  # points to fit, and to take the frame from: time, against noise
# Over √d, the mean rise of a path's temperature. It looks beyond the network's edges and frees
# chains that are there, and costs acceptance.
_HEAT = 2.0
_REACH = 30.0  # in the chart's units; further out, the user's model may not even run
_LEG_HIT_RATE, _STEPS = 0.85, (0.003, 0.5)
_LEAP_RANGE, _ENOUGH_JUMP = (12, 128), 0.75  # steps in a leg, which grow until journeys go this far


@state_type
class Paths:
    """Holds a network that is fitted to what was `seen`, and makes offers by travelling on it.

    Its `share` of the evaluations is earned. While it `is_learning`, its steps are tuned.
    """

    def __init__(
        self,
        seen: States,
        cloud: States,
        transform: Transform,
        rng: np.random.Generator,
    ) -> None:
        self.transform, self.rng, self.share, self.is_learning = transform, rng, 0.8, True
        self.is_outdone = False  # by the other moves, in two rounds running
        self.step, self.leaps, dim = 0.2, 16, seen.position.shape[1]
        self.seen, self.visited = [_bare(seen)], [_bare(cloud)]
        self.news, self.jumps, self.journeys = 0, np.zeros(dim), 0
        self.chart = Chart.around(self._cloud()[:, 1:], transform)
        self.network = Network.standard(self.chart.frame.inverse_matrix, rng)
        self._refit(_FIRST_STEPS)

    def offer(self, here: Array, count: int) -> tuple[Array, Array, Array]:
        """Return `count` offers for each position, and the network's log density here and there.

        Several offers share a start, itself one journey away. Given that start, they are
        independent offers (Tjelmeland, 2004), and so can be evaluated together.
        """
        x, log_dets = self.chart.forward(here)
        powers = 1 / (1 + self._heat * self.rng.exponential(size=len(x)))
        ends, energies = self._travel(x, powers)
        held = log_dets - powers * energies[0]
        if count > 1:
            powers = np.tile(powers, count)
            ends, energies = self._travel(np.tile(ends, (count, 1)), powers)
        is_near = np.tile(_is_near(x), count) & _is_near(ends)
        positions = np.where(is_near[:, None], self.chart.inverse(ends), math.nan)
        return positions, held, self.chart.forward(positions)[1] - powers * energies[1]

    def _travel(self, x: Array, powers: Array) -> tuple[Array, Array]:
        ends, energies, hit_rate = self.terrain.travel(x, powers, self.step, self.leaps, self.rng)
        if self.is_learning:
            self.step = float(
                np.clip(self.step * math.exp((hit_rate - _LEG_HIT_RATE) / 2), *_STEPS)
            )
            moves = np.where(_is_near(ends)[:, None], ends - x, 0)
            axes = self.chart.frame.inverse_matrix
            self.jumps += np.sum((moves @ axes.T) ** 2, axis=0) / (2 * np.sum(axes**2, axis=1))
            self.journeys += len(x)
        return ends, energies

    def log_density(self, positions: Array) -> Array:
        """Return the network's guess of the target's log density."""
        x, log_dets = self.chart.forward(positions)
        guesses = log_dets - self.network.energies(x) - self.top
        return np.where(_is_near(x), np.fmax(guesses, -math.inf), -math.inf)

    def excess(self, states: States) -> Array:
        """Return the log of how long each state would hold a chain that only travels."""
        return (states.log_density - self.log_density(states.position)) / (1 + 2 * self._heat)

    @property
    def _heat(self) -> float:
        return _HEAT / math.sqrt(self.jumps.size)

    def learn(self, offers: States, walkers: States) -> None:
        """Take evaluations, and the places to which walkers have moved."""
        self.seen.append(_bare(offers))
        self.visited.append(_bare(walkers))
        self.news += len(offers.point)
        if self.news >= max(_LEAST_NEWS, _NEWS_SHARE * len(self.seen[0])):
            with suppress(np.linalg.LinAlgError):  # a direction has collapsed or run away
                self._refit()

    @property
    def is_spreading(self) -> bool:
        """Whether the walkers still reach new ground."""
        return edges.is_advancing(np.vstack(self.visited), np.vstack(self.seen))

    def _cloud(self) -> Array:
        """Return the latest third of the walkers' places, and enough others to span the space."""
        seen, visited = np.vstack(self.seen), np.vstack(self.visited)
        self.seen, self.visited = [seen[-_MOST_KEPT:]], [visited[-_MOST_KEPT:]]
        visited = visited[-max(len(visited) // 3, 100) :]
        best = seen[np.argsort(-seen[:, 0])[: 2 * seen.shape[1]]]
        return np.unique(np.vstack([visited[-_CLOUD:], best[best[:, 0] > -math.inf]]), axis=0)

    def _refit(self, effort: float = 1.0) -> None:
        cloud, self.news = self._cloud(), 0
        chart, old = Chart.around(cloud[:, 1:], self.transform), self.chart.forward(cloud[:, 1:])[0]
        x, log_dets = chart.forward(cloud[:, 1:])
        network = self.network.reading(np.linalg.lstsq(with_ones(x), old)[0])
        energies = log_dets - cloud[:, 0]
        self.top = float(np.quantile(energies, 0.98)) + 1
        network = network.suited(x, energies - self.top)
        x, log_dets = chart.forward(self.seen[0][:, 1:])
        energies = log_dets - self.seen[0][:, 0] - self.top
        x, energies = x[is_near := _is_near(x)], energies[is_near]
        # Recent points count for more, and so do those with mass that the network did not expect.
        surprises = np.nan_to_num(np.clip(network.energies(x) - energies, 0, 5) * (energies < 0))
        interest = (np.arange(len(x)) / len(x) + 0.2) * (1 + surprises)
        batches = draw_batches(interest, int(effort * _STEPS_PER_ROOT * len(x) ** 0.5), self.rng)
        self.network, self.chart = network.fitted(x, energies, batches), chart
        self.terrain = Terrain.of(self.network, *chart.walls())
        if self.journeys:
            growth = np.clip(_ENOUGH_JUMP * self.journeys / self.jumps.min(), 0.8, 1.5)
            self.leaps = round(float(np.clip(growth * self.leaps, *_LEAP_RANGE)))
        self.jumps, self.journeys = 0 * self.jumps, 0


def has_open_edge(draws: States, networks: list[Paths]) -> bool:
    """Tell whether the draws end where the density is high, and no network knows it."""
    draws = draws.take(np.flatnonzero(np.isfinite(draws.position).all(axis=1)))
    draws = draws.take(np.unique(draws.point, axis=0, return_index=True)[1])
    guesses = np.max([own.log_density(draws.position) for own in networks], axis=0)
    seen = np.vstack([table for own in networks for table in own.seen])
    return edges.is_open(_bare(draws), draws.row[:, 0], guesses, seen)


def _bare(states: States) -> Array:
    """Return rows of a log density and a position, for the states that have one."""
    table = np.column_stack([np.fmax(states.log_density, -math.inf), states.position])
    return table[np.isfinite(states.position).all(axis=1)]


def _is_near(x: Array) -> np.ndarray:
    return np.asarray(np.abs(x).max(axis=1) < _REACH)
