"""Each kind of data and noise, against a likelihood that is written out here and put on a grid."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, signal, special, stats

import gibbskit as gk

QUIET = {"seed": 0, "progress": False}
RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0.2, 3, 24))
E = RNG.normal(size=X.size)
BOX = {"a": (0.2, 8), "noise": stats.loguniform(0.02, 3)}
LOWER, UPPER = RNG.uniform(0.1, 0.3, X.size), RNG.uniform(0.3, 0.9, X.size)
SEEN = 2 * X + 0.5 * E
BELOW, ABOVE = SEEN < 2, SEEN > 5
COUNTS = RNG.poisson(2 * X)
TIES = 0.6 ** (abs(np.subtract.outer(X, X)) / np.median(np.diff(X)))
MEMORY = np.linalg.cholesky(TIES) @ E


def slope(x, a):
    return a * x


def line(x, a, b):
    return a + b * x


def censored(noise, y):
    return np.where(BELOW, noise.logcdf(y), np.where(ABOVE, noise.logsf(y), noise.logpdf(y)))


def correlated(scores, log_sds):
    density = stats.multivariate_normal(cov=TIES).logpdf(scores)
    return density[..., None] / X.size - log_sds


def split(f, s, y):
    sds = s * np.where(f > y, UPPER, LOWER)
    return stats.norm.logpdf((y - f) / sds) + np.log(2 / (s * (LOWER + UPPER)))


LIMITS = {"upper_limits": BELOW, "lower_limits": ABOVE}
MEMORISED = {"correlated": True, "params": {"correlation": 0.6}}
# The data, the keywords, and each point's log density for a curve f and a level s.
KINDS = {
    "limits": (np.clip(SEEN, 2, 5), LIMITS, lambda f, s, y: censored(stats.norm(f, s), y)),
    "robust limits": (
        np.clip(SEEN, 2, 5),
        LIMITS | {"likelihood": "student-t"},
        lambda f, s, y: censored(stats.t(4, f, s), y),
    ),
    "sides": (SEEN, {"sigma": [LOWER, UPPER]}, split),
    "lognormal": (
        2 * X * np.exp(0.3 * E),
        {"likelihood": "lognormal"},
        lambda f, s, y: stats.lognorm.logpdf(y, s, scale=f),
    ),
    "lognormal limits": (
        np.clip(SEEN, 2, 5),
        LIMITS | {"likelihood": "lognormal"},
        lambda f, s, y: censored(stats.lognorm(s, scale=f), y),
    ),
    "proportional": (
        2 * X * (1 + 0.3 * E),
        {"likelihood": "proportional"},
        lambda f, s, y: stats.norm.logpdf(y, f, s * f),
    ),
    "correlated": (
        2 * X + 0.5 * MEMORY,
        MEMORISED,
        lambda f, s, y: correlated((y - f) / s, np.log(s + 0 * f)),
    ),
    "correlated proportional": (
        2 * X * (1 + 0.2 * MEMORY),
        MEMORISED | {"likelihood": "proportional"},
        lambda f, s, y: correlated((y - f) / (s * f), np.log(s * f)),
    ),
}


def fitted(kind, **options):
    y, keywords, _ = KINDS[kind]
    params = BOX | keywords.get("params", {})
    return gk.fit(slope, X, y, **keywords | QUIET | {"params": params} | options)


def assert_right(run, kind):
    y, _, terms = KINDS[kind]
    a, s = np.meshgrid(np.linspace(1, 3.5, 150), np.geomspace(0.05, 3, 150))
    logs = terms(a[..., None] * X, s[..., None], y).sum(axis=-1)
    weights = special.softmax(logs)
    for name, grid in (("a", a), ("noise", s)):
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert run[name].mean() == pytest.approx(mean, abs=0.2 * sd)
        assert run[name].std() == pytest.approx(sd, rel=0.2)
    best = optimize.minimize(
        lambda p: -terms(p[0] * X, np.exp(p[1:]), y).sum(), [2, -1], method="Nelder-Mead", tol=1e-8
    )
    assert run.best["a"] == pytest.approx(best.x[0], abs=0.02 * run["a"].std())
    assert run.aic == pytest.approx(4 + 2 * best.fun, abs=0.002)
    assert run.stderr["a"] == pytest.approx(run["a"].std(), rel=0.3)
    cell = 2.5 / 149 / 7.8 * np.log(60) / 149 / np.log(150)
    return special.logsumexp(logs) + np.log(cell)


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_best_fit_and_evidence(kind, tmp_path):
    run = fitted(kind)
    assert run.converged
    assert run.log_evidence == pytest.approx(
        assert_right(run, kind), abs=4 * run.log_evidence_se + 0.01
    )
    run.save(tmp_path / "fit.nc")
    loaded = gk.load(tmp_path / "fit.nc")
    assert str(loaded) == str(run)
    assert np.array_equal(loaded.predict(noise=True, model=slope).low, run.predict(noise=True).low)
    plt.close(loaded.plot_fit())


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize("kind", ["limits", "sides", "correlated proportional"])
@pytest.mark.parametrize(
    "options", [{"max_evals": 200}, {"jacobian": lambda x, a: x}], ids=["small budget", "jacobian"]
)
@pytest.mark.slow
def test_other_ways_to_the_same_answer(kind, options):
    run = fitted(kind, **options)
    assert run.exact == ("jacobian" in options)
    assert run.nfev <= options.get("max_evals", np.inf)
    assert_right(run, kind)
    assert run.loo().elpd == pytest.approx(fitted(kind).loo().elpd, abs=0.5)


def test_limits_on_counts():
    y, is_full = np.minimum(COUNTS, 4), COUNTS >= 4

    def loss(a):
        law = stats.poisson(a * X)
        return -np.where(is_full, law.logsf(3), law.logpmf(y)).sum()

    run = gk.fit(slope, X, y, likelihood="poisson", lower_limits=is_full, bounds=[(0, 9)], **QUIET)
    exact = optimize.minimize_scalar(loss, bounds=(0.1, 9))
    assert (run.best["a"], run.aic) == pytest.approx((exact.x, 2 + 2 * exact.fun), abs=0.002)


def test_a_correlation_is_inferred_and_each_point_is_predicted_from_its_neighbours():
    x = np.arange(400.0)
    y = 1 + signal.lfilter([0.6], [1, -0.8], np.random.default_rng(1).normal(size=x.size))
    with pytest.warns(gk.GibbsWarning, match="correlated=True"):
        naive = gk.fit(lambda x, a: a, x, y, **QUIET)
    run = gk.fit(lambda x, a: a, x, y, correlated=True, **QUIET)
    assert (run.converged, run.warnings) == (True, [])
    seen = np.corrcoef(y[1:], y[:-1])[0, 1]
    assert run["correlation"].mean() == pytest.approx(seen, abs=0.02)
    assert "x0" not in str(naive)
    assert run["a"].std() / naive["a"].std() == pytest.approx(
        ((1 + seen) / (1 - seen)) ** 0.5, rel=0.15
    )
    a, s, r = run.draws[0, 0]
    precision = np.linalg.inv(s**2 * r ** abs(np.subtract.outer(x, x)))
    sds = np.diag(precision) ** -0.5
    terms = run.to_arviz().log_likelihood["y"].values[0, 0]
    assert terms == pytest.approx(stats.norm.logpdf(precision @ (y - a) * sds**2, 0, sds))


def test_pearsons_points_with_yorks_weights():
    x = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    in_x = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    in_y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
    calls = []
    run = gk.fit(
        lambda x, a, b: calls.append(1) or a + b * x, x, y, sigma=in_y, x_sigma=in_x, **QUIET
    )
    assert (run.best["b"], run.stderr["b"]) == pytest.approx((-0.4805, 0.0580), abs=5e-4)
    assert run.chi2 == pytest.approx(11.866, abs=1e-3)
    assert run.converged
    assert len(calls) == run.nfev < 5000
    assert run.residuals == pytest.approx(y - line(x, *run.best.values()))
    assert run.profile("b").interval(0.6827) == pytest.approx([-0.5415, -0.4255], abs=0.002)


def test_a_curve_matches_orthogonal_distance_regression():
    def root(x, a, k):
        assert x.min() >= low, "the model has no value below the data"
        return a * np.sqrt(x) * np.exp(-k * x)

    rng, truth = np.random.default_rng(2), np.linspace(0.3, 5, 30)
    x, low = truth + rng.normal(0, 0.08, 30), 0.0
    y = root(truth, 4, 0.7) + rng.normal(0, 0.04, 30)
    exact = optimize.least_squares(
        lambda p: np.append((root(p[2:], *p[:2]) - y) / 0.04, (p[2:] - x) / 0.08), [4, 0.7, *x]
    )
    errors, low = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)))[:2], x.min()
    run = gk.fit(root, x, y, [3, 1], sigma=0.04, x_sigma=0.08, max_evals=300, **QUIET)
    assert (abs(list(run.best.values()) - exact.x[:2]) < 0.02 * errors).all()
    assert list(run.stderr.values()) == pytest.approx(errors, rel=0.02)


def test_a_complex_y_is_its_two_parts():
    def impedance(w, r, tau):
        return r / (1 + 1j * w * tau)

    def stacked(w, r, tau):
        return np.array([impedance(w, r, tau).real, impedance(w, r, tau).imag])

    y = impedance(X, 3, 0.8) + 0.05 * (E + 1j * E[::-1])
    run = gk.fit(impedance, X, y, [1, 1], **QUIET)
    parts = gk.fit(stacked, X, [y.real, y.imag], [1, 1], **QUIET)
    assert run.best == pytest.approx(parts.best, rel=1e-4)
    assert run.stderr == pytest.approx(parts.stderr, rel=1e-3)
    assert (run.chi2, run.dof, run.aic) == pytest.approx((parts.chi2, 46, parts.aic), rel=1e-5)
    assert run.residuals == pytest.approx(y - impedance(X, *run.best.values()))
    band = run.predict([0.5])
    assert band.low.imag < band.best.imag < band.high.imag < 0
    figure = run.plot_fit()
    assert [ax.get_title() for ax in figure.axes[:2]] == ["real part", "imaginary part"]
    plt.close(figure)


@pytest.mark.parametrize("kind", ["sides", "lognormal", "proportional"])
def test_a_band_with_noise_has_the_noises_shape(kind):
    run = fitted(kind)
    band, (a, s) = run.predict(noise=True, level=0.8, draws=1000), run.draws.reshape(-1, 2).T
    grid = np.linspace(-4, 20, 1000)[:, None]
    with np.errstate(all="ignore"):
        logs = [KINDS[kind][2](a[k] * X, s[k], grid) for k in range(0, a.size, 20)]
    shares = np.cumsum(np.exp(logs).mean(axis=0), axis=0) * 24 / 999
    for end, share in ((band.low, 0.1), (band.high, 0.9)):
        found = [np.interp(own, grid[:, 0], shares[:, k]) for k, own in enumerate(end)]
        assert np.mean(found) == pytest.approx(share, abs=0.02)


def test_goodness_of_fit_equals_lmfits_but_for_a_constant():
    lmfit = pytest.importorskip("lmfit")
    theirs, n = lmfit.Model(line).fit(SEEN, x=X, a=1, b=1), X.size
    run, constant = gk.fit(line, X, SEEN, **QUIET), n * (1 + np.log(2 * np.pi))
    assert (run.chi2, run.dof) == pytest.approx((theirs.chisqr, theirs.nfree))
    assert run.aic == pytest.approx(theirs.aic + constant + 2)
    assert run.bic == pytest.approx(theirs.bic + constant + np.log(n))
    assert f"chi-squared {run.chi2:.5g} on 22 degrees of freedom, AIC {run.aic:.2f}" in str(run)
    weighted = lmfit.Model(line).fit(SEEN, x=X, a=1, b=1, weights=1 / UPPER)
    run = gk.fit(line, X, SEEN, sigma=UPPER, **QUIET)
    assert run.chi2 == pytest.approx(weighted.chisqr)
    assert run.aic == pytest.approx(run.chi2 + 4 + np.log(2 * np.pi * UPPER**2).sum())


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x_sigma": 0.1}, "needs sigma too"),
        ({"x_sigma": -X, "sigma": 1}, "must not be negative"),
        ({"x_sigma": [1, 2], "sigma": 1}, "an sd for each x"),
        ({"x_sigma": 1, "sigma": 1, "x": [X, X]}, "one predictor"),
        ({"x_sigma": 1, "sigma": 1, "correlated": True}, "order in x"),
        ({"x_sigma": 1, "sigma": 1, "model": lambda x, a: a * X}, "each x that it is given"),
        ({"upper_limits": X}, "True or False for each"),
        ({"upper_limits": BELOW, "lower_limits": BELOW}, "both an upper and a lower"),
        ({"upper_limits": BELOW, "sigma": np.where(BELOW, np.nan, 1)}, "a limit needs a sigma"),
        ({"upper_limits": X > 0}, "0 points cannot tell"),
        ({"upper_limits": BELOW, "correlated": True}, "hides the noise"),
        ({"upper_limits": BELOW, "y": SEEN * 1j}, "no order"),
        ({"sigma": [LOWER, -UPPER]}, "must be positive"),
        ({"sigma": TIES, "correlated": True}, "already gives"),
        ({"correlated": True, "x": np.round(X)}, "distinct x"),
        ({"correlated": True, "params": {"correlation": (0, 2)}}, "from 0 to below 1"),
        ({"params": {"correlation": 0.5}}, "needs correlated=True"),
        ({"likelihood": "lognormal", "y": SEEN - 2}, "positive y"),
        ({"y": COUNTS, "sigma": np.sqrt(COUNTS)}, "likelihood='poisson'"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(keywords, words):
    with pytest.raises(ValueError, match=words):
        gk.fit(**{"model": slope, "x": X, "y": SEEN} | keywords | QUIET)
