"""The result of a `sample` run, with the default sampler's doubts."""

import math
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics.weights import fast_pareto_k
from gibbskit.runtime.checkpoint.format1 import smc
from gibbskit.runtime.checkpoint.format1.graph import Node
from gibbskit.runtime.checkpoint.format1.minimizing import start_doubts

_AUTO, _SMC = "sampling.auto.sampler.AutoSampler", "sampling.smc.sampler.SMCSampler"


def is_over(run: Node) -> bool:
    """Tell whether the sampler has ended, with no look beyond its draws still due."""
    sampler = run.sampler
    if sampler is None or sampler.old_class != _AUTO:
        return getattr(sampler, "finished", False)
    plan, kept = sampler.plan, sampler.recorder.trace[1][0]
    owed = ((plan.draws or kept) - kept) * plan.thin * plan.chains
    return getattr(sampler.frozen, "finished", False) and not (
        kept * plan.chains >= max(1000, 1.3 * sampler.looked_at)
        and sampler.evals_left - owed >= 16 * sampler.chart.free.size
        and plan.warmup is None
        and not sampler.hopeless
    )


def summarise(run: Node, notes: list[str]) -> dict[str, Any]:
    """Report the draws and the method's own view of them, and add to `notes`."""
    sampler, plan, space = run.sampler, run.plan, run.problem.space
    draws, rows = np.empty((plan.chains, 0, len(space.names))), np.empty((plan.chains, 0, 1))
    thin, rate, evidence, doubts = plan.thin, math.nan, None, start_doubts(run.starts)
    if sampler is not None:
        stores, (_, _, thin) = sampler.recorder.trace
        draws, rows = (np.stack(chains) for _, chains in stores)
        if hasattr(sampler, "walkers"):
            steps = sampler.walkers.steps[0] - (sampler.warmup if sampler.warm else 0)
            rate = sampler.chains.accepted.mean() / steps if steps else math.nan
        elif sampler.frozen and sampler.frozen.steps:
            rate = sampler.frozen.sweeps.chains.accepted.mean() / sampler.frozen.steps
        frozen = getattr(sampler, "frozen", None)
        uncovered = _coverage_doubts(frozen.coverage, draws) if frozen else []
        if sampler.old_class == _SMC:
            doubts, evidence = smc.judge(sampler, draws, uncovered)
        elif sampler.old_class == _AUTO and frozen:
            doubts = _warmup_doubts(sampler.warmup, space) or uncovered
            doubts = doubts or _edge_doubts(sampler.edges, draws, space.names)
    if thin > plan.thin:
        notes.append(f"To save memory, only one draw in {thin:,} was kept.")
    return {
        "method": run.name,
        "draws": draws,
        "rows": rows,
        "acceptance_rate": float(rate),
        "thin": int(thin),
        "doubts": doubts,
        "log_evidence": float(evidence[0]) if evidence else None,
        "log_evidence_se": float(evidence[1]) if evidence else None,
    }


def _coverage_doubts(coverage: Node, draws: Array) -> list[str]:
    hit_rate = (coverage.accepted + 1) / (coverage.offered + 1)
    if coverage.log_total == -math.inf or hit_rate < 0.05 or draws.shape[1] < 2:
        return []
    shares = np.exp(coverage.heaviest_weights - coverage.log_total)
    if (largest := shares[0] * coverage.offered) < 15:
        return []
    sample = draws[:, :: max(1, draws.shape[1] // 2000)].reshape(-1, draws.shape[2])
    heavy = shares * coverage.offered >= 15
    scores = (coverage.heaviest.point[heavy] - sample.mean(axis=0)) / sample.std(axis=0)
    influence = np.nan_to_num(shares[heavy, None] * scores**2).max(initial=0)
    shape = fast_pareto_k(np.concatenate(coverage.log_weights))
    if influence < 0.1 and not (shape > 0.7 and shares[0] > 0.005):
        return []
    return [
        "The proposal does not cover the tails: one point's importance weight is "
        f"{largest:,.0f} times the mean (Pareto k {shape:.2f}), so spreads may be understated "
        "whatever ESS and R-hat say. Allow more evaluations, or reparametrise."
    ]


def _edge_doubts(edges: Node | None, draws: Array, names: list[str]) -> list[str]:
    if edges is None:
        return []
    for end in np.flatnonzero(edges.masses):
        side, k = divmod(int(end), edges.free.size)
        limit, values = edges.limits.reshape(2, -1)[side, edges.free[k]], draws[..., edges.free[k]]
        if np.mean(values < limit if side else values > limit) < edges.masses[end] / 3:
            return [
                f"The draws miss a tail: at least {edges.masses[end]:.1%} of the mass lies "
                f"{'below' if side else 'above'} {names[edges.free[k]]} = {limit:.4g}, where "
                "they hardly go. Allow more evaluations, or reparametrise."
            ]
    return []


def _warmup_doubts(warmup: Node, space: Node) -> list[str]:
    runaways = np.any([_runaways(learner) for learner in warmup.learners], axis=0)
    if names := [space.names[k] for k in np.flatnonzero(space.low < space.high)[runaways]]:
        listing = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
        return [
            f"{listing} drifted ever further without the density falling. The target may be "
            "improper or not identify them: add bounds or a prior. If it is merely wide, set scale."
        ]
    modes = np.count_nonzero(warmup.log_masses > np.logaddexp.reduce(warmup.log_masses) - 5)
    if warmup.waiting or (modes > 2 and not warmup.scouting.exhaustive):
        return [
            f"The starts found {modes + len(warmup.waiting)} separate modes, and there may be "
            "more than the draws cover. Allow more evaluations, or use method='smc' with a "
            "box or a prior."
        ]
    return []


def _runaways(learner: Node) -> np.ndarray:
    """Flag the coordinates along which the learned map has widened without end."""
    layers = learner.patch.transport.layers
    ups = np.eye(layers[0].centre.size)
    downs = -ups
    for layer in reversed(layers):
        ups, downs = _invert(layer, ups), _invert(layer, downs)
    ratios = np.abs(ups - downs).max(axis=0) / 2 / learner.goal.widest
    return np.asarray(~(ratios < (1 if (ratios < 1).all() else 1e-3)))


def _invert(layer: Node, z: Array) -> Any:
    if layer.old_class.endswith(".Affine"):
        return layer.centre + z @ layer.inverse_matrix.T
    if layer.old_class.endswith(".Warp"):
        left, right = np.exp(layer.log_powers)
        mean, tilt, product = (right + left) / 2, (right - left) / 2, left * right
        b = np.arcsinh(z * (mean / 1.5)) + tilt
        return 1.5 * np.sinh((mean * b - tilt * np.sqrt(b * b + product)) / product)
    t = z[:, [layer.driver]]
    held = np.clip(t, -6, 6)
    shifts, stretches = [t * t - 1], [held]
    if layer.shifts.shape[1] > 1:
        bumps = np.exp(-np.minimum(0.5 * ((t - np.linspace(-3.5, 3.5, 15)) / 0.5) ** 2, 50))
        swells = np.exp(-0.5 * ((held - np.linspace(-2.4, 2.4, 5)) / 1.1) ** 2)
        shifts += [np.sqrt(1 + t * t) - 1.35, np.tanh(t), t * t * t - 3 * t, bumps]
        stretches += [np.sqrt(1 + held * held) - 1.35, np.tanh(t), swells]
    return np.hstack(shifts) @ layer.shifts.T + z * np.exp(np.hstack(stretches) @ layer.stretches.T)
