"""`sample`: checking its arguments, choosing the method, and warning about the outcome."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Never

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from gibbskit._checks import choose_method, positive, whole
from gibbskit._types import Seed
from gibbskit.runtime.ask_tell import AskTell, elsewhere, read_options
from gibbskit.runtime.budget import UNLIMITED, Budget
from gibbskit.runtime.driver import drive
from gibbskit.runtime.job import Job
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling.auto.method import Auto
from gibbskit.sampling.calibration.run import CalibratingRun
from gibbskit.sampling.heritage import continued
from gibbskit.sampling.method import Method
from gibbskit.sampling.metropolis.methods import AM, AP, Metropolis, MGaA, SingleComponent
from gibbskit.sampling.named import NamedDraws
from gibbskit.sampling.optimum import (
    record_of,
    with_fitted_guess,
    with_laplace_guess,
    with_walkers_spread,
)
from gibbskit.sampling.recorder import Plan, check_memory
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.run import SamplingRun
from gibbskit.sampling.simulation.call import read_problems, read_simulations
from gibbskit.sampling.simulation.run import DEFAULT_SIMULATIONS, SimulatingRun
from gibbskit.sampling.simulation.unbiased import UnbiasedRun
from gibbskit.sampling.smc.sampler import SMC
from gibbskit.sampling.surrogate.method import Surrogate
from gibbskit.targets.problem import Problem, knows_its_size
from gibbskit.targets.simulator import Simulator, Unbiased

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "metropolis": Metropolis,
    "single-component": SingleComponent,
    "ap": AP,
    "am": AM,
    "mgaa": MGaA,
    "smc": SMC,
    "surrogate": Surrogate,
}
DEFAULT_MAX_EVALS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class SampleOptions(Options):
    """The keywords of `sample`."""

    method: Any
    chains: int
    draws: int | None
    warmup: int | None
    thin: int
    ess: float
    diagnose: bool
    has_leave: bool = True  # to spend `max_evals`, which `fit` passes on even if it was not given

    def defaults(self) -> list[str]:
        ours = sample.__kwdefaults__ or {}
        left = [name for name in ("chains", "warmup", "thin") if getattr(self, name) == ours[name]]
        return super().defaults() + left

    def plan(self) -> tuple[Budget, Plan]:
        """Check what the call asks for, and return it with the limits."""
        budget = self.budget(DEFAULT_MAX_EVALS if self.draws is None else None)
        plan = Plan(
            chains=(chains := whole("chains", self.chains)),
            draws=None if self.draws is None else whole("draws", self.draws),
            warmup=None if self.warmup is None else whole("warmup", self.warmup, least=0),
            thin=whole("thin", self.thin),
            ess=positive("ess", self.ess, below=None),
            max_steps=budget.max_evals // chains,
            has_leave=self.has_leave and self.max_evals not in (None, math.inf),
        )
        if plan.draws is None and plan.ess == math.inf and not budget.is_limited:
            raise ValueError("ess=inf never stops by itself: give a finite max_evals or max_time")
        if plan.warmup and plan.warmup >= plan.max_steps:
            raise ValueError(
                f"{chains} chains with warmup={plan.warmup:,} would use up "
                f"max_evals={budget.max_evals:,} before the first draw"
            )
        return budget, plan


def sample(
    target: Any,
    x0: ArrayLike | Mapping[str, Any] | OptimizeResult | NamedDraws | None = None,
    *,
    method: str | Method = "auto",
    gradient: Callable[..., Any] | bool | None = None,
    params: Mapping[str, Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    names: Sequence[str] | None = None,
    scale: Any = None,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    known: Any = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    ess: float = 1000,
    max_evals: int | None = None,
    max_time: float | None = None,
    seed: Seed = None,
    vectorized: bool = False,
    workers: Any = 1,
    batch: int | None = None,
    timeout: float | None = None,
    reject: Any = (),
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | str = "auto",
    diagnose: bool = True,
    **others: Never,
) -> SampleResult:
    """Draw from a distribution, given its log density.

    The default runs exact chains. With d ≤ 20 free parameters and `max_evals` below 900 + 100 d,
    it draws from a checked surrogate of the function instead, and the result is not `exact`.
    Any extras are then interpolated. Giving `draws` or `warmup` keeps it to exact chains.

    Parameters
    ----------
    target : callable, Command, Pointwise, Target, Gibbs, Simulator, Unbiased or distribution
        ``target(x, *args)`` returns the log density up to a constant, or that and a dict of
        numeric extras, or a tuple whose later items become the extras blob0, blob1, ….
        A `numba.njit` function runs in the compiled loop. A distribution is a frozen one of
        `scipy.stats`.
    x0 : array_like, mapping or result, optional
        One start, or one per chain; more rows, such as emcee's walkers, also suggest the spread.
        Finite bounds, the target or SMC's prior may supply them. A result of `gibbskit.minimize`
        also brings its bounds, names and curvature, and for "auto" and "surrogate" its evaluations.
        So does a result with draws, from which a changed prior, α or data set goes on for less.
        With a mapping, the function takes its keys as keywords. A pandas Series gives the names.
    method : str or settings
        "auto", "surrogate", "smc", "metropolis", "single-component", "ap", "am" or "mgaa", or
        settings such as ``gibbskit.sampling.MGaA(hit_rate=0.1)``.
    gradient : callable or True, optional
        The gradient of the function as it is written: a function of the same arguments, or True
        if it returns ``(value, gradient)``. It is a flat vector, or a mapping by name. It is
        checked at the start, and a call for both counts as one evaluation.
    params : mapping, optional
        From each name to a frozen `scipy.stats` prior, an interval ``(low, high)``, a fixed number,
        or a kind: `Real`, `Periodic`, `Integer`, `Simplex` or `Ordered`. The function then takes
        them as keywords and returns the log likelihood; the prior is added for it.
    bounds : sequence of (low, high), or scipy.optimize.Bounds, optional
        None or ±inf leaves an end open, and ``low == high`` fixes a parameter. The function is
        never called outside. An entry may also be a `Periodic`, an `Integer` or a `Real`.
    constraints : SciPy constraint, or list of them, optional
        Inequalities on the flat parameters. A point that breaks one is rejected at no cost.
    names : sequence of str, optional
        The parameters' names; x0, x1, … by default.
    scale : float, "log", or a sequence of those and None, optional
        A guess at each parameter's spread. "log" explores a positive parameter through its
        logarithm, which changes neither the distribution nor the units reported.
    args : tuple
        Further arguments of the function.
    kwargs : mapping, optional
        Further keywords of the function.
    known : (points, values), result or path, optional
        Earlier evaluations, as the function returned them; a path names a saved result or a
        checkpoint. They guide the start, are not evaluated again apart from a spot check of two,
        and are left out of `nfev`.
    chains : int
        The number of chains.
    draws : int, optional
        Draws to keep per chain. Without it, the run ends on `ess` or on a budget.
    warmup : int, optional
        Steps per chain that adapt the proposal and are dropped. By default the method chooses.
    thin : int
        Keep one step in this many.
    ess : float
        Stop when every parameter has this bulk and tail ESS and R-hat ≤ 1.01. ``math.inf``
        spends the whole budget, or as much of it as a surrogate can use.
    max_evals : int, optional
        The most evaluations, warm-up included; 1,000,000 if neither it, `max_time` nor `draws`
        is given. If it is given, up to a quarter of it may go on the search for modes, or
        all of it on a surrogate or a `Simulator`. Without it, a simulator stops once its posterior
        has settled, or at 20,000.
    max_time : float, optional
        The most seconds to run for.
    seed : int or numpy.random.Generator, optional
        Makes the run repeatable. An unseeded run records the seed it drew.
    vectorized : bool
        The function takes a matrix with one point per row, and returns one value for each.
    workers : int, Executor, pool with ``map``, or dask.distributed.Client
        Where to evaluate: in that many local processes, or on yours. The result is the same.
        −1 takes every core that this process may use.
    batch : int, optional
        How many points you can evaluate at once. The default methods then spend more evaluations
        in fewer rounds. The result depends on it.
    timeout : float, optional
        Count an evaluation that takes more seconds than this as a rejection.
    reject : exception type, or tuple of them
        Count these exceptions from the function as rejections. `CrashError` stands for the death
        of its process.
    checkpoint : path, optional
        Save the run there as it goes. The same call then resumes it, and one with a larger budget
        extends it.
    progress : bool or "auto"
        "auto" shows a bar in terminals and notebooks only.
    diagnose : bool
        Judge the draws at the end and warn if they have not converged. With False, they are
        judged when you first read `converged` or `warnings`.

    Returns
    -------
    SampleResult
        Check its `converged` before using its `draws`. "auto", "surrogate" and "smc" also give
        `log_evidence`, if they have converged.

    Raises
    ------
    TargetError
        If the function raises, returns +inf or a non-number, or has no density at a start.
        Like a KeyboardInterrupt, it carries the result so far as `partial`.

    Warns
    -----
    GibbsWarning
        If the run has not converged, or the function is noisy or returned NaN.
    """
    options = SampleOptions.of(locals())
    return drive(prepare(target, options), options)


class Sampler(AskTell[SampleResult]):
    """`sample` for a function that runs elsewhere: `ask` for points, `tell` their values.

    Given the same seed and values, the result equals `sample`'s.

    Parameters
    ----------
    x0 : array_like, optional
        One start, or one per chain. Finite bounds may stand in for it.
    target : Simulator or Unbiased, optional
        Says what kind of function it is, and may have None in its place. A simulator is told its
        outputs. Its points end in a seed, from which `by_name` makes the generator.
    **options
        The keywords of `gibbskit.sample`, except those about calling the function.
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Any] | OptimizeResult | None = None,
        *,
        target: Simulator | Unbiased | None = None,
        **options: Any,
    ) -> None:
        settled = SampleOptions.of(read_options(sample, options) | {"x0": x0})
        if not isinstance(target, Simulator | Unbiased | None):
            raise TypeError(f"target must be a Simulator or Unbiased, not {type(target).__name__}")
        super().__init__(prepare(target or elsewhere, settled, is_called=False), settled)


