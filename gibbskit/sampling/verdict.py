"""Whether draws can be trusted, and if not, why, in plain sentences."""

import math
from typing import NamedTuple

import numpy as np

from gibbskit._findings import Finding, listing
from gibbskit._types import Array
from gibbskit.diagnostics.mixing import FAST, fast_mixing
from gibbskit.runtime.record import Evaluations
from gibbskit.sampling import findings
from gibbskit.sampling.tails import Tail, heavy_tails, shortfall
from gibbskit.targets.kinds import INTEGER
from gibbskit.targets.space import Space

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
MAX_RHAT, MIN_ESS = 1.01, 400
LEAST_DRAWS = 8  # for each chain, to be judged at all
# Long runs are first judged on about this many evenly spaced draws.
_SCREEN_DRAWS = 8000
_AT_ONCE = 30_000  # numbers; more would fall out of the processor's cache
# Draws that are all one point are believed if its neighbours together have less than this share.
_NEGLIGIBLE = 0.01
# A shorter record of evaluations may hold only the starts, and so not show what was tried.
_TELLING_RECORD = 1000


class Mixing(NamedTuple):
    """Rank R-hat, and bulk and tail ESS, of each parameter that is not fixed."""

    rhat: Array
    bulk: Array
    tail: Array

    @property
    def least_ess(self) -> float:
        return float(np.min([self.bulk, self.tail]))

    def meets(self, ess: float) -> bool:
        """Tell whether every parameter has this ESS, and the chains agree."""
        return self.least_ess >= ess and bool(self.rhat.max() <= MAX_RHAT)


