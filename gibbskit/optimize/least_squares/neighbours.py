"""The evaluations near a descent's centre, and the model of the residuals that they give."""

import math

import numpy as np
from scipy.linalg import qr

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON, NoiseLevel
from gibbskit.surrogates.taylor import TaylorModel

_PER_DIM, _NOISY_PER_DIM = 5, 8  # points kept; more learn the bends better, and cost time and bytes
_AMPLITUDES = (1 / 3, 1.0, 3.0)  # tried around the last one; more adapt faster, and cost time
_FARTHEST = 1e3  # units; a more distant point says nothing
_SIGNIFICANT = 4.0  # standard deviations; fewer would chase luck, and more would miss small gains
_WORTH_ROTATING = 4  # residuals for each point; with fewer, reducing them takes more than it saves


def sums_of_squares(residuals: Array) -> Array:
    """Return each row's sum of squares, or inf for a failure."""
    return np.asarray(np.fmin(np.einsum("ij,ij->i", residuals, residuals), math.inf))


@state_type
class Neighbours:
    """Rows of `positions` and `residuals`, oldest first, after the centre's.

    `floor` is the length of the residuals' rounding error, and `amplitude` that of their second
    derivatives. `heard` holds the lengths of their noise, each with their own length.
    """

    def __init__(self, position: Array, residuals: Array) -> None:
        self.positions, self.residuals = position[None].copy(), [residuals.copy()]
        self.loss = float(residuals @ residuals)
        self.amplitude = math.sqrt(self.loss) or 1.0
        self.heard = NoiseLevel()
        self.floor = EPSILON * math.sqrt(self.loss)

    @property
    def centre(self) -> Array:
        return np.asarray(self.positions[0])

    @property
    def noise(self) -> float:
        """The length of the noise in the centre's residuals; 0 for an exact function."""
        return self.heard.at(math.sqrt(self.loss))

    @property
    def blur(self) -> float:
        """The standard deviation of the centre's sum of squares."""
        return 2 * self.noise * math.sqrt(self.loss / self.residuals[0].size)

    @property
    def margin(self) -> float:
        """The least difference between two sums of squares that noise does not explain."""
        return _SIGNIFICANT * self.blur

    @property
    def is_noise_stale(self) -> bool:
        """Whether the residuals have halved since their noise was measured."""
        return self.heard.level > 0 and 2 * math.sqrt(self.loss) < self.heard.values[-1]

    def hear(self, again: Array) -> None:
        """Measure the noise by another evaluation at the centre."""
        change = float(np.linalg.norm(again - self.residuals[0]))
        self.heard.add(math.sqrt(self.loss), change / math.sqrt(2))

    def set_floor(self, terms: float, rounding: float = EPSILON) -> None:
        """Estimate the rounding error from the size of the terms that make up the residuals."""
        self.floor = rounding * (math.sqrt(self.loss) + terms)

    def _distances(self, units: Array) -> Array:
        return np.asarray(np.linalg.norm((self.positions - self.centre) / units, axis=1))

    def _keep(self, rows: np.ndarray) -> None:
        self.positions, self.residuals = self.positions[rows], [self.residuals[i] for i in rows]

    @property
    def capacity(self) -> int:
        return 2 + self.centre.size * (_NOISY_PER_DIM if self.heard.level else _PER_DIM)

    def add(self, positions: Array, residuals: Array, units: Array, probe: float) -> None:
        """Take more rows. The farthest make room, or the oldest of those within two probes."""
        distances = np.maximum(self._distances(units), 2 * probe)
        distances[0] = 0
        order = np.lexsort((-np.arange(len(distances)), distances))
        order = order[: max(1, self.capacity - len(positions))]
        self._keep(np.sort(order[distances[order] < _FARTHEST]))
        self.positions = np.vstack([self.positions, positions])
        self.residuals += [row.copy() for row in residuals]

    def forget_within(self, distance: float, units: Array) -> None:
        """Drop the points this close to the centre."""
        self._keep(np.append(0, np.flatnonzero(self._distances(units) > distance)))

    def move_to_last(self) -> None:
        """Make the newest row the centre."""
        last = len(self.positions) - 1
        self._keep(np.array([last, *range(1, last), 0]))
        self.loss = float(self.residuals[0] @ self.residuals[0])

    def fit(self, units: Array, is_kept: bool = True) -> TaylorModel:
        """Model the residuals in a basis of their span. `is_kept` keeps the amplitude found."""
        offsets, table = (self.positions - self.centre) / units, np.array(self.residuals)
        table[1:] -= table[0]
        if table.shape[1] > _WORTH_ROTATING * len(table):  # a rotation changes no sum of squares
            table = qr(table.T, mode="raw", overwrite_a=True, check_finite=False)[1].T
        first = table[0].copy()
        table[0] = 0
        if self.noise:
            growth = np.linalg.norm(table + first, axis=1) / max(math.sqrt(self.loss), self.noise)
            errors = self.noise * np.maximum(growth, 1) ** self.heard.power + self.floor
            model, amplitude = self._likeliest(offsets, table, errors)
        else:
            errors = np.full(len(table), max(self.floor / self.amplitude, EPSILON))
            model = TaylorModel(offsets, table, errors)
            amplitude = max(self.floor / EPSILON, math.sqrt(self.loss)) or self.amplitude
        if is_kept:
            self.amplitude = amplitude
        model.constant = model.constant + first
        return model

    def _likeliest(self, offsets: Array, table: Array, errors: Array) -> tuple[TaylorModel, float]:
        """Move the amplitude towards the one that best explains the values, given their errors."""
        found = []
        for factor in _AMPLITUDES:
            size = max(self.amplitude * factor, self.noise)
            model = TaylorModel(offsets, table, errors / size)
            found.append((model.deviance(size), model, size))
        return min(found, key=lambda entry: entry[0])[1:] if model.spare else found[1][1:]

    def jacobian(self, units: Array) -> Array:
        """Return the Jacobian of the residuals themselves."""
        rises = np.array(self.residuals)
        rises -= self.residuals[0]
        return np.asarray((self.fit(units, is_kept=False).slope_weights @ rises).T / units)
