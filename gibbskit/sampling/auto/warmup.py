"""What warm-up knows of the modes, what it learns next, and the proposal that results."""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.proposals.transport.proposal import DEFENCE, ModeDensity, TransportMixture
from gibbskit.rules.weights import log_sum_exp
from gibbskit.sampling.auto import findings
from gibbskit.sampling.auto.bequest import Bequest
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.learner import Goal, Learner
from gibbskit.sampling.learned.map_fit import MapFit
from gibbskit.sampling.learned.mixture_fit import MixtureFit
from gibbskit.sampling.learned.paths import Paths
from gibbskit.sampling.learned.rounds import Sample
from gibbskit.sampling.modes.approach import NEGLIGIBLE
from gibbskit.sampling.modes.harvest import Harvest
from gibbskit.sampling.modes.mode import Known, Mode, bulk_depth
from gibbskit.sampling.modes.search import MOST_MODES, ModeSearch
from gibbskit.sampling.stage import Stage
from gibbskit.sampling.verdict import describe_runaways
from gibbskit.targets.kinds import REAL
from gibbskit.targets.transform import Transform

_SHARE_BEFORE_OTHERS = 0.6  # the most that one mode may take of warm-up's allowance
# Tempering needs this many evaluations for each d (d + 3). So many draws set its reference.
_TEMPERING_PER_COEFFICIENT, _REFERENCE_DRAWS = 300, 1000
_NOISY_ROUND = 100  # draws for each of d + 1, with no climbs: evaluations, against a small mode
_HARVEST_SHARE = 0.25  # of tempering's allowance
# More than this many modes within this log of the whole mass suggest that others were missed.
_FEW_MODES, _NOTABLE = 2, 5
_ALSO_RUNNING = 1e-3  # once one coordinate has run away, others this far along are named with it


