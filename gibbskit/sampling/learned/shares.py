"""Each move's share of the evaluations, by how far it has carried the walkers for each one."""

import numpy as np

from gibbskit._types import Array, Counts
from gibbskit.sampling.learned.sweeps import ON_A_PATH, Sweeps

# A move keeps this much of its first share, since one that earns nothing in the bulk may be the
# only way out of a tail. Paths leave as much to the others, whose offers also give the evidence.
_KEPT = 0.2
_WEIGHT = 30  # tries that a move's present share counts for: steady shares, against quick ones
_GREED = 3  # the power of the gains by which paths and the rest divide: efficiency, against noise
_WORTH_KEEPING = 1 / 3  # a network that earns less is dropped: efficiency, against a second opinion


def reward(sweeps: Sweeps, kinds: Counts, jumps: Array) -> None:
    """Set the shares from each offer's kind, and each coordinate's squared jump over its variance.

    Jumps in a coordinate count for more, the more slowly it mixes: the least ESS is what matters.
    """
    gains = jumps @ (jumps.mean(axis=0) + 1e-9) ** -2.0
    moves, firsts = sweeps.moves, np.array([move.first_share for move in sweeps.moves])
    if (is_local := kinds >= 0).any() and gains[is_local].any():
        tries, sums = (
            np.bincount(kinds[is_local], own, len(moves)) for own in (None, gains[is_local])
        )
        rates = (sums / gains[is_local].mean() + _WEIGHT) / (tries + _WEIGHT)
        earned = rates * [move.share for move in moves]
        for move, share in zip(
            moves, _KEPT * firsts + (1 - _KEPT) * earned / earned.sum(), strict=True
        ):
            move.share = float(share)
    if 0 < (is_path := kinds == ON_A_PATH).sum() < kinds.size and gains.any():
        theirs, others = gains[is_path].mean() ** _GREED, gains[~is_path].mean() ** _GREED
        share = float(np.clip(theirs / (theirs + others), _KEPT, 1 - _KEPT))
        for paths in sweeps.paths:
            paths.is_outdone, paths.share = max(share, paths.share) < _WORTH_KEEPING, share