def prepare(target: Any, options: SampleOptions, is_called: bool = True) -> Job[SampleResult]:
    """Check a call before any evaluation."""
    name, settings = choose_method(options.method, METHODS)
    if isinstance(target, Simulator):
        if settings != Auto():
            raise ValueError("a Simulator has a method of its own, so leave method out")
        return _prepare_simulator(target, options, is_called)
    if isinstance(target, Unbiased) and (options.gradient or isinstance(settings, Surrogate)):
        raise ValueError("an Unbiased estimate gives exact chains, with no gradient or surrogate")
    settings._check_batch(options.batch)
    if isinstance(options.x0, NamedDraws):
        problem, known, heritage, record = continued(target, options)
    else:
        problem, known = _read_problem(target, options, settings._dim())
        heritage, record = None, record_of(options.x0, problem)
    settings._check_gradient(problem.has_gradient)
    budget, plan = options.plan()
    rows = 1 if problem.given_starts is None else len(problem.given_starts)
    if 1 < rows < plan.chains:
        raise ValueError(f"x0 has {rows} rows, but chains={plan.chains}: give one, or one each")
    if rows > plan.chains:
        problem = with_walkers_spread(problem)
    check_memory(plan, problem.space.dim + 1)
    problem = settings._prepare(problem, plan)
    kind: type[SamplingRun] = UnbiasedRun if isinstance(target, Unbiased) else SamplingRun
    kind = CalibratingRun if getattr(target, "is_calibrated", False) else kind
    run = kind(problem, name, settings, plan, options.seed, options.diagnose)
    run.heritage = heritage
    if known is not None or not isinstance(settings, Auto | Surrogate):
        return Job(run, budget, known)
    job = Job(run, budget, record)
    job.may_drop_known = True  # the earlier function may well be another
    return job


