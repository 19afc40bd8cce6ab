"""`Surrogate`'s settings, and the budgets that call for it."""

from dataclasses import dataclass

import numpy as np

from gibbskit.sampling.chains import States
from gibbskit.sampling.method import Method, SamplerState
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.surrogate.outputs import VectorLikelihood
from gibbskit.sampling.surrogate.sampler import SurrogateSampler
from gibbskit.targets.problem import Problem
from gibbskit.targets.transform import Transform

MOST_DIM = 20  # a quadratic alone then takes 231 evaluations
# Exact draws come within reach at this many evaluations, and this many more for each parameter.
_EXACT, _EXACT_PER_DIM = 900, 100


def calls_for_surrogate(dim: int, evals: int) -> bool:
    """Tell whether a budget is too small for exact draws, and a surrogate could serve."""
    return dim <= MOST_DIM and evals < _EXACT + _EXACT_PER_DIM * dim


@dataclass(frozen=True, kw_only=True)
class Surrogate(Method):
    """Draws from a Gaussian process fitted to the evaluations, checked against fresh ones.

    It is for budgets of hundreds, and up to 20 parameters. The draws are not exact.
    """

    _takes_batch = _takes_gradient = True

    def _prepare(self, problem: Problem, plan: Plan) -> Problem:
        if (dim := problem.space.free.size) > MOST_DIM:
            raise ValueError(
                f"the surrogate takes up to {MOST_DIM} free parameters, not {dim}: use "
                "method='auto', with thousands of evaluations"
            )
        if plan.warmup is not None:
            raise ValueError("the surrogate has no warmup; max_evals sets what it may spend")
        return problem

    def _begin(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> SamplerState:
        return SurrogateSampler(problem, transform, starts, plan, None, rng)


@dataclass(frozen=True, kw_only=True)
class VectorSurrogate(Surrogate):
    """Models the vector that `likelihood` follows from.

    A fit has made so many `descents`, of which so many came to the best fit.
    """

    likelihood: VectorLikelihood
    descents: tuple[int, int] = (0, 0)

    def _describe(self) -> dict[str, str]:
        return {key: words for key, words in super()._describe().items() if "descents" not in key}

    def _begin(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> SamplerState:
        sampler = SurrogateSampler(problem, transform, starts, plan, self.likelihood, rng)
        sampler.lookout.descents = self.descents
        return sampler
