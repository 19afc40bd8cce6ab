"""Carrying particles through reference^(1−α) · exp(target)^α, from α = 0 to 1.

Particles are resampled only within their island, so each island estimates the evidence on its
own and their scatter gives the standard error. Each half of the islands moves under a proposal
fitted to the other half: one fitted to the particles that it moves would bias the evidence.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.rules.schedules import next_alpha
from gibbskit.rules.weights import Weights
from gibbskit.sampling.chains import States
from gibbskit.sampling.cutting import cut_clear_of
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.smc.moves import ANNEALED, OWN, RATIO, Moves, fit_proposal
from gibbskit.sampling.smc.reference import Reference
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.transform import Transform, to_positions

ISLANDS = 32
LEAST_PARTICLES = 4 * ISLANDS
# Below this α, with fewer evaluations left per particle, they are halved: noise, against bias.
_EARLY_ALPHA, _SHORT_BUDGET = 0.3, 24
_PARTS, _LAST_PARTS = 8, 4  # one α's moves take at most one such part of what is left
_SWEEPS, _SWEEPS_PER_DIM = 30, 3  # the most at one α: evaluations, against correlated particles


@state_type
class Tempering:
    """Gathers `count` draws from the reference where the target has density, and anneals them.

    If the budget runs low far from α = 1, it goes on with fewer, but no fewer than `least`.
    """

    def __init__(
        self,
        reference: Reference,
        transform: Transform,
        count: int,
        least: int,
        ess_share: float,
        width: int,
        rng: np.random.Generator,
    ) -> None:
        self.reference, self.transform, self.rng = reference, transform, rng
        self.count, self.least, self.ess_share = count, least, ess_share
        empty = np.empty((0, transform.free.size))
        self.particles = self.offers = States.at_positions(transform, empty, OWN + width)
        self.asked = np.zeros(0, dtype=bool)
        self.log_references = np.empty(0)
        self.moves: Moves | None = None
        self.alpha, self.finished = 0.0, False
        self.drawn = self.found = 0
        self.log_masses = np.zeros(ISLANDS)
        self.memories: list[float] = []  # for each α, the correlation that its moves left
        self.components = 0

    def ask(self, evals_left: int) -> Array:
        """Return the next points. They may be more than `evals_left`, which only paces moves."""
        if self.found < self.count:
            wanted = (self.count - self.found) * (self.drawn + 1) / (self.found + 1)
            points = self.reference.draw(min(math.ceil(wanted), 4 * self.count), self.rng)
            positions = to_positions(self.transform, points, self.rng)
            if not self.reference.space.is_plain:  # or an angle from outside would be wrapped
                positions[~self.reference.space.contains(points)] = math.nan
        else:
            if self.moves is None or self.moves.finished:
                self.moves = self._advance(evals_left)
            positions = self.moves.propose()
        self.offers = offers = States.at_positions(
            self.transform, positions, self.offers.row.shape[1]
        )
        self.asked = offers.usable
        if self.asked.any():
            log_references = self.reference.log_density(offers.point[self.asked])
            self.asked[offers.usable] = log_references > -math.inf
            self.log_references = log_references[log_references > -math.inf]
        return offers.point[self.asked]

    def tell(self, rows: Array) -> None:
        """Take the function's rows for the points asked."""
        offers = self.offers
        if len(rows):
            ratios = rows[:, 0] - self.log_references
            annealed = (1 - self.alpha) * self.log_references + self.alpha * rows[:, 0]
            annealed = np.where(ratios > -math.inf, annealed, -math.inf)
            offers.row[self.asked] = np.column_stack([annealed, ratios, rows])
        if self.moves is None:
            alive = offers.take(np.flatnonzero(offers.row[:, RATIO] > -math.inf))
            self.drawn += len(offers.point)
            self.found += len(alive.point)
            kept = np.arange(min(self.found, self.count))
            self.particles = States.joined([self.particles, alive]).take(kept)
            return
        self.moves.learn(offers)
        if self.moves.finished:
            self.particles = self.moves.particles
            self.memories.append(self.moves.memory)
            self.finished = self.alpha == 1

    def _advance(self, evals_left: int) -> Moves:
        """Raise α, reweigh and resample each island, and set up the moves."""
        particles, rng = self.particles, self.rng
        ratios, size = particles.row[:, RATIO], self.count // ISLANDS
        alpha = next_alpha(self.alpha, ratios, self.ess_share)
        gains = (alpha - self.alpha) * ratios
        self.alpha = alpha
        if PERIODIC in (space := self.reference.space).kinds:
            transform = cut_clear_of(space, particles.point, Weights(gains).normalised)
            recut = States.at_points(transform, particles.point, particles.row, rng)
            if recut.usable.all():
                self.transform, particles = transform, recut
        # Not by adding the gains, which would keep the rounding errors of far-off values.
        log_references = self.reference.log_density(particles.point)
        particles.row[:, ANNEALED] = (1 - alpha) * log_references + alpha * particles.row[:, OWN]

        islands = [Weights(own) for own in gains.reshape(ISLANDS, size)]
        self.log_masses += [island.log_mean for island in islands]
        is_short = alpha < _EARLY_ALPHA and evals_left < _SHORT_BUDGET * self.count
        kept = max(size // 2, self.least // ISLANDS) if is_short else size
        parents = [k * size + island.resample(kept, rng) for k, island in enumerate(islands)]
        groups = [particles.take(half) for half in np.reshape(parents, (2, -1))]
        proposals = []
        for half in np.arange(self.count).reshape(2, -1)[::-1]:
            weights = Weights(gains[half])
            worth = weights.normalised * weights.ess
            proposals.append(fit_proposal(particles.position[half], worth, self.components, rng))
        self.components = max(proposal.patches[0].mixture.learned for proposal in proposals)
        self.count = kept * ISLANDS

        affordable = evals_left // (2 * self.count * (_LAST_PARTS if alpha == 1 else _PARTS))
        limit = max(1, min(affordable, _SWEEPS + _SWEEPS_PER_DIM * self.transform.free.size))
        moves = local_moves(self.transform)  # anew, since the cuts may have moved
        for move, earlier in zip(
            moves, self.moves.sweeps[0].moves if self.moves else [], strict=False
        ):
            move.step = earlier.step
        return Moves(groups, proposals, moves, limit, rng)

    @property
    def weights(self) -> Weights:
        """The particles' weights, which are their islands'."""
        return Weights(np.repeat(self.log_masses, self.count // ISLANDS))

    def evidence(self) -> tuple[float, float]:
        """Return the log of the mass at the present α, and its standard error."""
        islands, share = Weights(self.log_masses), self.found / self.drawn
        error = math.sqrt(islands.log_mean_se**2 + (1 - share) / self.found)
        return islands.log_mean + math.log(share), error
