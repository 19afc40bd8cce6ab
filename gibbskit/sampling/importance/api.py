"""`importance_sample`: checking its arguments, and warning about the outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

from gibbskit._checks import whole
from gibbskit._types import Seed
from gibbskit.proposals.density import size_of
from gibbskit.proposals.pairing import Kind, Rule, read_proposal
from gibbskit.runtime.ask_tell import AskTell, elsewhere, read_options
from gibbskit.runtime.driver import drive
from gibbskit.runtime.job import Job
from gibbskit.runtime.options import Options
from gibbskit.sampling.importance.result import ImportanceResult
from gibbskit.sampling.importance.run import ImportanceRun
from gibbskit.sampling.importance.sources import Fitted, FromPrior, Given, Source
from gibbskit.sampling.importance.walking import Walking
from gibbskit.sampling.result import SampleResult
from gibbskit.targets.distribution import Distribution, is_distribution
from gibbskit.targets.problem import Problem, knows_its_size
from gibbskit.targets.space import Space, build_space
from gibbskit.targets.target import BoundFunction

_COPIES = 3  # of the draws, at the peak: the run's, the result's, and one to average


def importance_sample(
    target: Any,
    proposal: Any,
    n: int,
    *,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    seed: Seed = None,
    params: Mapping[str, Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    names: Sequence[str] | None = None,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorized: bool = False,
    max_time: float | None = None,
    workers: Any = 1,
    timeout: float | None = None,
    reject: Any = (),
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | str = "auto",
) -> ImportanceResult:
    """Weigh draws from a proposal by a target, to estimate expectations and the evidence.

    Parameters
    ----------
    target : callable, Target, Gibbs or frozen scipy.stats distribution
        ``target(x, *args)`` returns the log density up to a constant, or that and a dict of
        numeric extras.
    proposal : distribution, list of them, design's name, "prior", SampleResult, or random walk
        A frozen `scipy.stats` distribution (a univariate one serves every parameter), a built-in
        target with exact draws, or an object with ``draw(n, seed)`` and a normalised
        ``log_density(points)``. A list holds independent parts, in the parameters' order. Given
        a result of `gibbskit.sample`, a heavy-tailed mixture is fitted to its draws, and its
        bounds and names are the default. With one of `gibbskit.proposals`, Metropolis chains run
        from `x0`, and each proposal is weighed by its density given its chain's state. "prior"
        draws from the priors in `params`. A distribution or a design cannot take `Integer` or
        `Simplex`.
    n : int
        The number of draws.
    x0 : array_like, optional
        The start of a random walk, or one row for each of several chains. It also centres a design
        such as "cauchy+hammersley". Any other proposal refuses it.
    seed : int or numpy.random.Generator, optional
        Makes the run repeatable. An unseeded run records the seed it drew.
    bounds : sequence of (low, high), or scipy.optimize.Bounds, optional
        None or ±inf leaves an end open, and ``low == high`` fixes a parameter. Draws outside get
        no weight, and the function is never called there.
    names : sequence of str, optional
        The parameters' names; x0, x1, … by default.
    args : tuple
        Further arguments of the function.
    vectorized : bool
        The function takes a matrix with one point per row, and returns one value for each.
    max_time : float, optional
        The most seconds to draw for.
    params, constraints, kwargs, workers, timeout, reject, checkpoint, progress
        As in `gibbskit.sample`. With proper priors the evidence is the marginal likelihood,
        under the prior that is cut to any constraints and normalised again.

    Returns
    -------
    ImportanceResult
        Check its `warnings` before using its estimates.

    Raises
    ------
    TargetError
        If the function raises, returns +inf or a non-number, or has no density at any draw.
        Like a KeyboardInterrupt, it carries the result so far as `partial`.

    Warns
    -----
    GibbsWarning
        If Pareto k exceeds 0.7, the weights' ESS is below 100, the proposal does not cover the
        bounds, the function returned NaN, or the run ended early.
    """
    options = Options.of(locals())
    return drive(_prepare(target, proposal, n, options), options)


class ImportanceSampler(AskTell[ImportanceResult]):
    """`importance_sample` for a function that runs elsewhere, through `ask` and `tell`.

    Given the same seed and values, the result equals `importance_sample`'s.

    Parameters
    ----------
    proposal, n
        As in `gibbskit.importance_sample`.
    **options
        The keywords of `gibbskit.importance_sample`, except those about calling the function.
    """

    def __init__(self, proposal: Any, n: int, **options: Any) -> None:
        settled = Options.of(read_options(importance_sample, options))
        super().__init__(_prepare(elsewhere, proposal, n, settled), settled)


def _prepare(target: Any, proposal: Any, n: int, options: Options) -> Job[ImportanceResult]:
    n, budget = whole("n", n), options.budget(None)
    problem, source = _read(target, proposal, options)
    room = psutil.virtual_memory().available // (_COPIES * 8 * (problem.space.dim + 3))
    if n > room and budget.max_time == math.inf:
        raise ValueError(f"n={n:,} is too many: the free memory holds about {room:,} draws")
    return Job(ImportanceRun(problem, source, n, room, options.seed), budget)


def _read(target: Any, proposal: Any, options: Options) -> tuple[Problem, Source]:
    """Take what the call and the target leave unsaid about the parameters from the proposal."""
    if is_distribution(target):
        target = Distribution(target)
    target = target if isinstance(target, BoundFunction) else BoundFunction(target)
    if getattr(target, "is_calibrated", False):
        raise ValueError("only gibbskit.sample calibrates alpha; give the alpha of its result")
    x0, bounds, names = options.x0, options.bounds, options.names
    if isinstance(proposal, SampleResult):
        if x0 is not None:
            raise ValueError("a proposal fitted to draws needs no start, so leave out x0")
        if options.params is not None or proposal._space.shapes:
            problem = _by_name(proposal, options).problem(target)
            return problem, Fitted(proposal, problem.space)
        bounds = _inherit_bounds(proposal._space, target) if bounds is None else bounds
        names = proposal.names if names is None else names
        problem = replace(options, bounds=bounds, names=names).problem(target)
        return problem, Fitted(proposal, problem.space)
    if isinstance(proposal, str) and proposal == "prior":
        problem = options.problem(target)
        return problem, FromPrior(problem)
    kind = read_proposal(proposal, Rule.WEIGHTS)
    if kind is Kind.WALK and x0 is None:
        raise ValueError(f"{type(proposal).__name__} steps from a chain's state, so give x0")
    is_sized = options.describes_space or knows_its_size(target)
    if not is_sized and (dim := size_of(proposal)):
        named = target.names if names is None else names
        if dim == 1 and named is not None and not isinstance(named, str):
            dim = len(named)
        bounds = [(None, None)] * dim
    problem = replace(options, bounds=bounds).problem(target)
    return problem, (Walking if kind is Kind.WALK else Given)(proposal, problem)


def _by_name(fit: SampleResult, options: Options) -> Options:
    """Take the keywords of the function, and their priors, from the run that made `fit`."""
    if options.params is not None:
        return options
    if not fit.draws.size:
        raise ValueError("the proposal has no draws to be fitted to; sample for longer")
    return options.inheriting(fit._space, fit._params, fit.draws[0, -1])


def _inherit_bounds(space: Space, target: BoundFunction) -> list[Any]:
    if target.dim not in (None, space.dim):
        raise ValueError(
            f"the proposal has {space.dim} parameters, but the target has {target.dim}"
        )
    own = build_space(space.dim, target.bounds, space.names, None)
    if (wider := np.flatnonzero((space.low < own.low) | (space.high > own.high))).size:
        raise ValueError(
            f"{space.names[wider[0]]} was sampled within wider bounds than the target's own; "
            "say with bounds= which ones hold"
        )
    return space.bounds
