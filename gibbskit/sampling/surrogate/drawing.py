"""Drawing from one surrogate, with the default sampler's parts. Only our own time is spent."""

import math
from dataclasses import replace

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.rules.weights import Weights
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.frozen import Frozen
from gibbskit.sampling.learned.learner import EXPLORING, Goal, Learner
from gibbskit.sampling.learned.map_fit import MapFit
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.learned.sweeps import Sweeps, sweep_length
from gibbskit.sampling.modes.mode import Mode, bulk_depth
from gibbskit.sampling.recorder import Plan, Recorder
from gibbskit.sampling.surrogate.density import SurrogateDensity
from gibbskit.sampling.surrogate.pool import Pool
from gibbskit.targets.transform import unrolled

# These count predictions, and trade our own time against the noise in what they give.
_POOL, _CLOUD, _CLOUD_PER_DIM = 3000, 300, 20
_LEARNING, _LEARNING_PER_DIM = 700, 60  # twice that, with no earlier proposal to start from
_MOST_STEPS, _MOST_SWEEPS = 100_000, 1000  # of the final chains, unless `draws` asks for more
_MORE_ESS, _ROUGH_DRAWS = 2, 100  # over the ESS asked for; per chain, before the end
_ANCHORS = 0.1  # of a cloud are evaluated points of the bulk, so that a wrong model keeps them


def cloud_size(dim: int) -> int:
    """Return how many states stand for the posterior's spread."""
    return _CLOUD + _CLOUD_PER_DIM * dim


def moments(cloud: States) -> tuple[Array, Array]:
    """Return the positions' mean, and a factor of their covariance."""
    mean = cloud.position.mean(axis=0)
    factor = np.transpose(np.linalg.qr(cloud.position - mean, mode="r"))
    return mean, factor / math.sqrt(len(cloud.position))


def bare(states: States) -> States:
    """Return the states without their extras."""
    return states._replace(row=states.row[:, :1].copy())


@state_type
class SurrogateDraws:
    """Learns a proposal, from an earlier `cloud` and any `learned` one, and draws a `pool`."""

    def __init__(
        self,
        density: SurrogateDensity,
        wariness: float,
        cloud: States,
        learned: ModeDensity | None,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.wariness, self.rng = density, wariness, rng
        self.transform, dim = density.coordinates.transform, cloud.position.shape[1]
        anchors = bare(density.bulk)
        candidates = self.predicted(States.joined([anchors, cloud]).position)[0]
        floor = candidates.log_density.max() - bulk_depth(dim)
        starts = candidates.take(rng.permutation(np.flatnonzero(candidates.log_density >= floor)))
        limit = (_LEARNING + _LEARNING_PER_DIM * dim) * (1 if learned else 2)
        goal, mode = Goal(_POOL, _POOL, 10 * limit, None), Mode(*moments(cloud), floor, starts)
        learner = Learner(MapFit(mode, rng, learned), 1.0, mode, self.transform, goal, limit, rng)
        while not learner.finished:
            learner.learn(self.predicted(learner.propose())[0])
        self.learned = learner.fit.density
        self.proposal = TransportMixture.of(self.learned, EXPLORING)
        # The walkers are certain to have some density.
        positions = np.vstack(
            [self.proposal.draw(_POOL - 1, rng), learner.chains.current.position[:1]]
        )
        self.pool = self._pooled(positions, self.proposal)
        self.cloud = self._resampled_cloud(anchors) or cloud

    def _pooled(self, positions: Array, proposal: TransportMixture) -> Pool:
        states, errors = self.predicted(positions)
        values = unrolled(self.transform, states.point)[:, self.density.problem.space.varying]
        return Pool(states, proposal.locate(positions).log_density, errors, values)

    def pool_with(self, patch: Mode) -> Pool:
        """Return a pool of which half is drawn around a `patch` that the proposal passes by."""
        rng = np.random.default_rng(0)  # a verdict must not change by being asked for
        parts = [self.learned, MapFit(patch, rng).density]
        proposal = TransportMixture.defended(parts, np.ones(2), EXPLORING)
        return self._pooled(proposal.draw(2 * _POOL, rng), proposal)

    def predicted(self, positions: Array) -> tuple[States, Array]:
        """Return the positions with the surrogate's values, and those values' errors."""
        states = States.at_positions(self.transform, positions, 1)
        log_densities, errors = self.density.predict(states, self.wariness)
        states.row[:, 0] = np.fmax(log_densities - states.log_jacobian, -math.inf)
        return states, errors

    def _resampled_cloud(self, anchors: States) -> States | None:
        """Resample the pool, with its weights capped so that they span every direction."""
        weights, dim = self.pool.weights, anchors.position.shape[1]
        if not (cap := np.sort(weights)[-_CLOUD_PER_DIM * dim // 2]) > 0:
            return None
        drawn = Weights(np.log(np.minimum(weights, cap))).resample(cloud_size(dim), self.rng)
        held = self.rng.integers(len(anchors.point), size=int(_ANCHORS * len(drawn)))
        return States.joined([self.pool.states.take(drawn), anchors.take(held)])

    def _from_pool(self, count: int) -> States:
        chosen = self.rng.choice(_POOL, count, p=self.pool.weights)
        return self._with_likelihood(self.pool.states.take(chosen))

    def _with_likelihood(self, states: States) -> States:
        if (log_prior := self.density.problem.log_prior(states.point)) is None:
            return states
        return states._replace(row=np.column_stack([states.row, states.row[:, 0] - log_prior]))

    def rough(self, plan: Plan) -> Recorder:
        """Return a few draws from the pool, set out as chains."""
        count = min(plan.draws or _ROUGH_DRAWS, _ROUGH_DRAWS)
        states = self._from_pool(plan.chains * count)
        plan = replace(plan, draws=count, thin=1, max_steps=count)
        recorder = Recorder(plan, self.transform.free, states.point.shape[1], states.row.shape[1])
        for store, values in zip(recorder.stores, (states.point, states.row), strict=True):
            store.room[:] = values.reshape(store.room.shape)
            store.count[0] = count
        return recorder

    def chains(self, plan: Plan) -> Frozen:
        """Run Markov chains until they meet the plan's stopping rule."""
        length = sweep_length((self.pool.ess / _POOL) ** 2)
        steps = min(_MOST_STEPS // plan.chains, _MOST_SWEEPS * length)
        steps = max(steps, (plan.draws or 0) * plan.thin)
        plan = replace(plan, ess=_MORE_ESS * plan.ess, max_steps=steps)
        chains = Chains.start(self._from_pool(plan.chains), plan.chains, self.rng)
        sweeps = Sweeps(self.proposal, local_moves(self.transform), chains, self.rng)
        frozen = Frozen(sweeps, self.transform, plan, length)
        return frozen.run_on(lambda at: self._with_likelihood(self.predicted(at)[0]).row)
