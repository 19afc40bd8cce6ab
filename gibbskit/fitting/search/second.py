"""The second search. `SecondSearch._steps` is the whole of it."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np

from gibbskit._types import Array
from gibbskit.fitting import findings, remarks
from gibbskit.fitting.best import BestFit, read_best
from gibbskit.fitting.copies import Copies, copies_of
from gibbskit.fitting.joint import Plain
from gibbskit.fitting.model import Parameters
from gibbskit.fitting.objectives import value_of
from gibbskit.fitting.search.bench import Asking, Bench, Spent
from gibbskit.fitting.search.starts import Starts
from gibbskit.fitting.search.symmetries import Symmetries
from gibbskit.optimize.least_squares.covariance import linearised
from gibbskit.optimize.least_squares.run import RECORD_BYTES
from gibbskit.system.threads import quiet_algebra
from gibbskit.targets.constraints import Constraints
from gibbskit.targets.kinds import INTEGER

# The shares of the evaluations left that each part may take, and the most for each parameter.
# More would find more, and leave less for the posterior.
_FOR_STARTS, _FOR_SETTLING, _FOR_COPIES = (0.6, 1000), (0.5, 1000), (0.25, 80)
_MOST_SEARCHED = 30  # parameters, beyond which starts and copies are not looked for
# Other starts are tried if the residuals hint at a poor fit, by so many standard errors. They end
# after so many rounds without a gain, or the second number if the fit is plainly poor.
_HINT, _PLAIN, _PATIENCE = 1.0, 3.0, (2, 12)
_GAIN, _DESCENT = 0.99, 40  # of the sum of squares; and a descent's evaluations for each parameter
_SETTLED, _MOST_ROUNDS = 1e-5, 15  # in log likelihood: about 0.005 sd


class SecondSearch:
    """Improves on the `best` fit of the first, which may be None, in up to `evals` evaluations.

    It may be broken off at any point. `is_small` says that they are few.
    """

    def __init__(
        self,
        bench: Bench,
        parameters: Parameters,
        limits: Constraints | None,
        best: BestFit | None,
        evals: int,
        is_small: bool,
        seed: int,
    ) -> None:
        self.bench, self.parameters, self.limits, self.best = bench, parameters, limits, best
        self.likelihood, self.space = bench.likelihood, bench.space
        self.evals, self.is_small = evals, is_small
        self.rng, self.has_read_the_record = np.random.default_rng([seed, 1]), False
        self.copies: Copies | None = None
        self.notes: list[str] = []
        self.is_linear = False  # in all that has no start, so that the fit has one answer
        self.has_moved, self._running = False, self._steps()

    def only_settling(self, start: Array) -> Self:
        """Do nothing but find the best fit that is nearest to a point."""

        def steps() -> Asking[None]:
            outputs = yield from self.bench.outputs(start[None])
            yield from self._settle(start, self.likelihood.vector(outputs[0]), _MOST_ROUNDS)

        self._running = self._within((1.0, _FOR_SETTLING[1]), steps())
        return self

    def advance(self) -> Array:
        """Go on as far as the bench has answers, and return the points that it lacks."""
        with quiet_algebra(), np.errstate(all="ignore"):
            return next(self._running, np.empty((0, self.space.dim)))

    def _steps(self) -> Asking[None]:
        space, is_noisy = self.space, bool(self.best and self.best.is_noisy)
        may_look = not is_noisy and space.free.size <= _MOST_SEARCHED
        may_look &= INTEGER not in space.kinds[space.free]
        if may_look and self._lacks_a_start:
            yield from self._within(_FOR_STARTS, self._try_starts())
        if self.best and not isinstance(self.likelihood, Plain):
            start = self.best.point, self.best.vector, 2 if is_noisy else _MOST_ROUNDS
            yield from self._within(_FOR_SETTLING, self._settle(*start))
        if may_look and self.best:
            yield from self._within(_FOR_COPIES, self._keep_one_copy(self.best))

    def _within(self, allowance: tuple[float, int], part: Asking[None]) -> Asking[None]:
        bench, most = self.bench, allowance[1] * (self.space.free.size + 1)
        most = min(most, max(RECORD_BYTES // (16 * self.likelihood.size), most // 20))
        bench.left = min(int(allowance[0] * (self.evals - len(bench.asked))), most)
        with suppress(Spent):
            yield from part

    @property
    def _lacks_a_start(self) -> bool:
        """Whether some parameter has no start, nor a prior that the first search has drawn from."""
        guessed, prior = self.parameters.guessed, self.parameters.prior
        is_open = not prior.is_proper or not self.is_small
        return bool(guessed.size) and (is_open or self.best is None)

    def _suspicion(self) -> float:
        if self.best is None or self.best.doubt or self._sds(self.best).max() == math.inf:
            return math.inf if self.best is None else max(_PLAIN, self._misfit(self.best))
        return self._misfit(self.best)

    def _misfit(self, best: BestFit) -> float:
        return remarks.suspicion(self.likelihood, best.vector, self.space.free.size)

    def _sds(self, best: BestFit) -> Array:
        return np.sqrt(np.diag(linearised(best.root, self.space)[0]))

    def _try_starts(self) -> Asking[None]:
        parameters, fruitless = self.parameters, 0
        start = parameters.prior.middle() if parameters.start is None else parameters.start
        starts = Starts(self.bench, self.space.nearest(start), parameters.guessed, self.rng)
        while (suspicion := self._suspicion()) > (_PLAIN if self.is_small else _HINT) - 1e-9:
            if fruitless >= _PATIENCE[bool(self.best and suspicion >= _PLAIN)]:
                return
            parent = self.best.point if self.best and fruitless % 2 else None
            fruitless, point = fruitless + 1, (yield from starts.next(parent))
            most = _DESCENT * (self.space.free.size + 1)
            found = None
            if point is not None:
                found = yield from self.bench.descend(point, self.likelihood.residuals, most)
            least = self.best.squares if self.best else math.inf
            if found and found[0].fun < _GAIN * least and not found[0].success:
                more = yield from self.bench.descend(found[0].x, self.likelihood.residuals)
                found = more or found
            if found and found[0].fun < least * (_GAIN if self.best and not self.best.doubt else 1):
                fruitless *= found[0].fun >= _GAIN * least
                self._take(read_best(found[0], self.likelihood, self.space))
                self.has_moved = True
            if starts.split and not np.intersect1d(starts.split.others, starts.guessed).size:
                self.is_linear = True
                return

    def _take(self, new: BestFit) -> None:
        self.best = new.after(self.best)

    def _settle(self, point: Array, vector: Array, rounds: int) -> Asking[None]:
        """Fit at the noise's estimate and estimate the noise at the fit, until neither gains."""
        likelihood, noise, is_first = self.likelihood, self.likelihood.estimate(vector, 0), True
        for _ in range(rounds):
            before = value_of(likelihood, vector, noise)
            found = yield from self.bench.descend(point, likelihood.weighed(noise, vector))
            if found is None or not (found[0].success or is_first):
                return
            (point, vector), is_first = (found[0].x, found[1]), False
            between, noise = value_of(likelihood, vector, noise), likelihood.estimate(vector, 0)
            self._take(read_best(found[0], likelihood, self.space, vector))
            earlier = before if likelihood.is_stretched else between
            if not value_of(likelihood, vector, noise) > earlier + _SETTLED:
                return

    def _keep_one_copy(self, best: BestFit) -> Asking[None]:
        symmetries, bench = Symmetries(self.bench, best.point), self.bench
        yield from symmetries.look()
        if not symmetries.found:
            return
        about = symmetries.split.others, best.point, self._sds(best), self.parameters, self.limits
        copies, folded, broken = copies_of(symmetries.found, *about)
        self.notes += [findings.UNEVEN_COPIES(how="; ".join(broken))] * bool(broken)
        if copies is None:
            return
        if (copies.centre != best.point).any():
            bench.left = min(self.evals - len(bench.asked) - 2, 3 * (self.space.free.size + 2))
            residuals = self.likelihood.weighed(
                self.likelihood.estimate(best.vector, 0), best.vector
            )
            found = (yield from bench.descend(copies.centre, residuals)) if bench.left > 1 else None
            new = found and read_best(found[0], self.likelihood, self.space, found[1])
            if new and new.root is not None:
                self.best = replace(new, doubt=best.doubt, notes=best.notes)
                # From a fit that had not settled, that descent may end in another copy.
                if copies.wall(self.space, self.limits).slack(new.point[None]) < 0:
                    copies = replace(copies, centre=new.point)
            else:
                copies = replace(copies, centre=best.point)
        self.copies = copies
        self.notes.append(findings.COPIES(how="; ".join(folded)))
