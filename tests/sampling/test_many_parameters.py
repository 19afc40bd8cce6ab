"""Many parameters, with a gradient and without, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import gibbskit as gk
from gibbskit.diagnostics.mixing import FAST

pytestmark = pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
PATHS = gk.sampling.Metropolis(proposal=gk.proposals.Hamiltonian())
LEVELS = np.array([0.05, 0.5, 0.95])


def assert_quantiles(values, quantiles):
    """Compare the share below each quantile with its level, by its own Monte Carlo error."""
    below = 1.0 * (values[..., None] < quantiles)
    errors = np.sqrt(LEVELS * (1 - LEVELS) / FAST.ess(below, "mean"))
    assert (abs(below.mean(axis=(0, 1)) - LEVELS) < 4.5 * errors).all()


def normal(x):
    return -np.vecdot(x, x) / 2, -x


class Effects:
    """Normal effects with a half-normal sd, seen with known errors. x is (mean, sd, effects)."""

    def __init__(self, count, is_centred):
        self.errors, self.is_centred = np.linspace(0.4, 1.2, count), is_centred
        scores = stats.norm.ppf((np.arange(count) * 0.6180339887 + 0.3) % 1)
        self.y = 1 + np.hypot(0.9, self.errors) * scores
        self.x0, self.bounds = np.r_[0, 1, np.zeros(count)], [(None, None)] * (count + 2)
        self.bounds[1] = (0, None)

    def __call__(self, x):
        mu, tau, own = x[0], x[1], x[2:]
        theta, z = (own, (own - mu) / tau) if self.is_centred else (mu + tau * own, own)
        pulls = (self.y - theta) / self.errors**2
        value = -(mu**2 + tau**2 + z @ z + pulls @ (self.y - theta)) / 2
        if not self.is_centred:
            return value, np.r_[pulls.sum() - mu, pulls @ z - tau, tau * pulls - z]
        slopes = np.r_[z.sum() / tau - mu, (z @ z - z.size) / tau - tau, pulls - z / tau]
        return value - z.size * np.log(tau), slopes

    def truth(self):
        """Return the quantiles of the sd, and the log evidence."""
        mu, tau = np.linspace(-1, 3, 401)[:, None, None], np.linspace(0.001, 3, 1500)[:, None]
        variances = tau**2 + self.errors**2
        terms = -((self.y - mu) ** 2) / variances + np.log(2 * np.pi * self.errors**2 / variances)
        logs = logsumexp((terms.sum(axis=2) - (mu**2 + tau**2)[..., 0]) / 2, axis=0)
        cdf = np.cumsum(softmax(logs)) - softmax(logs) / 2
        return np.interp(LEVELS, cdf, tau[:, 0]), logsumexp(logs) + np.log(0.01 * 2.999 / 1499)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_hierarchy_in_either_form(is_centred):
    model = Effects(60, is_centred)
    run = gk.sample(model, model.x0, bounds=model.bounds, gradient=True, seed=1)
    quantiles, log_evidence = model.truth()
    assert run.converged
    assert_quantiles(run["x1"], quantiles)
    assert run.log_evidence == pytest.approx(log_evidence, abs=4.5 * run.log_evidence_se)
    assert run.nfev < 60_000  # it usually takes 10,000
    assert run.extras == {}


@pytest.mark.slow
def test_a_hierarchy_without_its_gradient():
    model = Effects(45, is_centred=True)
    run = gk.sample(lambda x: model(x)[0], model.x0, bounds=model.bounds, seed=1, ess=500)
    assert run.converged
    assert_quantiles(run["x1"], model.truth()[0])
    assert run.diverging is None


def test_a_thin_rotated_gaussian_from_far_away():
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((30, 30)))[0]
    sds, units = np.geomspace(1e-2, 10, 30), np.geomspace(1e-3, 1e3, 30)
    root = turn / sds / units[:, None]

    def both(x):
        z = (x - 50 * units) @ root
        return -np.vecdot(z, z) / 2, -z @ root.T

    run = gk.sample(both, np.zeros(30), gradient=True, vectorized=True, seed=1)
    assert run.converged
    assert run.nfev < 25_000
    z = (run.draws - 50 * units) @ root
    assert_quantiles(np.sum(z**2, axis=2), stats.chi2(30).ppf(LEVELS))
    truth = 15 * np.log(2 * np.pi) - np.linalg.slogdet(root)[1]
    assert run.log_evidence == pytest.approx(truth, abs=4.5 * run.log_evidence_se)


def test_two_modes_of_unequal_width_get_their_shares():
    centres, sds = np.outer([-2, 2], np.ones(24)), np.array([0.48, 0.5])

    def both(x):
        z = (x[:, None] - centres) / sds[:, None]
        logs = np.log([0.25, 0.75]) - np.sum(z**2, axis=2) / 2 - 24 * np.log(sds)
        return logsumexp(logs, axis=1), np.einsum("nk,nkd->nd", -softmax(logs, axis=1) / sds, z)

    bounds, method = [(-8, 8)] * 24, gk.sampling.Auto(basin=0.1)
    run = gk.sample(
        both, bounds=bounds, method=method, gradient=True, vectorized=True, seed=1, ess=500
    )
    assert run.converged
    assert run.smallest_basin <= 0.1
    is_first = 1.0 * (run.draws[:, :, :1] < 0)
    assert is_first.mean() == pytest.approx(0.25, abs=4.5 * FAST.mcse(is_first, "mean")[0])
    assert run.log_evidence == pytest.approx(12 * np.log(2 * np.pi), abs=4.5 * run.log_evidence_se)


@pytest.mark.slow
def test_every_kind_and_prior_moves_rightly():
    params = {
        "rate": stats.gamma(3),
        "angle": gk.Periodic(-np.pi, np.pi),
        "count": stats.poisson(30),
        "shares": gk.Simplex(3),
        "pair": gk.Ordered(2, prior=stats.norm()),
        "rest": gk.Real(prior=stats.norm(), shape=6),
        "held": 2.0,
    }

    def both(rate, angle, count, shares, pair, rest, held):
        value = -held * rate - 8 * np.cos(angle) + 4 * np.log(shares[0]) - rest @ rest / 2
        slopes = {"rate": -held, "angle": 8 * np.sin(angle), "shares": [4 / shares[0], 0, 0]}
        return value, slopes | {"pair": [0, 0], "rest": -rest}

    run = gk.sample(both, params=params, gradient=True, seed=1, ess=400)
    assert run.diverging is not None
    assert run.converged
    assert_quantiles(run["rate"], stats.gamma(3, scale=1 / 3).ppf(LEVELS))
    assert_quantiles(run["angle"] % (2 * np.pi) - np.pi, stats.vonmises(8).ppf(LEVELS))
    assert_quantiles(run["shares[0]"], stats.beta(5, 2).ppf(LEVELS))
    assert_quantiles(run["pair[1]"], stats.norm.ppf(np.sqrt(LEVELS)))
    counts = run["count"][..., None] * 1.0
    assert counts.mean() == pytest.approx(30, abs=4.5 * FAST.mcse(counts, "mean")[0])


def test_a_wall_is_no_divergence():
    def walled(x):
        return normal(x) if x[0] > 0 else -np.inf

    run = gk.sample(walled, np.ones(3), method=PATHS, gradient=True, seed=1, ess=500)
    assert run.converged
    assert not run.diverging.any()
    assert_quantiles(run["x0"], stats.halfnorm.ppf(LEVELS))


def test_divergences_reach_the_verdict_arviz_and_the_file(tmp_path):
    def cliff(x):
        beyond = max(x[0] - 1, 0)
        return -x @ x / 2 - 1e9 * beyond**2, -x - [2e9 * beyond, 0]

    run = gk.sample(cliff, [0, 0], method=PATHS, gradient=True, warmup=0, draws=60, seed=1)
    assert {found.code: found.is_fault for found in run.findings}["diverging-paths"]
    assert run.diverging.shape == (4, 60)
    run.save(tmp_path / "run.nc")
    for copy in (run, gk.load(tmp_path / "run.nc")):
        marks = copy.to_arviz().sample_stats["diverging"].values
        assert marks.dtype == bool
        np.testing.assert_array_equal(marks, run.diverging)


def test_a_checkpoint_goes_on_with_the_same_draws(tmp_path):
    model, calls = Effects(20, is_centred=True), []

    def breaking(x):
        calls.append(x)
        if len(calls) in (150, 900):
            raise KeyboardInterrupt
        return model(x)

    options = {"bounds": model.bounds, "gradient": True, "seed": 1, "draws": 60, "warmup": 40}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            gk.sample(breaking, model.x0, checkpoint=tmp_path / "run", **options)
    resumed = gk.sample(breaking, model.x0, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.draws, gk.sample(model, model.x0, **options).draws)
    longer = gk.sample(model, model.x0, checkpoint=tmp_path / "run", **options | {"draws": 70})
    np.testing.assert_array_equal(longer.draws[:, :60], resumed.draws)
    assert longer.diverging.shape == (4, 70)


@pytest.mark.slow
def test_a_larger_budget_takes_up_a_warm_up_that_was_cut_short(tmp_path):
    model = Effects(30, is_centred=True)
    options = {"bounds": model.bounds, "gradient": True, "seed": 1, "checkpoint": tmp_path / "run"}
    assert not gk.sample(model, model.x0, max_evals=100, ess=400, **options).converged
    run = gk.sample(model, model.x0, max_evals=60_000, ess=400, **options)
    assert run.converged
    assert_quantiles(run["x1"], model.truth()[0])


@pytest.mark.parametrize("max_evals", [1, 6, 9, 40, 333])
def test_any_budget_is_kept(max_evals):
    run = gk.sample(normal, np.ones(30), gradient=True, seed=1, max_evals=max_evals)
    assert run.nfev <= max_evals
    assert not run.converged


def test_climbs_take_fewer_evaluations_with_a_gradient():
    def both(x):
        return -np.sum(np.cosh(x - np.arange(8))), -np.sinh(x - np.arange(8))

    def first_near_the_top(run):
        return np.argmax(run._evaluations.rows[:, 0] > -9)

    options = {"seed": 1, "max_evals": 2000, "diagnose": False}
    ours = gk.sample(both, np.zeros(8), gradient=True, **options)
    plain = gk.sample(lambda x: both(x)[0], np.zeros(8), **options)
    assert 0 < first_near_the_top(ours) < first_near_the_top(plain)
