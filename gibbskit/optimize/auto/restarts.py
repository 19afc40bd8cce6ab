"""`Auto`'s settings, and its order of attempts.

A run opens with a descent from the start, which is all that a smooth basin needs. After each
attempt, `Restarts._next_attempt` takes the first stage that is due, until the `RestartHistory`
confirms a minimum. From a given start with no box, a verified minimum ends the run unless a
`Glance` leads to another. Under noise, only CMA runs follow the opening descent: the rest trust
each value.
"""

import math
from dataclasses import dataclass

import numpy as np

from gibbskit._checks import positive, whole
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.optimize.auto.attempt import Attempt
from gibbskit.optimize.auto.cma_run import CMARun
from gibbskit.optimize.auto.descent import Descent
from gibbskit.optimize.auto.ground import Faces, Walls
from gibbskit.optimize.auto.history import RestartHistory
from gibbskit.optimize.auto.lattice import LatticeDescent
from gibbskit.optimize.auto.looks import Flatness, Glance, Idleness, Look, Survey, Terrain
from gibbskit.optimize.auto.model import FULL_DIM
from gibbskit.optimize.auto.quasi_newton import QuasiNewton
from gibbskit.optimize.auto.scan import Scan
from gibbskit.optimize.auto.sift import CANDIDATES, Sift
from gibbskit.optimize.method import Method
from gibbskit.optimize.optimizer import Optimizer, Outcome, Setup
from gibbskit.proposals.cma import default_size
from gibbskit.surrogates.quadratic import coefficient_count
from gibbskit.targets.kinds import INTEGER, ORDERED, PERIODIC, SIMPLEX

