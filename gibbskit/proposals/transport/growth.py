"""Choosing a transport map's layers: one is added while it clearly lowers the loss."""

import numpy as np

from gibbskit.proposals.transport.fitting import MapLoss, Scored
from gibbskit.proposals.transport.layers import Affine, Layer, Ridge, Warp
from gibbskit.proposals.transport.map import USUAL_DOF, Transport
from gibbskit.proposals.transport.ridges import suggest_ridges

GOOD_FIT = 0.12  # a misfit that no further layer is worth
_MAX_RIDGES = 4
# A larger map follows more bends, but overfits and takes longer to fit.
_POINTS_PER_COEFFICIENT = 2.5
_PRICE = 0.6  # of a coefficient, in loss
# Candidates get a few steps, and only the best a full fit: time, against a missed layer.
_TRIAL_ITERATIONS, _FINALISTS = 3, 2
# In loss per effective point: how far behind a finalist may start, and how far ahead it must end.
_MOST_BEHIND, _LEAST_GAIN = 0.4, 0.05
_CLEAR_WIN = 0.6  # a fall in misfit by this factor ends the comparison


def grow_map(loss: MapLoss, fit: Scored, rng: np.random.Generator, most: int) -> tuple[Scored, int]:
    """Grow a map up to `most` times, while that helps. Return its fit, and how often it grew."""
    for count in range(most):
        if fit.misfit < GOOD_FIT or (grown := grow(loss, fit, rng)) is fit:
            return fit, count
        fit = grown
    return fit, most


def grow(loss: MapLoss, fit: Scored, rng: np.random.Generator) -> Scored:
    """Return the fit of a larger map if one is better, and otherwise `fit`."""

    def price(trial: Scored) -> float:
        return trial.loss + _PRICE * trial.transport.size

    room = len(loss.positions) / _POINTS_PER_COEFFICIENT
    trials = [
        loss.improve(loss.judge(transport), _TRIAL_ITERATIONS)
        for transport in _candidates(loss, fit, rng)
        if transport.size <= room
    ]
    best = fit
    for trial in sorted(trials, key=price)[:_FINALISTS]:
        if price(trial) > price(fit) + _MOST_BEHIND * loss.effective_size:
            break
        trial = loss.improve(trial)
        if price(trial) < min(price(best), price(fit) - _LEAST_GAIN * loss.effective_size):
            best = trial
            if best.misfit < max(GOOD_FIT, _CLEAR_WIN * fit.misfit):
                break
    return best


def _candidates(loss: MapLoss, fit: Scored, rng: np.random.Generator) -> list[Transport]:
    transport = fit.transport
    dim, ridges = transport.dim, transport.ridges
    body = transport.layers[:-1] if transport.is_warped else transport.layers
    plain_warp = Warp(np.zeros((2, dim)))
    found = [] if transport.is_warped else [Transport((*body, plain_warp), USUAL_DOF)]
    if not all(ridge.fine for ridge in ridges):
        finer = tuple(part.refined() if isinstance(part, Ridge) else part for part in body)
        found.append(Transport((*finer, plain_warp), USUAL_DOF))
    if dim == 1:
        return found
    if len(ridges) < min(_MAX_RIDGES, 1 + 40 // dim):
        found += _with_new_ridge(loss, fit, body, rng)
    return found


def _with_new_ridge(
    loss: MapLoss, fit: Scored, body: tuple[Layer, ...], rng: np.random.Generator
) -> list[Transport]:
    """Return maps with one more ridge, coarse or fine, along the likeliest directions."""
    y = Transport(body).forward(loss.positions)[0]
    if not (np.isfinite(y).all() and fit.loss < np.inf):
        return []
    dim, last = y.shape[1], body[-1]
    if isinstance(last, Affine):
        body = body[:-1]
    else:
        last = Affine.whitening(np.zeros(dim), np.eye(dim))
    found = []
    for affine, ridge in suggest_ridges(loss, fit, y, rng):
        layers = (*body, last.then(affine), ridge)
        if ridge.fine:
            found.append(Transport((*layers, Warp(np.zeros((2, dim)))), USUAL_DOF))
        else:
            found.append(Transport(layers))
    return found
