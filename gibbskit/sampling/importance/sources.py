"""Where importance sampling's draws come from: a given density, the prior, or a fit to draws."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.proposals.density import Density, support_gaps
from gibbskit.proposals.transport.fitting import MapLoss
from gibbskit.proposals.transport.growth import grow_map
from gibbskit.proposals.transport.mixture import Mixture
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.rules.pareto import smoothed
from gibbskit.rules.weights import Weights
from gibbskit.sampling.cut_prior import check_proper, draw_cut
from gibbskit.sampling.cutting import cut_clear_of
from gibbskit.sampling.importance import findings
from gibbskit.sampling.importance.result import ImportanceResult
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.smc.moves import fit_proposal
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.kinds import INTEGER, SIMPLEX
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space
from gibbskit.targets.transform import to_points, to_positions

_FITTED_DRAWS, _COMPONENTS, _MOST_GROWTH = 4000, 6, 4
# The wide component weighs as much as the whole fit. That costs ESS, but tames the weights' tail.
_HEAVY_SHARE = 1.0
_NEGLIGIBLE = 0.002  # a missed share of the mass: warning of less would be noise


class Source(ABC):
    """Offers points with their normalised log densities, which may depend on earlier values."""

    notes: list[str]
    # Points that are not draws, but whose values must be told before the first draw.
    starts: Array | None = None

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points and their log densities. A point with +inf gets no weight.

        They are fewer than `count` if the source must be told their values before it can go on.
        """

    def tell(self, log_prob: Array) -> None:  # noqa: B027
        """Take the values of `starts`, or of the next draws in order, with −inf for unused ones."""

    def doubts(self, result: ImportanceResult) -> list[str]:
        """Return reasons to distrust a result that only the source can see."""
        return []

    def describe(self) -> dict[str, str]:
        """Return words that a call must repeat to resume a checkpoint."""
        point = self.draw(2, np.random.default_rng(0))[0][0]
        return {"proposal": f"one that draws {np.char.mod('%.6g', point).tolist()} first"}

    def externals(self) -> dict[str, Any]:
        """Name what a checkpoint leaves out: all of a source that never changes."""
        return {"importance proposal": self}


class Given(Source):
    """A density or a design."""

    def __init__(self, given: Any, problem: Problem) -> None:
        advice = "give 'prior' with params, a result of gibbskit.sample, or a random walk"
        problem.space.refuse((INTEGER, SIMPLEX), "a density as the proposal", advice)
        self.design, starts = given if isinstance(given, str) else "", problem.given_starts
        if starts is not None and (not self.design or "uniform" in self.design):
            raise ValueError("this proposal's draws do not depend on a start, so leave out x0")
        if starts is not None and len(starts) > 1:
            raise ValueError(f"a design has one centre, but x0 has {len(starts)} rows")
        self.density = Density(given, problem.space, starts)
        self.notes = _gaps(problem.space, self.density.support)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.density.draw(count, rng)

    def describe(self) -> dict[str, str]:
        return {"proposal": f"the design {self.design}"} if self.design else super().describe()


class FromPrior(Source):
    """The declared prior, cut by any constraints, so that each weight is a likelihood."""

    def __init__(self, problem: Problem) -> None:
        if problem.prior is None:
            raise ValueError("the proposal 'prior' draws from the priors in params, so give params")
        if problem.given_starts is not None:
            raise ValueError("the prior's draws do not depend on a start, so leave out x0")
        check_proper(problem, "the proposal 'prior'", "give another proposal")
        self.problem, self.prior, self.notes = problem, problem.prior, []

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = draw_cut(self.problem, count, rng)
        log_q = self.prior.log_density(points)
        return points, np.where(log_q > -math.inf, log_q, math.inf)

    def describe(self) -> dict[str, str]:
        return {"proposal": "the prior"}