_BOX_SHARE = 0.2  # of each interval, as the first size; more is more global, and slower to settle
# What descents get for each evaluation of the CMA runs: while the latest of those came lowest,
# and while it did not. More suits smooth basins, and less suits funnels.
_DESCENT_SHARES = 0.2, 2.0
_SCANS_AFTER_FIND = 2  # each draws a new grid, so more miss fewer narrow basins
_MOST_DOUBLINGS = 9  # larger populations smooth more ripples, but take more memory
_FLAT_WIDENING, _MOST_FLAT = 5, 5  # guessed sizes grow by this factor, so often, to leave a plateau
_CONFIRMATIONS = 2  # more are surer of the lowest minimum, and each doubles the cost
_AGREEING = 4  # descents by the gradient that count as one, while no other minimum has shown
_LOCAL = Outcome(
    True,
    "Converged to a local minimum. A lower one may lie elsewhere: to search for it, give bounds or "
    "Auto(confirmations=2).",
)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: quasi-Newton descents, and populations that double at each restart.

    Parameters
    ----------
    population : int, optional
        The first population's size. The default is 4 + 3 ln d, and twice that for a noisy function.
    confirmations : float, optional
        Stop when this many populations have returned to the best minimum, and up to three more if
        other minima were found. ``math.inf`` spends the whole budget, as an `f_target` does until
        it is reached. The default is 2, except that a run from `x0` with no finite interval stops
        at a smooth minimum if it sees no sign of another.
    """

    _name, _takes_batch, _takes_gradient = "auto", True, True
    _kinds = PERIODIC, INTEGER, SIMPLEX, ORDERED

    population: int | None = None
    confirmations: float | None = None

    def __post_init__(self) -> None:
        if self.population is not None:
            whole("population", self.population, least=4)
        if self.confirmations is not None:
            positive("confirmations", self.confirmations, below=None)

    def _default_evals(self, dim: int) -> int:
        return 10_000 * dim

    def _begin(self, setup: Setup, rng: np.random.Generator) -> Optimizer:
        return Restarts(self, setup, rng)


@state_type
class Restarts(Optimizer):
    """Runs one attempt at a time, and chooses the next."""

    def __init__(self, settings: Auto, setup: Setup, rng: np.random.Generator) -> None:
        self.settings, self.setup, self.rng = settings, setup, rng
        self.sizes = setup.spreads(_BOX_SHARE, setup.magnitudes)
        self.is_guessed = np.isnan(setup.scale) & np.isinf(setup.box.widths)
        self.history = RestartHistory(setup.centre, setup.f_target, setup.is_noisy)
        self.terrain = Terrain(setup.box.kinds != SIMPLEX)
        self.cma_runs = self.flat_runs = self.descent_evals = self.cma_evals = self.asked = 0
        self.descents = 0  # from random starts
        self.is_cma_ahead = False  # whether the latest CMA run came as low as any attempt
        self.scans_due = 1  # once there are several minima, and again while it pays
        self.offered: tuple[Array, float] | None = None  # until an attempt starts there
        self.known, self.known_losses = np.empty((0, setup.dim)), np.empty(0)
        self.glanced: Attempt | None = None  # the leader from which a glance was taken
        self.attempt = self._opening()

    def _opening(self) -> Attempt:
        setup = self.setup
        loss = setup.loss if (setup.centre == setup.start).all() else math.inf
        if not setup.is_noisy:
            return self._descent(setup.centre, loss, self.is_guessed)
        if setup.region is not None or setup.box.is_whole.any():
            return self._cma_run()
        return Descent(Walls(setup.box), setup.centre, loss, self.sizes, is_noisy=True)

    @property
    def _is_local(self) -> bool:
        """Whether the call asks for the minimum near its start, rather than for a search."""
        setup = self.setup
        is_open = setup.is_given and np.isinf(setup.box.widths).all()
        return bool(is_open and self.settings.confirmations is None and setup.f_target == -math.inf)

    @property
    def _may_stop_early(self) -> bool:
        leader = self.history.leader
        return self._is_local and bool(leader and leader.is_verified) and not self.history.misses

    @property
    def _is_belied(self) -> bool:
        """Whether the best attempt used the gradient, and did not end at a sound minimum."""
        leader = self.history.leader
        return isinstance(leader, QuasiNewton) and not leader.is_verified

    @property
    def _agreeing(self) -> int:
        """The descents by the gradient, if all have ended at one sound minimum."""
        history = self.history
        is_sound = isinstance(history.leader, QuasiNewton) and history.leader.is_verified
        return history.attempts if is_sound and not history.is_varied else 0

    @property
    def _near_sizes(self) -> Array:
        return self.sizes if self.terrain.basin is None else self.terrain.basin

    @property
    def _is_confined(self) -> bool:
        """Whether populations keep to the best basin, since they would learn nothing outside."""
        return self.terrain.basin is not None and not self.history.is_confirmed(_CONFIRMATIONS)

    def _descent(self, start: Array, loss: float, is_guessed: Array | bool = False) -> Attempt:
        box, region, sizes = self.setup.box, self.setup.region, self._near_sizes
        if box.is_whole.any():
            return LatticeDescent(box, region, start, loss, sizes, self.rng)
        if region is not None:
            return Descent(Faces(region, start), start, loss, sizes)
        # Where the gradient has led to no minimum, differences and a full Hessian may yet.
        if (slopes := self.setup.slopes) and not self._is_belied:
            return QuasiNewton(Walls(box), start, loss, sizes, slopes, bool(np.all(is_guessed)))
        rival = self.history.leader.loss if self.history.leader else math.inf
        batch = self.setup.batch
        return Descent(Walls(box), start, loss, sizes, batch, is_guessed, rival, self._is_local)

    def recall(self, positions: Array, losses: Array) -> None:
        """Keep the lowest known points, from which the next descent takes its first model."""
        positions, losses = np.vstack([self.known, positions]), np.append(self.known_losses, losses)
        dim = self.setup.dim
        lowest = np.argsort(losses)[: 2 * coefficient_count(dim, full=dim <= FULL_DIM)]
        self.known, self.known_losses = positions[lowest], losses[lowest]

    def offer(self, position: Array, loss: float) -> None:
        """Take a point from outside the search that beats all others, and search from it next."""
        self.offered, self.outcome = (position.copy(), loss), None

    def propose(self, limit: int) -> Array:
        # Not in `offer`, when a batch may be out. A noisy value is no reason to drop an attempt.
        if self.offered and not self.setup.is_noisy:
            self.attempt = self._next_attempt()
        attempt, losses = self.attempt, self.known_losses
        if losses.size and isinstance(attempt, Descent) and not attempt.spent:
            if attempt.loss <= losses[0]:  # or else they describe some other place
                attempt.recall(self.known, losses)
            self.known, self.known_losses = self.known[:0], losses[:0]
        positions = self.attempt.propose()
        self.asked = len(positions)
        return positions[:limit]

    def learn(self, positions: Array, losses: Array) -> None:
        if len(losses) < self.asked:  # the budget cut the batch short
            return
        attempt, history = self.attempt, self.history
        self.terrain.clear(attempt, positions, losses)
        attempt.learn(positions, losses)
        if self.setup.slopes and (slope := self.setup.slopes.at(attempt.position)) is not None:
            attempt.follow(slope)
            self.terrain.suspects &= slope == 0
        is_wide = self.flat_runs and history.is_flat and isinstance(attempt, CMARun)
        if is_wide and history.is_overtaken_by(attempt):
            attempt.ending = "strayed"  # it has left the plateau, and is far too wide for its find
        attempt.ending = attempt.ending or history.early_ending(attempt)
        if not attempt.ending:
            return
        if isinstance(attempt, Sift):
            self.descent_evals += attempt.spent
            self.attempt = self._descent(attempt.position, attempt.loss)
            return
        if not isinstance(attempt, Look):
            self._record(attempt)
        elif not isinstance(attempt, Glance | Survey):  # a tie with the leader is no find
            attempt.leads_on &= history.is_overtaken_by(attempt)
        if not (self.offered or (isinstance(attempt, Look) and attempt.leads_on)):
            self.outcome = self._verdict(attempt)
        self.attempt = self._next_attempt()

    def _next_attempt(self) -> Attempt:
        """Begin the first stage that is due."""
        if self.setup.is_noisy:
            return self._cma_run()
        return self._polish() or self._look() or self._random_descent() or self._cma_run()

    def _polish(self) -> Attempt | None:
        """Stage 1: descend from a point that is promising, but may be no minimum."""
        setup, last, leader = self.setup, self.attempt, self.history.leader
        if self.offered:
            (position, loss), self.offered = self.offered, None
            return self._descent(position, loss, self.is_guessed)
        assert leader is not None
        if isinstance(last, Look) and last.leads_on:
            self.scans_due = _SCANS_AFTER_FIND if isinstance(last, Scan) else self.scans_due
            return self._descent(last.position, last.loss)
        if setup.loss < leader.loss:  # a random start that was lucky
            return self._descent(setup.start, setup.loss)
        has_neighbours = isinstance(last, CMARun) and setup.box.is_whole.any()
        if last is leader and (last.ending == "strayed" or has_neighbours or self._is_belied):
            return self._descent(last.position, last.loss)
        return None

    def _look(self) -> Look | None:
        """Stage 2: look along the axes for the basin's size, flat ground, or a lower basin."""
        setup, history, terrain = self.setup, self.history, self.terrain
        leader = history.leader
        if leader is None or leader.loss == math.inf or history.is_flat:
            return None
        if terrain.plateau > leader.loss:
            terrain.plateau = -math.inf
            if terrain.basin is None:  # what was spent on the plateau says nothing about the basin
                self.cma_runs = self.cma_evals = self.descent_evals = 0
                return Survey(leader, self.sizes, terrain)
            terrain.basin = terrain.basin / (2 if self._is_confined else 1)
        if terrain.suspects.any() and (self.attempt is leader or not terrain.is_probed):
            return Idleness(leader, np.maximum(self.sizes, setup.box.is_whole), terrain)
        # A loss of zero is as low as most can go, however flat it is there.
        is_doubtful = leader.loss and not leader.is_verified and setup.f_target == -math.inf
        if is_doubtful and not (terrain.knows_flatness(leader.loss) or setup.box.is_whole.any()):
            return Flatness(leader, self._near_sizes, terrain)
        if self._may_stop_early and self.glanced is not leader:
            self.glanced = leader
            return Glance(leader, self.sizes, setup.loss)
        if self.scans_due and self.cma_runs and history.misses:
            self.scans_due -= 1
            return Scan(leader, self._near_sizes, setup.box, self.rng)
        return None

    def _random_descent(self) -> Attempt | None:
        """Stage 3: multistart, within its share. It finds smooth basins that lie in no funnel."""
        history, self.descents = self.history, self.descents + 1
        has_earned = history.is_varied and not self.is_cma_ahead
        is_owed = 0 < self._agreeing < _AGREEING * _CONFIRMATIONS
        if self.descent_evals >= _DESCENT_SHARES[has_earned] * self.cma_evals and not is_owed:
            return None
        if not history.is_varied:
            return self._descent(self._random_start(), math.inf)
        candidates = [self._random_start() for _ in range(max(CANDIDATES, self.setup.batch))]
        minimum = history.position if self.descents % 2 else None
        return Sift(np.array(candidates), minimum, self.sizes, self.rng)

    def _cma_run(self) -> CMARun:
        """Stage 4: CMA-ES, for kinks, ripples and noise. It doubles (Auger and Hansen, 2005)."""
        setup = self.setup
        size = int(self.settings.population or default_size(setup.dim) * (1 + setup.is_noisy))
        size *= 2 ** min(self.cma_runs, _MOST_DOUBLINGS)
        size += -(size + 1 + setup.is_noisy) % setup.batch  # a model's point and a repeat go along
        is_home = not self.cma_runs or self._is_confined
        start = self.history.position if is_home else self._random_start()
        sizes = self._near_sizes if self._is_confined else self.sizes
        if self.offered:
            (start, _), self.offered = self.offered, None
        self.cma_runs += 1
        return CMARun(setup, start, sizes, size, self.rng)

    def _random_start(self) -> Array:
        box, rng, dim = self.setup.box, self.rng, self.setup.dim
        nearby = self.history.position + self.sizes * rng.standard_normal(dim)
        anywhere = box.low + box.widths * rng.random(dim)
        start = np.clip(np.where(np.isfinite(box.widths), anywhere, nearby), box.low, box.high)
        for kind, first, stop in box.blocks:
            own = start[first:stop]
            own[:] = rng.dirichlet(np.ones(own.size + 1))[1:] if kind == SIMPLEX else np.sort(own)
        return start

    def _record(self, attempt: Attempt) -> None:
        """Count a finished attempt, and widen guessed sizes to as far as the search had to go."""
        if isinstance(attempt, CMARun):
            self.is_cma_ahead = self.history.is_overtaken_by(attempt) or self.history.ties(attempt)
        self.history.add(attempt)
        if isinstance(attempt, CMARun):
            self.cma_evals += attempt.spent
            self.terrain.plateau = attempt.medians[0] if attempt.is_barren else self.terrain.plateau
        else:
            self.descent_evals += attempt.spent
        travelled = np.abs(self.history.position - self.setup.start)
        wider = np.maximum(np.maximum(self.sizes, attempt.sizes), travelled / 2)
        if self.history.is_flat and attempt.ending == "flat" and isinstance(attempt, CMARun):
            self.flat_runs += 1
            wider *= _FLAT_WIDENING
        self.sizes = np.where(self.is_guessed, wider, self.sizes)

    def _verdict(self, attempt: Attempt) -> Outcome | None:
        """Return why the run ends with this attempt, if it does."""
        history = self.history
        if attempt.ending == "runaway":
            message = "The function keeps falling without end; it may have no minimum. Add bounds."
            return Outcome(False, message)
        if self.flat_runs == _MOST_FLAT and history.is_flat:
            return Outcome(False, "The function is flat almost everywhere that was tried.")
        if (self.glanced is history.leader or self._agreeing) and self._may_stop_early:
            return _LOCAL
        wanted = self.settings.confirmations or _CONFIRMATIONS
        is_confirmed = history.is_confirmed(wanted) or self._agreeing >= _AGREEING * wanted
        if self.setup.f_target == -math.inf and is_confirmed:
            return history.outcome()
        return None

    def estimate(self) -> Array:
        return self.history.leader_with(self.attempt).centre

    def inverse_curvature(self) -> Array | None:
        return None if self.offered else self.history.inverse_curvature(self.attempt)

    def idle_coordinates(self) -> Counts:
        return self.terrain.idle()

    def plateau_coordinates(self) -> Counts:
        return self.terrain.dead(self.history.leader_with(self.attempt).loss)

    def at_budget(self, limit: str) -> Outcome:
        if self.offered or self.history.is_overtaken_by(self.attempt):
            return Outcome(False, f"Reached {limit} while still improving.")
        success, message = self.history.outcome()
        return Outcome(success, f"Reached {limit}. {message}")
