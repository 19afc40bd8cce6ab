"""The doubts and the evidence of an SMC run."""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.runtime.checkpoint.format1.graph import Node

_ISLANDS, _MIN_ESS = 32, 400
_ADVICE = "Allow more evaluations or particles, or give a prior closer to the target."


class _Weights:
    def __init__(self, log_weights: Array) -> None:
        top = float(log_weights.max())
        scaled = np.exp(log_weights - top)
        self.shares, self.log_mean = scaled / scaled.sum(), top + math.log(scaled.mean())
        self.ess = float(1 / np.sum(self.shares**2))
        self.se = math.sqrt(scaled.size * self.shares.var(ddof=1)) if scaled.size > 1 else math.inf


def judge(
    sampler: Node, draws: Array, uncovered: list[str]
) -> tuple[list[str], tuple[float, float] | None]:
    """Return the doubts, and the log evidence with its standard error if there is one."""
    annealing = sampler.annealing
    if not annealing.finished:
        return [_early_end(annealing)], None
    if sampler.beyond_prior:
        return [
            f"{100 * (sampler.beyond_prior / sampler.watched):.2g}% of the draws lie where the "
            "prior has no density, so annealing missed mass and there is no log_evidence. Give a "
            "wider prior, or bounds that match its support."
        ], None
    islands, found = _Weights(annealing.log_masses), annealing.found / annealing.drawn
    evidence = islands.log_mean + math.log(found)
    error = math.sqrt(islands.se**2 + (1 - found) / annealing.found)
    doubts = _particle_doubts(annealing, islands.ess)
    draws = draws[:, :: max(1, draws.shape[1] // 10_000)].reshape(-1, draws.shape[2])
    log_weights = np.concatenate(
        [[], *(sampler.frozen.coverage.log_weights if sampler.frozen else [])]
    )
    if (log_weights > -math.inf).any():
        offers = _Weights(log_weights)
        if abs(offers.log_mean - evidence) > 0.05 + 4 * math.hypot(error, offers.se):
            if len(draws) >= _MIN_ESS:
                doubts.append(
                    f"Annealing puts the log evidence at {evidence:.2f}, but importance sampling "
                    f"at {offers.log_mean:.2f}, so one of them has missed mass. {_ADVICE}"
                )
        elif offers.ess >= _MIN_ESS and (
            offers.shares.max() * offers.ess < 5 or fast_pareto_k(log_weights) < 0.5
        ):
            share = error**2 / (error**2 + offers.se**2)
            evidence += share * (offers.log_mean - evidence)
            error = math.sqrt(share) * offers.se
    if len(draws) >= _MIN_ESS:
        doubts += _mass_doubts(annealing, draws)
    return doubts + uncovered, (evidence, error)


def _early_end(annealing: Node) -> str:
    if annealing.drawn and annealing.found < annealing.count:
        return (
            f"The target had density at only {annealing.found:,} of {annealing.drawn:,} draws "
            f"from the box or prior, too few for {annealing.count:,} particles, so there is no "
            "log_evidence. Give tighter bounds or a closer prior, or allow more evaluations."
        )
    advice = "Raise max_evals or max_time, or use fewer particles."
    if len(annealing.memories) >= 2000:
        advice = "It took 2,000 steps; check that the target has finite mass."
    return (
        f"The run ended before annealing did, at α = {annealing.alpha:.3g}, so there are no "
        f"draws and no log_evidence. {advice}"
    )


def _particle_doubts(annealing: Node, islands: float) -> list[str]:
    doubts = []
    if islands < _ISLANDS / 3:
        doubts.append(
            f"The particles' ancestry has collapsed: about {islands:.0f} of {_ISLANDS} islands "
            f"carry the weight, so log_evidence and its standard error are unreliable. {_ADVICE}"
        )
    stuck = sum(memory > 0.7 for memory in annealing.memories)
    if stuck > len(annealing.memories) / 4:
        doubts.append(
            f"The moves failed to decorrelate the particles at {stuck} of "
            f"{len(annealing.memories)} temperatures, so mass may have been missed. {_ADVICE}"
        )
    return doubts


def _mass_doubts(annealing: Node, draws: Array) -> list[str]:
    weights = _Weights(np.repeat(annealing.log_masses, annealing.count // _ISLANDS))
    free = annealing.chart.free
    particles, draws = annealing.particles.point[:, free], draws[:, free]
    gap = max(
        np.abs(weights.shares @ (particles <= cut) - np.mean(draws <= cut, axis=0)).max()
        for cut in np.quantile(draws, np.linspace(0, 1, 11), axis=0)
    )
    if gap <= 2 * math.sqrt(2 / weights.ess + 1 / _MIN_ESS):
        return []
    return [
        f"The draws and the particles differ by {gap:.0%} in the mass that they give one "
        f"region, so modes may have the wrong weights. {_ADVICE}"
    ]
