"""The models of a simulator's outputs, against differences, integrals and known noise."""

import numpy as np
import pytest
from scipy.special import expit

from gibbskit.surrogates.conditional.choice import Choice, recipes
from gibbskit.surrogates.conditional.noise import Noise, Recipe
from gibbskit.surrogates.conditional.regression import Regression, Survival, orthonormalising, terms
from gibbskit.surrogates.conditional.steadying import Steadying


def stirred(recipe, width, rng):
    start = Noise.standard(recipe, 2, rng.normal(size=(9, width)), rng)
    layers = [own + rng.normal(0, 0.04, own.shape) for own in start.layers]
    base = start.base + rng.normal(0, 0.2, start.base.shape)
    base[:, :-3] = np.triu(base[:, :-3], 1)
    return Noise(recipe, layers, base)


@pytest.mark.parametrize("recipe", recipes(1000, 9), ids=str)
def test_the_networks_slopes_are_those_of_its_density(recipe):
    rng = np.random.default_rng(0)
    noise, inputs, residuals = stirred(recipe, 9, rng), *np.hsplit(rng.normal(size=(7, 11)), [2])
    slopes = noise.slopes(inputs, residuals, far=np.inf)
    for weights, slope in zip([*noise.layers, noise.base], slopes, strict=True):
        step, ends = 1e-6 * rng.normal(size=weights.shape) * (slope != 0), []
        for times in (1, -2, 1):
            weights += times * step
            ends.append(noise.at(inputs).log_density(residuals).sum())
        assert (ends[0] - ends[1]) / 2 == pytest.approx(np.sum(slope * step), rel=1e-4)


@pytest.mark.parametrize(
    "recipe", [*recipes(1000, 2), Recipe(True, lags=1, is_pooled=True)], ids=str
)
def test_its_density_sums_to_one_and_has_the_moments_of_its_draws(recipe):
    rng, axis = np.random.default_rng(1), np.linspace(-14, 14, 201)
    noise, cells = stirred(recipe, 2, rng), np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    shape = noise.at(np.tile([0.5, -1.0], (len(cells), 1)))
    shares = np.exp(shape.log_density(cells)) / (2 * np.pi) * (axis[1] - axis[0]) ** 2
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    draws = shape.draw(len(cells), rng)
    for moment in (lambda x: x[:, 0], lambda x: x[:, 1] ** 2, lambda x: x.prod(axis=1)):
        error = moment(draws).std() / np.sqrt(len(draws))
        assert moment(draws).mean() == pytest.approx(shares @ moment(cells), abs=4 * error)


@np.errstate(all="ignore")  # as in a run
def test_each_output_gets_the_transform_that_steadies_it():
    rng = np.random.default_rng(2)
    level = (inputs := rng.uniform(-1, 1, (1500, 1)))[:, 0] + 1.3
    columns = rng.normal(9 * level), rng.poisson(30 * level**2), rng.lognormal(2 * level, 0.2)
    outputs, design = np.column_stack([*columns, rng.standard_cauchy(1500)]), terms(inputs, 3)
    found = Steadying.choose(outputs, design @ orthonormalising(design), outputs, rng)
    assert found.powers.tolist() == [1, 0.5, 0, 1]
    assert found.is_count.tolist() == [False, True, False, False]
    assert found.is_wild.tolist() == [False, False, False, True]
    values, log_slopes = found(outputs)
    np.testing.assert_allclose(found.undone(values), outputs, rtol=1e-9)
    np.testing.assert_allclose((found(outputs + 1e-6)[0] - values) / 1e-6, np.exp(log_slopes), 1e-2)


def test_a_curve_of_many_outputs_is_learned_better_than_by_least_squares():
    rng, curve = np.random.default_rng(3), np.sin(np.linspace(0, 3, 200)) / 5
    values = (inputs := rng.normal(size=(500, 1))) * curve + rng.normal(size=(500, 200))
    ours = Regression.fits(inputs, values, 1, np.ones(1))[0].coefficients[1]
    plain = np.linalg.lstsq(terms(inputs, 1), values)[0][1]
    assert np.linalg.norm(ours - curve) < np.linalg.norm(plain - curve) / 2


def test_the_chance_of_a_failure_is_learned():
    rng = np.random.default_rng(4)
    chances = expit(2 - (inputs := rng.normal(size=(4000, 2)))[:, 0] ** 2)
    found = Survival.choose(inputs, rng.random(4000) < chances)
    assert np.mean(np.abs(np.exp(found.log_chance(inputs)) - chances)) < 0.03


@pytest.mark.parametrize("is_normal", [True, False])
def test_a_network_is_chosen_only_where_the_noise_calls_for_one(is_normal):
    rng = np.random.default_rng(5)
    inputs, noise = rng.normal(size=(2, 600, 2))
    noise *= 1 if is_normal else rng.choice([0.1, 1], (600, 1))
    choice = Choice(inputs, inputs + noise, np.ones(600, bool), np.arange(600) % 4, rng)
    best = choice.best([choice.is_near], [Recipe(False, 4)])
    assert (best.members[0].noise is None) == is_normal
