"""A minimising run's findings in the user's terms, and the result that they make."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.optimize.incumbent import Incumbent
from gibbskit.optimize.result import MinimizeResult
from gibbskit.runtime.job import Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.runtime.returns import GRADIENT, Layout
from gibbskit.targets.kinds import SIMPLEX
from gibbskit.targets.space import Space


def result_of(summary: Summary) -> MinimizeResult:
    """Build the result that a summary describes."""
    x, row, history = summary["x"], summary["row"], summary["history"]
    if len(summary.get("later", ())):
        incumbent = incumbent_of(summary, -math.inf)
        if len(incumbent.history) > len(history):
            x, row, history = incumbent.point, incumbent.row, incumbent.history
    layout, space = Layout(summary["extras"]), Space(**summary["space"])
    items = {
        "x": x.copy(),
        "fun": -float(row[0]) + 0.0,
        "extras": {name: item[()] for name, item in layout.unpack(layout.widen(row)).items()},
        "nfev": summary["nfev"],
        "success": summary["success"],
        "message": summary["message"],
        "history": history.copy(),
        "warnings": list(summary["notes"]),
        "names": list(space.names),
        "method": summary["method"],
        "seed": summary["seed"],
        "hess_inv": summary["hess_inv"],
    }
    if GRADIENT in items["extras"]:
        items["jac"] = items["extras"].pop(GRADIENT)
    return MinimizeResult._restore(items, space)


def incumbent_of(summary: Summary, f_target: float) -> Incumbent:
    """Rebuild a saved incumbent, with the evaluations that were saved after it."""
    point, row, history = summary["best_point"], summary["best_row"], summary["history"]
    table = summary.get("later", np.empty((0, point.size + 1)))
    later = Evaluations(table[:, : point.size], table[:, point.size :], summary["factor"])
    incumbent = Incumbent.restored(point, row, history, summary["nfev"] - len(later), f_target)
    return incumbent.noting(later.points, later.screened(), np.zeros(len(later), dtype=bool))


def for_all_parameters(covariance: Array, space: Space) -> Array:
    """Extend a covariance of the free parameters to those that are fixed or follow from them."""
    whole = np.zeros((space.dim, space.dim))
    whole[np.ix_(space.free, space.free)] = covariance
    for block in space.blocks(SIMPLEX):  # the last fraction follows the rest
        others = slice(block.start, block.stop - 1)
        whole[others.stop] = -whole[others].sum(axis=0)
        whole[:, others.stop] = -whole[:, others].sum(axis=1)
    return whole
