"""The moves for many parameters leave the target as it is, whatever shape they are given."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from gibbskit.proposals.shape.low_rank import LowRank
from gibbskit.proposals.shape.shape import Shape
from gibbskit.proposals.shape.stretch import Stretch
from gibbskit.runtime.options import Options
from gibbskit.sampling.chains import States
from gibbskit.sampling.shaped import glide
from gibbskit.sampling.shaped.moves import Blocks, Jumps, Offers
from gibbskit.sampling.shaped.walkers import Turn, Walkers
from gibbskit.targets.transform import unbounded_transform

DIM, WALKERS, LEVEL = 4, 6000, 1e-4
CENTRES, SHARES = np.array([[0.0, 0, 0, 0], [0, 9, 0, 0]]), np.array([0.7, 0.3])


def funnels(x):
    """Return rows of the log density of two funnels, and its gradient."""
    y = x[:, None] - CENTRES
    t, squares = y[..., 0], np.sum(y[..., 1:] ** 2, axis=2)
    logs = np.log(SHARES) - t**2 / 2 - 3 * t - squares * np.exp(-2 * t) / 2
    slopes = -y * np.exp(-2 * t)[..., None]
    slopes[..., 0] = -t - 3 + squares * np.exp(-2 * t)
    mean = np.sum(softmax(logs, axis=1)[..., None] * slopes, axis=1)
    return np.column_stack([np.logaddexp(*logs.T), mean])


def exact(count, rng):
    x = rng.standard_normal((count, DIM))
    x[:, 1:] *= np.exp(x[:, :1])
    return x + CENTRES[rng.choice(2, count, p=SHARES)]


def some_shape(centre, rng):
    """Return one that has every kind of term, and none of them right."""
    terms = 0.2 * rng.standard_normal((5, 3, DIM))
    terms[:, 2] /= 4
    terms[3:, 1] -= 0.6
    terms[..., 0] = 0
    stretch = Stretch(
        centre, np.full(DIM, 1.1), np.array([0, 0]), np.full(2, 0.9), np.array([1, 2]), terms
    )
    axes = np.linalg.qr(rng.standard_normal((DIM, 2)))[0]
    linear = LowRank(np.full(DIM, 0.1), np.full(DIM, 0.9), axes, np.array([0.8, 1.3]))
    return Shape(linear, stretch, np.ones(DIM))


def moved(make, turns):
    """Return the least p-value of walkers that began as exact draws, and the share that moved."""
    rng = np.random.default_rng(1)
    problem = Options(x0=np.zeros(DIM), gradient=True).problem(lambda x: 0)
    transform, before = unbounded_transform(problem.space), exact(WALKERS, rng)
    walkers = Walkers(problem, transform, States.at_points(transform, before, funnels(before)), rng)
    walkers.shapes = [some_shape(centre, rng) for centre in CENTRES]
    walkers.log_shares = np.log([0.5, 0.5])
    for _ in range(turns):
        turn = Turn(walkers, make(walkers))
        while not turn.finished:
            offers = States.at_positions(transform, turn.propose(), 1 + DIM)
            offers.row[offers.usable] = np.nan_to_num(
                funnels(offers.point[offers.usable]), nan=-np.inf
            )
            turn.learn(offers)
    after, fresh = walkers.states.point, exact(10 * WALKERS, rng)
    pairs = zip([*after.T, funnels(after)[:, 0]], [*fresh.T, funnels(fresh)[:, 0]], strict=True)
    return min(stats.ks_2samp(*pair).pvalue for pair in pairs), (after != before).any(axis=1).mean()


def within_modes(make):
    def moves(walkers):
        owners, found = walkers.owners(walkers.places()), []
        for k, shape in enumerate(walkers.shapes):
            move = make(shape)
            move.owner, move.is_learning = k, False
            found.append((move, np.flatnonzero(owners == k)))
        return found

    return moves


def long_steps(shape):
    """Return paths that ignore the necks, and so often need their second try there."""
    move = glide.Glide(Shape.diagonal(shape.stretch.origin, np.ones(DIM)), 0.8)
    move.step, move.time = 0.7, 1.5
    return move


def blocks(shape):
    move = Blocks(shape)
    move.misfits = np.array([1.0, 0.2, 0.2, 0.2])
    return move


MOVES = {
    "paths": within_modes(lambda shape: glide.Glide(shape, 0.8)),
    "second tries": within_modes(long_steps),
    "blocks": within_modes(blocks),
    "offers": lambda walkers: [(Offers(), walkers.all)],
    "jumps": lambda walkers: [(Jumps(), walkers.all)],
}


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", MOVES)
def test_exact_draws_stay_exact(name):
    p_value, share = moved(MOVES[name], turns=10)
    assert p_value > LEVEL
    assert share > 0.4


def test_a_second_try_that_ignores_the_way_back_is_caught(monkeypatch):
    land = glide.Path.land

    def careless(path, move, offers):
        land(path, move, offers)
        path.diverged |= len(move.paths) == 3

    monkeypatch.setattr(glide.Path, "land", careless)
    assert moved(MOVES["second tries"], turns=10)[0] < LEVEL


def test_a_shape_inverts_and_differentiates():
    rng = np.random.default_rng(2)
    shape, z = some_shape(CENTRES[0], rng), rng.standard_normal((1, DIM))

    def log_density(z):
        at = shape.place(z)
        return funnels(at.x)[:, 0] + at.log_volumes

    at, moves = shape.place(z), 1e-6 * np.eye(DIM)
    np.testing.assert_allclose(shape.locate(at.x).z, z)
    differences = (log_density(z + moves) - log_density(z - moves)) / 2e-6
    np.testing.assert_allclose(
        shape.pull(at, funnels(at.x)[:, 1:])[0], differences, rtol=1e-5, atol=1e-7
    )
    jacobian = (shape.place(z + moves).x - shape.place(z - moves).x) / 2e-6
    expected = stats.norm.logpdf(z).sum() - np.linalg.slogdet(jacobian)[1]
    assert shape.log_density(at.x)[0] == pytest.approx(expected, abs=1e-6)


def test_a_few_more_gradients_than_dimensions_give_a_gaussian():
    rng = np.random.default_rng(3)
    turn, mean = np.linalg.qr(rng.standard_normal((20, 20)))[0], rng.standard_normal(20)
    covariance = turn * np.repeat([1e-2, 1e2], 10) @ turn.T
    x = 5 + rng.standard_normal((40, 20)) * 10  # which are no draws
    fitted = LowRank.fit(x, (mean - x) @ np.linalg.inv(covariance), np.ones(20))
    z = fitted.locate(mean + np.linalg.cholesky(covariance).T)
    ratios = np.linalg.svd(z - fitted.locate(mean[None]), compute_uv=False)
    assert 1 / 1.3 < ratios.min() <= ratios.max() < 1.3


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_stretch_finds_the_hubs_of_normal_effects(is_centred):
    rng = np.random.default_rng(4)
    y, precisions = rng.normal(size=40), rng.uniform(0.5, 4, 40)
    t, mu = rng.normal(-0.7, 0.5, (300, 1)), rng.normal(0, 0.3, (300, 1))
    total = precisions + np.exp(-2 * t)
    mean = (precisions * y + mu * np.exp(-2 * t)) / total
    effects = mean + rng.standard_normal((300, 40)) / np.sqrt(total)
    slopes = (mean - effects) * total
    if not is_centred:
        effects, slopes = (effects - mu) / np.exp(t), slopes * np.exp(t)
    x, slopes = np.hstack([t, mu, effects]), np.hstack([-t, -mu, slopes])
    stretch = Stretch.fit(x, slopes, np.arange(300) % 2 == 0, np.ones(42))
    assert set(stretch.hubs) == {0, 1}
    u, law = stretch.locate(x)
    assert np.mean((u + stretch.pull(u, law, slopes))[:, 2:] ** 2) < 1e-3
