import math

import numba
import numpy as np
import pytest
from inputs.helpers import holds_on_some_seed
from scipy import stats

import gibbskit as gk
from gibbskit.optimize import Annealing
from gibbskit.optimize.annealing.kernel import ALPHA, ORIGIN, SUM, TRIED
from gibbskit.optimize.annealing.method import PROPOSALS, Annealer
from gibbskit.rules.schedules import adaptive_step, geometric_step


def sphere(x):
    return float(x @ x)


@numba.njit
def rastrigin(x):
    return np.sum((x - 1.3) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.3)))


def run(f, x0=None, *, method="annealing", seed=0, **options):
    return gk.minimize(f, x0, method=method, seed=seed, progress=False, **options)


@pytest.fixture
def stages(monkeypatch):
    """For each stage: α, the last first coordinate, and the sum of f over how many steps."""
    seen, paused = [], Annealer._paused

    def watch(self, reason):
        levels, tried = self.walker.levels, self.walker.counts[TRIED]
        total = levels[SUM] / levels[ALPHA] + tried * levels[ORIGIN]
        seen.append((levels[ALPHA], self.walker.position[0], total, tried))
        paused(self, reason)

    monkeypatch.setattr(Annealer, "_paused", watch)
    return seen


class Stretch:
    """An asymmetric proposal, which is wrong without its Hastings ratio."""

    def propose(self, x, rng):
        log_factor = rng.normal()
        return x * math.exp(log_factor), log_factor


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("schedule", ["geometric", "adaptive"])
def test_sphere(proposal, schedule):
    method = Annealing(proposal=proposal, schedule=schedule)
    result = run(sphere, bounds=[(-5, 5)] * 5, method=method, max_evals=10_000)
    assert result.fun < 1e-8
    assert result.success
    assert "froze" in result.message


def test_rastrigin_usually_ends_in_the_global_basin():
    values = [run(rastrigin, bounds=[(-5.12, 5.12)] * 2, seed=seed).fun for seed in range(20)]
    assert np.mean(np.array(values) < 0.5) >= 0.7


def test_time_alone_may_limit_the_run():
    run(sphere, np.ones(2), max_evals=100)  # compiles
    result = run(sphere, np.ones(2), max_time=0.4)
    assert result.fun < 1e-8
    assert "max_time" in result.message


@pytest.mark.parametrize("factor", [2.0**-70, 2.0**70])
def test_units_of_f_change_nothing(factor):
    plain = run(sphere, np.ones(3), max_evals=2000)
    scaled = run(lambda x: factor * sphere(x), np.ones(3), max_evals=2000)
    assert np.array_equal(plain.x, scaled.x)


@pytest.mark.parametrize("proposal", ["metropolis", "am"])
def test_fixed_alpha_samples_the_gibbs_measure(stages, proposal):
    method = Annealing(proposal=proposal, schedule=lambda n: 1, alpha0=2)
    run(sphere, [1.0], method=method, max_evals=100_000)
    draws = np.array(stages)[:, 1]
    assert stats.kstest(draws, stats.norm(scale=0.5).cdf).pvalue > 1e-3
    assert stats.kstest(draws, stats.norm(scale=0.65).cdf).pvalue < 1e-3


def test_steps_out_of_the_box_count_as_rejections(stages):
    method = Annealing(proposal="metropolis", schedule=lambda n: 1, alpha0=2)
    run(lambda x: x[0], bounds=[(0, 1.5)], method=method, max_evals=100_000)
    _, _, totals, steps = np.array(stages).T
    error = np.std(totals / steps) / math.sqrt(len(steps))
    assert totals.sum() / steps.sum() == pytest.approx(
        stats.truncexpon(3, scale=0.5).mean(), abs=4 * error
    )


@pytest.mark.parametrize("scale", [None, "log"])
def test_own_proposal_keeps_its_hastings_ratio(stages, scale):
    method = Annealing(proposal=Stretch(), schedule=lambda n: 1, alpha0=2)
    run(lambda x: x[0], [1.0], bounds=[(1e-9, 100)], scale=scale, method=method, max_evals=4000)
    draws = np.array(stages)[:, 1]
    draws = np.exp(draws) if scale else draws
    assert stats.kstest(draws, stats.expon(scale=0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("geometric", lambda k: 1e4 ** (k / 99)),
        ("logarithmic", lambda k: np.log2(2 + k)),
        (lambda n: 1 + n, lambda k: 1 + 50 * k),
    ],
)
def test_alpha_follows_the_schedule(stages, schedule, expected):
    method = Annealing(schedule=schedule, alpha0=3, rise=1e4)
    result = run(sphere, np.ones(2), method=method, max_evals=1004)
    alphas = np.array(stages)[:, 0]
    assert alphas == pytest.approx(3 * expected(np.arange(len(alphas))))
    assert len(alphas) >= 20
    assert not result.success  # still warm


def test_adaptive_schedule_slows_where_f_fluctuates():
    even = geometric_step(1, 1e6, 10)
    assert adaptive_step(1, 1e6, 10, variance=2, dim=4) == pytest.approx(even)
    assert adaptive_step(1, 1e6, 10, variance=8, dim=4) == pytest.approx(math.sqrt(even))


def test_a_chain_that_crawls_along_a_valley_is_no_success():
    def valley(x):
        return 1e6 * (x[0] - x[1]) ** 2 + (x[0] + x[1]) ** 2

    def is_doubted(seed):
        method = Annealing(proposal="single-component", leaps=0)
        result = run(valley, [3.0, 3.0], method=method, seed=seed)
        return result.fun > 1e-3 and not result.success

    assert holds_on_some_seed(is_doubted)


def test_the_chain_does_not_escape_a_well():
    assert run(lambda x: -math.exp(-sphere(x)), np.ones(3)).fun == pytest.approx(-1, abs=1e-8)


def test_a_start_in_a_corner_of_many_dimensions():
    result = run(sphere, np.full(40, 3.0), bounds=[(1, 3)] * 40, max_evals=3000)
    assert result.fun < 200


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="did you mean 'geometric'"):
        Annealing(schedule="geometrical")
    with pytest.raises(TypeError, match="propose"):
        Annealing(proposal=Stretch)
    with pytest.raises(ValueError, match="leaps"):
        Annealing(proposal=Stretch(), leaps=0.1)
    with pytest.raises(ValueError, match=r"schedule\(50\) must be positive"):
        run(sphere, np.ones(2), method=Annealing(schedule=lambda n: 1 - n))
