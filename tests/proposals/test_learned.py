"""The learned proposal's parts agree with their own definitions."""

import numpy as np
import pytest
from scipy import stats

from gibbskit.proposals.transport import normal_equations as least_squares
from gibbskit.proposals.transport.fitting import MapLoss
from gibbskit.proposals.transport.growth import grow
from gibbskit.proposals.transport.layers import Affine, Ridge, Warp
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.mixture import Mixture, fit_mixture
from gibbskit.proposals.transport.normal_equations import Block, NormalEquations
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.surrogates.quadratic import fit_quadratic
from gibbskit.targets import TwistedGaussian


def random_map(dim, rng):
    def affine():
        return Affine.whitening(
            rng.normal(size=dim), np.eye(dim) + 0.2 * rng.normal(size=(dim, dim))
        )

    layers = affine(), Ridge.flat(0, dim).refined(), affine(), Ridge.flat(1, dim)
    plain = Transport((*layers, Warp(np.zeros((2, dim)))), dof=30.0)
    return plain.stepped([0.03 * rng.normal(size=values.shape) for values, _ in plain.prior()])


def test_the_map_inverts_and_has_the_stated_jacobian():
    rng = np.random.default_rng(0)
    transport, u = random_map(3, rng), rng.normal(size=(20, 3))
    z, log_det = transport.forward(u)
    np.testing.assert_allclose(transport.inverse(z), u, atol=1e-10)
    slopes = np.stack([(transport.forward(u + 1e-7 * e)[0] - z) / 1e-7 for e in np.eye(3)], axis=1)
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_det, atol=1e-4)


def test_responses_are_the_derivatives_of_the_log_density():
    rng = np.random.default_rng(1)
    transport, u = random_map(3, rng), rng.normal(size=(50, 3))
    blocks = transport.responses(u)
    for index, block in enumerate(blocks):
        steps = [np.zeros(other.shape) for other in blocks]
        steps[index] = 1e-5 * rng.normal(size=block.shape)
        change = transport.stepped(steps).log_density(u) - transport.log_density(u)
        predicted = np.sum(block.left @ steps[index] * block.right, axis=1)
        assert np.std(change - predicted) < 0.01 * np.std(change)


def test_independent_draws_follow_the_stated_density():
    rng = np.random.default_rng(2)
    clumps = rng.normal(size=(600, 2)) * 0.4 + rng.choice([-1, 1], size=(600, 1))
    mixture = fit_mixture(
        Mixture.standard(2, 30.0), clumps, np.ones(600), np.arange(600) < 300, 2, rng
    )
    assert mixture.learned >= 2
    patches = [ModeDensity(random_map(2, rng), mixture.with_least_shares(0.2, 0.2))]
    patches.append(ModeDensity.plain(random_map(2, rng)))
    proposal, n = TransportMixture(patches, np.array([0.6, 0.4]), axis_share=0.2), 200_000
    draws = proposal.draw(n, rng)
    # The mean of g / q is one for any density g only if the draws have density q.
    log_q = proposal.locate(draws).log_density
    for centre in draws[np.argsort(log_q)[[n // 2, 3 * n // 4, -1]]]:
        ratios = np.exp(stats.norm(centre, 0.2).logpdf(draws).sum(axis=1) - log_q)
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(n) < 0.1


def test_values_alone_teach_a_bend_beyond_the_points_seen():
    rng, target = np.random.default_rng(3), TwistedGaussian(0.1, dim=3)
    centre, factor = np.array([0.0, 9.0, 0.0]), np.diag([3.0, 1.5, 1.0])
    u, start = centre + rng.normal(size=(400, 3)) @ factor, Transport.gaussian(centre, factor)
    loss = MapLoss(u, target(u), np.zeros(400), start)
    fit = grow(loss, loss.improve(loss.judge(start), 10), rng)
    fit, exact = loss.improve(fit, 20), target.draw(1000, 0)
    before, after = (
        np.median(abs(q.log_density(exact) - target(exact))) for q in (start, fit.transport)
    )
    assert after < min(1, before / 5)


def test_large_systems_are_solved_like_small_ones(monkeypatch):
    rng = np.random.default_rng(4)
    blocks = [Block(rng.normal(size=(500, 4)), rng.normal(size=(500, k))) for k in (3, 5)]
    weights, b, ridge = rng.random(500), rng.normal(size=32), np.ones(32)
    dense = NormalEquations(blocks, weights).solve(b, ridge)
    monkeypatch.setattr(least_squares, "_DENSE_LIMIT", 0)
    iterative = NormalEquations(blocks, weights).solve(b, ridge)
    assert np.linalg.norm(iterative - dense) < 0.03 * np.linalg.norm(dense)


def test_a_quadratic_is_recovered_with_its_peak():
    rng = np.random.default_rng(5)
    root, peak, y = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(30, 4))
    model = fit_quadratic(y, 7 - 0.5 * np.sum(((y - peak) @ root) ** 2, axis=1), np.ones(30))
    np.testing.assert_allclose(model.curvature, root @ root.T, atol=1e-8)
    np.testing.assert_allclose(model.peak(1e3)[0], peak, atol=1e-6)
    assert np.linalg.norm(model.peak(0.1)[0]) == pytest.approx(0.1, rel=0.06)


def test_a_component_whose_own_points_have_no_weight_stays_finite():
    means, factors = np.array([[0.0], [0], [0], [6.5]]), np.ones((4, 1, 1))
    mixture = Mixture(np.full(4, 0.25), means, factors, np.full(4, 7.0))
    fitted = mixture.em_step(np.array([[0], [0.1], [6.5]]), np.array([1.0, 1, 0]), 2)[0]
    assert fitted.learned == 2
    assert np.isfinite(fitted.means).all()
