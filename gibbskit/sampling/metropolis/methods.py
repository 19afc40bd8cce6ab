"""Settings of the random-walk samplers: each is one proposal under the Metropolis rule."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbskit.proposals import walks
from gibbskit.proposals.density import Density
from gibbskit.proposals.factor import OPTIMAL_HIT_RATE
from gibbskit.proposals.pairing import Kind, Rule, TakesProposal, kind_of, read_proposal
from gibbskit.proposals.supplied import Supplier
from gibbskit.sampling.chains import States
from gibbskit.sampling.method import Method, SamplerState
from gibbskit.sampling.metropolis.walk import SuppliedWalk, Walk, first_scales
from gibbskit.sampling.recorder import Plan
from gibbskit.sampling.shaped.sampler import ShapedSampler
from gibbskit.targets.kinds import INTEGER, ORDERED, SIMPLEX
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space
from gibbskit.targets.transform import Transform, identity_transform, unbounded_transform


@dataclass(frozen=True)
class _MetropolisRule(Method):
    @abstractmethod
    def _proposal(self) -> Any:
        """Return the proposal that these settings stand for."""

    def __post_init__(self) -> None:
        read_proposal(self._proposal(), Rule.METROPOLIS)

    def _prepare(self, problem: Problem, plan: Plan) -> Problem:
        proposal, space = self._proposal(), problem.space
        if isinstance(proposal, walks.Hamiltonian):
            if not (problem.has_gradient and space.is_smooth.any()):
                raise ValueError("Hamiltonian paths need gradient=, and a parameter that is real")
        elif kind_of(proposal) is Kind.WALK:
            proposal._check(space.free.size)
        elif kind_of(proposal) is Kind.DENSITY:
            space.refuse(
                (INTEGER, SIMPLEX, ORDERED), "a density as the proposal", "use a random walk"
            )
            is_scaled = isinstance(proposal, str) and proposal.strip() != "uniform"
            is_implied = problem.source.scale is not None or space.has_priors
            if not (is_scaled or is_implied or np.isnan(space.scale).all()):
                raise ValueError("this proposal has its own spread, so leave out scale")
            Density(proposal, space, problem.given_starts).check_covers()
        return problem

    @property
    def _takes_gradient(self) -> bool:  # type: ignore[override]
        return isinstance(self._proposal(), walks.Hamiltonian)

    def _transform(self, space: Space) -> Transform:
        if self._takes_gradient:
            return unbounded_transform(space)
        is_walk = kind_of(self._proposal()) is Kind.WALK
        return (
            unbounded_transform(space, is_circular=True) if is_walk else identity_transform(space)
        )

    def _begin(
        self,
        problem: Problem,
        transform: Transform,
        starts: States,
        plan: Plan,
        rng: np.random.Generator,
    ) -> SamplerState:
        proposal = self._proposal()
        if self._takes_gradient:
            return ShapedSampler(problem, transform, starts, plan, rng, proposal=proposal)
        if kind_of(proposal) is not Kind.WALK:
            supplier = Supplier(proposal, problem.space, problem.given_starts, plan.chains, rng)
            return SuppliedWalk(supplier, transform, starts, plan, rng)
        started = proposal._start(first_scales(problem, transform, starts), plan.chains)
        return Walk(started, transform, starts, plan, rng, getattr(self, "adapt_forever", False))


@dataclass(frozen=True, kw_only=True)
class Metropolis(_MetropolisRule, TakesProposal):
    """Metropolis–Hastings with any proposal; by default a fixed Gaussian step.

    Parameters
    ----------
    step : float, optional
        The Gaussian step's standard deviation, in units of `scale`. The default is 2.4/√d.
    proposal : one of gibbskit.proposals, UserProposal, or density, optional
        A random walk or `Hamiltonian`, which adapt during warm-up, or
        an object whose ``propose(x, rng)`` returns
        ``(candidate, log_ratio)``. A density gives an independence sampler, and must cover the
        bounds: a frozen `scipy.stats` distribution, an object with ``draw(n, seed)`` and
        ``log_density(points)``, a list of those, or a design's name such as "cauchy".
    """

    step: float | None = None
    proposal: Any = None

    def _proposal(self) -> Any:
        if self.proposal is None:
            return walks.Gaussian(step=self.step)
        if self.step is not None:
            raise ValueError("step sets the built-in Gaussian; give step or proposal, not both")
        return self.proposal


@dataclass(frozen=True, kw_only=True)
class SingleComponent(_MetropolisRule):
    """Metropolis on one parameter per step, in turn.

    Parameters
    ----------
    step : float, optional
        The step's standard deviation, in units of `scale`. The default is 2.4/√d, as in
        Haario's comparison; 2.4 mixes faster.
    """

    step: float | None = None

    def _proposal(self) -> Any:
        return walks.Coordinate(step=self.step)


@dataclass(frozen=True, kw_only=True)
class AP(_MetropolisRule):
    """Adaptive Proposal (Haario, Saksman and Tamminen, 1999).

    Parameters
    ----------
    window : int, optional
        Accepted points per covariance estimate. The default is 200, or 10 d if that is more.
    adapt_forever : bool
        Keep adapting after warm-up, as the paper does. This biases the draws.
    """

    window: int | None = None
    adapt_forever: bool = False

    def _proposal(self) -> Any:
        return walks.AP(window=self.window)


@dataclass(frozen=True, kw_only=True)
class AM(_MetropolisRule):
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001).

    Parameters
    ----------
    hit_rate : float or None
        The acceptance rate that the step size is tuned to. None keeps the paper's 2.4/√d,
        which recovers slowly from a poor start or `scale`.
    adapt_forever : bool
        Keep adapting after warm-up, as the paper does.
    """

    hit_rate: float | None = OPTIMAL_HIT_RATE
    adapt_forever: bool = False

    def _proposal(self) -> Any:
        return walks.AM(hit_rate=self.hit_rate)


@dataclass(frozen=True, kw_only=True)
class MGaA(_MetropolisRule):
    """Metropolis Gaussian Adaptation (Müller and Sbalzarini, 2010).

    Parameters
    ----------
    hit_rate : float
        The acceptance rate P that the step size keeps. The paper's table uses 0.1.
    step : float
        The first step size r, in units of `scale`.
    adapt_forever : bool
        Keep adapting after warm-up, as the paper does. This biases the draws.
    """

    hit_rate: float = OPTIMAL_HIT_RATE
    step: float = 1.0
    adapt_forever: bool = False

    def _proposal(self) -> Any:
        return walks.GaussianAdaptation(hit_rate=self.hit_rate, step=self.step)
