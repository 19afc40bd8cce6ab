"""What warm-up knows of the modes, the stages that learn more, and the proposal that results."""

import numpy as np

from gibbskit._state import state_type
from gibbskit.numerics.census import basin_ruled_out
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.rules.weights import log_sum_exp
from gibbskit.sampling.auto import screen
from gibbskit.sampling.auto.approach import NEGLIGIBLE
from gibbskit.sampling.auto.ascent import Mode
from gibbskit.sampling.auto.learner import Goal, Known, Learner
from gibbskit.sampling.auto.mode_search import MOST_MODES, ModeSearch
from gibbskit.sampling.auto.population import Population
from gibbskit.sampling.auto.stage import Stage
from gibbskit.sampling.auto.tail_search import TailSearch
from gibbskit.sampling.auto.weighing import ModeWeighing
from gibbskit.sampling.chains import Chains, States
from gibbskit.sampling.sweeps import Sweeps
from gibbskit.sampling.verdict import describe_runaways
from gibbskit.targets.kinds import REAL
from gibbskit.targets.transform import Transform

# The most that one mode may take of warm-up's allowance: while others wait, and as the last.
_SHARE_BEFORE_OTHERS, _SHARE_OF_LAST = 0.6, 0.9
_SHARE_ON_TRIAL = 0.06  # or while tempering may yet take its place
# Tempering needs this many evaluations for each d (d + 3). So many draws set its reference.
_TEMPERING_PER_COEFFICIENT, _REFERENCE_DRAWS = 300, 1000
# Defensive shares (Hesterberg, 1995) cost acceptance, and bound the weights where a fit is wrong.
_LEAST_WEIGHT = 0.03  # divided among the modes, in case a mass was underestimated
_LEAST_BASE = 0.05  # for a map's own base
_DEFENCE, _LOOSE_DEFENCE = 0.04, 0.06  # for heavy tails: always, and more for the loosest fit
# More than this many modes within this log of the whole mass suggest that others were missed.
_FEW_MODES, _NOTABLE = 2, 5
# A screen takes some 0.1 ms an evaluation. Runs longer than this are of cheap functions.
_MOST_SCREENED = 20_000


