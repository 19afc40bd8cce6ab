"""Keeping draws, once the shapes and the moves have stopped changing."""

import math
from contextlib import suppress

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.diagnostics._estimators import bulk_ess
from gibbskit.rules.weights import Weights, bridged
from gibbskit.sampling.auto.tail_probe import TailProbe
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.findings import MODE_WEIGHTS
from gibbskit.sampling.recorder import Recorder, record_step
from gibbskit.sampling.shaped.findings import DIVERGENCES, FEW_DIVERGENCES
from gibbskit.sampling.shaped.glide import Glide
from gibbskit.sampling.shaped.moves import Jumps, Offers
from gibbskit.sampling.shaped.tuning import Tuning
from gibbskit.sampling.shaped.walkers import Move, Turn, Walkers
from gibbskit.sampling.stage import Relay

_TURNS_PER_OFFER = 4  # fewer give a closer evidence, and cost evaluations
_MOST_DIVERGED = 0.005  # of the paths; less would flag more runs that are right
# Without a gradient, tails are probed after so many draws and as they double, along so many
# coordinates: our time, against a missed neck. So many walkers then go to what was missed.
_FIRST_PROBE, _PROBED, _MOST_MOVED = 1500, 4, 2
_LEAST_SHARE = 0.02  # of a mode that must have draws
_WORST_EVIDENCE = 0.3  # a larger standard error rests on a few weights, and is itself unsure


@state_type
class Draws(Relay):
    """Each turn moves each chain within its mode, and may then move it to another."""

    def __init__(
        self, modes: list[Tuning], starts: States, recorder: Recorder, is_local: bool
    ) -> None:
        home, self.modes, self.recorder = modes[0].walkers, modes, recorder
        self.walkers = walkers = Walkers(home.problem, home.transform, starts, home.rng)
        masses = np.nan_to_num([mode.log_mass for mode in modes])
        self.shares = Weights(masses).normalised
        shares = self.shares + _LEAST_SHARE
        walkers.shapes = [mode.move.shape for mode in modes]
        walkers.log_shares = np.log(shares / shares.sum())
        for owner, mode in enumerate(modes):
            mode.move.owner = owner
        self.offers = None if is_local else Offers()
        self.turns, self.hits, self.visits = 0, 0.0, np.zeros(len(modes))
        self.divergences: list[tuple[int, int]] = []  # each one's chain and turn
        self.probe: TailProbe | None = None
        self.is_probing, self.probed_at, self.missed = False, 0, starts.none
        self._begin_turn()

    def propose(self) -> Array:
        return self.probe.positions if self.probe and self.is_probing else super().propose()

    def learn(self, offers: States) -> None:
        if not (self.probe and self.is_probing):
            super().learn(offers)
            return
        missed, self.is_probing = self.probe.judge(offers, np.ones(len(offers.row), bool)), False
        self.missed = missed.take(np.arange(min(len(missed.row), _MOST_MOVED)))

    def _probe_if_due(self) -> None:
        """Look past the slowest coordinates' ends. A path would diverge where a block fails."""
        walkers, recorder = self.walkers, self.recorder
        due = max(_FIRST_PROBE / walkers.all.size, self.probed_at * (1 if recorder.enough else 2))
        if walkers.gradient or len(self.modes) > 1 or recorder.kept <= due:
            return
        draws = recorder.draws[:, :, walkers.transform.free]
        jumps = np.diff(draws, axis=1).var(axis=(0, 1)) / draws.var(axis=(0, 1))
        axes = walkers.real[np.argsort(jumps[walkers.real])[:_PROBED]]
        self.probe = TailProbe(walkers.transform, recorder.draws, recorder.rows, walkers.rng, axes)
        self.is_probing, self.probed_at = True, recorder.kept

    def _begin_turn(self) -> None:
        walkers, owners = self.walkers, self.walkers.owners(self.walkers.places())
        self.own = [(mode.move, np.flatnonzero(owners == k)) for k, mode in enumerate(self.modes)]
        others: list[Move] = [*self.modes[0].whole, *[Jumps()] * (len(self.modes) > 1)]
        if self.offers and not self.turns % _TURNS_PER_OFFER:
            others.append(self.offers)
        self.stage = Turn(walkers, [*self.own, *((move, walkers.all) for move in others)])

    def _review(self) -> None:
        if not self.stage.finished:
            return
        for k, (move, rows) in enumerate(self.own):
            self.hits += rows.size * move.hit_rate
            self.visits[k] += rows.size
            if rows.size and isinstance(move, Glide):
                self.divergences += [(chain, self.turns) for chain in move.diverged.tolist()]
        self.turns += 1
        if self.recorder.room:
            record_step(self.recorder.trace, self.walkers.states.point, self.walkers.states.row)
        self.recorder.review()
        self.missed = self.missed.none
        self._probe_if_due()
        self._begin_turn()

    @property
    def diverging(self) -> np.ndarray:
        """Whether a path diverged since the draw before, as (chain, draw)."""
        marks = np.zeros((self.walkers.all.size, self.recorder.kept + 1), dtype=bool)
        for chain, turn in self.divergences:
            marks[chain, min(turn // self.recorder.thin, self.recorder.kept)] = True
        return marks[:, :-1]

    @property
    def has_diverged(self) -> bool:
        return len(self.divergences) > _MOST_DIVERGED * self.visits.sum()

    def findings(self) -> list[Finding]:
        """Return the faults and the notes."""
        found, total = [], int(self.visits.sum())
        if count := len(self.divergences):
            found.append(
                (DIVERGENCES if self.has_diverged else FEW_DIVERGENCES)(count=count, total=total)
            )
        if total and (missed := self.shares[self.visits == 0].max(initial=0)) > _LEAST_SHARE:
            found.append(MODE_WEIGHTS(drawn=0, weight=missed))
        return found + self.misses_a_tail()

    def misses_a_tail(self) -> list[Finding]:
        """Name one that the last probe found, and that the draws have not reached since."""
        names = self.walkers.problem.space.names
        return self.probe.doubts(self.recorder.draws, names) if self.probe else []

    def log_mass(self) -> tuple[float, float] | None:
        """Return the log of the target's mass and its standard error, if the offers can tell."""
        if not self.offers or len(self.offers.weights) < 8 or self.modes[0].whole:
            return None
        weights: Array = np.array(self.offers.weights)
        ess = float(np.clip(np.nan_to_num(bulk_ess(weights[:, 1].T)), 1, weights[:, 1].size))
        with suppress(ValueError):  # the two sets of weights do not meet
            mass = bridged(weights[:, 0].ravel(), weights[:, 1].ravel(), ess)
            return mass if mass[1] < _WORST_EVIDENCE and math.isfinite(mass[0]) else None
        return None
