"""Checking the particles by themselves, and against the final chains and their offers."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.rules.weights import Weights
from gibbskit.sampling.coverage import Coverage
from gibbskit.sampling.smc.tempering import ISLANDS, Tempering
from gibbskit.sampling.verdict import MIN_ESS

# Each of these trades false alarms against missed faults.
_LEAST_ISLANDS = ISLANDS / 3  # effective ones
_MAX_MEMORY, _MAX_STUCK = 0.7, 0.25  # a rank correlation, and the share of steps that may pass it
_SLACK, _STANDARD_ERRORS = 0.05, 4  # between two estimates of the log evidence
_STANDS_OUT = 5  # a weight, over the weighted mean of the weights
_FINITE_VARIANCE = 0.5  # the Pareto k below which weights have one
_ADVICE = "Allow more evaluations or particles, or give a prior closer to the target."


def particle_doubts(tempering: Tempering) -> list[str]:
    """Judge the annealing by itself."""
    doubts = []
    islands = Weights(tempering.log_masses).ess
    if islands < _LEAST_ISLANDS:
        doubts.append(
            f"The particles' ancestry has collapsed: about {islands:.0f} of {ISLANDS} islands "
            f"carry the weight, so log_evidence and its standard error are unreliable. {_ADVICE}"
        )
    stuck = sum(memory > _MAX_MEMORY for memory in tempering.memories)
    if stuck > _MAX_STUCK * len(tempering.memories):
        doubts.append(
            f"The moves failed to decorrelate the particles at {stuck} of "
            f"{len(tempering.memories)} temperatures, so mass may have been missed. {_ADVICE}"
        )
    return doubts


def pooled_evidence(tempering: Tempering, coverage: Coverage) -> tuple[float, float]:
    """Sharpen the annealed estimate by importance sampling, if the offers' weights are tame."""
    annealed, error = tempering.evidence()
    log_weights = np.concatenate([np.empty(0), *coverage.log_weights])
    if not (log_weights > -math.inf).any():
        return annealed, error
    offers = Weights(log_weights)
    if offers.ess < MIN_ESS or _differ(offers, annealed, error):
        return annealed, error
    # Where no one weight stands out, a fitted tail says nothing.
    is_tame = offers.normalised.max() * offers.ess < _STANDS_OUT
    if not (is_tame or fast_pareto_k(log_weights) < _FINITE_VARIANCE):
        return annealed, error
    share = error**2 / (error**2 + offers.log_mean_se**2)
    return annealed + share * (offers.log_mean - annealed), math.sqrt(share) * offers.log_mean_se


def _differ(offers: Weights, annealed: float, error: float) -> bool:
    allowed = _SLACK + _STANDARD_ERRORS * math.hypot(error, offers.log_mean_se)
    return abs(offers.log_mean - annealed) > allowed


def disagreements(tempering: Tempering, coverage: Coverage, draws: Array) -> list[str]:
    """Compare the particles with the final chains' `draws`, one per row, and their offers."""
    if len(draws) < MIN_ESS:
        return []
    doubts = []
    log_weights = np.concatenate([np.empty(0), *coverage.log_weights])
    if (log_weights > -math.inf).any():
        offers, (annealed, error) = Weights(log_weights), tempering.evidence()
        if _differ(offers, annealed, error):
            doubts.append(
                f"Annealing puts the log evidence at {annealed:.2f}, but importance sampling at "
                f"{offers.log_mean:.2f}, so one of them has missed mass. {_ADVICE}"
            )
    weights, free = tempering.weights, tempering.transform.free
    cuts = np.quantile(draws[:, free], np.linspace(0, 1, 11), axis=0)
    ours = np.array([weights.mean(tempering.particles.point[:, free] <= cut) for cut in cuts])
    theirs = np.array([np.mean(draws[:, free] <= cut, axis=0) for cut in cuts])
    gap = float(np.abs(ours - theirs).max())
    if gap > 2 * math.sqrt(2 / weights.ess + 1 / MIN_ESS):
        doubts.append(
            f"The draws and the particles differ by {gap:.0%} in the mass that they give one "
            f"region, so modes may have the wrong weights. {_ADVICE}"
        )
    return doubts
