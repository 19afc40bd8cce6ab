"""Every proposal under every rule: the truth, or a refusal that gives the reason."""

import math
import warnings

import numba
import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed
from scipy import stats

import gibbskit as gk
from gibbskit.optimize import Annealing
from gibbskit.proposals import AM, AP, Ball, Gaussian, GaussianAdaptation
from gibbskit.sampling import SMC, Metropolis

pytestmark = pytest.mark.filterwarnings("error::gibbskit.GibbsWarning")

# A normal, a fixed parameter and a Gamma(4) of rate 3.
BOUNDS, X0 = [(None, None), (3, 3), (0, None)], [0.0, 3.0, 1.0]
MEAN, SD, MODE = np.array([0.5, 4 / 3]), np.array([1, 2 / 3]), [0.5, 3, 1]
LOG_EVIDENCE = 0.5 * math.log(2 * math.pi) + math.log(6 / 3**4)
SCORE = 4.5  # standard errors: one false alarm in 150,000 comparisons


@numba.njit
def log_prob(x):
    return -0.5 * (x[0] - 0.5) ** 2 + 3 * np.log(x[2]) - x[1] * x[2]


@numba.njit
def loss(x):
    return -log_prob(x)


def never(x):
    pytest.fail("evaluated")


class Drifting:
    def propose(self, x, rng):
        step = 0.2 + rng.standard_normal(x.size)
        return x + step, -0.4 * step.sum()


class Laplace:
    def __init__(self, width=1.5):
        self.width = width

    def draw(self, n, seed):
        return np.random.RandomState(seed).laplace(0, self.width, size=(n, 2))

    def log_density(self, points):
        return -np.abs(points).sum(axis=1) / self.width - 2 * math.log(2 * self.width)


class Square:
    def draw(self, n, seed):
        return np.random.default_rng(seed).random((n, 2))

    def log_density(self, points):
        return stats.uniform.logpdf(points).sum(axis=1)


def metropolis(f, q, **options):
    return gk.sample(f, X0, method=Metropolis(proposal=q), bounds=BOUNDS, seed=0, **options)


def weights(f, q, n=6000, **options):
    has_state = isinstance(q, Gaussian | Ball | AP | AM | GaussianAdaptation | str)
    has_state = has_state and q != "uniform"
    options = {"x0": X0 if has_state else None, "bounds": BOUNDS, "seed": 0} | options
    return gk.importance_sample(f, q, n, **options)


def smc(f, q, **options):
    return gk.sample(f, method=SMC(prior=q, particles=512), bounds=BOUNDS, seed=0, **options)


def annealing(f, q, max_evals=6000, **options):
    method = Annealing(proposal=q)
    return gk.minimize(f, X0, method=method, bounds=BOUNDS, max_evals=max_evals, seed=0, **options)


RULES = metropolis, weights, smc, annealing
WALK, DENSITY = (None, None, "current point", None), (None,) * 4
# Each proposal, and for each rule None or the words of its refusal.
GRID = {
    "Gaussian": (Gaussian(), WALK),
    "Ball": (Ball(), (None, "mass beyond", "current point", None)),
    "AP": (AP(), WALK),
    "AM": (AM(), WALK),
    "GaussianAdaptation": (GaussianAdaptation(), WALK),
    "scipy": (stats.multivariate_t([0.5, 1], df=4), DENSITY),
    "univariate": (stats.t(4, 1), DENSITY),
    "list": ([stats.t(4), stats.norm(), stats.expon(scale=2)], DENSITY),
    "StudentT": (gk.targets.StudentT(3, shape=2 * np.eye(2)), DENSITY),
    "own density": (Laplace(), DENSITY),
    "own move": (Drifting(), (None, "cannot be weighed", "current point", None)),
    "cauchy": ("cauchy", DENSITY),
    "hammersley": ("cauchy+hammersley", ("quasi-random", None, None, None)),
    "plain-hammersley": ("plain-hammersley", ("not random",) * 4),
    "ball design": ("ball", ("outside its ball",) * 4),
    "uniform": ("uniform", ("finite bounds",) * 4),
    "quasi-opposite": ("quasi-opposite", ("no density",) * 4),
    "rescaled": ("meta-recentering", ("one-shot",) * 4),
    "a method": (gk.sampling.MGaA(), ("no density of its own",) * 4),
    "a class": (Gaussian, ("give an instance",) * 4),
}
CELLS = [
    pytest.param(q, rule, refusal, id=f"{name}-{rule.__name__}")
    for name, (q, refusals) in GRID.items()
    for rule, refusal in zip(RULES, refusals, strict=True)
]


