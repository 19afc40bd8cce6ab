"""The default sampler where modes hide, tails are long, or parameters are many."""

import math

import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed
from scipy import special, stats

import gibbskit as gk
from gibbskit.proposals.transport.map import Transport
from gibbskit.proposals.transport.proposal import ModeDensity, TransportMixture
from gibbskit.sampling.chains import States
from gibbskit.sampling.learned.ledger import Ledger
from gibbskit.sampling.learned.sweeps import INDEPENDENT, Sweep
from gibbskit.targets import GaussianMixture, StudentT

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")


def assert_mean(values, truth):
    error = gk.diagnostics.mcse(values[..., None].astype(float))[0]
    assert abs(values.mean() - truth) < 4.5 * error


def assert_evidence(fit, truth):
    assert abs(fit.log_evidence - truth) < min(4 * fit.log_evidence_se, 0.1)


@pytest.mark.slow
def test_a_heavy_mode_with_a_small_basin_is_found(tmp_path):
    means = np.random.Generator(np.random.PCG64(1)).uniform(-6, 6, (3, 8))  # never reseeded
    target = GaussianMixture([0.5, 0.3, 0.2], means, [0.6, 1, 0.9], bounds=[(-13, 13)] * 8)
    # The first mode is the highest in about 1% of the box, which the default misses once in eight.
    fit = gk.sample(target, method=gk.sampling.Auto(basin=0.005), seed=0)
    assert fit.converged
    assert_mean(np.linalg.norm(fit.draws - means[0], axis=2) < 4, 0.5)
    assert fit.smallest_basin <= 0.005
    assert "missing no mode with a basin of over 0." in str(fit).splitlines()[0]
    fit.save(tmp_path / "fit.nc")
    assert gk.load(tmp_path / "fit.nc").smallest_basin == fit.smallest_basin


def test_the_search_goes_as_far_as_asked_or_says_that_it_did_not():
    call = {"target": lambda x: -np.sum(np.cosh(x)), "bounds": [(-5, 5)] * 2, "seed": 0}
    usual, asked = gk.sample(**call), gk.sample(**call, method=gk.sampling.Auto(basin=0.02))
    assert asked.converged
    assert asked.smallest_basin <= 0.02 < usual.smallest_basin
    short = gk.sample(**call, method=gk.sampling.Auto(basin=1e-3), max_evals=3000)
    assert "there may be more" in short.warnings[0]
    assert gk.sample(call["target"], [0, 0], seed=0).smallest_basin is None


@pytest.mark.parametrize("is_circular", [False, True], ids=["in a box", "round a circle"])
@pytest.mark.slow
def test_very_many_modes_are_tempered(is_circular, tmp_path):
    def along(x):
        return 4 * np.cos(7 * x) + np.cos(x - 1)

    angle = gk.Periodic(0, math.tau) if is_circular else (0, math.tau)
    call = {"bounds": [angle, (0, math.tau)], "vectorized": True, "seed": 0, "max_evals": 100_000}
    fit = gk.sample(lambda x: along(x).sum(axis=1), **call, checkpoint=tmp_path / "run")
    grid = np.linspace(0, math.tau, 10_000, endpoint=False)
    assert fit.converged, fit.warnings
    assert fit.smallest_basin is None
    for k in range(2):
        assert_mean(np.sin(fit.draws[..., k]), special.softmax(along(grid)) @ np.sin(grid))
    assert_evidence(fit, 2 * (special.logsumexp(along(grid)) + math.log(grid[1])))
    again = gk.sample(lambda x: along(x).sum(axis=1), **call, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.draws, fit.draws)


@pytest.mark.parametrize(("drawn", "is_doubted"), [(0.3, False), (0.5, True)])
def test_the_modes_weights_are_tested(drawn, is_doubted):
    rng, centres = np.random.default_rng(0), (-9.0, 9.0)
    patches = [ModeDensity.plain(Transport.gaussian(np.array([c]), np.eye(1))) for c in centres]
    proposal = TransportMixture(patches, np.ones(2))
    offers = proposal.draw(2000, rng)
    values = np.log(stats.norm.pdf(offers, centres) @ [[0.3], [0.7]])
    located, states = proposal.locate(offers), States(offers, offers, values, np.zeros(2000))
    ledger, path = Ledger(states.take(np.arange(4))), np.zeros((500, 4), int)
    log_weights, kinds = values[:, 0] - located.log_density, np.full(2000, INDEPENDENT)
    ledger.enter(Sweep(states, kinds, log_weights, log_weights, proposal.modes_of(located), path))
    assert bool(ledger.wrong_shares(np.array([drawn, 1 - drawn]))) == is_doubted


@pytest.mark.slow
def test_the_tail_of_a_thin_ridge_is_followed():
    def log_prob(x):
        return -2 * (x[:, 0] - 1) ** 2 - 50 * np.sum((x[:, 1:] - x[:, :-1] ** 2) ** 2, axis=1)

    first = np.random.default_rng(0).normal(1, 0.5, 10**6)
    noise = np.random.default_rng(1).normal(0, 0.1, (2, first.size))
    sd = np.std((first**2 + noise[0]) ** 2 + noise[1])  # the last 1% of the mass holds 2/5 of it
    runs = [gk.sample(log_prob, [0.5] * 3, vectorized=True, seed=seed) for seed in range(4)]
    # About one run in 30 is further off.
    assert sum(run.converged and abs(run.draws[..., 2].std() / sd - 1) < 0.25 for run in runs) >= 3


def test_an_sd_that_rests_on_a_few_draws_is_not_converged():
    target = stats.lognorm(1.2)

    def is_doubted(seed):
        return "a few draws decide the sd" in str(gk.sample(target, draws=300, seed=seed))

    assert holds_on_some_seed(is_doubted)
    # Left to itself it draws for longer, though not always for long enough.
    fit = gk.sample(target, seed=0)
    assert fit.log_prob.size > 5000
    if fit.converged:
        assert fit.draws.std() == pytest.approx(target.std(), rel=0.25)
    else:
        assert "a few draws decide the sd" in fit.warnings[0]


def test_a_variance_that_does_not_exist_is_no_fault():
    fit = gk.sample(StudentT(1, 1), seed=0)
    assert fit.converged
    assert "does not seem to exist" in fit.warnings[0]
    assert_mean(np.abs(fit.draws[..., 0]) < 1, 0.5)


def test_many_skewed_parameters_converge():
    dim, shape = 50, 20
    turn = stats.ortho_group.rvs(dim, random_state=0)
    fit = gk.sample(
        lambda x: np.sum(shape * (x @ turn) - np.exp(x @ turn), axis=1),
        np.zeros(dim),
        vectorized=True,
        seed=0,
    )
    assert fit.converged
    assert fit.nfev < 400_000  # 15,000 to 150,000, by seed
    assert_mean((fit.draws @ turn).mean(axis=2), special.digamma(shape))
    assert_evidence(fit, dim * special.gammaln(shape))


def test_a_poor_fit_in_the_outskirts_does_not_discard_a_good_one_of_the_mode():
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(500, 100)) + rng.normal(size=(500, 1))) / 7
    design *= np.where(rng.logistic(size=500) < design @ rng.normal(size=100), 1, -1)[:, None]

    def log_prob(x):
        return -np.logaddexp(0, -x @ design.T).sum(axis=1) - np.sum(x * x, axis=1) / 2

    fit = gk.sample(log_prob, np.zeros(100), max_evals=100_000, vectorized=True, seed=0)
    assert fit.converged
    assert fit.nfev < 80_000  # starting again in a shape would take all the budget