@state_type
class LearnedModes:
    """Holds a learner and a log mass for each mode, and the modes still `waiting` for theirs."""

    def __init__(self, search: ModeSearch, goal: Goal, rng: np.random.Generator) -> None:
        self.search, self.goal, self.rng = search, goal, rng
        self.waiting: list[Mode] = []
        self.learners: list[Learner | Population] = []
        self.log_masses = np.empty(0)
        self.weighing: ModeWeighing | None = None
        self.mended = False  # whether drawing has once been given up, to learn more
        self.recalled: States | None = None  # evaluations from outside the run
        self.adopted: tuple[float, ModeDensity] | None = None  # for the mode of that log mass

    def adopt(self, mode: Mode, density: ModeDensity, transform: Transform, returns: int) -> None:
        """Go on from a mode that was learned in `transform`, to which so many climbs came back."""
        self.search.adopt(mode, transform, returns)
        if (self.search.space.kinds == REAL).all():  # other kinds get new coordinates
            self.adopted = mode.log_mass, density

    def learn_next(self, spent: int, allowance: int) -> Learner | Population | ModeSearch | None:
        """Start on the largest mode that the learned ones do not account for, if there is one."""
        search, known = self.search, None
        self.waiting += search.hand_over()
        if self.learners:
            self.log_masses = np.array([learner.log_mass for learner in self.learners])
            known = Known(self.proposal(), float(log_sum_exp(self.log_masses)))
            self.waiting = [
                mode
                for mode in self.waiting
                if mode.log_mass > known.log_mass - NEGLIGIBLE and not known.accounts_for(mode.best)
            ]
        if self.population:
            return None
        if self._is_crowded() and self._can_temper(allowance):
            return self.temper(allowance)
        if known and not self.waiting and search.is_paused and allowance:
            search.resume(known, self._notable())
            if not search.finished:
                return search
        if not self.waiting or len(self.learners) >= MOST_MODES:
            return None
        mode = self.waiting.pop(0)
        share = _SHARE_BEFORE_OTHERS if self.waiting else _SHARE_OF_LAST if self.learners else 1.0
        if search.is_paused and self._can_temper(allowance):
            share = _SHARE_ON_TRIAL
        goal = self.goal._replace(most=self.goal.most - spent, widest=search.widest)
        if self.learners:  # each mode is sampled for only a part of the time
            parts = len(self.learners) + len(self.waiting) + 1
            goal = goal._replace(ess=goal.ess / parts, least=goal.least // parts)
            share = min(share, 2 / (len(self.waiting) + 1))
        density = self.adopted[1] if self.adopted and self.adopted[0] == mode.log_mass else None
        transform = self.search.transform
        learner = Learner(mode, known, transform, goal, int(share * allowance), self.rng, density)
        if self.recalled is not None and not self.learners:
            learner.recall(self.recalled.under(transform), mode)
        self.learners.append(learner)
        return learner

    @property
    def population(self) -> Population | None:
        """The one learner of all modes, if they were tempered."""
        first = self.learners[0] if self.learners else None
        return first if isinstance(first, Population) else None

    def _is_crowded(self) -> bool:
        """Tell whether the modes are too many to count, or several and far from Gaussian."""
        if self.search.is_paused:
            return bool(self.learners and self.waiting)
        return not (self.learners or self.search.exhaustive) and len(self.waiting) > _FEW_MODES

    def _can_temper(self, allowance: int) -> bool:
        dim = self.search.guesses.size
        return self.search.is_enclosed and allowance >= _TEMPERING_PER_COEFFICIENT * dim * (dim + 3)

    def temper(self, allowance: int) -> Population:
        """Give up the learners for one that takes all modes at once."""
        search = self.search
        periods = search.close_circles()
        seeds = search.scatter(_REFERENCE_DRAWS)
        seeds = seeds[np.isfinite(seeds).all(axis=1)]
        population = Population(
            seeds, periods, search.modes, self.goal.batch or 0, allowance, self.rng
        )
        self.learners, self.waiting, self.weighing = [population], [], None
        return population

    def improve(self, undercovered: States, allowance: int) -> Stage:
        """Return the stage that mends a proposal which was too thin at these states."""
        if len(self.learners) > _FEW_MODES and self.mended and self._can_temper(allowance):
            return self.temper(allowance)
        self.mended = True
        if self.population or not len(undercovered.point):
            return self.relearn(undercovered, allowance)
        factor = self.learners[0].density.transport.linear_part()[1]
        floor = float(np.median(self.walkers().log_density))
        return TailSearch(self.proposal(), undercovered.take(np.arange(1)), factor, floor, self.rng)

    def weigh(self) -> ModeWeighing | None:
        """Start weighing the modes, if there are several."""
        if len(self.learners) > 1:
            walkers = States.joined([learner.walkers for learner in self.learners])
            self.weighing = ModeWeighing(self.sweeps(self.proposal(), walkers, len(walkers.point)))
        return self.weighing

    def relearn(self, states: States, allowance: int) -> Learner | Population:
        """Send the learner whose mode holds the first of `states` back to work on them."""
        proposal = self.proposal()
        owners = proposal.owners[proposal.locate(states.position).terms.argmax(axis=1)]
        owner = owners[0] if owners.size else 0
        self.learners[owner].revisit(states.take(owners == owner), allowance)
        return self.learners[owner]

    def proposal(self) -> TransportMixture:
        """Return the proposal as it stands."""
        weights = np.nan_to_num(np.exp(self.log_masses - log_sum_exp(self.log_masses)))
        defence = _DEFENCE + _LOOSE_DEFENCE * max(learner.looseness for learner in self.learners)
        densities = [
            ModeDensity(transport, mixture.with_least_shares(_LEAST_BASE, defence))
            for transport, mixture in (learner.density for learner in self.learners)
        ]
        return TransportMixture(densities, weights + _LEAST_WEIGHT / weights.size, defence)

    def screened_proposal(self) -> TransportMixture | None:
        """Return the proposal behind a screen, where that saves more than it costs."""
        if not isinstance(first := self.learners[0], Learner):
            return None
        is_short = self.goal.sampling_cost(first.stats.efficiency, 0) < _MOST_SCREENED
        is_small = len(self.learners) == 1 and first.density.transport.dim <= screen.MOST_DIM
        if not (is_short and is_small and first.refitter.rounds):
            return None
        rounds, log_mass = first.refitter.rounds, first.stats.log_mass
        return screen.screened(self.proposal(), rounds, log_mass, self.rng)

    def sweeps(self, proposal: TransportMixture, starts: States, count: int) -> Sweeps:
        """Put `count` chains under the proposal, with the local steps tuned on the first mode."""
        chains = Chains.start(starts, count, self.rng)
        steps = self.learners[0].steps
        return Sweeps(proposal, chains, self.rng, steps, self.search.transform)

    def walkers(self) -> States:
        """Return states for chains to start from, with the modes taking turns."""
        if self.weighing is not None and self.weighing.done:
            states = self.weighing.sweeps.chains.current
        else:
            states = States.joined([learner.walkers for learner in self.learners])
        turns = np.arange(len(states.point)).reshape(len(self.learners), -1).T
        return states.take(turns.ravel())

    def _notable(self) -> int:
        return int(np.sum(self.log_masses > log_sum_exp(self.log_masses) - _NOTABLE))

    def runaways(self) -> np.ndarray:
        """Flag the coordinates along which some fit has widened without end."""
        flags = [learner.runaways() for learner in self.learners if isinstance(learner, Learner)]
        return np.asarray(np.any(flags, axis=0))

    def smallest_basin(self) -> float | None:
        """Return the share of the box or prior above which the climbs have missed no basin."""
        starts = self.search.census.starts
        is_told = self.search.is_enclosed and starts >= 1 and not self.population
        return basin_ruled_out(starts) if is_told else None

    def doubts(self) -> list[str]:
        """Say whether parameters ran away, or modes may have been missed."""
        search = self.search
        if (runaways := self.runaways()).any():
            return [describe_runaways([search.space.names[k] for k in search.space.free[runaways]])]
        if self.population:
            modes, is_short = len(search.modes), not self.population.is_complete
        else:
            modes = self._notable() + len(self.waiting)
            is_demanding = modes > _FEW_MODES or search.basin or search.is_paused
            is_short = bool(self.waiting or (is_demanding and not search.exhaustive))
        if not is_short:
            return []
        return [
            f"The starts found {modes} separate {'mode' if modes == 1 else 'modes'}, and there may "
            "be more than the draws cover. Allow more evaluations"
            + ("." if search.is_enclosed else ", and give a box or a prior.")
        ]