def _prepare_simulator(
    target: Simulator, options: SampleOptions, is_called: bool
) -> Job[SampleResult]:
    sampled, problem = read_problems(target, options, is_called)
    known = read_simulations(options.known, sampled, target.observed.size)
    # Chains on the learned likelihood cost no simulation, so only `max_evals` limits those.
    plan = replace(options, max_evals=options.max_evals or DEFAULT_SIMULATIONS).plan()[1]
    plan = replace(plan, has_leave=options.max_evals not in (None, math.inf), max_steps=UNLIMITED)
    check_memory(plan, sampled.space.dim + target.observed.size)
    run = SimulatingRun(sampled, problem, target.observed, plan, options.seed, options.diagnose)
    return Job(run, options.budget(DEFAULT_SIMULATIONS), known)


def _read_problem(
    target: Any, options: SampleOptions, dim: int | None
) -> tuple[Problem, Evaluations | None]:
    """Fill in the space from a minimiser's result, or from the `dim` that the method implies."""
    optimum, names = options.x0 if isinstance(options.x0, OptimizeResult) else None, options.names
    if not options.describes_space and dim and not knows_its_size(target):
        count = dim if names is None or isinstance(names, str) else len(names)
        options = replace(options, bounds=[(None, None)] * count)
    problem, known = options.problem_with_known(target, sign=1)
    if known is not None:
        problem = with_fitted_guess(problem, known)
    if optimum is None and isinstance(options.known, OptimizeResult):
        optimum = options.known
    return problem if optimum is None else with_laplace_guess(problem, optimum), known
