"""Symmetric copies, fits with no start, and the posterior's mode."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import gibbskit as gk
from gibbskit.fitting.search.bench import Bench

QUIET = {"seed": 0, "progress": False}
SHORT = QUIET | {"method": "am", "draws": 1, "max_evals": 2000}  # for the search alone
X = np.linspace(0, 10, 60)
E = np.random.default_rng(0).normal(size=X.size)


def codes(run):
    return {finding.code for finding in run.findings}


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def decays(x, a, k, b, j):
    return a * np.exp(-k * x) + b * np.exp(-j * x)


def wave(x, size, rate, phase):
    return size * np.sin(rate * x + phase)


def assert_same_evidence(run, other, offset=0.0):
    error = np.hypot(run.log_evidence_se, other.log_evidence_se)
    assert run.log_evidence == pytest.approx(other.log_evidence + offset, abs=4 * error + 0.01)


@pytest.fixture(scope="module")
def positive():
    params = {"height": (0, 9), "centre": (0, 10), "width": (0, 3)}
    return gk.fit(peak, X, peak(X, 4, 5, 0.8) + 0.2 * E, sigma=0.2, params=params, **QUIET)


@pytest.mark.parametrize(
    ("width", "mass"), [((-3, 3), 1), ((-3, 1.5), 4 / 3), ((-0.5, 3), 6 / 7), ((-3, 0.7), 3 / 3.7)]
)
@pytest.mark.slow
def test_a_free_sign_is_named_and_each_copy_within_the_bounds_is_counted(positive, width, mass):
    params = {"height": (0, 9), "centre": (0, 10), "width": width}
    run = gk.fit(peak, X, peak(X, 4, 5, 0.8) + 0.2 * E, sigma=0.2, params=params, **QUIET)
    assert run.converged
    assert ("the sign of width is free" in str(run)) == (width[0] == -3 and width[1] > 1)
    assert run["width"].mean() == pytest.approx(
        np.sign(width[1] - 1) * positive["width"].mean(), abs=0.005
    )
    assert run["width"].std() == pytest.approx(run.stderr["width"], rel=0.12)
    assert_same_evidence(run, positive, np.log(mass))


@pytest.mark.parametrize("max_evals", [400, 12_000])
@pytest.mark.parametrize("start", [1, -1])
@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_the_copy_shown_is_that_of_the_start(start, max_evals):
    y = peak(X, 4, 5, 0.8) + 0.2 * E
    run = gk.fit(peak, X, y, [4, 5, start], sigma=0.2, max_evals=max_evals, **QUIET)
    assert (start * run["width"] > 0.6).all()
    assert "copies" in codes(run)


def test_terms_that_swap_have_the_evidence_of_ordered_ones():
    y, rates = decays(X, 3, 2, 1, 0.2) + 0.02 * E, stats.lognorm(1.5)
    params = {"a": (0, 9), "k": rates, "b": (0, 9), "j": rates}
    run = gk.fit(decays, X, y, sigma=0.02, params=params, **QUIET)
    rising = optimize.LinearConstraint([0, -1, 0, 1], 0)
    ordered = gk.fit(decays, X, y, sigma=0.02, params=params, constraints=rising, **QUIET)
    assert "k can swap with j (along with a, b)" in str(run)
    assert "copies" not in codes(ordered)
    assert run.best == pytest.approx(ordered.best, rel=1e-4)
    assert run["k"].std() == pytest.approx(ordered["k"].std(), rel=0.15)
    assert_same_evidence(run, ordered)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_priors_that_tell_the_copies_apart_are_left_to_weigh_them():
    y = peak(X, 4, 5, 0.8) + 0.2 * E
    params = {"height": (0, 9), "centre": (0, 10), "width": stats.norm(0.5, 1)}
    run = gk.fit(peak, X, y, sigma=0.2, params=params, **QUIET)
    assert "uneven-copies" in codes(run)
    assert (run["width"] > 0).mean() == pytest.approx(special.expit(0.8), abs=0.06)


@pytest.mark.parametrize("phase", [gk.Periodic(-np.pi, np.pi), (-np.pi, np.pi)])
def test_an_angle_at_its_seam(phase):
    y, params = wave(X, 2, 1.3, 3.13) + 0.3 * E, {"rate": (1, 1.6), "phase": phase}
    run = gk.fit(wave, X, y, sigma=0.3, params=params | {"size": (-5, 5)}, **QUIET)
    params = params | {"size": (0, 5), "phase": (0, 2 * np.pi)}
    one = gk.fit(wave, X, y, sigma=0.3, params=params, **QUIET)
    assert "phase can shift by pi" in str(run)
    assert run.summary()["sd"].to_numpy() == pytest.approx(one.summary()["sd"], rel=0.15)
    assert_same_evidence(run, one)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_fits_that_are_merely_as_good_stay_distinct():
    x = np.linspace(-5, 5, 61)
    y = peak(x, 1, 2, 0.5) + peak(x, 1, -2, 0.5)
    params = {"height": (0, 3), "centre": (-5, 5), "width": (-1, 1)}
    run = gk.fit(peak, x, y, sigma=0.2, params=params, **QUIET)
    assert (run["width"] > 0).all()
    assert (run["centre"] > 0).mean() == pytest.approx(0.5, abs=0.07)
    assert "centre" not in next(own for own in run.findings if own.code == "copies")


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_a_ridge_an_alias_and_a_dead_term_are_no_copies():
    def shifted(x, a, origin):
        return a * np.exp(origin - x / 3)

    params = {"a": (0.5, 9), "origin": (-4, 4)}
    ridge = gk.fit(shifted, X, shifted(X, 2, 0.5) + 0.1 * E, params=params, **SHORT)
    x = np.arange(60.0)
    alias = gk.fit(
        lambda x, w: np.cos(w * x), x, np.cos(x) + 0.1 * E, [1], bounds=[(0, 9)], **SHORT
    )
    far = gk.fit(lambda x, m, c: m * x + peak(x, 1, c, 0.2), X, X + 0.1 * E, [1, 20], **SHORT)
    assert "copies" not in codes(ridge) | codes(alias) | codes(far)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize(
    ("model", "x", "truth"),
    [
        (lambda x, h, c, w, b: b + peak(x, h, c, w), 6540 + 5 * X, [8, 6562.8, 1.4, 2]),
        (lambda x, h, c, w: h * special.erf((x - c) / w), 1e-6 * (3 + X), [4e-9, 7e-6, 1e-6]),
        (lambda x, a, k: a * np.exp(k * x), 1000 * X, [3, 2e-4]),  # infinite at the start of ones
        (lambda x, a, c: a * np.log(x - c), X - 30, [2, -33]),  # and NaN
    ],
    ids=["line", "edge", "overflow", "no value"],
)
def test_a_fit_is_found_with_no_start(model, x, truth):
    curve = model(x, *truth)
    run = gk.fit(model, x, curve + 0.02 * np.ptp(curve) * E, **SHORT)
    assert (
        abs(np.subtract(list(run.best.values()), truth)) < 4 * np.array(list(run.stderr.values()))
    ).all()
    assert "guessed-start" not in codes(run)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_a_miss_blames_the_start_only_if_there_was_none():
    def needle(x, k):
        return x * (abs(k - 123.456) < 1e-3)

    assert "Give an x0" in str(gk.fit(needle, X, X + 0.1 * E, **SHORT))
    assert "guessed-start" not in codes(gk.fit(needle, X, X + 0.1 * E, [2], **SHORT))


def test_the_mode_stands_beside_a_best_fit_that_only_priors_determine():
    params = {"a": stats.norm(1, 0.5), "b": stats.norm(0, 1)}
    run = gk.fit(lambda x, a, b: (a + b) * x, X, 2 * X + E, sigma=1, params=params, **QUIET)
    precision = X @ X * np.ones((2, 2)) + np.diag([4, 1])
    exact = np.linalg.solve(precision, X @ (2 * X + E) + np.array([4, 0]))
    assert list(run.mode.values()) == pytest.approx(exact, abs=1e-3)
    assert "mode is the peak with the priors" in str(run)
    assert codes(run) & {"prior-decides", "undetermined"} == {"prior-decides"}


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
def test_a_skewed_mode_and_one_on_a_bound():
    def loss(p):
        misfit = np.sum((p[0] * np.exp(-p[1] * X[:8]) - y) ** 2) / (2 * p[2] ** 2)
        return misfit + 9 * np.log(p[2]) - params["k"].logpdf(p[1]) - params["a"].logpdf(p[0])

    y, params = 2 * np.exp(-X[:8]) + 0.4 * E[:8], {"a": stats.lognorm(1), "k": stats.gamma(2)}
    run = gk.fit(lambda x, a, k: a * np.exp(-k * x), X[:8], y, params=params, **QUIET)
    exact = optimize.minimize(loss, [2, 1, 0.3], method="Nelder-Mead").x
    assert (abs(list(run.mode.values()) - exact) < 0.15 * run.draws.std(axis=(0, 1))).all()
    run = gk.fit(lambda x, a: a, X, E - 1, sigma=1, params={"a": stats.expon()}, **QUIET)
    assert run.mode["a"] == pytest.approx(0, abs=1e-6)


def test_a_checkpoint_of_failures_blocks_no_call_with_a_start(tmp_path):
    def narrow(x, k):
        return x * k if abs(k - 123.4) < 0.01 else x * np.nan

    with pytest.raises(gk.TargetError, match="give an x0"):
        gk.fit(narrow, X, 123.4 * X, sigma=0.01, checkpoint=tmp_path / "run.gk", **QUIET)
    with pytest.warns(gk.GibbsWarning):
        run = gk.fit(
            narrow, X, 123.4 * X, [123.401], sigma=0.01, checkpoint=tmp_path / "run.gk", **SHORT
        )
    assert run.best["k"] == pytest.approx(123.4)


@pytest.mark.filterwarnings("ignore::gibbskit.GibbsWarning")
@pytest.mark.parametrize("is_crossing", [False, True])
def test_the_copy_kept_is_the_one_in_which_the_search_ended(is_crossing, monkeypatch):
    descend = Bench.descend

    def crossing(self, start, *args):  # as a descent from a fit that had not settled may
        return descend(self, start * [1, 1, -1 if is_crossing else 1], *args)

    monkeypatch.setattr(Bench, "descend", crossing)
    monkeypatch.setattr("gibbskit.fitting.copies._ranking", lambda *_: lambda image: (-image[2],))
    run = gk.fit(peak, X, peak(X, 4, 5, 0.8) + 0.2 * E, [4, 5, -1], sigma=0.2, **QUIET)
    assert run.converged and "copies" in codes(run)
    assert (np.sign(run["width"]) == (-1 if is_crossing else 1)).all()
    assert np.sign(run.best["width"]) == (-1 if is_crossing else 1)