@state_type
class LearnedModes:
    """Holds a learner for each mode and the modes `waiting` for theirs, or one that tempers."""

    may_climb = True

    def __init__(self, search: ModeSearch, goal: Goal, rng: np.random.Generator) -> None:
        self.search, self.goal, self.rng = search, goal, rng
        self.waiting: list[Mode] = []
        self.learners: list[Learner] = []
        self.patches: list[Learner] = []  # those of the learners that began on the outskirts
        self.harvest: Harvest | None = None
        self.resting: Learner | None = None  # while the search climbs from its highest point
        self.poor_efficiency = 0.0  # of the chains, when they were last seen not to mix
        self.is_tempered = self.is_harvesting = self.is_harvested = False
        self.thin = search.first.none  # where the tempered fit was last found wanting
        self.recalled: States | None = None  # evaluations from outside the run
        self.adopted: tuple[float, ModeDensity] | None = None  # for the mode of that log mass
        self.bequest: Bequest | None = None

    def adopt(self, mode: Mode, density: ModeDensity, transform: Transform, returns: int) -> None:
        """Go on from a mode that was learned in `transform`, to which so many climbs came back."""
        self.search.adopt(mode, transform, returns)
        if (self.search.space.kinds == REAL).all():  # other kinds get new coordinates
            self.adopted = mode.log_mass, density

    def forgo_climbs(self) -> None:
        """Rely on tempering alone, since noise would show each climb a peak of its own."""
        self.search.found, self.search.finished = self.search.modes, True
        self.may_climb, self.is_harvested = False, True

    def learn_next(self, spent: int, allowance: int) -> Stage | None:
        """Return the next stage of warm-up, until the learned modes account for all those found."""
        if self.is_tempered:
            return self._after_tempering(allowance)
        if not self.may_climb:
            return self._temper(spent, allowance)
        search = self.search
        for learner in self.learners:
            if learner.higher is not None and learner is not self.resting and allowance:
                self.resting = learner
                search.prospect(learner.higher, 0)
                return search
        self.waiting = self._worthy(self.waiting + search.hand_over())
        rested, self.resting = self.resting, None
        if rested and rested in self.learners and allowance:
            rested.higher, rested.summit = None, search.summit
            rested.revisit(self.thin, [], min(rested.limit - rested.spent, allowance))
            return rested
        known = self.known() if self.learners else None
        self.waiting = [
            mode
            for mode in self.waiting
            if not known
            or (mode.log_mass > known.log_mass - NEGLIGIBLE and not known.accounts_for(mode.best))
        ]
        if self._is_crowded() and self._can_temper(allowance):
            return self._temper(spent, allowance)
        if known and not self.waiting and search.is_paused and allowance:
            search.resume(known, self.notable())
            if not search.finished:
                return search
        if self.waiting and len(self.learners) < MOST_MODES:
            return self._learn(self.waiting.pop(0), known, spent, allowance)
        return None

    def _worthy(self, modes: list[Mode]) -> list[Mode]:
        """Drop the learners, and those of the `modes`, that one of these has made negligible."""
        least = max((mode.log_mass for mode in modes), default=-math.inf) - 2 * NEGLIGIBLE
        self.learners = [learner for learner in self.learners if learner.score.log_mass >= least]
        return sorted((mode for mode in modes if mode.log_mass >= least), key=lambda m: -m.log_mass)

    def _learn(self, mode: Mode, known: Known | None, spent: int, allowance: int) -> Learner:
        share = min(_SHARE_BEFORE_OTHERS, 2 / (len(self.waiting) + 1)) if self.waiting else 1.0
        goal, transform = self.goal._replace(most=self.goal.most - spent), self.search.transform
        if self.learners:  # each mode is sampled for only a part of the time
            parts = len(self.learners) + len(self.waiting) + 1
            goal = goal._replace(ess=goal.ess / parts, least=goal.least // parts)
        density = self.adopted[1] if self.adopted and self.adopted[0] == mode.log_mass else None
        fit, limit = MapFit(mode, self.rng, density, self.search.widest), int(share * allowance)
        inherited = (
            self.bequest and not self.learners and self.bequest.fit(mode, self.search.widest)
        )
        if inherited:
            fit, mode = inherited[0], mode._replace(best=inherited[2])
        learner = Learner(fit, 1.0, mode, transform, goal, limit, self.rng, known, True)
        learner.samples += [inherited[1]] if inherited else []
        learner.summit = self.search.summit
        if self.recalled is not None and not self.learners:
            learner.samples.append(_near(mode, self.recalled.under(transform)))
        self.learners.append(learner)
        return learner

    def learn_patch(self, patch: Mode, spent: int, allowance: int) -> Learner:
        """Learn the ground around a `patch`, as far as the other learners leave it out."""
        learner = self._learn(patch, self.known(), spent, allowance)
        learner.may_travel = False
        self.patches.append(learner)
        return learner

    @property
    def cores(self) -> list[Learner]:
        """The learners that began at a peak, and the one with the most mass."""
        largest = self.learners[np.argmax(self._log_masses)] if self.learners else None
        return [own for own in self.learners if own not in self.patches or own is largest]

    def _is_crowded(self) -> bool:
        """Tell whether the modes are too many to count, or several and far from Gaussian."""
        if self.search.is_paused:
            return len(self.cores) >= _FEW_MODES and bool(self.waiting)
        return not (self.learners or self.search.exhaustive) and len(self.waiting) > _FEW_MODES

    def _can_temper(self, allowance: int) -> bool:
        dim = self.search.guesses.size
        return self.search.problem.is_enclosed and allowance >= _TEMPERING_PER_COEFFICIENT * dim * (
            dim + 3
        )

    def _temper(self, spent: int, allowance: int) -> Learner:
        """Give up the learners for one that takes all modes at once."""
        search, goal = self.search, self.goal._replace(most=self.goal.most - spent)
        periods, seeds = search.close_circles(), search.scatter(_REFERENCE_DRAWS)
        seeds = seeds[np.isfinite(seeds).all(axis=1)]
        fit = MixtureFit(seeds, periods, goal.batch or 0, allowance, self.rng)
        if not self.may_climb:
            fit.size = max(min(fit.size, _NOISY_ROUND * (periods.size + 1)), goal.batch or 0)
        shared = search.transform, goal, allowance, self.rng
        learner = Learner(fit, 0.0, search.modes[0], *shared, None, self.may_climb)
        self.learners, self.waiting, self.is_tempered = [learner], [], True
        return learner

    def _after_tempering(self, allowance: int) -> Stage | None:
        """Climb to the modes that tempering passed by, and learn on with those."""
        learner = self.learners[0]
        if not self.may_climb:
            if learner.is_revisiting or learner.alpha < 1 or not allowance:
                return None
            learner.revisit(self.thin, [], allowance)
            return learner
        if self.harvest is None and learner.alpha == 1:
            learner.fit.cover(self.thin, self.search.modes)
            draws = States.joined([sample.states for sample in learner.samples])
            return self._harvest(draws, learner.limit)
        if self.harvest and self.is_harvesting:
            self.is_harvesting = False
            self.is_harvested |= self.harvest.is_complete
            learner.revisit(self.thin, self.harvest.found, allowance)
            return learner
        return None

    def _harvest(self, draws: States, allowance: int) -> Harvest:
        self.harvest = Harvest(draws, self.known(), int(_HARVEST_SHARE * allowance), self.rng)
        self.is_harvesting = True
        return self.harvest

    def relearn(self, states: States, efficiency: float | None, allowance: int) -> Stage:
        """Send back to work the learner that lost a ridge, or whose mode holds the first state.

        The chains' `efficiency` is given if they did not mix.
        """
        if efficiency is not None:
            self.poor_efficiency = efficiency
            for learner in self.learners:
                learner.distrust(efficiency)
        if self.harvest:  # among many modes, a heavy weight may lie on the slope of one more
            self.thin = states
            return self._harvest(States.joined([states, self.harvest.untried]), allowance)
        proposal = self.proposal()
        owners = proposal.modes_of(proposal.locate(states.position))
        lost = [
            k
            for k, learner in enumerate(self.learners)
            if learner.has_lost_a_ridge or learner.is_spreading
        ]
        owner = [*lost, *owners, 0][0]
        self.learners[owner].revisit(states.take(owners == owner), [], allowance)
        return self.learners[owner]

    @property
    def _log_masses(self) -> Array:
        return np.array([learner.score.log_mass for learner in self.learners])

    @property
    def log_mass(self) -> float:
        """The log of the mass of all the learned modes."""
        return float(log_sum_exp(self._log_masses))

    @property
    def paths(self) -> list[Paths]:
        """The learners' networks."""
        return [learner.paths for learner in self.learners if learner.paths]

    def known(self) -> Known:
        """Return what has been learned."""
        return Known(self.proposal(), self.log_mass, self.paths)

    def notable(self) -> int:
        """Return how many modes hold some of the mass."""
        return int(sum(own.score.log_mass > self.log_mass - _NOTABLE for own in self.cores))

    def proposal(self) -> TransportMixture:
        """Return the proposal as it stands."""
        weights = np.nan_to_num(np.exp(self._log_masses - self.log_mass))
        densities = [learner.fit.density for learner in self.learners]
        return TransportMixture.defended(densities, weights, DEFENCE)

    def walkers(self) -> States:
        """Return states for chains to start from, with the modes taking turns."""
        states = States.joined([learner.chains.current for learner in self.cores])
        return states.take(np.arange(len(states.point)).reshape(len(self.cores), -1).T.ravel())

    def runaways(self) -> np.ndarray:
        """Flag the coordinates along which some fit has widened without end."""
        ratios = np.max([learner.fit.runaways for learner in self.learners], axis=0)
        return ~(ratios < (1 if (ratios < 1).all() else _ALSO_RUNNING))

    def smallest_basin(self) -> float | None:
        """Return the share of the box or prior above which the climbs have missed no basin."""
        is_told = self.search.problem.is_enclosed and not self.is_tempered
        is_told &= self.bequest is None  # whose seeds are no random ones
        return self.search.census.smallest_basin if is_told else None

    def doubts(self) -> list[Finding]:
        """Say whether parameters ran away, or modes may have been missed."""
        search = self.search
        if (runaways := self.runaways()).any():
            return [describe_runaways([search.space.names[k] for k in search.space.free[runaways]])]
        if self.is_tempered:
            count, is_short = len(search.modes), not self.is_harvested
        else:
            count = self.notable() + len(self.waiting)
            is_demanding = count > _FEW_MODES or search.basin or search.is_paused
            is_short = bool(self.waiting or (is_demanding and not search.exhaustive))
            is_short |= any(learner.higher is not None for learner in self.learners)
        return [findings.more_modes(count, search.problem.is_enclosed)] if is_short else []


def _near(mode: Mode, states: States) -> Sample:
    """Return the states that lie on the mode, as values to fit that count for no draws."""
    bulk = bulk_depth(mode.mean.size)
    is_near = mode.radii2(states.position - mode.mean) < 4 * bulk
    near = states.take(is_near & (np.abs(states.log_density - mode.log_peak) < 2 * bulk))
    zeros = np.zeros(len(near.point))
    return Sample(near, zeros - math.inf, zeros, zeros, zeros.astype(np.int64))
