"""Walking out from the minimum until the profile has risen to a given height."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._types import Array
from gibbskit.analysis.profiles.ground import Ground, OutOfEvaluations
from gibbskit.analysis.profiles.place import Place
from gibbskit.numerics.stencil import FULL

# A descent ends within this share of the height, which is twice its share of the interval; or on
# the way, within the next share of what is still to go. Accuracy, against evaluations.
_TIGHT, _LOOSE = 0.002, 0.03
_CLOSE = 0.04  # of the way: Newton's step then leaves an error of about its square
_GROWTH, _MOST_LEVELS = 3.0, 80  # of the distance in a step: evaluations, against losing a valley
_TOO_HIGH = 20.0  # a first guess this far above the height is taken back, not descended from
# An interval is open if it reaches so many sds, or so far in a log, and the profile has levelled
# off to within this share, or to rounding. Evaluations, against missing a remote end.
_ENDLESS, _ENDLESS_LOG, _LEVELLED, _ROUNDING = 1e3, 25.0, 0.02, 1e-11
_NARROWEST = 1e-3  # of the way, or of the sd there: a shorter step has met a wall
BETTER = 0.05  # in log likelihood: a lesser gain changes no conclusion


class End(NamedTuple):
    """Where one side ends. If it is not `is_closed`, that is a bound or infinite."""

    level: float
    is_closed: bool = True
    doubt: str = ""
    is_split: bool = False


class _Lower(Exception):
    """A point was found that is below the centre."""


class Walk:
    """Holds the `centre`, and the other `places` that lie on the profile.

    The `known` points, with their losses, show parts of the region that a walk could miss.
    """

    def __init__(self, ground: Ground, start: Place, known: tuple[Array, Array]) -> None:
        self.ground, self.known, self.places = ground, known, list[Place]()
        start.measure(FULL)
        if start.is_flat:
            start.widen()
            start.measure(FULL)
        self.centre = start.descended(False, _TIGHT / 4, FULL)
        if known[1].min(initial=math.inf) < self.least - BETTER:
            ground.losses(known[0][[known[1].argmin()]])

    @property
    def least(self) -> float:
        return self.centre.loss - self.centre.gain

    def rise(self, place: Place) -> float:
        """Return how far a place lies above the minimum."""
        return max(place.loss - place.gain - self.least, 0.0)

    def ends(self, height: float) -> list[End]:
        """Return the lower end and the upper."""
        while True:
            try:
                return [self._end(sign, height) for sign in (-1, 1)]
            except _Lower:
                self._recentre()

    def _recentre(self) -> None:
        ground, old = self.ground, self.centre
        try:
            self.centre = old.moved(ground.lowest_at, ground.lowest, FULL)
            self.centre = self.centre.descended(False, _TIGHT / 4, FULL)
        except OutOfEvaluations:
            self.centre = Place(ground, ground.lowest_at, ground.lowest, old.bends)
        ground.lowest = self.centre.loss
        self.places = [] if self.centre.loss < old.loss - BETTER else [*self.places, old]

    def _end(self, sign: int, height: float) -> End:
        try:
            end = self._crossing(sign, height)
            while (outpost := self._beyond(sign, end.level, height)) is not None:
                self.places.append(outpost)
                end = self._crossing(sign, height)
        except OutOfEvaluations:
            return End(math.nan, doubt="the run reached max_evals")
        within = [
            own
            for own in self.places
            if 0 < self._way(own, sign) < sign * (end.level - self.centre.level)
        ]
        is_split = any(self.rise(own) > height * (1 + 2 * _CLOSE) for own in within)
        doubt = end.doubt or "the minimum was not found" * (not self.centre.is_settled)
        return end._replace(is_split=is_split, doubt=doubt)

    def _beyond(self, sign: int, level: float, height: float) -> Place | None:
        """Return a known point that is below the height, though it lies past this level."""
        points, losses = self.known
        rows = np.flatnonzero(losses < self.least + height * (1 - 2 * _CLOSE))
        ways = [sign * (self.ground.quantity(point) - level) for point in points[rows]]
        if not np.nanmax([0, *ways]) > 0:
            return None
        row = rows[np.nanargmax(ways)]
        self.known = np.delete(points, row, 0), np.delete(losses, row)
        return self.centre.moved(points[row], losses[row], FULL).descended(True, _TIGHT * height)

    def _way(self, place: Place, sign: int) -> float:
        return sign * (place.level - self.centre.level)

    def _newton(self, place: Place, sign: int, height: float) -> float:
        """Return how much further the height lies, if the root of the rise is a straight line."""
        if place is self.centre:
            return math.sqrt(2 * height) * place.sd
        back = min(place.sd, self._way(place, sign)) / 50
        here, before = place.step(place.level), place.step(place.level - sign * back)
        slope = (here[1] - before[1]) / back if here and before else 0.0
        root = math.sqrt(2 * self.rise(place))
        return (math.sqrt(2 * height) - root) * root / slope if slope * root > 0 else math.inf

    def _crossing(self, sign: int, height: float) -> End:
        ground, centre, has_retried = self.ground, self.centre, False
        limit, endless = self._limits(sign)

        def miss(place: Place) -> float:
            return abs(math.sqrt(self.rise(place) / height) - 1)

        for _ in range(_MOST_LEVELS):
            if ground.lowest < self.least - _TIGHT:
                raise _Lower
            side = [own for own in self.places if self._way(own, sign) > 0]
            side.sort(key=lambda place: self._way(place, sign))
            inner = [centre, *(own for own in side if self.rise(own) < height)][-1]
            near = self._way(inner, sign)
            outer = next((own for own in side if self._way(own, sign) > near), None)
            best = outer if outer and miss(outer) < miss(inner) else inner
            way, further = self._way(best, sign), self._newton(best, sign, height)
            if miss(best) < _CLOSE and abs(further) < _CLOSE * way and way + further < limit:
                if best.order == FULL or not best.is_settled:
                    doubt = "" if best.is_settled else "the other parameters did not settle"
                    return End(best.level + sign * further, doubt=doubt)
                self.places[self.places.index(best)] = best.descended(True, _TIGHT * height, FULL)
                continue
            if outer is None:
                if near >= min(limit, endless) * (1 - _NARROWEST * (ground.axis is None) - 1e-12):
                    if near > limit * (1 - _NARROWEST) or not self._climbs(inner, sign):
                        return End(centre.level + sign * limit, False)
                    endless += _GROWTH * endless
                growth = _GROWTH * near if near else math.inf
                goal = min(near + min(further, growth), limit, endless)
            elif (far := self._way(outer, sign)) - near < _NARROWEST * min(far, inner.sd):
                if has_retried:
                    return End(inner.level, doubt="the profile jumps there")
                beyond = [own for own in side if not self._way(own, sign) <= near]
                self.places = [own for own in self.places if own not in beyond]
                has_retried = True
                continue
            else:
                goal, margin = way + further, (far - near) / 100
                goal = goal if near + margin < goal < far - margin else (near + far) / 2
            base = best if miss(best) < 1 / 2 else inner
            if isinstance(found := self._advance(base, centre.level + sign * goal, height), End):
                if base is inner:
                    return found
                self.places.remove(base)
            else:
                self.places.append(found)
        return End(inner.level, doubt="the profile did not settle")

    def _climbs(self, last: Place, sign: int) -> bool:
        """Tell whether the profile has still risen over the second half of the way."""
        ground, half = self.ground, self._way(last, sign) / 2
        if ground.axis is not None and ground.is_angle[ground.axis]:
            return False
        before = [self.rise(own) for own in self.places if 0 < self._way(own, sign) <= half]
        return self.rise(last) > (1 + _LEVELLED) * max(before, default=0) + _ROUNDING

    def _limits(self, sign: int) -> tuple[float, float]:
        """Return the way to the quantity's bound, and that which counts as endless."""
        ground, centre, k = self.ground, self.centre, self.ground.axis
        if k is None:
            return math.inf, _ENDLESS * centre.sd
        limit = sign * ((ground.high if sign > 0 else ground.low)[k] - centre.level)
        if ground.is_angle[k]:
            return limit, float((ground.space.high - ground.space.low)[ground.free[k]]) / 2
        endless = _ENDLESS_LOG if ground.is_log[k] else _ENDLESS * centre.sd
        return limit, endless if limit == math.inf else limit

    def _advance(self, base: Place, level: float, height: float) -> Place | End:
        """Go to a level, or as far towards it as the model holds."""
        way, is_walled = abs(level - self.centre.level), False
        least = _NARROWEST * (min(abs(base.level - self.centre.level), base.sd) or _NARROWEST * way)
        while True:
            if found := base.step(level):
                loss, is_walled = float(self.ground.losses(found[0][None])[0]), True
                if loss < max(base.loss, self.least + height) + _TOO_HIGH:
                    break
            level = (level + base.level) / 2
            if not abs(level - base.level) > least:
                doubt = "the function jumps there, or has no value" * is_walled
                return End(base.level, is_walled, doubt)
        place = base.moved(found[0], loss)
        loose = _LOOSE * min(abs(self.rise(place) - height), height)
        return place.descended(True, max(_TIGHT * height, loose))
