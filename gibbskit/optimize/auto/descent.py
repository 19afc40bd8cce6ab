"""The descent: a stencil gives the gradient, the model a direction, and a line search the step.

Each difference is just long enough to rise above the function's error, be that rounding or noise
(Berahas, Byrd and Nocedal, 2019). While steps gain far more than that error, forward differences
serve. As progress fades they give way to central ones, and those to a full Hessian, which alone can
verify a minimum. A batch holds a whole line search and the differences around its likeliest point
(Byrd, Schnabel and Shultz, 1988); if the full Hessian fits too, this is Newton's method.

Lengths are in units of the sizes and tolerances in units of the error, so the units of x and f do
not matter.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.numerics.noise import EPSILON, SIGNIFICANT, NoiseLevel, scatter
from gibbskit.numerics.probe import ScaleProbe
from gibbskit.numerics.stencil import CENTRAL, FORWARD, FULL, centred
from gibbskit.optimize.auto.attempt import ROUNDINGS, RUNAWAY, Attempt
from gibbskit.optimize.auto.ground import Walls
from gibbskit.optimize.auto.line_search import LineSearch
from gibbskit.optimize.auto.model import FULL_DIM, Model

# Rays: longer ones see through more error, and are misled more by what is not quadratic.
_FIRST_RAY, _FIRST_NOISY_RAY, _LONGEST_RAY = 1e-3, 0.1, 0.3  # of the sizes
_FORWARD_BEND = 6  # the second difference along one, in errors
_GAIN_BEND = 1e-9  # or this share of the last gain, since a sum may round more than its value shows
_CENTRAL_RISE = 8  # times more for central differences, which truncate less
_WIDENING, _MOST_WIDENINGS = 300, 4  # of a guessed size that f ignores; each costs a gradient

# Higher is surer, and gives up sooner.
_VISIBLE = 5  # errors, in a bend or a gain that is believed: two standard deviations of a bend

_REACH_GROWTH = 4  # how many times longer than the last a step may start
_MOST_FAILURES = 6  # gradients in a row without a clear gain; more delay CMA-ES under heavy noise
_MOST_HARD = 12  # line searches, and two for each coordinate; fewer leave kinks to CMA-ES sooner
_MISFIT = 0.3  # of a ray's bend, by which f may leave its parabola; at a kink it does so by 1
# Among many minima, so many steps must gain this share of what a descent lacks. A higher share
# allows more descents, but gives up on some that were only crossing a plateau.
_LAST_STEPS, _LEAST_PACE = 4, 0.03
_GAUGE_POINTS, _GAUGE_SPACING = 7, 1e-2  # of the sizes; finer wiggles count as noise


@state_type
class Descent(Attempt):
    """A quasi-Newton descent on `ground`.

    It `is_thorough`, and goes on to the full Hessian, under noise, or once it is below `rival` and
    either `must_verify` its minimum or has failed to find one. One with no rival also listens for
    noise that a repeat does not show: what later ones meet is the landscape.
    """

    def __init__(
        self,
        ground: Walls,
        start: Array,
        loss: float,
        sizes: Array,
        batch: int = 1,
        is_guessed: Array | bool = False,
        rival: float = -math.inf,
        must_verify: bool = False,
        is_noisy: bool = False,
    ) -> None:
        super().__init__(start, sizes)
        dim = start.size
        self.ground, self.loss, self.batch, self.is_guessed = ground, loss, batch, is_guessed
        self.rival, self.must_verify, self.is_noisy = rival, must_verify, is_noisy
        self.model, self.noise = Model(dim), NoiseLevel()
        self.probe = ScaleProbe(sizes, _MOST_WIDENINGS + 1)
        self.stencil, self.order = centred(np.eye(dim), CENTRAL), CENTRAL  # the last, and the next
        self.search: LineSearch | None = None
        self.direction, self.step, self.reach = np.zeros(dim), np.zeros(dim), math.sqrt(dim)
        self.gain = self.promise = 0.0  # by the last step, and by the whole of the next
        self.shortening = 1.0  # of the rays, since they met a failed point
        self.failures = self.hard_searches = 0
        self.rested_at = math.inf  # the loss at which central differences last found no slope
        self.is_thorough, self.is_newton = is_noisy, batch > dim * (dim + 3) // 2
        self.may_gauge, self.is_gauging = rival == math.inf and not is_noisy, False
        self.is_leaping = False
        self.gains: list[float] = []  # of the last few steps

    @property
    def pace(self) -> float:
        """What the last few steps have gained together."""
        return sum(self.gains) if len(self.gains) == _LAST_STEPS else math.inf

    def is_outpaced(self, least: float) -> bool:
        """Tell whether it crawls too slowly to be likely to come down to `least`."""
        return self.pace < _LEAST_PACE * (self.loss - least)

    @property
    def error(self) -> float:
        """The standard deviation of f here. Rounding x acts through the slope and the bend."""
        blur = EPSILON * abs(self.position) / self.sizes + self.precision / SIGNIFICANT
        slope, bend = abs(self.model.gradient) @ blur, self.model.curvature.diagonal() @ blur**2
        rounding = EPSILON * abs(self.loss) + slope + bend
        if self.is_thorough:  # allow for the worst: a sum of squares, whose terms each round
            rounding += math.sqrt(bend) * math.sqrt(abs(self.loss))
        return max(self.noise.at(self.loss), ROUNDINGS * float(rounding))

    @property
    def inverse_curvature(self) -> Array | None:
        if not (self.gain or self.is_verified) or not self.model.is_usable:
            return None
        _, inverse, failed = dposv(self.model.curvature, np.diag(self.sizes))
        return None if failed else self.sizes[:, None] * inverse

    def recall(self, positions: Array, losses: Array) -> None:
        """Begin with a leap to the minimum of a model of these evaluations, if they give one."""
        if self.model.fit((positions - self.position) / self.sizes, losses):
            direction = self.ground.direction(self.position, self.model)
            if direction is not None and np.isfinite(direction).all() and self.model.is_usable:
                self.direction, self.is_leaping = direction, True
            else:
                self.model = Model(self.position.size)

    def begin_with(self, curvature: Array, gain: float) -> None:
        """Take a guess of the curvature, in the sizes' units, and of what there is to `gain`."""
        self.model.curvature, self.model.has_curvature = curvature, True
        if self.model.is_usable:
            self.order, self.gain = FORWARD, gain
        else:
            self.model = Model(self.position.size)

    def propose(self) -> Array:
        x = self.position
        if self.loss == math.inf or self.is_leaping:
            return (x + self.sizes * self.direction)[None]
        if self.is_gauging:
            return self._gauge_line()
        if (search := self.search) is None:
            return self._differences(x, self.gain)
        move, ahead = self.sizes * self.direction, np.empty((0, x.size))
        if self.batch > x.size + 1:
            likeliest = np.clip(x + search.length * move, *self.ground.box.walls)
            ahead = self._differences(likeliest, self.promise * search.length / 2)
            ahead = ahead if len(ahead) < self.batch else ahead[:0]
        return np.concatenate([x + search.spread(self.batch - len(ahead))[:, None] * move, ahead])

    def learn(self, positions: Array, losses: Array) -> None:
        self.spent += len(losses)
        if self.loss == math.inf:
            self.position = self.centre = positions[0]
            self.loss = float(losses[0])
            self.ending = "stalled" if self.loss == math.inf else ""
        elif self.is_leaping:
            self._land(positions[0], float(losses[0]))
        elif self.is_gauging:
            self._hear(losses)
        elif (search := self.search) is None:
            self._measure(losses)
        else:
            count, order = search.lengths.size, self.order
            search.learn(positions[:count], losses[:count])
            self._follow(search)
            # The differences that came along serve if they surround the step, and are fine enough.
            is_there = search.has_ended and search.took_likeliest and order >= self.order
            if is_there and not self.ending and count < len(losses) and losses.max() < math.inf:
                self._measure(losses[count:])

    def follow(self, slope: Array) -> None:
        """After a step, read the next stencil off the gradient and the model's own bends."""
        is_busy = self.ending or self.search or self.is_gauging or self.is_newton
        if self.step.any() and self.model.has_curvature and self.order < FULL and not is_busy:
            moves = (self._differences(self.position, self.gain) - self.position) / self.sizes
            bends = np.vecdot(moves @ self.model.curvature, moves)
            self._measure(self.loss + moves @ (slope * self.sizes) + bends / 2)

    def _land(self, position: Array, loss: float) -> None:
        """Keep the model of the known points only if it foretold most of the leap's gain."""
        foretold = -(self.model.gradient @ self.direction) / 2
        is_borne_out = abs(self.loss - loss - foretold) < foretold / 2
        if loss < self.loss:
            self._step_to(position, loss)
        self.step, self.is_leaping = 0 * self.step, False
        self.model.has_curvature = bool(is_borne_out)
        if not is_borne_out:
            self.model, self.order, self.gain = Model(position.size), CENTRAL, 0.0

    def _differences(self, x: Array, gain: float) -> Array:
        """Lay the next stencil around x, which a step with this gain has led to."""
        order, model = FULL if self.is_newton else self.order, self.model
        rise = max(_FORWARD_BEND * self.error, _GAIN_BEND * gain)
        if order > FORWARD or not self.ground.is_plain:
            rise *= _CENTRAL_RISE
        first = _FIRST_NOISY_RAY if self.is_noisy or self.noise.level else _FIRST_RAY
        blur = SIGNIFICANT * EPSILON * abs(x / self.sizes).max()  # a shorter ray hardly changes x
        longest = max(_LONGEST_RAY if model.has_curvature else first, blur)

        def rays_for(is_free: np.ndarray) -> Array:
            is_turned = is_free & model.has_curvature
            return self.shortening * model.rays(rise, longest, is_turned)

        order = min(order, CENTRAL) if x.size > FULL_DIM and not self.is_newton else order
        self.stencil = stencil = self.ground.stencil(x, self.sizes, rays_for, order)
        moves = [stencil.moves]
        if self.is_noisy:  # a repeat measures the noise
            moves.append(np.zeros((1 if model.has_curvature else 2, x.size)))
        elif self.order == FULL:  # a fourth value on each ray tests the parabola through three
            moves.append((abs(stencil.others) + 1)[:, None] * stencil.rays)
        return x + np.concatenate(moves) * self.sizes

    def _measure(self, losses: Array) -> None:
        """Read the stencil into the model, and aim."""
        stencil, model = self.stencil, self.model
        if losses.max() == math.inf:  # a wall, which CMA-ES takes better unless the rays are long
            self.ending = "" if self.is_thorough else "stalled"
            self.shortening /= 4
            self._look_harder(is_level=False)
            return
        for again in losses[len(stencil.moves) :] if self.is_noisy else ():
            self.noise.compare(again, self.loss)
            self.loss = float(again + self.loss) / 2
        rises, self.shortening = losses - self.loss, min(2 * self.shortening, 1.0)
        if not model.has_curvature and self._widens(rises):
            return
        if not rises.any():
            self.ending = "" if self.gain else "flat"
            self._look_harder(is_level=True)
            return
        rays, error = stencil.rays, max(self.error, EPSILON * abs(rises).max())
        expected = np.einsum("ij,ij->i", rays @ model.curvature, rays)
        slopes, hessian = stencil.read(rises, expected)
        try:
            gradient = np.linalg.solve(rays, slopes)
            # A step over which the model bends by no more than the error would teach it noise.
            if self.step @ model.curvature @ self.step > 2 * len(rays) * error:
                model.update(self.step, gradient - model.gradient - self.ground.turning())
            model.gradient, self.step = gradient, 0 * self.step
            if not model.has_curvature or (stencil.order > FORWARD and self.ground.is_plain):
                model.adopt(stencil, slopes, hessian, _VISIBLE * error)
            is_bowl = self.order == FULL and self._is_bowl(rises, slopes, hessian, expected, error)
        except np.linalg.LinAlgError:  # the rays were too short to change x, or f overflowed
            self.ending = "stalled"
            return
        self._aim(is_bowl)

    def _widens(self, rises: Array) -> bool:
        """Enlarge guessed sizes over which f hardly changed. Return whether to look again."""
        probe, dim = self.probe, self.sizes.size
        if probe.finished:
            return False
        effects = abs(rises[: 2 * dim]).reshape(2, dim).max(axis=0)
        is_numb = self.is_guessed & (effects <= SIGNIFICANT * EPSILON * abs(self.loss))
        probe.revise(np.where(is_numb[probe.open], _WIDENING, 1))
        self.sizes = probe.steps.copy()
        if probe.finished:  # what is still numb has no effect here at any size
            self.sizes[probe.open] /= _WIDENING**probe.rounds
        return not probe.finished or bool(probe.open.size)

    def _is_bowl(
        self, rises: Array, slopes: Array, hessian: Array, expected: Array, error: float
    ) -> bool:
        """Tell whether f is smooth, and bends up in every free direction about as was expected."""
        least, bends = _VISIBLE * error, hessian.diagonal()
        if not self.is_noisy:
            further = abs(self.stencil.others) + 1
            misfits = rises[-bends.size :] - further * (slopes + further * bends / 2)
            if not (abs(misfits) < _MISFIT * abs(bends) + 2 * least).all():
                return False
        held = self.ground.holds(self.position, -self.model.gradient).sum()
        bends = np.linalg.eigvalsh(hessian)[held:]
        return bool((bends > least).all() and (_MISFIT**2 * bends < expected.max()).all())

    def _aim(self, is_bowl: bool) -> None:
        """Begin a line search, unless there is nothing to gain."""
        direction, error = self.ground.direction(self.position, self.model), self.error
        if direction is None or not (np.isfinite(direction).all() and self.model.is_usable):
            self.ending = "stalled"
            return
        self.direction, self.promise = direction, -float(self.model.gradient @ direction)
        # A model that is in doubt is no ground for giving up.
        self.margin = math.inf if self.is_thorough else self.promise
        if is_bowl and self.promise < 2 * error:
            self.ending, self.is_verified = "converged", not self.noise.level
            self.centre = np.clip(self.position + self.sizes * direction, *self.ground.box.walls)
        elif not (self.gain or self.model.gradient.any() or self.must_verify):
            self.ending = "flat"
        elif self.promise <= error / ROUNDINGS:
            self._look_harder(is_level=True)
        else:
            length = min(1.0, self.reach / math.hypot(*direction))
            slack = 2 * self.noise.at(self.loss)
            self.search = LineSearch(self.loss, -self.promise, length, error, slack)

    def _follow(self, search: LineSearch) -> None:
        """Act on the state of the line search."""
        if self.may_gauge and search.found is None and search.trials > 2:
            self.may_gauge, self.is_gauging = False, True  # the values belie the gradient
        if not search.has_ended:
            return
        self.search, self.hard_searches = None, self.hard_searches + search.is_hard
        error, dim = self.error, self.position.size
        if search.found is not None:
            self._step_to(*search.found)
        if search.found is not None and self.gain > _VISIBLE * error:
            is_clear = self.gain > 2 * _VISIBLE * dim * error
            self.order, self.failures = FORWARD if is_clear else CENTRAL, 0
        else:
            self._look_harder(is_level=self.promise < SIGNIFICANT / ROUNDINGS * error)
        if abs(self.step).max() > RUNAWAY:
            self.ending = "runaway"
        elif self.hard_searches > _MOST_HARD + 2 * dim and self.order < FULL:
            self.ending = "stalled"

    def _step_to(self, position: Array, loss: float) -> None:
        self.step = (position - self.position) / self.sizes
        self.reach = max(self.reach / 2, _REACH_GROWTH * math.sqrt(self.step @ self.step))
        self.gain, self.depth = self.loss - loss, self.depth + self.loss - loss
        self.position = self.centre = position
        self.loss, self.gains = loss, [*self.gains, self.gain][-_LAST_STEPS:]

    def _look_harder(self, is_level: bool) -> None:
        """After no clear gain, raise the order or end. `is_level` says that none was promised."""
        if self.order > FORWARD or self.is_newton or not self.ground.is_plain:  # a sure gradient
            # An exactly level start may be a maximum, and a long step may follow a fading slope.
            has_come_down = self.gain or self.model.gradient.any()
            is_close = abs(self.direction).max() < _FIRST_RAY
            if is_level and has_come_down and is_close and not self.is_thorough:
                self.rested_at = self.loss
            self.is_thorough |= self.loss < self.rival and (self.must_verify or not is_level)
            if not self.is_thorough or self.failures >= _MOST_FAILURES:
                # A level floor cannot be verified, but is a minimum if nothing lower turned up.
                is_at_rest = self.rested_at - self.loss <= SIGNIFICANT / ROUNDINGS * self.error
                self.ending = self.ending or ("converged" if is_at_rest else "stalled")
        self.order, self.failures = min(self.order + 1, FULL), self.failures + 1

    def _gauge_line(self) -> Array:
        """Return a short line of points, in shares that follow no symmetry of the function."""
        x, box = self.position, self.ground.box
        shares = 1 - np.arange(x.size) * math.sqrt(2) % 1 / 2
        step = np.minimum(_GAUGE_SPACING * shares * self.sizes, box.widths / (2 * _GAUGE_POINTS))
        step = np.where(x + _GAUGE_POINTS * step > box.walls[1], -step, step)
        return np.asarray(x + np.arange(1, _GAUGE_POINTS + 1)[:, None] * step)

    def _hear(self, losses: Array) -> None:
        """If the line shows noise, the model was built on it, so begin again."""
        level, heard, self.is_gauging = float(abs(losses).mean()), scatter(losses), False
        if heard > SIGNIFICANT * EPSILON * level:
            self.noise.add(level, heard)
            self.model, self.search, self.is_thorough = Model(self.position.size), None, True
            self.order, self.failures, self.hard_searches = CENTRAL, 0, 0
            self.step, self.reach = 0 * self.step, math.sqrt(self.position.size)
