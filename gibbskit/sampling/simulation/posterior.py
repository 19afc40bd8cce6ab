"""Drawing from prior × likelihood^α for a learned likelihood, with the default sampler's parts."""

import math
from dataclasses import replace

import numpy as np

from gibbskit._types import Array
from gibbskit.proposals.transport.proposal import TransportMixture
from gibbskit.rules.pareto import smoothed
from gibbskit.rules.weights import Weights, log_importance_weights
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.cut_prior import draw_cut
from gibbskit.sampling.cutting import cut_clear_of
from gibbskit.sampling.learned.frozen import Frozen
from gibbskit.sampling.learned.learner import Goal, Learner
from gibbskit.sampling.learned.mixture_fit import MixtureFit
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.learned.sweeps import Sweeps, sweep_length
from gibbskit.sampling.modes.mode import Mode
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.simulation.likelihood import Likelihood, Region
from gibbskit.targets.kinds import PERIODIC
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform, to_positions, unrolled

# These count predictions, and trade our own time against the noise in what they give.
_POOL, _LEARNING, _BATCH = 20_000, 100_000, 2000
_POLISHES = 2
_LEFT_OUT = 0.002  # of the flattened posterior: a more local model, against a tail that is cut
_VISITS, _MOST_THINNING, _MOST_STEPS = 6, 30, 400_000  # the first: moves between draws


def first_fit(problem: Problem, transform: Transform, rng: np.random.Generator) -> MixtureFit:
    """Return a proposal that spans the prior."""
    space, seeds = problem.space, to_positions(transform, draw_cut(problem, _BATCH, rng), rng)
    periods = np.where(space.kinds == PERIODIC, space.high - space.low, 0)[transform.free]
    return MixtureFit(seeds[np.isfinite(seeds).all(axis=1)], periods, _BATCH, _LEARNING, rng)


class Posterior:
    """Refits the proposal `fit` to the power `alpha`, and draws a `pool` that serves any higher."""

    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        likelihood: Likelihood,
        fit: MixtureFit,
        alpha: float,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.transform, self.likelihood = problem, transform, likelihood
        self.alpha, self.rng = alpha, rng
        start = States.at_points(transform, likelihood.points, likelihood.points[:, :2], rng)
        start = self._predicted(start.position)[0]
        start = start.take(np.argsort(-start.log_density)[: len(start.point) // 2])
        mode = Mode(start.position[0], np.eye(transform.free.size), 0.0, start)
        goal = Goal(_POOL, _POOL, _LEARNING, _BATCH)
        for _ in range(_POLISHES):
            learner = Learner(fit, 0.0, mode, transform, goal, _LEARNING, rng)
            while not learner.finished:
                learner.learn(self._predicted(learner.propose())[0])
        self.proposal = TransportMixture.of(fit.density)
        self.pool, self.of_members = self._predicted(self.proposal.draw(_POOL, rng))
        self.log_proposals = self.proposal.locate(self.pool.position).log_density

    def _predicted(self, positions: Array, alpha: float | None = None) -> tuple[States, Array]:
        """Return states whose rows end in the log likelihood, and that of each member."""
        states, problem = States.at_positions(self.transform, positions, 2), self.problem
        rows = states.usable
        each = np.full((len(self.likelihood.members), len(positions)), -math.inf)
        if problem.constraints:
            rows[rows] = problem.constraints.are_met(states.point[rows])
        if rows.any():
            each[:, rows] = self.likelihood.of_members(states.take(rows))
            states.row[:, 1] = each.mean(axis=0)
            states.row[rows, 0] = problem.log_prior(states.point[rows])
            states.row[:, 0] += (alpha or self.alpha) * states.row[:, 1]
        return states, each

    def weights(self, log_likelihoods: Array) -> Weights:
        """Weigh the pool for the prior times these."""
        log_target = self.pool.log_density + log_likelihoods - self.alpha * self.pool.row[:, 1]
        return Weights(smoothed(log_importance_weights(log_target, self.log_proposals))[0])

    def measured(self, points: Array) -> Array:
        """Return the parameters that vary, with each angle cut open where the posterior is thin."""
        space, some = self.problem.space, self.pool.point[self.pool.usable]
        weights = self.weights(self.pool.row[:, 1]).normalised[self.pool.usable]
        return unrolled(cut_clear_of(space, some, weights), points)[:, space.varying]

    def resampled(self, count: int) -> States:
        """Return draws at α = 1, from the pool."""
        rows = self.rng.permutation(self.weights(self.pool.row[:, 1]).resample(count, self.rng))
        return self._predicted(self.pool.position[rows], 1.0)[0]

    def moments(self) -> Array:
        """Return the means and sds: the model's, and then each member's."""
        values, found = self.measured(self.pool.point), []
        for log_likelihoods in (self.pool.row[:, 1], *self.of_members):
            mean = (weights := self.weights(log_likelihoods)).mean(values)
            found.append([mean, np.sqrt(weights.mean((values - mean) ** 2))])
        return np.array(found)

    def region(self) -> Region:
        """Return where the flattened posterior is."""
        weights = self.weights(self.alpha * self.pool.row[:, 1]).normalised
        heights, weights = self.log_proposals[weights > 0], weights[weights > 0]
        level = np.quantile(heights, _LEFT_OUT, weights=weights, method="inverted_cdf")
        return Region(self.proposal, float(level))

    def choose(self, count: int) -> Array:
        """Return points to simulate at: half from the posterior, and half from the flattened."""
        halves = [self.weights(alpha * self.pool.row[:, 1]).normalised for alpha in (self.alpha, 1)]
        return self.pool.point[
            self.rng.permutation(Weights(np.log(sum(halves))).resample(count, self.rng))
        ]

    def chains(self, plan: Plan) -> Frozen:
        """Run Markov chains at α = 1, thinned until their draws are all but independent."""
        weights = self.weights(self.pool.row[:, 1])
        efficiency = weights.ess / _POOL
        thin = plan.thin * min(math.ceil(_VISITS / efficiency), _MOST_THINNING)
        steps = thin * (
            plan.draws
            or max(
                _MOST_STEPS // (thin * plan.chains),
                int(min(2 * plan.ess, _MOST_STEPS) / plan.chains),
            )
        )
        plan = replace(plan, thin=thin, ess=2 * plan.ess, max_steps=steps)
        chains = Chains.start(self.resampled(plan.chains), plan.chains, self.rng)
        sweeps = Sweeps(self.proposal, local_moves(self.transform), chains, self.rng)
        frozen = Frozen(sweeps, self.transform, plan, max(64, sweep_length(efficiency)))
        return frozen.run_on(lambda positions: self._predicted(positions, 1.0)[0].row)
