"""The samplers on each kind of parameter, against exact answers."""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import LinearConstraint

import gibbskit as gk

TURN = gk.Periodic(0, math.tau)
# Four standard errors of a mean, in sd, at the default ESS of 1,000.
CLOSE = 4 / math.sqrt(1000)


def sample(target, params, **options):
    return gk.sample(target, params=params, seed=0, vectorized=True, **options)


def assert_shares(seen, exact):
    assert (np.abs(seen - exact) < CLOSE * np.sqrt(exact * (1 - exact)) + 0.002).all()


@pytest.mark.parametrize(
    ("kind", "target", "values"),
    [
        (gk.Integer(1, 6), lambda k: 0.0 * k, range(1, 7)),
        (gk.Integer(0, 10**6), lambda k: -((k - 71_234.0) ** 2) / 4, range(71_220, 71_250)),
        (gk.Integer(0), lambda k: -2.0 * k, range(20)),
        (gk.Integer(), lambda k: -((k + 412.0) ** 2), range(-420, -400)),
        (gk.Integer(0, 20), lambda k: -4.0 * abs(k - 7), range(21)),
    ],
    ids=["ends", "narrow", "one open end", "two open ends", "one value"],
)
@pytest.mark.filterwarnings("ignore:The tails of k")
def test_a_whole_number(kind, target, values):
    run, values = sample(target, {"k": kind}), np.array(values)
    assert run.converged
    assert run.nfev < 20_000
    assert_shares((run.draws == values).mean(axis=(0, 1)), special.softmax(target(values)))


def test_indicators_match_enumeration():
    fields = np.linspace(-3, 3, 14)

    def target(on):
        return on @ fields - 3.0 * on[:, 6] * on[:, 7] + 2.0 * on[:, 2] * on[:, 9]

    models = np.array(list(itertools.product([0, 1], repeat=14)))
    run = sample(target, {"on": gk.Integer(0, 1, shape=14)})
    assert run.converged
    assert run.nfev < 200_000
    assert_shares(run.draws.mean(axis=(0, 1)), special.softmax(target(models)) @ models)


@pytest.mark.parametrize("x0", [None, [3.0] * 3, [0.0] * 3])
def test_a_mode_on_the_wrap_is_one_mode(x0):
    run = gk.sample(
        lambda x: 40 * np.cos(x - 0.05).sum(axis=1), x0, bounds=[TURN] * 3, seed=0, vectorized=True
    )
    offsets = np.angle(np.exp(1j * (run.draws - 0.05)))
    assert run.converged
    assert run.nfev < 7000
    assert np.abs(offsets.mean(axis=(0, 1))).max() < CLOSE * 0.16
    assert offsets.std(axis=(0, 1)) == pytest.approx(0.159, rel=CLOSE)


@pytest.mark.parametrize(
    "target", [lambda x: 0 * x, lambda x: 20 * np.cos(2 * x) + 0.5 * np.cos(x)], ids=["flat", "two"]
)
def test_other_angles(target):
    run, grid = sample(target, {"x": TURN}), (np.arange(4000) + 0.5) * math.tau / 4000
    seen = np.histogram(run.draws, 4, (0, math.tau))[0] / run.draws.size
    assert run.converged
    assert_shares(seen, special.softmax(target(grid)).reshape(4, -1).sum(axis=1))


def test_mass_pressed_against_a_constraint():
    def target(x):
        assert (x.sum(axis=1) <= 1).all()
        return -0.5 * ((x - 3) ** 2).sum(axis=1)

    run = sample(target, {"x": gk.Real(shape=2)}, constraints=LinearConstraint([1, 1], ub=1))
    exact = stats.truncnorm(-np.inf, -5 / math.sqrt(2), 6, math.sqrt(2))
    assert run.converged
    assert abs(run.draws.sum(axis=2).mean() - exact.mean()) < CLOSE * exact.std()


def test_seeds_from_the_prior_find_a_far_mode():
    def target(x):
        return np.logaddexp(-0.5 * (x - 60) ** 2, -0.5 * (x + 60) ** 2)

    run = sample(target, {"x": stats.norm(0, 50)}, x0={"x": 60})
    assert_shares(np.mean(run.draws > 0), 0.5)


@pytest.mark.parametrize("method", ["auto", "smc", "am"])
def test_constraints_that_leave_no_room_end_the_run(method):
    sliver = LinearConstraint([1, -1], 0, 1e-13)
    with pytest.warns(gk.GibbsWarning, match="Do not trust"):
        gk.sample(
            lambda x: 0.0,
            [0.5, 0.5],
            bounds=[(0, 1)] * 2,
            constraints=sliver,
            method=method,
            max_evals=2000,
            seed=0,
        )