@pytest.mark.parametrize(("q", "rule", "refusal"), CELLS)
def test_every_pairing_finds_the_truth_or_is_refused(q, rule, refusal):
    if refusal:
        with pytest.raises((TypeError, ValueError), match=refusal):
            rule(never, q)
        return
    if rule is annealing:
        result, shrinks = annealing(loss, q), type(q).__module__.startswith("gibbskit.proposals")
        # Thousands of offers that do not shrink leave gaps of a few hundredths.
        assert result.x == pytest.approx(MODE, abs=1e-4 if shrinks else 0.15)
        assert isinstance(q, Drifting) or result.success == shrinks
        return
    result = rule(log_prob, q, **({"warmup": 500} if rule is metropolis else {}))
    table = result.summary()
    assert (abs(table["mean"] - MEAN) < SCORE * table["mcse_mean"]).all()
    assert (table["mcse_mean"] < 0.05 * SD).all()
    assert table["sd"].to_numpy() == pytest.approx(SD, rel=0.15)
    if rule is not metropolis:
        assert abs(result.log_evidence - LOG_EVIDENCE) < SCORE * result.log_evidence_se < 0.2


@pytest.mark.parametrize(
    ("q", "rule"), [pytest.param(*c.values[:2], id=c.id) for c in CELLS if not c.values[2]]
)
def test_every_pairing_resumes_exactly(q, rule, tmp_path):
    warnings.simplefilter("ignore", gk.GibbsWarning)  # the runs are short
    sizes = {
        metropolis: {"max_evals": 400, "diagnose": False},
        weights: {"n": 400},
        smc: {"max_evals": 6000, "diagnose": False},
        annealing: {"max_evals": 400},
    }
    f, calls = loss if rule is annealing else log_prob, []
    whole = rule(lambda x: f(x), q, **sizes[rule])
    breaks = {1, whole.nfev // 3, 2 * whole.nfev // 3}

    def fragile(x):
        calls.append(x)
        if len(calls) in breaks:
            raise OSError
        return f(x)

    for _ in breaks:
        with pytest.raises(gk.TargetError):
            rule(fragile, q, checkpoint=tmp_path / "run", **sizes[rule])
    assert gk.load(tmp_path / "run").nfev <= whole.nfev
    resumed = rule(fragile, q, checkpoint=tmp_path / "run", **sizes[rule])
    for name in "draws", "log_weights", "x", "history", "nfev":
        np.testing.assert_equal(getattr(resumed, name, None), getattr(whole, name, None))
    assert len(calls) <= whole.nfev + 3 * len(breaks)


@pytest.mark.parametrize(
    ("name", "q"),
    [("mgaa", GaussianAdaptation()), ("am", AM()), ("ap", AP()), ("metropolis", Gaussian())],
)
def test_a_named_sampler_is_its_proposal_under_the_metropolis_rule(name, q):
    options = {"draws": 200, "diagnose": False}
    named = gk.sample(log_prob, X0, method=name, bounds=BOUNDS, seed=0, **options)
    assert np.array_equal(named.draws, metropolis(log_prob, q, **options).draws)


def test_proposals_that_differ_are_described_differently():
    densities = [Laplace(), Laplace(2), gk.targets.StudentT(3), gk.targets.StudentT(4), "cauchy"]
    others = [Gaussian(), Gaussian(step=2), Ball(), AM(), AM(hit_rate=None), AP(), AP(window=9)]
    others += [stats.multivariate_normal([0, 0]), stats.multivariate_normal([0, 1])]
    for settings in (
        [SMC(prior=q) for q in densities],
        [Metropolis(proposal=q) for q in densities + others],
        [Annealing(proposal=q) for q in densities + others],
    ):
        assert len({str(each._describe()) for each in settings}) == len(settings)


@pytest.mark.parametrize("rule", [metropolis, annealing])
@pytest.mark.parametrize("q", [stats.uniform(-5, 10), Square()])
def test_a_chain_refuses_a_density_that_leaves_out_part_of_the_space(q, rule):
    with pytest.raises(ValueError, match="does not cover the bounds"):
        rule(never, q)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weights(never, stats.norm(), x0=X0), "leave out x0"),
        (lambda: weights(never, "uniform", x0=X0), "leave out x0"),
        (lambda: weights(never, "cauchy", x0=[X0, X0]), "one centre"),
        (lambda: weights(never, AM(), x0=None), "give x0"),
        (lambda: weights(never, AP(window=2)), "must exceed"),
        (lambda: annealing(never, AP(window=2)), "must exceed"),
        (lambda: metropolis(never, stats.norm(), scale=2), "leave out scale"),
        (lambda: Annealing(proposal="mgga"), "did you mean 'mgaa'"),
        (lambda: Annealing(proposal="cauchy", leaps=0.1), "leaps"),
        (lambda: Ball(step=1), "valid ones: radius"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("design", ["uniform+hammersley", "gaussian", "cauchy"])
def test_a_design_follows_a_log_scale(design):
    target = gk.Target(lambda x: -math.log(x[0]), bounds=[(1e-3, 10)], scale="log")
    result = gk.importance_sample(target, design, 4000, seed=0)
    assert (
        abs(result.log_evidence - math.log(math.log(1e4))) < 1e-9 + SCORE * result.log_evidence_se
    )


def test_a_step_too_short_for_many_dimensions_is_reported():
    def is_named(seed):
        with pytest.warns(gk.GibbsWarning) as caught:
            target, x0 = stats.norm(np.zeros(10)), np.zeros((8, 10))
            gk.importance_sample(target, AM(), 2000, x0=x0, seed=seed)
        return any("too short to reach" in str(warning.message) for warning in caught)

    assert holds_on_some_seed(is_named)


def test_several_chains_by_ask_and_tell():
    options = {"x0": [X0] * 3, "bounds": BOUNDS, "seed": 0}
    sampler = gk.ImportanceSampler(AM(), 4000, **options)
    while not sampler.done:
        points = sampler.ask()
        sampler.tell(points, [log_prob(x) for x in points])
    called = gk.importance_sample(log_prob, AM(), 4000, **options)
    assert np.array_equal(sampler.result().log_weights, called.log_weights)
    assert len(called.draws) == 4000 and called.nfev == 4003
    assert abs(called.log_evidence - LOG_EVIDENCE) < SCORE * called.log_evidence_se


@pytest.mark.parametrize(
    ("target", "x0", "message"),
    [
        (stats.norm(), [500.0], "weigh too little"),
        (gk.targets.GaussianMixture([1, 1], [[-30], [30]], 1), [[-30], [30]], "disagree"),
    ],
)
def test_chains_that_do_not_see_the_whole_mass_are_reported(target, x0, message):
    with warnings.catch_warnings(action="ignore"):
        result = gk.importance_sample(target, Gaussian(), 3000, x0=x0, seed=0)
    assert result.log_evidence < -SCORE * result.log_evidence_se
    assert any(message in warning for warning in result.warnings)
