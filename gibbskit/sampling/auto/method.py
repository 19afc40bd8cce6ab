"""`Auto`'s settings, and its choice between exact chains and a surrogate."""

from dataclasses import dataclass, replace

import numpy as np

from gibbskit._checks import positive, whole
from gibbskit.sampling.auto.sampler import AutoSampler
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.learner import Learner
from gibbskit.sampling.method import Method, SamplerState
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.shaped.sampler import ShapedSampler
from gibbskit.sampling.surrogate.method import calls_for_surrogate
from gibbskit.sampling.surrogate.sampler import SurrogateSampler
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

_MOST_DIM = 3000  # where setting up takes a minute and 2 GB, and grows with the cube
# Up to so many real parameters, a gradient serves only the climbs. A learned proposal gives more
# draws for each evaluation than paths do there, and its search for hidden mass goes further.
_MOST_BY_VALUES = 10
_MOST_CURVED = 300  # and up to so many, without one, the full curvature is worth its d²/2 values


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: a proposal learned from the values seen in warm-up, then frozen.

    If `max_evals` is too small for that, it draws from a `Surrogate`, unless `draws` or `warmup`
    is given. With a gradient and over 10 real parameters it makes
    Hamiltonian paths. Without one, over 40 that are far from Gaussian move in blocks.

    Parameters
    ----------
    batch : int, optional
        Points to evaluate at once after the search, in place of the call's `batch`. By default it
        is up to 256, and smaller where the fit is poor: a batch holds one local move per chain.
    basin : float, optional
        Search until a mode whose basin holds this share of the box or prior would have been
        found, 19 times in 20. That takes up to 3 / `basin` starts. By default the search grows
        with the modes that it finds, and with a `max_evals` that was given.
    """

    _takes_batch = _takes_gradient = True

    batch: int | None = None
    basin: float | None = None

    def __post_init__(self) -> None:
        if self.batch is not None:
            whole("batch", self.batch)
        if self.basin is not None:
            positive("basin", self.basin, below=1)

    def _prepare(self, problem: Problem, plan: Plan) -> Problem:
        if (dim := problem.space.free.size) > _MOST_DIM and not problem.has_gradient:
            raise ValueError(
                f"the default sampler takes up to {_MOST_DIM:,} free parameters, not {dim:,}, and "
                "is meant for a few hundred: give gradient="
            )
        return problem

    def _begin(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> SamplerState:
        batch = int(self.batch or problem.batch) if self.batch or problem.batch > 1 else None
        if problem.source.is_unbiased:
            return AutoSampler(problem, transform, starts, plan, batch, self.basin, rng)
        if _is_too_small(plan, transform.free.size) and not self.basin:
            return SurrogateSampler(problem, transform, starts, plan, None, rng, batch)
        reals = np.count_nonzero(problem.space.is_smooth[transform.free])
        if (
            reals > _MOST_BY_VALUES
            if problem.has_gradient
            else reals > _MOST_CURVED and _is_open(plan)
        ):
            return ShapedSampler(problem, transform, starts, plan, rng, batch, self.basin)
        return AutoSampler(problem, transform, starts, plan, batch, self.basin, rng)

    def _in_a_shape(self, sampler: AutoSampler, evals_left: int) -> ShapedSampler:
        """Go on from walkers, or else from the starts, since a climb may have ended in a neck."""
        search, stage = sampler.modes.search, sampler.stage
        starts = stage.chains.current if isinstance(stage, Learner) else sampler.starts
        plan = replace(sampler.plan, max_steps=evals_left // sampler.plan.chains)
        shared = plan, sampler.rng, sampler.modes.goal.batch, self.basin
        shaped = ShapedSampler(
            search.problem, search.transform, starts.under(search.transform), *shared
        )
        peaks = [mode.best.point for mode in search.modes] if len(search.found) > 1 else []
        shaped.promised = np.vstack([shaped.promised, *peaks])
        return shaped

    def _reconsider(self, sampler: SamplerState, evals_left: int) -> SamplerState:
        if isinstance(sampler, AutoSampler) and _is_open(sampler.plan) and sampler.is_outgrown:
            return self._in_a_shape(sampler, evals_left)
        if not isinstance(sampler, SurrogateSampler) or _is_too_small(sampler.plan, sampler.dim):
            return sampler
        plan = replace(sampler.plan, max_steps=evals_left // sampler.plan.chains)
        seen = sampler.seen
        best = seen.best
        exact = AutoSampler(
            sampler.problem, sampler.transform, best, plan, sampler.batch, self.basin, sampler.rng
        )
        exact.recall(seen, sampler.is_noisy)
        if (model := sampler.model) is not None:
            returns = 0 if sampler.lookout.ended else sampler.lookout.returns
            exact.modes.adopt(model.mode, model.answer.learned, sampler.transform, returns)
            exact.look.last = sampler.lookout.last_walk
        return exact


def _is_open(plan: Plan) -> bool:
    """Tell whether the call leaves it to us how many evaluations a draw takes."""
    return plan.draws is None and plan.warmup is None


def _is_too_small(plan: Plan, dim: int) -> bool:
    is_free = _is_open(plan) and not plan.is_exact
    return is_free and calls_for_surrogate(dim, plan.max_steps * plan.chains)
