"""The one loop that learns a proposal: draw, weigh, refit, for as long as that pays.

Its target is reference^(1−α) · density^α, where the reference is its first proposal. From a mode's
Gaussian it begins at α = 1. From the whole box or prior it begins at α = 0, and the loop is then
the tempering of population Monte Carlo (compare Wraith and others, 2009).
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.rules.schedules import alpha_keeping
from gibbskit.rules.weights import Weights, thin_out
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.learned.moves import local_moves
from gibbskit.sampling.learned.paths import Paths
from gibbskit.sampling.learned.rounds import Round, Sample, Score
from gibbskit.sampling.learned.sweeps import Sweeps, sweep_length
from gibbskit.sampling.modes.mode import Known, Mode
from gibbskit.sampling.stage import Stage
from gibbskit.targets.transform import Transform

_WALKERS = 8  # more fill a larger batch, but each travels less far
# Steps in a round, which then fill a batch; and in a sweep, since tuning needs several of those.
_LEAST_STEPS, _LONGEST_SWEEP = 4, 8
_ROUNDS_FITTED = 10  # older ones add points, but were drawn under worse proposals
EXPLORING = 0.1  # the defensive share in warm-up: it looks beyond the fit, and costs acceptance
_OWN_GROUND = 0.7  # log of target / known modes, below which a place belongs to those modes
# A step of α keeps this share of the ESS, and less as it runs out of this share of the budget.
_KEPT_ESS, _TEMPERING = 0.7, 0.4
# When to stop. Each trades evaluations spent on learning against those that it saves in drawing.
_COST_MARGIN = 1.5  # drawing takes about this many times ESS / efficiency
_GOOD_EFFICIENCY = 0.7  # beyond it, nothing is left to gain
_HOPE = 0.2  # the share of drawing's avoidable cost that learning is worth
_PROGRESS, _PATIENCE = 1.15, 2  # learning has stalled after so many rounds without such a gain
_COVERED = 2.5  # the excess that is allowed, in a short round
# While a fit loses this share of a variance, it gets up to so many more rounds. If it still
# loses twice the share, the draws are in doubt: false alarms, against a small sd.
_MOST_LOST, _PURSUIT = 0.3, 10
# A network is fitted if the efficiency is still below this after so many evaluations, and so many
# for each dimension. It saves evaluations, and costs about a millisecond for each.
_POOR_EFFICIENCY, _TRIAL, _TRIAL_PER_DIM = 0.25, 1000, 100
_MOST_WALLED = 1 / 3  # of the offers; where more meet zero density, a smooth network traps chains
MOST_TRAVELLED = 40  # dimensions; beyond, a network of this size learns too slowly
_UPSET = 7.0  # in log density; less would send more heavy tails back to the search for modes
_FIRST_CLOUD, _ROUND_ON_PATHS = 300, 1500  # draws that set its first frame, and evaluations


@state_type
class Goal(NamedTuple):
    """What the proposal is for, which decides how much learning pays."""

    ess: float
    least: int  # evaluations that sampling takes however good the proposal is
    most: int  # evaluations left for learning and sampling together
    batch: int | None

    def sampling_cost(self, efficiency: float, spent: int) -> float:
        """Estimate the evaluations that sampling would take from now."""
        cost = _COST_MARGIN * self.ess / max(efficiency, 1e-9)
        return min(self.most - spent, max(self.least, cost))


class Fit(ABC):
    """A family of densities: the present `density`, and the `size` of the round that it wants."""

    density: ModeDensity
    size: float
    extrapolates = False  # whether it follows a bend closely, but only as far as it has seen it

    @property
    def runaways(self) -> Array:
        """Each coordinate's spread, over that at which it counts as having run away."""
        return np.zeros(self.density.transport.dim)

    @abstractmethod
    def refit(self, samples: list[Sample], alpha: float, score: Score) -> None:
        """Improve on the samples, of which the last came with this `score`."""

    @abstractmethod
    def cover(self, states: States, modes: list[Mode]) -> None:
        """Prepare to fit these too, where the density has been too thin."""


