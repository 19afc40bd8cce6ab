"""The chains of the shaped sampler, what a move is, and a turn of several moves."""

from abc import abstractmethod

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.shape.shape import Shape
from gibbskit.sampling.chains import States
from gibbskit.sampling.slopes import Gradient
from gibbskit.sampling.stage import Stage
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_DIFFERENCE = 1e-4  # of a width; longer sees through more rounding, and is biased across a ridge


@state_type
class Walkers:
    """Their `states`. A *place* is a position's `real` coordinates, which a shape describes.

    Among several `shapes`, a place belongs to the one whose weighted density is highest there.
    """

    def __init__(
        self, problem: Problem, transform: Transform, states: States, rng: np.random.Generator
    ) -> None:
        self.problem, self.transform, self.states, self.rng = problem, transform, states, rng
        self.real = np.flatnonzero(problem.space.is_smooth[transform.free])
        self.gradient, self.all = Gradient.of(problem, transform), np.arange(len(states.point))
        self.shapes: list[Shape] = []
        self.log_shares = np.zeros(1)

    def places(self, states: States | None = None) -> Array:
        """Return those of some states, or of the walkers."""
        return (states or self.states).position[:, self.real]

    def moved_to(self, rows: Counts, places: Array) -> Array:
        """Return positions with these places, and the whole numbers of these walkers."""
        positions = self.states.position[rows]
        positions[:, self.real] = places
        return positions

    def log_densities(self, places: Array) -> Array:
        """Return each shape's weighted density, as (place, shape)."""
        return np.transpose([shape.log_density(places) for shape in self.shapes]) + self.log_shares

    def owners(self, places: Array) -> Counts:
        """Return the shape that each place belongs to."""
        if len(self.shapes) < 2:
            return np.zeros(len(places), dtype=np.int64)
        return np.asarray(self.log_densities(places).argmax(axis=1))

    def judge(
        self, rows: Counts, offers: States, gains: Array, owner: Counts | int | None
    ) -> Array:
        """Apply the Metropolis rule to offers that must belong to `owner`. Return their chances."""
        if owner is not None and len(self.shapes) > 1:
            gains = np.where(self.owners(self.places(offers)) == owner, gains, -np.inf)
        chances = np.exp(np.minimum(np.fmax(gains, -np.inf), 0))
        is_taken = self.rng.random(rows.size) < chances
        for ours, theirs in zip(self.states, offers, strict=True):
            ours[rows[is_taken]] = theirs[is_taken]
        return np.asarray(chances)

    def spread(self, positions: Array, widths: Array) -> Array:
        """Return what to evaluate, to learn the gradient at these positions."""
        if self.gradient:
            return positions
        moves = np.zeros((1 + widths.size, positions.shape[1]))
        moves[1 + np.arange(widths.size), self.real] = _DIFFERENCE * widths
        return np.reshape(positions[:, None] + moves, (-1, positions.shape[1]))

    def read(self, offers: States) -> tuple[States, Array]:
        """Return the states of what was `spread`, and the gradients of their places."""
        if self.gradient:
            return offers, self.gradient.at(offers)[:, self.real]
        size = 1 + self.real.size
        values, places = offers.log_density.reshape(-1, size), self.places(offers)
        places = places.reshape(len(values), size, -1)
        runs = np.einsum("nii->ni", places[:, 1:]) - places[:, 0]
        return offers.take(size * np.arange(len(values))), (values[:, 1:] - values[:, :1]) / runs


class Move(Stage):
    """One step of some walkers, which may take several batches. It can be begun again and again."""

    is_learning = True

    def begin(self, walkers: Walkers, rows: Counts) -> None:
        """Set out with these of the walkers."""
        self.walkers, self.rows, self.finished = walkers, rows, False


class ShapedMove(Move):
    """A move within one `shape`, which is the walkers' `owner`-th. It tunes itself in warm-up.

    It keeps what it has `seen` meanwhile: rows of a walker, a place and its gradient.
    """

    owner, hit_rate = 0, 0.0  # the latter is the mean chance of its last offers

    def __init__(self, shape: Shape) -> None:
        self.shape, self.tunings = shape, 0
        self.seen: list[Array] = []

    @abstractmethod
    def adopt(self, shape: Shape, places: Array, slopes: Array) -> None:
        """Go on in a shape that was fitted to these."""


@state_type
class Turn(Stage):
    """Makes each of the `moves` with its walkers."""

    def __init__(self, walkers: Walkers, moves: list[tuple[Move, Counts]]) -> None:
        self.walkers, self.moves = walkers, [own for own in moves if own[1].size]
        self.moves[0][0].begin(walkers, self.moves[0][1])

    def propose(self) -> Array:
        return self.moves[0][0].propose()

    def learn(self, offers: States) -> None:
        self.moves[0][0].learn(offers)
        if self.moves[0][0].finished:
            self.moves, self.finished = self.moves[1:], len(self.moves) == 1
            if self.moves:
                self.moves[0][0].begin(self.walkers, self.moves[0][1])
