"""A mixture of many components, for a target whose modes are too many to take in turn."""

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport import splitting
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import Mixture, triangular
from gibbskit.proposals.transport.proposal import DEFENCE, ModeDensity
from gibbskit.rules.pareto import smoothed
from gibbskit.rules.weights import thin_out
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.learner import Fit
from gibbskit.sampling.learned.rounds import Sample, Score
from gibbskit.sampling.modes.mode import Mode

# Draws in a round. More find smaller modes; the budget must allow so many rounds.
_SIZE_PER_DIM, _LEAST_ROUNDS = 400, 30
_FITTED, _EM_STEPS = 4, 3  # points, in rounds' sizes, and steps: our own time, against the fit
_HEAVY = 0.6  # a draw that loses this much log weight by smoothing gets a component of its own
# Weighted draws seldom show a tail, so a fit to them shrinks. Widening it costs acceptance.
_WIDENING = 1.2


@state_type
class MixtureFit(Fit):
    """Begins as a Student-t around `seeds`, and sizes its rounds for `limit` evaluations.

    An angle is not cut open: `periods` holds its period, and 0 for other coordinates.
    """

    def __init__(
        self, seeds: Array, periods: Array, batch: int, limit: int, rng: np.random.Generator
    ) -> None:
        dim, sds, self.rng = seeds.shape[1], seeds.std(axis=0), rng
        transport = Transport.gaussian(seeds.mean(axis=0), np.diag(sds))
        fixed = Mixture.standard(dim, transport.dof)
        fixed = Mixture(np.full(2, DEFENCE), fixed.means, fixed.factors, fixed.dofs, periods / sds)
        mixture = splitting.with_components(fixed, fixed.means[:1], fixed.factors[:1])
        self.density = ModeDensity(transport, mixture)
        self.size = max(10 * dim, batch, min(_SIZE_PER_DIM * dim, limit // _LEAST_ROUNDS))

    def refit(self, samples: list[Sample], alpha: float, score: Score) -> None:
        raw = samples[-1].log_weights_at(alpha)
        self.cover(samples[-1].states.take(raw - smoothed(raw)[0] > _HEAVY), [])
        transport, mixture = self.density
        weights = np.concatenate([sample.weights(alpha) for sample in samples])
        chosen, chances = thin_out(np.sqrt(weights), int(_FITTED * self.size), self.rng)
        positions = np.concatenate([sample.states.position for sample in samples])[chosen]
        fitted = transport.forward(positions)[0], weights[chosen] / chances
        for step in range(_EM_STEPS if chosen.size else 0):
            widening, rng = (_WIDENING, None) if step else (1.0, self.rng)
            mixture = splitting.updated(mixture, *fitted, widening, rng)
        self.density = ModeDensity(transport, mixture)

    def cover(self, states: States, modes: list[Mode]) -> None:
        transport, mixture = self.density
        if len(states.point):
            mixture = splitting.covering(mixture, transport.forward(states.position)[0])
        if modes:
            means = transport.forward(np.array([mode.mean for mode in modes]))[0]
            whitening = np.linalg.inv(transport.linear_part()[1])
            factors = np.array([triangular(whitening @ mode.factor) for mode in modes])
            mixture = splitting.with_components(mixture, means, factors)
        self.density = ModeDensity(transport, mixture)