@state_type
class Learner(Stage):
    """Improves a `fit` in up to `limit` evaluations, keeping out of the modes already `known`."""

    def __init__(
        self,
        fit: Fit,
        alpha: float,
        mode: Mode,
        transform: Transform,
        goal: Goal,
        limit: int,
        rng: np.random.Generator,
        known: Known | None = None,
        may_travel: bool = False,
    ) -> None:
        self.fit, self.alpha, self.goal, self.limit = fit, alpha, goal, limit
        self.known, self.rng, self.moves = known, rng, local_moves(transform)
        self.reference = TransportMixture.of(fit.density)
        self.chains = Chains.start(mode.best, max(_WALKERS, (goal.batch or 0) // _LEAST_STEPS), rng)
        self.samples: list[Sample] = []
        self.score = Score(0.07, 0.0, mode.log_mass, math.inf, 0.0, 0.0)  # a wary guess
        self.spent = self.pursued = self.owed = 0  # `owed` rounds must pass before it may stop
        self.stale = self.sure = 0  # rounds in a row without progress, and without a gap in the fit
        self.record = 0.0  # the best efficiency
        self.is_revisiting, self.transform = False, transform
        self.may_travel = may_travel
        self.paths: Paths | None = None
        self.summit = math.inf  # it rests on meeting a `higher` point that nothing had foretold
        self.higher: States | None = None
        self._begin_round()

    def propose(self) -> Array:
        return self.round.propose()

    def learn(self, offers: States) -> None:
        if self.known is not None:
            offers.row[self.known.shortfall(offers) < _OWN_GROUND, 0] = -math.inf
        self.round.learn(offers)
        self.spent += len(offers.point)
        if self.round.finished:
            was_tempered = self.alpha < 1
            self._weigh_and_refit()
            # On reaching α = 1 it rests, for a search for the modes that it passed by.
            self.finished = (
                self._is_out_of_budget()
                or self.higher is not None
                or (self.alpha == 1 and (was_tempered or self._is_done()))
            )
            if not self.finished:
                self._begin_round()

    def stop(self) -> None:
        if self.round.done and not self.finished:
            self._weigh_and_refit()
        self.finished = True

    def revisit(self, states: States, modes: list[Mode], extra: int) -> None:
        """Go on for up to `extra` evaluations, with some walkers on `states`, and more `modes`."""
        for ours, theirs in zip(self.chains.current, states, strict=True):
            count = min(len(theirs), len(ours) // 2)
            ours[:count] = theirs[:count]
        self.fit.cover(states, modes)
        if modes and not self.is_revisiting:
            self.samples = []  # tempering hardly saw those modes, and would fit them away
        self.limit, self.stale, self.owed = self.spent + extra, 0, _PATIENCE
        self.finished, self.is_revisiting = False, True
        self._begin_round()

    def distrust(self, efficiency: float) -> None:
        """Take note that chains did no better than this, whatever the rounds have shown."""
        self.score = self.score._replace(efficiency=efficiency, walled=0.0)
        self.record, self.may_travel = efficiency, True

    def _begin_round(self) -> None:
        walkers, size, left = len(self.chains.accepted), self.fit.size, self.limit - self.spent
        if self._awaits_paths and self.samples and self.spent >= self._trial:
            with suppress(np.linalg.LinAlgError):  # the walkers do not span the space
                self.paths, self.stale, self.owed = self._first_paths(), 0, _PATIENCE
        if self.paths:
            self.paths.is_learning = True
            size = min(size, max(_ROUND_ON_PATHS, self.spent // 6))
        size = left if left < 1.5 * size else size  # leave no stub
        steps = max(_LEAST_STEPS, int(size / walkers))
        length = min(self.sweep_length, _LONGEST_SWEEP, steps)
        if self.paths and self.goal.batch:
            length = max(length, _LEAST_STEPS)
        if self.alpha < 1:  # only the independent offers count
            length = steps
        proposal = TransportMixture.of(self.fit.density, EXPLORING)
        travel = [self.paths] if self.paths else [], self.score.log_mass, bool(self.goal.batch)
        sweeps = Sweeps(proposal, self.moves, self.chains, self.rng, *travel)
        self.round = Round(sweeps, length, steps - steps % length)

    @property
    def sweep_length(self) -> int:
        """The steps for each local move. Where paths earn the efficiency, they are no guide."""
        return sweep_length(
            min(self.score.efficiency, self.score.hit_rate / 2 if self.paths else 1)
        )

    @property
    def _trial(self) -> int:
        return _TRIAL + _TRIAL_PER_DIM * self.transform.free.size

    @property
    def _awaits_paths(self) -> bool:
        """Whether the fit is poor, and there is room for a network to learn."""
        is_poor = self.alpha == 1 and self.score.efficiency < _POOR_EFFICIENCY
        is_poor &= self.score.walled < _MOST_WALLED
        has_room = self._trial <= self.limit - self.spent
        has_room &= self.transform.free.size <= MOST_TRAVELLED
        return self.may_travel and not self.paths and is_poor and has_room

    def _first_paths(self) -> Paths:
        states = States.joined([sample.states for sample in self.samples])
        weights = np.concatenate([sample.weights(1.0) for sample in self.samples[-3:]])
        rows = thin_out(weights, _FIRST_CLOUD, self.rng)[0] - weights.size
        return Paths(states, states.take(rows), self.transform, self.rng)

    def _weigh_and_refit(self) -> None:
        sample, score = self.round.weigh()
        if self.alpha < 1:  # the walkers follow the target itself, so their visits do not count
            log_references = self.reference.locate(sample.states.position).log_density
            ratios = sample.states.log_density - log_references
            sample = sample._replace(log_ratios=ratios, visits=0 * sample.visits)
        self.samples.append(sample)
        if score.log_mass == -math.inf:
            score = score._replace(log_mass=self.score.log_mass)
        self.score, heights = score, sample.states.row[:, 0]
        if self.alpha == 1 and min(score.excess, heights.max() - self.summit) > _UPSET:
            self.higher = sample.states.take(np.argmax(heights, keepdims=True))
        if (is_behind := self.round.stragglers()).any() and self.alpha == 1:
            others = self.rng.choice(np.flatnonzero(~is_behind), np.count_nonzero(is_behind))
            for values in self.chains.current:
                values[is_behind] = values[others]
        if self.alpha < 1:
            self._raise_alpha()
        before = self.fit.density
        self.fit.refit(self.samples[-_ROUNDS_FITTED:], self.alpha, score)
        if self.is_revisiting and not (self.fit.runaways < 1).all():
            self.fit.density = before  # walkers that were set down far out have upset this fit

    def _raise_alpha(self) -> None:
        """Take the longest step that the samples bear, and put the walkers on draws from there."""
        samples = self.samples[-_ROUNDS_FITTED:]
        log_weights = np.log(np.concatenate([sample.weights(self.alpha) for sample in samples]))
        if not (log_weights > -math.inf).any():
            return
        # It is 1 at first, and lets the steps lengthen as tempering's share is used up.
        haste = np.clip(0.3 + 2 * (1 - self.spent / (_TEMPERING * self.limit)), 0.1, 1)
        kept = haste * _KEPT_ESS * min(Weights(log_weights).ess, _KEPT_ESS * self.fit.size)
        ratios = np.concatenate([sample.log_ratios for sample in samples])
        alpha, self.alpha = self.alpha, alpha_keeping(self.alpha, log_weights, ratios, kept)
        count, states = len(self.chains.accepted), States.joined([s.states for s in samples])
        drawn = Weights(log_weights + (self.alpha - alpha) * ratios).resample(count, self.rng)
        self.chains = Chains.start(states.take(self.rng.permutation(drawn)), count, self.rng)

    def _is_out_of_budget(self) -> bool:
        return self.limit - self.spent < _LONGEST_SWEEP * len(self.chains.accepted)

    def _is_done(self) -> bool:
        """Count the latest round, and tell whether another would cost more than it saves."""
        score, goal = self.score, self.goal
        # The largest of more weights is larger by chance.
        is_covered = score.excess < _COVERED + math.log(max(self.round.ledger.offered / 500, 1)) / 2
        self.sure = self.sure + 1 if is_covered and score.lost < _MOST_LOST else 0
        self.stale = 0 if score.efficiency > _PROGRESS * self.record else self.stale + 1
        self.record, self.owed = max(self.record, score.efficiency), self.owed - 1
        if not (self.fit.runaways < 1).all():
            return True
        if self.paths and self.paths.is_outdone and score.efficiency > _POOR_EFFICIENCY / 2:
            self.paths, self.may_travel = None, False
        if self.is_spreading or (self._awaits_paths and self.known and self.known.paths):
            return False
        if self._extrapolates and self.sure < _PATIENCE and self.pursued < _PURSUIT:
            self.pursued += 1
            return False
        if self.owed > 0:
            return False
        worth = _HOPE * goal.sampling_cost(score.efficiency, self.spent)
        if is_covered and worth * (1 - score.efficiency / _GOOD_EFFICIENCY) < self.fit.size:
            return True
        return self.stale >= _PATIENCE and self.spent > worth

    @property
    def is_travelling(self) -> bool:
        """Whether paths do most of the work."""
        return bool(self.paths and self.paths.share > 1 / 2)

    @property
    def is_spreading(self) -> bool:
        """Whether paths do most of the work, and still lead to new ground."""
        return bool(self.paths and self.is_travelling and self.paths.is_spreading)

    @property
    def _extrapolates(self) -> bool:
        return self.fit.extrapolates and not self.is_travelling

    @property
    def has_lost_a_ridge(self) -> bool:
        """Whether the fit, where it extrapolates, still misses the mass."""
        return self._extrapolates and self.score.lost > 2 * _MOST_LOST
