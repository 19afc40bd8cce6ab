"""The plug-in, through bilby's own `run_sampler`."""

import itertools
import math
import signal

import numpy as np
import pytest
from fixtures.default_calls import Watch
from runtime.test_released_defaults import unpack
from scipy import special

import gibbskit as gk

bilby = pytest.importorskip("bilby")
run_bilby = pytest.importorskip("fixtures.bilby_call").run_bilby


def run(folder, **options):
    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters):
            normal = -0.5 * (parameters["a"] ** 2 + parameters["b"] ** 2)
            return normal + parameters["kappa"] * math.cos(parameters["phase"])

    prior = bilby.core.prior
    priors = {
        "a": prior.Gaussian(0, 1),
        "b": prior.Gaussian(0, 1),
        "phase": prior.Uniform(0, math.tau, boundary="periodic"),
        "kappa": 8.0,
        "gap": prior.Constraint(0, 100),
    }
    priors = prior.PriorDict(priors, conversion_function=lambda p: p | {"gap": p["a"] - p["b"]})
    return bilby.run_sampler(
        Likelihood(), priors, sampler="gibbskit", outdir=str(folder), **options
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_periodic_fixed_and_constrained_priors_with_a_pool_and_a_resume(tmp_path):
    first = run(tmp_path, seed=0, save=False, max_evals=3000, ess=1e5)
    with pytest.raises(ValueError, match="other settings"):  # so it does read the checkpoint
        run(tmp_path, seed=1)
    result = run(tmp_path, seed=0, npool=2, max_evals=30_000)
    posterior = result.posterior
    assert first.num_likelihood_evaluations <= 3000 < result.num_likelihood_evaluations
    assert result.meta_data["gibbskit"]["converged"]
    assert (posterior["a"] > posterior["b"]).all() and (posterior["kappa"] == 8).all()
    # The difference is half-normal, and an ESS of 1,000 gives its mean to 0.02.
    assert (posterior["a"] - posterior["b"]).mean() == pytest.approx(
        math.sqrt(2 / math.pi), abs=0.08
    )
    assert np.sin(posterior["phase"]).mean() == pytest.approx(0, abs=0.05)
    error = math.hypot(result.log_evidence_err, 0.005)  # and bilby's, for the constraint
    assert result.log_evidence == pytest.approx(math.log(special.i0(8) / 2), abs=4 * error)


class Flat(bilby.Likelihood):
    def __init__(self, act=lambda: None):
        super().__init__()
        self.act = act

    def log_likelihood(self, parameters):
        self.act()
        return 0.0


def with_priors(priors, folder, likelihood=None, **options):
    options = {"sampler": "gibbskit", "outdir": str(folder), "seed": 0, "save": False} | options
    return bilby.run_sampler(likelihood or Flat(), priors, **options)


def joint(keys="ab", **settings):
    dist = bilby.core.prior.MultivariateGaussianDist(["a", "b"], **settings)
    return {key: bilby.core.prior.MultivariateGaussian(dist, key) for key in keys}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
@pytest.mark.parametrize("keys", ["ab", "ba"])
def test_a_joint_prior_in_a_plain_dict_keeps_its_names_and_bounds(keys, tmp_path):
    priors = joint(keys, mus=[5, 0], sigmas=[1, 1], bounds=[(-99, 99), (0, 99)])
    means = with_priors(priors, tmp_path).posterior[["a", "b"]].mean()
    np.testing.assert_allclose(means, [5, math.sqrt(2 / math.pi)], atol=4 / math.sqrt(1000))


def test_priors_that_bilby_would_map_wrongly_are_refused(tmp_path):
    modes = {"mus": [[0, 0], [9, 9]], "sigmas": [[1, 1]] * 2, "weights": [1, 1e-9], "nmodes": 2}
    with pytest.raises(ValueError, match="draws random numbers"):
        with_priors(joint(**modes), tmp_path)
    with pytest.raises(ValueError, match="list them in that order"):
        with_priors(bilby.core.prior.ConditionalPriorDict(joint("ba")), tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_checkpoint_knows_its_priors_and_a_released_one_goes_on(tmp_path):
    folder = unpack("ce2cd75", "bilby", tmp_path)
    before = gk.load(next(folder.glob("*.ckpt")))
    with pytest.raises(ValueError, match="draws break the constraints"):
        run_bilby(Watch(), folder, least_gap=0.5)
    watch = Watch()
    result = run_bilby(watch, folder)
    assert result.meta_data["gibbskit"]["converged"]
    assert watch.calls < result.num_likelihood_evaluations > before.nfev
    with pytest.raises(ValueError, match="the prior on gap was"):
        run_bilby(Watch(), folder, least_gap=-1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_only_a_converged_result_is_taken_from_the_cache(tmp_path):
    def call(high=1, **options):
        priors = {"a": bilby.core.prior.Uniform(0, high)}
        result = with_priors(priors, tmp_path, save=True, **options)
        return result.meta_data["gibbskit"]["converged"], result.num_likelihood_evaluations

    assert not call(max_evals=300, method="am")[0]
    assert (done := call(method="am"))[0]
    assert call(method="am", ess=5000) == done
    with pytest.raises(ValueError, match="the prior on a was"):
        call(high=2, method="am")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGALRM", "SIGTERM", "SIGINT"])
def test_a_signal_saves_and_exits_with_bilbys_code(name, tmp_path):
    number, calls = getattr(signal, name), itertools.count()
    before = signal.getsignal(number)
    likelihood = Flat(lambda: next(calls) == 400 and signal.raise_signal(number))
    with pytest.raises(SystemExit) as caught:
        with_priors({"a": bilby.core.prior.Uniform(0, 1)}, tmp_path, likelihood, exit_code=77)
    assert (caught.value.code, signal.getsignal(number)) == (77, before)
    assert gk.load(tmp_path / "label_gibbskit.ckpt").nfev > 200