EVERY_KIND = {
    "k": stats.poisson(3),
    "die": gk.Integer(1, 6),
    "w": stats.dirichlet([2, 1, 3]),
    "cuts": gk.Ordered(2, 0, 1),
    "angle": TURN,
    "fixed": 2,
}
EVIDENCE = (
    -1.5  # the generating function of a Poisson number at 1/2
    + math.log(91 / 6)
    + math.log(2 * 3 * 3 / (6 * 7 * 8))
    + math.log(2 / 5)  # the larger of two uniform numbers has the density 2x
    + math.log(special.i0(4))
)


def every_kind(k, die, w, cuts, angle, fixed):
    counts = -k * math.log(2) + fixed * np.log(die)
    return counts + np.log(w) @ [2, 0, 1] + 3 * np.log(cuts[:, 1]) + 4 * np.cos(angle)


def assert_evidence(run, exact):
    assert abs(run.log_evidence - exact) < 4 * run.log_evidence_se < 0.2


def test_the_evidence_is_the_marginal_likelihood():
    # Enough particles for the annealed estimate alone, as the offers' may be too doubtful to pool.
    run = sample(every_kind, EVERY_KIND, method=gk.sampling.SMC(particles=8000))
    assert_evidence(run, EVIDENCE)
    for proposal, options in (("prior", {"params": EVERY_KIND}), (run, {})):
        weighed = gk.importance_sample(
            every_kind, proposal, 20_000, seed=0, vectorized=True, **options
        )
        assert_evidence(weighed, EVIDENCE)


def test_constraints_cut_the_prior_and_it_is_normalised_again():
    def target(a, b):
        return np.log(a)

    params, exact = {"a": (0, 1), "b": (0, 1)}, math.log(1 / 3)
    options = {"constraints": LinearConstraint([1, 1], ub=1)}
    assert_evidence(sample(target, params, method="smc", max_evals=20_000, **options), exact)
    for proposal in ("prior", stats.uniform()):
        run = gk.importance_sample(
            target, proposal, 5000, params=params, seed=0, vectorized=True, **options
        )
        assert_evidence(run, exact)


def test_without_params_the_evidence_sums_over_whole_numbers():
    run = gk.sample(
        lambda x: np.log(x[:, 0] / 20),
        bounds=[gk.Integer(1, 4)],
        method="smc",
        max_evals=10_000,
        seed=0,
        vectorized=True,
    )
    assert_evidence(run, math.log(10 / 20))


def test_a_von_mises_proposal_covers_the_whole_turn():
    run = gk.importance_sample(
        lambda x: 2 * np.cos(x),
        stats.vonmises(1),
        4000,
        params={"x": TURN},
        seed=0,
        vectorized=True,
    )
    assert_evidence(run, math.log(special.i0(2)))


@pytest.mark.parametrize("kind", [gk.Integer(1, 6), gk.Simplex(3)])
def test_a_density_refuses_kinds_by_name(kind):
    density, match = stats.norm(0, 5), f"cannot take k, which is {type(kind).__name__}"
    for method in (gk.sampling.Metropolis(proposal=density), gk.sampling.SMC(prior=density)):
        with pytest.raises(ValueError, match=match):
            sample(lambda k: 1 / 0, {"k": kind}, method=method)
    with pytest.raises(ValueError, match=match):
        gk.importance_sample(lambda k: 1 / 0, density, 100, params={"k": kind})


def test_an_improper_prior_is_named():
    params = {"a": (0, 1), "b": (0, None)}
    with pytest.raises(ValueError, match="proper prior, but that of b"):
        sample(lambda a, b: 1 / 0, params, method="smc")
    with pytest.raises(ValueError, match="proper prior, but that of b"):
        gk.importance_sample(lambda a, b: 1 / 0, "prior", 100, params=params)


@pytest.mark.slow
def test_simulation_based_calibration():
    model = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "calibration.py"))
    ranks = [model["ranks"](seed, warmup=300, draws=150, diagnose=False) for seed in range(30)]
    assert model["p_values"](np.array(ranks)).min() > 1e-3 / 18  # of 18 tests


def test_a_walk_weighs_whole_numbers():
    options = {"params": {"k": gk.Integer(1, 4)}, "x0": {"k": 2}, "seed": 0}
    run = gk.importance_sample(
        lambda k: math.log(k), gk.proposals.Gaussian(step=12), 3000, **options
    )
    assert_evidence(run, math.log(10 / 4))
