"""A quasi-Newton descent whose differences follow the noise and the valley.

Each difference is just long enough to rise above the noise (Berahas, Byrd and Nocedal, 2019), and
lies along an axis of the model, so that a narrow valley is measured as well as a round bowl. When
progress sinks towards the noise, forward differences give way to central ones, and those to a full
Hessian. Only that can end it as converged, so it also serves to check another search's minimum.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import NoiseLevel
from gibbskit.optimize.auto.attempt import EPSILON, Attempt, Ending
from gibbskit.optimize.auto.bfgs import BFGS
from gibbskit.targets.box import Box

_FORWARD, _CENTRAL, _FULL = range(3)
_FULL_DIM = 60  # beyond it, cross terms cost more than a whole descent

# Rays: longer ones see through more noise, and are misled more by what is not quadratic.
_FORWARD_BEND, _CENTRAL_BEND = 6, 50  # the second difference along one, over the noise
_EXACT_BEND = 1e3  # the same where the only noise is rounding, whose size is a guess
_FIRST_RAY, _LONGEST_RAY = 0.1, 0.3  # of the sizes
_ROUNDINGS = 30  # in the noise of a function that shows none

# In units of the noise. Higher is surer, and gives up sooner.
_VISIBLE = 5  # a second difference that is believed: two of its standard deviations
_CLEAR_GAIN = 10  # per coordinate, that forward differences can resolve
_CLEAR_STEP = 2  # per coordinate, of a step's modelled bend, if it is to teach the curvature
_SLACK = 2  # by which a step may seem to rise

_MOST_FAILURES = 6  # gradients in a row without a clear gain; more delay CMA-ES under heavy noise
_MISFIT = 0.3  # of a ray's bend, by which f may leave its parabola; at a kink it does so by 1
_SETTLED = 3  # the factor within which a measured Hessian must match the one that set its rays


@state_type
class ConjugateDescent(BFGS):
    """`noise` holds what is known of the errors in f. If `repeats`, each gradient adds to it."""

    def __init__(
        self, box: Box, start: Array, loss: float, sizes: Array, noise: NoiseLevel, repeats: bool
    ) -> None:
        super().__init__(box, start, loss, sizes)
        self.noise, self.repeats = noise, repeats
        self.rays = np.eye(start.size)  # one per row, in sizes
        self.others = -np.ones(start.size)  # the multiple of each ray that its second point is at
        self.order, self.has_model, self.is_settled = _CENTRAL, False, False
        self.shortening = 1.0  # of the rays, since they met a failed point

    def take_over(self, attempt: Attempt) -> None:
        """Begin by measuring the whole Hessian, along the axes that `attempt` believes in."""
        inverse = attempt.inverse_curvature
        if inverse is None or not np.isfinite(inverse).all():
            return
        spreads, axes = np.linalg.eigh(inverse / self.sizes / self.sizes[:, None])
        if spreads[-1] > 0:
            self.curvature = (axes / np.maximum(spreads, EPSILON * spreads[-1])) @ axes.T
            self.has_model, self.order, self.gain = True, _FULL, attempt.depth or math.inf

    @property
    def error(self) -> float:
        """The standard deviation of f here. Near a minimum, x's rounding acts through the bend."""
        blur = EPSILON * abs(self.position) / self.sizes + self.precision / _EXACT_BEND
        bend = float(np.diag(self.curvature) @ blur**2)
        rounding = EPSILON * abs(self.loss) + math.sqrt(bend) * math.sqrt(abs(self.loss)) + bend
        return max(self.noise.at(self.loss), _ROUNDINGS * rounding)

    @property
    def _rounding(self) -> float:
        return self.error

    def _choose_rays(self) -> None:
        """Take the model's axes, but go inwards along each coordinate that is near a bound."""
        x, (low, high), dim = self.position, self.box.walls, self.position.size
        bend = _CENTRAL_BEND if self.noise.errors else _EXACT_BEND
        bend = self.error * (_FORWARD_BEND if self.order == _FORWARD else bend)
        room, is_near = np.minimum(x - low, high - x) / self.sizes, np.zeros(dim, dtype=bool)
        while True:
            axes, bends, free = (
                np.eye(dim),
                np.diag(self.curvature).copy(),
                np.flatnonzero(~is_near),
            )
            lengths = np.full(dim, _FIRST_RAY)
            if self.has_model:
                bends[free], axes[np.ix_(free, free)] = np.linalg.eigh(
                    self.curvature[free][:, free]
                )
                lengths = np.fmin(np.sqrt(bend / abs(bends)), _LONGEST_RAY)
            self.rays = (axes * lengths * self.shortening).T
            is_tight = ~is_near & (2 * abs(self.rays).max(axis=0) > room)
            if not is_tight.any():
                break
            is_near |= is_tight
        inward = np.minimum(np.diag(self.rays), self.box.widths / self.sizes / 4)
        self.rays[is_near, is_near] = np.where(high - x < x - low, -inward, inward)[is_near]
        self.rays = ((x + self.rays * self.sizes) - x) / self.sizes
        self.others = np.where(is_near, 2.0, -1.0)

    @property
    def _further(self) -> Array:
        """The multiple of each ray at which a fourth value tests the parabola through three."""
        return abs(self.others) + 1

    def _stencil(self) -> Array:
        self._choose_rays()
        rays, dim = self.rays, self.position.size
        moves = [rays] if self.order == _FORWARD else [rays, self.others[:, None] * rays]
        if self.order == _FULL and dim <= _FULL_DIM:
            first, second = np.triu_indices(dim, 1)
            moves.append(rays[first] + rays[second])
        if self.order == _FULL and not self.repeats:
            moves.append(self._further[:, None] * rays)
        moves.append(np.zeros((self.repeats * (1 if self.has_model else 2), dim)))
        return self.position + np.vstack(moves) * self.sizes

    def learn(self, positions: Array, losses: Array) -> None:
        if self.loss == math.inf or self.is_searching:
            super().learn(positions, losses)
            return
        self.spent += len(losses)
        if losses.max() == math.inf:
            self.shortening, self.failures = self.shortening / 4, self.failures + 1
            self.ending = "stalled" if self.failures > _MOST_FAILURES else ""
            return
        if self.repeats:
            losses, again = np.split(losses, [-1 if self.has_model else -2])
            for value in again:
                self.noise.add((value + self.loss) / 2, (value - self.loss) / math.sqrt(2))
                self.loss = float(value + self.loss) / 2
        self.shortening = min(2 * self.shortening, 1.0)
        try:
            self._measure(losses - self.loss)
        except np.linalg.LinAlgError:  # the rays were too short to change x
            self.ending = "stalled"
            return
        if not (np.isfinite(self.curvature).all() and (losses != self.loss).any()):
            self.ending = "stalled"
            return
        self._aim()

    def _measure(self, rises: Array) -> None:
        """Revise the gradient and the curvature. `slopes` and `bends` are per ray."""
        dim, rays, error = self.position.size, self.rays, self.error
        ahead, behind, rest = np.split(rises, [dim, 2 * dim])
        bends = np.einsum("ij,ij->i", rays @ self.curvature, rays)
        if self.order != _FORWARD:
            bends = 2 * (behind / self.others - ahead) / (self.others - 1)
        slopes, inverse = ahead - bends / 2, np.linalg.inv(rays)
        change, self.gradient = inverse @ slopes - self.gradient, inverse @ slopes
        if self.step @ self.curvature @ self.step > _CLEAR_STEP * dim * error:
            self._update_curvature(change)
        self.is_settled = False
        if self.order == _FORWARD:
            return
        model, least = rays @ self.curvature @ rays.T, _VISIBLE * error
        is_smooth = True
        if self.order == _FULL and not self.repeats:
            misfits = rest[-dim:] - self._further * (slopes + self._further * bends / 2)
            is_smooth = bool((abs(misfits) < _MISFIT * abs(bends) + 2 * least).all())
        if not self.has_model:
            found = np.diag(np.maximum(np.maximum(abs(bends), least), abs(slopes) * _FIRST_RAY / 5))
        elif self.order == _FULL and dim <= _FULL_DIM:
            found, (first, second) = np.diag(bends), np.triu_indices(dim, 1)
            found[second, first] = rest[: first.size] - ahead[first] - ahead[second]
            bends, axes = np.linalg.eigh(found)
            found = (axes * np.maximum(abs(bends), least)) @ axes.T
            self.is_settled = self._agrees(bends, model, least)
        else:
            expected = np.diag(model)
            is_news = abs(bends - expected) > least
            scales = np.sqrt(np.where(is_news, np.maximum(abs(bends), least) / expected, 1))
            found = model * scales * scales[:, None]
            self.is_settled = self.order == _FULL and self._agrees(np.sort(bends), model, least)
        self.is_settled &= is_smooth
        self.curvature, self.has_model = inverse @ found @ inverse.T, True

    def _agrees(self, bends: Array, model: Array, least: float) -> bool:
        """Tell whether f bends upwards in every direction, by about as much as was expected."""
        x, (low, high) = self.position, self.box.walls
        is_held = ((x <= low) & (self.gradient > 0)) | ((x >= high) & (self.gradient < 0))
        bends = bends[is_held.sum() :]
        return bool((bends > least).all() and (bends < _SETTLED**2 * model.max()).all())

    def _aim(self) -> None:
        if not self._find_direction():
            self.ending = "stalled"
            return
        self.slope = float(self.gradient @ self.direction)
        self.margin = math.inf  # a noisy model's guess is no ground for giving up
        if self.is_settled and -self.slope < _SLACK * self.error:
            self.ending = "converged"
            self.centre = np.clip(self.position + self.sizes * self.direction, *self.box.walls)
        elif not self.slope < 0:
            self._fail("stalled")
        else:
            self.length = min(1.0, self.reach / math.sqrt(self.direction @ self.direction))
            self.is_searching, self.trials = True, []

    def _search(self, position: Array, loss: float) -> None:
        error = self.error
        is_faint = -self.slope * self.length < 2 * _SLACK * error
        if is_faint and not self.trials and loss < self.loss + _SLACK * error:
            # The values cannot judge so short a step, and the gradient is the better witness.
            self.trials = [(loss, self.length, position)]
            self._step_to(position, loss)
        else:
            super()._search(position, loss)

    def _fail(self, ending: Ending) -> None:
        self.is_searching, self.step = False, np.zeros(self.position.size)
        self.shortening /= 4 if ending == "stalled" or self.order == _FULL else 1
        self._look_harder()

    def _look_harder(self) -> None:
        self.order, self.failures = min(self.order + 1, _FULL), self.failures + 1
        self.ending = "stalled" if self.failures > _MOST_FAILURES else ""

    def _review(self) -> None:
        gain, self.gain = self.gain, abs(self.gain) or self.error
        if gain > _CLEAR_GAIN * self.position.size * self.error:
            self.order, self.failures = _FORWARD, 0
        elif gain > 2 * _SLACK * self.error:
            self.order, self.failures = _CENTRAL, 0
        else:
            self._look_harder()
        super()._review()
