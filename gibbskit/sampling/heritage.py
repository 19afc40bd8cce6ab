"""What a run takes over from an earlier one on a related target."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.runtime.known import in_terms_of
from gibbskit.runtime.options import Options
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling.modes.mode import bulk_depth
from gibbskit.sampling.named import NamedDraws
from gibbskit.sampling.surrogate.interpolation import Interpolation
from gibbskit.targets.problem import Problem
from gibbskit.targets.space import Space

_DRAWS = 3000  # that a proposal is fitted to: our own time, against noise
_OUTPOSTS = 16  # evaluations, against missing a lesser mode that the change has raised


@state_type
class Heritage(NamedTuple):
    """Earlier `draws` with their `log_prob`, and the `outposts`: high points far from them.

    If `is_searched`, the earlier run looked for modes in all this space, and converged.
    """

    draws: Array
    log_prob: Array
    outposts: Array
    is_searched: bool

    @classmethod
    def of(cls, draws: Array, log_prob: Array, is_searched: bool) -> Self:
        """Take evenly spaced rows."""
        step = math.ceil(len(draws) / _DRAWS) or 1
        return cls(draws[::step].copy(), log_prob[::step].copy(), draws[:0], is_searched)

    def with_outposts(self, record: Evaluations, space: Space) -> Self:
        """Add the recorded points that are highest for their distance."""
        depths = record.scores.max() - record.scores + bulk_depth(space.free.size)
        radii = Interpolation(self.draws, space).radii(record.points)
        merits = np.where(radii**2 > 2 * bulk_depth(space.free.size), radii**2 / depths, 0)
        best = np.argsort(-np.nan_to_num(merits))[: min(_OUTPOSTS, np.count_nonzero(merits))]
        return self._replace(outposts=record.points[best])


def continued(
    target: object, options: Options
) -> tuple[Problem, Evaluations | None, Heritage | None, Evaluations | None]:
    """Read a call whose `x0` has draws. Return also its `known`, and last the earlier record."""
    earlier: NamedDraws = options.x0
    old, (draws, log_prob) = earlier._space, earlier._equally_weighted()
    if not len(draws):
        raise ValueError("the result given as x0 has no draws to go on from")
    heir = options.inheriting(old, earlier._params, draws[0])
    if heir.params is not None or (options.bounds is not None and not old.shapes):
        heir = replace(heir, x0=None)  # which may lie outside the new bounds
    problem, known = heir.problem_with_known(target, 1)
    space = problem.space
    if space.dim != old.dim or (old.shapes and space.shapes and {*old.names} != {*space.names}):
        raise ValueError(
            f"the result given as x0 has the parameters {old.names}, but this call has "
            f"{space.names}: give another start"
        )
    is_named = {*old.names} == {*space.names}
    order = [old.names.index(name) for name in space.names] if is_named else np.arange(old.dim)
    draws = np.where(space.low == space.high, space.low, draws[:, order])
    is_inside = problem.allows(draws)
    if not is_inside.any():
        if not problem.can_draw_starts:
            raise ValueError("no draw of the result given as x0 is within the bounds; give a start")
        return replace(problem, given_starts=None), known, None, None
    is_searched = getattr(earlier, "method", None) == "auto" and earlier.converged
    is_searched &= bool(((old.low[order] <= space.low) & (space.high <= old.high[order])).all())
    heritage = Heritage.of(draws[is_inside], log_prob[is_inside], is_searched)
    if (record := earlier._record) is not None:
        record = replace(record, points=record.points[:, order])
        record = record.take(problem.allows(record.points))
        if len(record):
            heritage, record = heritage.with_outposts(record, space), in_terms_of(record, problem)
    best = np.argmax(np.nan_to_num(heritage.log_prob, nan=-math.inf), keepdims=True)
    problem = replace(problem, given_starts=heritage.draws[best])
    if len(heritage.draws) > space.dim:
        with suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(np.atleast_2d(np.cov(heritage.draws[:, space.free].T)))
            problem = replace(problem, guessed_factor=factor)
    return problem, known, heritage, record