class Fitted(Source):
    """A mixture and a map fitted to a sampler's draws, with the bounds stretched to infinity."""

    def __init__(self, fit: SampleResult, space: Space) -> None:
        own, free = fit._space, space.free
        if own.dim != space.dim or not np.array_equal(own.free, free):
            raise ValueError(
                f"the proposal's draws vary {[own.names[k] for k in own.free]} of {own.dim} "
                f"parameters, but the target varies {[space.names[k] for k in free]} of {space.dim}"
            )
        for k in free[own.kinds[free] != space.kinds[free]]:
            if {own.kinds[k], space.kinds[k]} & {INTEGER, SIMPLEX}:
                raise ValueError(f"{space.names[k]} was sampled as another kind than it is here")
        self.means = fit.draws.mean(axis=(0, 1)) if fit.draws.size else np.empty(0)
        rng = np.random.default_rng(0)  # the same draws always give the same proposal
        points, log_prob = fit.draws.reshape(-1, own.dim), fit.log_prob.ravel()
        if len(points) > _FITTED_DRAWS:
            chosen = np.sort(rng.choice(len(points), _FITTED_DRAWS, replace=False))
            points, log_prob = points[chosen], log_prob[chosen]
        transform = cut_clear_of(own, points if len(points) else own.low[None])
        self.transform = transform._replace(template=space.low.copy())
        positions = to_positions(self.transform, points, rng)
        log_jacobians = to_points(self.transform, positions)[1]
        inside = np.isfinite(log_jacobians)
        positions, values = positions[inside], (log_prob + log_jacobians)[inside]
        distinct = len(np.unique(positions, axis=0))
        if distinct < 2 * free.size + 2:
            raise ValueError(
                f"{distinct} distinct draws are too few to fit a proposal to; sample for longer"
            )
        worth = np.clip(np.nan_to_num(np.median(fit._mixing[1])), 2, distinct)
        weights = np.full(len(positions), worth / len(positions))
        with quiet_algebra():
            self.learned = _learn(positions, values, weights, rng)
            # Weighted by proposal / target, the sampler's draws stand for the proposal's.
            ratios = np.sort(self.learned.locate(positions).log_density - values)
        self.chances = np.cumsum(Weights(smoothed(ratios)[0]).normalised)
        self.stand_in = to_points(self.transform, positions[:1])[0][0]
        self.notes = _gaps(space, np.column_stack([own.low, own.high])[free])
        if not fit.converged:
            self.notes.append(findings.UNCONVERGED_PROPOSAL())

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        with quiet_algebra():
            positions = self.learned.draw(count, rng)
            points, log_jacobians = to_points(self.transform, positions)
            log_q = self.learned.locate(positions).log_density - log_jacobians
        # Far out in the tails, a point overflows or rounds onto a bound.
        lost = ~np.isfinite(log_q)
        points[lost], log_q[lost] = self.stand_in, math.inf
        return points, log_q

    def describe(self) -> dict[str, str]:
        # Not by its own draws, which would change with the way that it is fitted.
        return {"the mean of the proposal's sample": str(np.char.mod("%.8g", self.means).tolist())}

    def doubts(self, result: ImportanceResult) -> list[str]:
        # The sampler's draws in the region where less than one of ours is expected.
        missed = float(np.mean(len(result.draws) * self.chances < 1))
        is_harmful = missed > max(result.log_evidence_se, _NEGLIGIBLE)
        return [findings.UNREACHED_DRAWS(missed=missed)] if is_harmful else []


def _learn(
    positions: Array, values: Array, weights: Array, rng: np.random.Generator
) -> TransportMixture:
    """Fit a mixture to the draws, for modes, and a map to their values, for bends and funnels."""
    transport, mixture = fit_proposal(positions, weights, _COMPONENTS, rng).patches[0]
    plain = ModeDensity(transport, mixture.with_least_shares(0, _HEAVY_SHARE))
    if len(positions) < 6 * transport.size + 100:
        return TransportMixture.of(plain)
    loss = MapLoss(positions[::2], values[::2], 2 * weights[::2], transport)
    fit = loss.improve(loss.judge(transport), 12)
    fit = grow_map(loss, fit, rng, _MOST_GROWTH)[0]
    tails = Mixture.standard(transport.dim, fit.transport.dof).with_least_shares(0, _HEAVY_SHARE)
    return TransportMixture([plain, ModeDensity(fit.transport, tails)], np.ones(2))


def _gaps(space: Space, support: Array) -> list[str]:
    """Report where the bounds reach beyond `support`, which has a row per free parameter."""
    return [findings.SUPPORT_GAPS(gaps=gaps)] if (gaps := support_gaps(space, support)) else []
