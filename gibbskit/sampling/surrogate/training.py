"""Which evaluations a surrogate is fitted to, and how closely it must meet each."""

import math

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.sampling.chains import States
from gibbskit.sampling.modes.mode import bulk_depth
from gibbskit.sampling.surrogate.coordinates import Coordinates
from gibbskit.sampling.surrogate.outputs import VectorLikelihood

# Below the bulk a value need not be met exactly (noise shaping; De Souza et al., 2022). Its slack
# is this share of its further depth, and past so many times the bulk's depth it is left out.
_SLACK, _DEEPEST = 0.03, 5.0
# A vector stays smooth far down, and its slack is a share of its length.
_VECTOR_SLACK, _VECTOR_DEEPEST = 0.005, 1e4
_SURE_NOISE = 0.7  # of the measured noise is taken for granted; the kernel learns the rest
_CLIFF_SLACK = 0.2  # of its depth, for a point left out that the model would put in the bulk
# The model holds within a radius: this far beyond √d, or this multiple of the bulk's farthest
# point. More lets it move faster, and wander further on a wrong extrapolation.
_MARGIN, _OUTREACH = 4.0, 1.3
_FARTHEST = 3.0  # times that radius: points beyond would bend the quadratic trend
_APART = 0.02  # sds from the point before: a finite difference says little that its start does not


class TrainingSet:
    """The `near` states, and their `outputs` as offsets from the best one's, the `origin`."""

    def __init__(
        self,
        seen: States,
        coordinates: Coordinates,
        vector: VectorLikelihood | None,
        adds_prior: bool,
        noise: float,
    ) -> None:
        x, self.bulk_depth = coordinates(seen.point), bulk_depth(seen.position.shape[1])
        self.bulk_depth += 2 * noise  # the top is a lucky value
        radii, least = np.linalg.norm(x, axis=1), math.sqrt(x.shape[1]) + _MARGIN
        radii = np.nan_to_num(radii, nan=math.inf, posinf=math.inf)
        is_near = radii <= max(_FARTHEST * least, radii[seen.log_density > -math.inf].min())
        self.top = float(seen.log_density[is_near].max())
        depths = self.top - seen.log_density
        is_bulk = is_near & (depths < self.bulk_depth)
        self.bulk, self.radius = seen.take(is_bulk), max(least, _OUTREACH * radii[is_bulk].max())
        is_near |= (radii < _FARTHEST * self.radius) & (depths > 0)
        is_near[1:] &= (np.linalg.norm(np.diff(x, axis=0), axis=1) > _APART) | (depths[1:] == 0)
        self.near, self.depths = seen.take(is_near), depths[is_near]
        self.is_valid = self.depths < math.inf

        further = np.maximum(self.depths - self.bulk_depth, 0)
        if vector is None:
            outputs = self.near.row[:, [-1 if adds_prior else 0]]
            self.slack = np.hypot(_SLACK * further, _SURE_NOISE * noise)
            self.deepest = _DEEPEST * self.bulk_depth
        else:
            outputs = self.near.row[:, 1 : -1 if adds_prior else None]
            outputs = np.where(self.is_valid[:, None], outputs, 0)
            if vector.needs_only_length and outputs.shape[1] > len(outputs):
                outputs = np.transpose(np.linalg.qr(outputs.T, mode="r"))
            self.slack = _VECTOR_SLACK * np.sqrt(2 * further)
            self.deepest = _VECTOR_DEEPEST * self.bulk_depth
        self.origin = outputs[np.argmin(self.depths)].copy()
        self.outputs = outputs - self.origin
        self.kept = np.flatnonzero(self.depths < self.deepest)

    def take(self, most: int) -> tuple[Array, Array, Array]:
        """Return the points, outputs and slack of at most so many states."""
        rows = thinned(self.kept, most)
        return self.near.point[rows], self.outputs[rows], self.slack[rows]

    @property
    def left_out(self) -> Counts:
        return np.flatnonzero(self.is_valid & (self.depths >= self.deepest))

    def add_cliffs(self, rows: Counts) -> None:
        """Keep these deep values after all, made less deep."""
        self.outputs[rows, 0] += self.depths[rows] - self.deepest
        self.slack[rows], self.kept = _CLIFF_SLACK * self.deepest, np.append(self.kept, rows)


def thinned(rows: Counts, most: int) -> Counts:
    """Return at most so many rows, favouring the later, which are better placed."""
    if len(rows) <= most:
        return rows
    spare = len(rows) - most
    return rows[np.arange(most) + np.round(spare * (1 - np.linspace(1, 0, most) ** 2)).astype(int)]