def _mixing(draws: Array, space: Space) -> Mixing:
    """Judge a few parameters at a time, to spare memory."""
    count, kinds, found = max(_AT_ONCE // max(draws[..., 0].size, 1), 1), space.bounds, []
    for first in range(0, space.varying.size, count):
        columns = space.varying[first : first + count]
        found.append(fast_mixing(draws[:, :, columns], [kinds[k] for k in columns]))
    return Mixing(*np.hstack(found))


def measure_mixing(draws: Array, space: Space, wanted_ess: float = MIN_ESS) -> Mixing:
    """Measure mixing well enough to tell whether it meets `wanted_ess` and the R-hat limit.

    Ranking every draw can cost more than the run did, so a thinned copy is tried first. All
    draws are used unless it passes or fails by a wide margin.
    """
    total = draws.shape[0] * draws.shape[1]
    stride = int(min(total / max(_SCREEN_DRAWS, 8 * wanted_ess), draws.shape[1] / 500))
    if stride > 1:
        rough = _mixing(draws[:, ::stride], space)
        ess, rhat = rough.least_ess, rough.rhat.max()
        passes = ess > 1.3 * wanted_ess and rhat - 1 < 0.7 * (MAX_RHAT - 1)
        if passes or not ess > 0.75 * wanted_ess or rhat - 1 > 1.5 * (MAX_RHAT - 1):
            return rough
    return _mixing(draws, space)


def describe_runaways(names: list[str]) -> Finding:
    """Word the warning about parameters that have no finite spread."""
    return findings.RUNAWAY(names=listing(names))


def find_faults(
    draws: Array,
    log_prob: Array,
    space: Space,
    mixing: Mixing,
    seen: Evaluations | None,
    lacks_variance: bool,
) -> list[str]:
    """Return one sentence or two for each reason not to trust Markov chains' draws."""
    if draws.shape[1] < LEAST_DRAWS:
        return [findings.TOO_FEW_DRAWS(count=draws.shape[1])]
    names = np.array(space.names)[space.varying]
    stride = max(1, draws.shape[1] // 2000)
    sparse = draws[:, ::stride, space.varying]
    is_real = space.kinds[space.varying] != INTEGER  # whole numbers may rightly rest for long
    faults = _stuck_chains(sparse[:, :, is_real]) if is_real.any() else _all_one(draws, space, seen)
    faults = faults or _never_varied(draws, space, seen)
    runaway = _runaways(sparse, log_prob[:, ::stride], space, mixing)
    if runaway.any():
        faults = [describe_runaways(list(names[runaway]))]  # which also explains a stuck chain
    ess = np.minimum(mixing.bulk, mixing.tail)
    if (undefined := np.isnan(ess) | np.isnan(mixing.rhat)).any():
        faults.append(findings.HARDLY_MOVED(names=listing(list(names[undefined]))))
    if (apart := mixing.rhat > MAX_RHAT).any():
        which, worst = listing(list(names[apart])), np.nanmax(mixing.rhat)
        faults.append(findings.CHAINS_DISAGREE(names=which, rhat=worst, most=MAX_RHAT))
    if (few := ess < MIN_ESS).any():
        which = listing(list(names[few]))
        faults.append(findings.LOW_ESS(names=which, ess=np.nanmin(ess), least=MIN_ESS))
    return faults or _unresolved(heavy_tails(draws, space, lacks_variance))


def _unresolved(tails: list[Tail]) -> list[str]:
    names = listing([tail.name for tail in tails if tail.has_variance and tail.shortfall > 1])
    return [findings.HEAVY_TAILS(names=names, times=math.ceil(shortfall(tails)))] if names else []


def note_missing_variances(draws: Array, space: Space, is_known: bool = False) -> list[str]:
    """Name the parameters that have no sd to get right. It may be known that there is one."""
    names = [tail.name for tail in heavy_tails(draws, space, is_known) if not tail.has_variance]
    return [findings.NO_VARIANCE(names=listing(names))] if names else []


def _stuck_chains(draws: Array) -> list[str]:
    stuck = []
    for chain, states in enumerate(draws):
        moves = np.flatnonzero((states[1:] != states[:-1]).any(axis=1))
        longest = np.diff(moves, prepend=-1, append=len(states) - 1).max()
        if longest >= min(len(states), max(50, len(states) // 4)):
            stuck.append(str(chain))
    return [findings.STUCK_CHAIN(chains=listing(stuck))] if stuck else []


def _never_varied(draws: Array, space: Space, seen: Evaluations | None) -> list[str]:
    """Doubt a whole number that rests on one value because no other was tried."""
    if seen is None or len(seen) < _TELLING_RECORD:
        return []
    untried = [
        space.names[k]
        for k in space.varying[space.kinds[space.varying] == INTEGER]
        if not np.ptp(draws[:, :, k]) and (seen.points[:, k] == draws[0, 0, k]).all()
    ]
    return [findings.NEVER_VARIED(names=listing(untried))] if untried else []


def _all_one(draws: Array, space: Space, seen: Evaluations | None) -> list[str]:
    """Doubt whole numbers of which none ever moved, unless every step away was tried and is bad."""
    point = draws[0, 0]
    if (draws != point).any():
        return []
    steps = np.eye(space.dim)[space.varying]
    neighbours = point + np.vstack([steps, -steps])
    if seen is not None:
        scores = [
            seen.scores[(seen.points == x).all(axis=1)]
            for x in (point, *neighbours[space.contains(neighbours)])
        ]
        if all(map(len, scores)):
            own, *others = (score.max() for score in scores)
            if np.logaddexp.reduce(others) - own < math.log(_NEGLIGIBLE):
                return []
    return [findings.ONE_POINT(point=space.describe(point))]


def _runaways(draws: Array, log_prob: Array, space: Space, mixing: Mixing) -> np.ndarray:
    """Flag parameters with an open end that wander while the density has settled."""
    open_ended = (np.isinf(space.low) | np.isinf(space.high))[space.varying]
    size = np.abs(draws).max(axis=(0, 1))
    scaled = draws / np.where(size > 0, size, 1)
    # Adaptive steps on a flat direction grow until the arithmetic itself stops them: at
    # overflow, or where rounding swamps the combination of parameters that is identified.
    flagged = size > 1e100
    centred = (scaled - scaled.mean(axis=1, keepdims=True)).reshape(-1, size.size)
    spread = centred.std(axis=0)
    # The fractions of a simplex are tied together by design, and whole numbers can be.
    is_loose = np.isin(space.varying, space.free) & (space.kinds[space.varying] != INTEGER)
    moving = np.flatnonzero((spread > 0) & is_loose)
    if moving.size > 1 and len(np.unique(centred[:, moving[0]])) > 10 * moving.size:
        _, lengths, axes = np.linalg.svd(centred[:, moving] / spread[moving], full_matrices=False)
        flagged[moving] |= (np.abs(axes[lengths < 1e-11 * lengths[0]]) > 0.05).any(axis=0)
    if np.ptp(log_prob) == 0 or FAST.rhat(log_prob[:, :, None])[0] < 1.1:
        # A random walk's squared displacement keeps growing with the lag.
        long = max(2, draws.shape[1] // 3)
        far, near = (
            np.mean((scaled[:, lag:] - scaled[:, :-lag]) ** 2, axis=(0, 1))
            for lag in (long, math.ceil(long / 8))
        )
        flagged |= (far > 3 * near) & (mixing.rhat > 1.2)
    return flagged & open_ended
