"""What a fit takes from earlier ones: its own checkpoint, and `known=`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.fitting.best import BestFit, read_best
from gibbskit.fitting.data import ShapeMismatch
from gibbskit.fitting.joint import Joint
from gibbskit.fitting.objectives import OUTPUTS, VECTOR
from gibbskit.fitting.predictors import part_of
from gibbskit.fitting.result import FitResult
from gibbskit.optimize.least_squares.function import known_pair
from gibbskit.optimize.least_squares.run import SquaresRun
from gibbskit.optimize.run import MinimizingRun
from gibbskit.runtime import saving
from gibbskit.runtime.checkpoint import saved
from gibbskit.runtime.checkpoint.call import Call
from gibbskit.runtime.job import Summary
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling.run import SamplingRun

VERSION = 1  # of what a fit's jobs have `carried`
_FORMS = "known must be (points, the model's values at each), or a result or checkpoint of fit"


@dataclass(frozen=True)
class Earlier:
    """A fit's checkpoint: that of a search or, once there is a `best`, of its sampler.

    `carried` has the evaluations `spent` before that job and, beside `best`, the search's `call`
    and the evaluations that it was `allowed`. The second search carries those of the `first`.
    `given` is what the job knew at its start.
    """

    carried: Summary
    summary: Summary
    max_evals: int
    record: Evaluations
    given: Evaluations

    @property
    def best(self) -> BestFit | None:
        return BestFit(**self.carried["best"]) if "best" in self.carried else None

    @property
    def is_surrogate(self) -> bool:
        return self.summary.get("method") == "surrogate"

    def residuals(self, likelihood: Joint) -> Evaluations:
        """Return the evaluations from which a search can go on."""
        if (best := self.best) is not None:
            unit = likelihood.units(likelihood.noise_in(best.level))
            return _from_draws(best.point, best.vector, unit, self.record, likelihood)
        if "first" not in self.carried:
            return self.record
        points, vectors = vectors_of(self.record, likelihood)
        return _from_vectors(points, list(vectors), likelihood)


def vectors_of(record: Evaluations, likelihood: Joint) -> tuple[Array, Array]:
    """Return the second search's points and their vectors, with NaN for a failure."""
    vectors = np.full((len(record), likelihood.size), math.nan)
    with np.errstate(all="ignore"):
        for k in np.flatnonzero((record.scores > -math.inf) & (OUTPUTS in record.extras)):
            vectors[k] = likelihood.vector(record.rows[k, 1:])
    return record.points, vectors


def read_checkpoint(path: Path, likelihood: Joint) -> Earlier | None:
    """Return None unless the file is a fit's."""
    if not path.is_file():
        return None
    with saved.opening(path) as file, saved.blaming_damage(path):
        summary, progress = file.summary(), file.progress
        records = file.evaluations(), file.evaluations(only_known=True)
    carried = progress.get("carried")
    if not carried and summary["task"] == SamplingRun.task and (search := released_search(path)):
        carried = _released(search, likelihood)
    if carried and carried["version"] > VERSION:
        raise ValueError(f"{path} holds a fit in a newer format; upgrade gibbskit")
    return Earlier(carried, summary, progress["goal"]["max_evals"], *records) if carried else None


def released_search(path: Path) -> Path | None:
    """Return the second checkpoint in which released versions kept the search, if there is one."""
    search = Path(f"{path}.best")
    return search if search.is_file() and saved.is_checkpoint(search) else None


def _released(path: Path, likelihood: Joint) -> Summary:
    with saved.opening(path) as file, saved.blaming_damage(path):
        summary, width = file.summary(), file.evaluations().rows.shape[1]
        found = (SquaresRun if summary["task"] == SquaresRun.task else MinimizingRun).result(
            summary
        )
    if width != 1 + likelihood.size:
        raise ValueError(
            f"{path} was made with other data. Repeat the original call, or choose another "
            "checkpoint path."
        )
    best = read_best(found, likelihood, found._space)
    return searched(best, found.nfev, file.call, found.seed, file.progress["goal"]["max_evals"])


def searched(best: BestFit | None, nfev: int, call: Call, seed: int, allowed: int) -> Summary:
    """Return what the next job carries over from a search."""
    spent = nfev + 2 * bool(best and best.is_noisy)  # the sampler finds that out again
    about = {"spent": spent, "call": call.stored(seed), "allowed": allowed}
    return {"version": VERSION, "best": best and vars(best)} | about


def read_known(known: Any, likelihood: Joint) -> Evaluations:
    """Return `known` as residuals."""
    if isinstance(known, tuple | list) and len(known) == 2:
        return _from_outputs(np.asarray(known[0]), known[1], likelihood)
    fit, record = (known._fit, known._evaluations) if isinstance(known, FitResult) else (None, None)
    if isinstance(known, str | os.PathLike):
        if not saved.is_checkpoint(path := Path(known).expanduser()):
            _, fields, record = saving.read(path)
            fit = fields.get("fit")
        elif earlier := read_checkpoint(path, likelihood):
            return earlier.residuals(likelihood)
    if fit is None:  # another call's residuals may have the other sign, which no check would see
        raise TypeError(_FORMS)
    return _from_draws(fit["point"], fit["vector"], fit["unit"], record, likelihood)


def _from_outputs(points: Array, given: Any, likelihood: Joint) -> Evaluations:
    """Read the model's values at each point. Those of several sets come as a mapping."""
    columns = []
    for own in likelihood.sets:
        if own.nodes:
            raise ValueError("with x_sigma, known must be a result or checkpoint of the same fit")
        if (name := own.data.name) is not None and not (
            isinstance(given, Mapping) and name in given
        ):
            raise ValueError(f"{_FORMS}, as a mapping that has the data set {name!r}")
        outputs = np.asarray(part_of(given if name is None else given[name], own.data.part), float)
        if outputs.shape == own.data.shape:  # one point
            points, outputs = points.reshape(1, -1), outputs[None]
        try:
            columns.append(list(map(own.data.select, outputs)))
        except ShapeMismatch as mismatch:
            raise ValueError(f"{_FORMS}; here {mismatch}") from None
        if outputs.ndim == 1 and outputs.size:
            raise ValueError(f"{_FORMS}, not one number for each point")
    with np.errstate(all="ignore"):
        vectors = [likelihood.vector(np.concatenate(row)) for row in zip(*columns, strict=True)]
    return _from_vectors(points, vectors, likelihood)


def _from_draws(
    point: Array, vector: Array, unit: Any, record: Evaluations | None, likelihood: Joint
) -> Evaluations:
    """Take the best fit, and a surrogate's vectors. Exact chains record only the likelihood."""
    if vector.size != likelihood.size:
        raise ValueError(
            f"the earlier fit was made with {vector.size:,} data points, not {likelihood.size:,}"
        )
    if record is None or VECTOR not in record.extras:
        return _from_vectors(point[None], [vector], likelihood)
    vectors = np.where(record.scores[:, None] > -math.inf, unit * record.rows[:, 1:], math.nan)
    points = np.vstack([point, record.points[:, : point.size]])
    return _from_vectors(points, [vector, *vectors], likelihood)


def _from_vectors(points: Array, vectors: list[Array], likelihood: Joint) -> Evaluations:
    with np.errstate(all="ignore"):
        return known_pair(points, list(map(likelihood.residuals, vectors)))
