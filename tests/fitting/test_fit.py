"""`fit` against closed forms, and what its result offers."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gibbskit as gk

ROOT = Path(__file__).parents[2]
X = np.linspace(0, 5, 14)
DESIGN = np.column_stack([np.ones_like(X), X])
ERRORS = np.random.default_rng(0).standard_normal(X.size)
Y = 1 + 2 * X + 0.3 * ERRORS

pytestmark = pytest.mark.filterwarnings("error::gibbskit.GibbsWarning")


def line(x, a, b):
    return a + b * x


class Counted:
    calls = 0

    def __call__(self, x, a, b):
        self.calls += 1
        return line(x, a, b)


def fit(*args, **options):
    return gk.fit(*args, **{"seed": 0, "progress": False} | options)


def hasty(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.GibbsWarning)
        return fit(*args, **options)


def regression(y, covariance):
    weighted = np.linalg.solve(covariance, DESIGN).T
    spread = np.linalg.inv(weighted @ DESIGN)
    return spread @ weighted @ y, spread


def assert_moments(run, mean, sd):
    table = run.summary().iloc[: np.size(mean)]
    assert run.converged
    assert (abs(table["mean"] - mean) < 4 * table["mcse_mean"]).all()
    assert (abs(table["sd"] - sd) < 4 * table["mcse_sd"]).all()


@pytest.fixture(scope="module")
def inferred():
    return fit(line, list(X), list(Y))


@pytest.mark.parametrize(
    "sigma", [0.2 + 0.05 * X, 0.09 * 0.6 ** abs(X[:, None] - X)], ids=["vector", "matrix"]
)
def test_a_line_with_known_noise_is_generalised_least_squares(sigma):
    covariance = np.diag(sigma**2) if sigma.ndim == 1 else sigma
    y, model = line(X, 1, 2) + np.linalg.cholesky(covariance) @ ERRORS, Counted()
    run, (mean, spread) = fit(model, X, y, sigma=sigma), regression(y, covariance)
    assert list(run.best.values()) == pytest.approx(mean, rel=1e-6)
    assert run.covariance == pytest.approx(spread, rel=1e-4)
    assert run.residuals == pytest.approx(y - DESIGN @ mean, abs=1e-5)
    assert (run.nfev, run.warnings, run.log_evidence) == (model.calls, [], None)
    assert_moments(run, mean, np.sqrt(np.diag(spread)))


def test_unknown_noise_gives_students_posterior_and_bands(inferred):
    (mean, spread), spare = regression(Y, np.eye(X.size)), X.size - 2
    variance = np.sum((Y - DESIGN @ mean) ** 2) / spare
    stderr = np.sqrt(variance * np.diag(spread))
    assert list(inferred.stderr.values()) == pytest.approx(stderr, rel=1e-4)
    assert_moments(inferred, mean, stderr * math.sqrt(spare / (spare - 2)))
    precision = spare * variance / inferred["noise"] ** 2  # χ², of which 1,000 draws count
    assert precision.mean() == pytest.approx(spare, abs=4 * math.sqrt(2 * spare / 1000))
    assert "prior 1/noise" in repr(inferred)
    row = np.array([1, 7.0])
    for noise in (False, True):
        sd = math.sqrt(variance * (row @ spread @ row + noise))
        band = inferred.predict([7], noise=noise, draws=1000)
        truth = stats.t(spare, row @ mean, sd).ppf([0.05, 0.5, 0.95])
        assert np.r_[band.low, band.median, band.high] == pytest.approx(truth, abs=0.35 * sd)


def test_counts_give_a_gamma_posterior_whose_skew_is_reported():
    run = fit(lambda x, rate: rate * x, [1, 2, 1, 4], [0, 1, 0, 2], likelihood="poisson")
    assert run.best["rate"] == pytest.approx(3 / 8, rel=1e-5)
    assert run.stderr["rate"] == pytest.approx(math.sqrt(3) / 8, rel=1e-3)
    assert_moments(run, 4 / 8, 2 / 8)
    assert "The linearised errors mislead for rate" in repr(run)


def test_heavy_tails_resist_an_outlier():
    y, grid = 0.3 * ERRORS + 50 * (X == 0), np.linspace(-1, 1, 20001)
    run = hasty(lambda x, centre: centre, X, y, sigma=0.3, likelihood="student-t")
    density = stats.t(4, grid[:, None], 0.3).pdf(y).prod(axis=1)
    mean = np.average(grid, weights=density)
    assert run.best["centre"] == pytest.approx(grid[density.argmax()], abs=2e-4)
    assert_moments(run, mean, math.sqrt(np.average((grid - mean) ** 2, weights=density)))


def test_a_prior_moves_the_posterior_but_not_the_best_fit():
    run = fit(line, X, Y, sigma=0.3, params={"a": 1.0, "b": stats.norm(2.05, 0.02)})
    information, best = X @ X / 0.09, X @ (Y - 1) / (X @ X)
    precision = information + 0.02**-2
    assert run.best == pytest.approx({"a": 1, "b": best})
    assert run.stderr == pytest.approx({"a": 0, "b": information**-0.5}, rel=1e-4)
    assert_moments(run, (information * best + 2.05 / 0.02**2) / precision, precision**-0.5)
    marginal = stats.multivariate_normal(1 + 2.05 * X, 0.09 * np.eye(14) + np.outer(X, X) / 2500)
    assert run.log_evidence == pytest.approx(marginal.logpdf(Y), abs=4 * run.log_evidence_se + 0.01)


def test_a_small_budget_is_kept_and_bands_cost_nothing(tmp_path):
    model, (mean, spread) = Counted(), regression(Y, 0.09 * np.eye(X.size))
    run = fit(model, X, Y, sigma=0.3, max_evals=200)
    assert_moments(run, mean, np.sqrt(np.diag(spread)))
    band, sd = run.predict(), np.sqrt(np.diag(DESIGN @ spread @ DESIGN.T))
    assert not run.exact and run.nfev == model.calls <= 200
    assert (abs(band.high - DESIGN @ mean - 1.645 * sd) < 0.3 * sd).all()
    run.save(tmp_path / "fit.nc")
    assert gk.load(tmp_path / "fit.nc").predict().high == pytest.approx(band.high)


def test_gaps_and_a_wrong_sigma_are_reported():
    with pytest.warns(gk.GibbsWarning) as caught:
        run = fit(line, X, np.where(X == 0, np.nan, Y), sigma=0.03)
    said = " ".join(str(warning.message) for warning in caught)
    assert "1 of 14 points were left out" in said and "do not fit sigma" in said
    assert run.dropped == 1 and "see the note on the residuals" in repr(run)
    assert [run.best["b"], run.best["a"]] == pytest.approx(np.polyfit(X[1:], Y[1:], 1))


def test_a_result_saves_exports_and_plots(inferred, tmp_path):
    from matplotlib import pyplot

    inferred.save(tmp_path / "fit.nc")
    loaded = gk.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(inferred)
    assert loaded.predict([9], model=line).low == inferred.predict([9]).low
    with pytest.raises(ValueError, match="model="):
        loaded.predict([9])
    assert set(loaded.to_arviz().posterior.data_vars) == {"a", "b", "noise"}
    figure = loaded.plot_fit(model=line)
    assert set(figure.axes[0].get_legend_handles_labels()[1]) == {"data", "best fit", "90% band"}
    pyplot.close(figure)


def test_a_stored_result_still_opens():
    """The file holds ``fit(line, [0, 1, 2, 3], [1, 3, 4, 8], sigma=1, draws=5)``."""
    run = gk.load(ROOT / "tests" / "fixtures" / "fit.nc")
    assert run.best == pytest.approx({"a": 0.7, "b": 2.2})
    assert run.stderr == pytest.approx({"a": 0.7**0.5, "b": 0.2**0.5}, rel=1e-4)
    assert run.predict(model=line).best == pytest.approx([0.7, 2.9, 5.1, 7.3])


def test_a_checkpoint_resumes_and_refuses_other_data(inferred, tmp_path):
    model, path = Counted(), tmp_path / "fit.ckpt"

    def interrupted(x, a, b):
        if model.calls == inferred.nfev // 2:
            raise KeyboardInterrupt
        return model(x, a, b)

    with pytest.raises(KeyboardInterrupt) as stop:
        fit(interrupted, X, Y, checkpoint=path)
    assert stop.value.partial.best == inferred.best
    with pytest.raises(ValueError, match="made with"):
        fit(line, X, Y + 0.1, checkpoint=path)
    assert np.array_equal(fit(model, X, Y, checkpoint=path).draws, inferred.draws)
    assert model.calls < 1.2 * inferred.nfev


def test_workers_change_nothing(inferred):
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(fit(line, X, Y, workers=pool).draws, inferred.draws)
