"""Checking the particles by themselves, and against the final chains and their offers."""

import math

import numpy as np

from gibbskit._findings import Finding
from gibbskit._types import Array
from gibbskit.rules.weights import Weights
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.smc import findings
from gibbskit.sampling.smc.tempering import ISLANDS, Tempering
from gibbskit.sampling.verdict import MIN_ESS

# Each of these trades false alarms against missed faults.
_LEAST_ISLANDS = ISLANDS / 3  # effective ones
_MAX_MEMORY, _MAX_STUCK = 0.7, 0.25  # a rank correlation, and the share of steps that may pass it
_SLACK, _STANDARD_ERRORS = 0.05, 4  # between two estimates of the log evidence
_STANDS_OUT = 5  # a weight, over the weighted mean of the weights
_FINITE_VARIANCE = 0.5  # the Pareto k below which weights have one


def particle_doubts(tempering: Tempering) -> list[Finding]:
    """Judge the annealing by itself."""
    doubts, memories = [], tempering.memories
    if (islands := Weights(tempering.log_masses).ess) < _LEAST_ISLANDS:
        doubts.append(findings.COLLAPSED_ANCESTRY(islands=islands, total=ISLANDS))
    if (stuck := sum(memory > _MAX_MEMORY for memory in memories)) > _MAX_STUCK * len(memories):
        doubts.append(findings.STUCK_PARTICLES(stuck=stuck, total=len(memories)))
    return doubts


def pooled_evidence(tempering: Tempering, ledger: Ledger) -> tuple[float, float]:
    """Sharpen the annealed estimate by importance sampling, if the offers' weights are tame."""
    annealed, error = tempering.evidence()
    if not (weighed := ledger.weigh()):
        return annealed, error
    offers, shape = weighed
    # Where no one weight stands out, a fitted tail says nothing.
    is_tame = offers.normalised.max() * offers.ess < _STANDS_OUT or shape < _FINITE_VARIANCE
    if offers.ess < MIN_ESS or not is_tame or _differ(offers, annealed, error):
        return annealed, error
    share = error**2 / (error**2 + offers.log_mean_se**2)
    return annealed + share * (offers.log_mean - annealed), math.sqrt(share) * offers.log_mean_se


def _differ(offers: Weights, annealed: float, error: float) -> bool:
    allowed = _SLACK + _STANDARD_ERRORS * math.hypot(error, offers.log_mean_se)
    return abs(offers.log_mean - annealed) > allowed


def disagreements(tempering: Tempering, ledger: Ledger, draws: Array) -> list[Finding]:
    """Compare the particles with the final chains' `draws`, one per row, and their offers."""
    if len(draws) < MIN_ESS:
        return []
    doubts, (annealed, error) = [], tempering.evidence()
    if (weighed := ledger.weigh()) and _differ(weighed[0], annealed, error):
        doubts.append(findings.EVIDENCES_DIFFER(annealed=annealed, offered=weighed[0].log_mean))
    weights, free = tempering.weights, tempering.transform.free
    cuts = np.quantile(draws[:, free], np.linspace(0, 1, 11), axis=0)
    ours = np.array([weights.mean(tempering.particles.point[:, free] <= cut) for cut in cuts])
    theirs = np.array([np.mean(draws[:, free] <= cut, axis=0) for cut in cuts])
    gap = float(np.abs(ours - theirs).max())
    if gap > 2 * math.sqrt(2 / weights.ess + 1 / MIN_ESS):
        doubts.append(findings.PARTICLES_DIFFER(gap=gap))
    return doubts
