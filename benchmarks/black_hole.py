"""A binary black hole in bilby, with nine free parameters. It needs bilby and lalsuite.

The injection and the detectors are those of bilby's fast tutorial (Ashton and others, 2019).
"""

import argparse
import logging
import tempfile
from functools import partial
from typing import Any

import numpy as np
from harness import Options, on_request, parse, require, run_sections, show

from gibbskit.studies._parallel import run_all

INJECTION = {"mass_1": 36.0, "mass_2": 29.0, "luminosity_distance": 2000.0, "theta_jn": 0.4}
INJECTION |= {"ra": 1.375, "dec": -1.2108, "psi": 2.659, "phase": 1.3}
INJECTION |= {"a_1": 0.4, "a_2": 0.3, "tilt_1": 0.5, "tilt_2": 1.0, "phi_12": 1.7, "phi_jl": 0.3}
INJECTION |= {"geocent_time": 1126259642.413}


def problem() -> tuple[Any, Any]:
    """Return the likelihood and the priors."""
    import bilby

    bilby.core.utils.logger.setLevel(logging.ERROR)
    bilby.core.utils.random.seed(0)
    merger, data = INJECTION["geocent_time"], {"duration": 4.0, "sampling_frequency": 1024.0}
    waveforms = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 50.0},
        **data,
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    detectors.set_strain_data_from_power_spectral_densities(start_time=merger - 2, **data)
    detectors.inject_signal(waveform_generator=waveforms, parameters=INJECTION)
    priors = bilby.gw.prior.BBHPriorDict()
    priors["geocent_time"] = bilby.core.prior.Uniform(merger - 0.1, merger + 0.1, "geocent_time")
    for name in ("a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl"):
        priors[name] = INJECTION[name]
    return bilby.gw.GravitationalWaveTransient(detectors, waveforms), priors


def sampled(seed: int, budget: int) -> tuple[list, np.ndarray]:
    """Return a row of the table, and the draws."""
    import bilby

    likelihood, priors = problem()
    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": seed, "max_evals": budget, "progress": False, "save": False}
        result = bilby.run_sampler(likelihood, priors, "bbh", folder, "gibbskit", **options)
    gain = result.log_likelihood_evaluations.max() - likelihood.log_likelihood_ratio(INJECTION)
    verdict = result.meta_data["gibbskit"]
    row = [seed, result.num_likelihood_evaluations, verdict["converged"], gain]
    print(*row, *verdict["warnings"], flush=True)
    return row, result.samples


@on_request
def injection(options: Options) -> None:
    require("bilby")
    require("lal")
    work = partial(sampled, budget=options.budget)
    rows, draws = zip(*run_all(work, [1, 2], seconds=1000, workers=2), strict=True)
    show(list(rows), ["seed", "evaluations", "converged", "best log likelihood, less the truth's"])
    gaps = np.abs(draws[0].mean(axis=0) - draws[1].mean(axis=0)) / np.vstack(draws).std(axis=0)
    print("The two runs' means differ, in sds, by", gaps.round(2))


SECTIONS = (injection,)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=300_000)
    run_sections(SECTIONS, parse(parser, SECTIONS, budget=1000))
