"""Checking a call of `sample` whose target is a `Simulator`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gibbskit._checks import real_numbers
from gibbskit._keyword_call import KeywordCall
from gibbskit.runtime.ask_tell import elsewhere
from gibbskit.runtime.known import read_known
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.simulating import LARGEST_SEED, OUTPUTS, SEED, Simulating
from gibbskit.sampling.cut_prior import check_proper
from gibbskit.system.command import Command
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.problem import Problem
from gibbskit.targets.simulator import Simulator
from gibbskit.targets.space import Space

_WHY_NOT = {
    "x0": "it starts from the prior, and takes earlier simulations as known=",
    "gradient": "it has no likelihood to differentiate",
    "vectorized": "each simulation has a generator of its own",
    "warmup": "max_evals sets what it may spend",
}


def read_problems(target: Simulator, options: Options, is_called: bool) -> tuple[Problem, Problem]:
    """Return the problem that is sampled, and the one that is evaluated, which also has a seed."""
    for name, reason in _WHY_NOT.items():
        if (given := getattr(options, name)) is not None and given is not False:
            raise ValueError(f"a Simulator takes no {name}: {reason}")
    if options.params is None:
        raise ValueError("a Simulator needs params, with a prior or an interval for each parameter")
    if is_called and target.simulate is None:
        raise TypeError("Simulator(None, …) has no function to call, and serves only Sampler")
    simulate: Any = target.simulate or elsewhere
    is_program = isinstance(simulate, Command)
    call = replace(options, kwargs=options.kwargs or {})
    problem = call.problem(simulate._simulating() if is_program else elsewhere)
    check_proper(problem, "a Simulator", "fix it")
    space, kwargs = problem.space, dict(call.kwargs)
    for name in {"rng", SEED, OUTPUTS} & {*space.slots, *kwargs.keys() & {"rng"}}:
        raise ValueError(f"a Simulator has its own use for the name {name}, so rename that one")
    if is_program:
        simulate = getattr(problem.function, "function", None)
    else:
        KeywordCall(simulate, space.slots, kwargs | {"rng": None}).check(problem.args, "simulator")
    function = Simulating(
        KeywordCall(simulate, space.slots, kwargs), target.observed.shape, is_program
    )
    return problem, replace(
        problem, function=function, space=_seeded(space), prior=None, constraints=None
    )


def _seeded(space: Space) -> Space:
    added = {
        "low": 0,
        "high": LARGEST_SEED,
        "scale": math.nan,
        "log_scaled": False,
        "kinds": INTEGER,
    }
    flat: dict[str, Any] = {name: np.append(getattr(space, name), added[name]) for name in added}
    return replace(
        space, names=[*space.names, SEED], shapes={**(space.shapes or {}), SEED: []}, **flat
    )


def read_simulations(known: Any, problem: Problem, width: int) -> Evaluations | None:
    """Return the earlier simulations that lie within the bounds and the constraints."""
    if known is None:
        return None
    space = problem.space
    if isinstance(known, tuple | list) and len(known) == 2:
        found = _of_arrays(known[0], known[1], space.dim, width)
    else:
        found, theirs = read_known(known)
        if OUTPUTS not in found.extras or found.points.shape[1] != space.dim + 1:
            raise ValueError("known must come from a Simulator with the same parameters")
        names = theirs.names[: space.dim] if theirs else space.names
        if {*names} != {*space.names}:
            raise ValueError(f"known has the parameters {names}, but this call has {space.names}")
        if (count := found.rows.shape[1] - 1) != width:
            raise ValueError(f"known has {count} outputs, but observed has {width}")
        found = replace(found, points=found.points[:, [*map(names.index, space.names), -1]])
    if not (is_inside := problem.allows(found.points[:, :-1])).any():
        raise ValueError(
            f"none of the {len(found):,} known points lies within the bounds and constraints"
        )
    return found.take(is_inside).distinct()


def _of_arrays(points: Any, outputs: Any, dim: int, width: int) -> Evaluations:
    complaint = "known's points and outputs must be real numbers"
    points, outputs = (np.array(real_numbers(own, complaint), ndmin=1) for own in (points, outputs))
    count = len(points)
    if points.size != count * dim or len(outputs) != count or outputs.size != count * width:
        raise ValueError(
            f"known needs a row of {dim} parameters and a row of {width} outputs for each "
            f"simulation, but has shapes {points.shape} and {outputs.shape}"
        )
    # Their seeds are not known. With no fingerprint, they are never simulated again as a check.
    points = np.column_stack([points.reshape(count, dim), np.arange(count)])
    rows = np.column_stack([np.full(count, math.nan), outputs.reshape(count, width)])
    return Evaluations(points.astype(float), rows, 1.0, {OUTPUTS: ((width,), "f")})
