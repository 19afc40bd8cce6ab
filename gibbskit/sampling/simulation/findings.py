"""A `Simulator`, or an `Unbiased` estimate."""

from gibbskit._findings import fault, note

NO_LIKELIHOOD = fault(
    "no-likelihood",
    "No likelihood could be learned: {usable:,} of {count:,} simulations gave outputs, and it "
    "takes {least} whose outputs differ.",
    "Allow more simulations, or narrow the priors to where the simulator works.",
)
UNSETTLED = fault(
    "unsettled",
    "The posterior of {names} has not settled: its means and sds are uncertain by {error:.2g} sd, "
    "and moved by {move:.2g} sd in the last round.",
    "Allow more simulations: {more:,.0f} more may do.",
    more="The uncertainty is from fits to different simulations. It takes 0.08 and 0.2.",
)
MISCALIBRATED = fault(
    "miscalibrated",
    "On simulations that the learned likelihood has not seen, its posterior of {name} is off "
    "centre by {bias:.2g} sd, and its errors are {ratio:.2g} times what it claims.",
    "Allow more simulations, or return fewer outputs, or ones whose noise is nearer to normal.",
)
UNUSED_INFORMATION = fault(
    "unused-information",
    "The outputs' {feature} says more about {name} than the learned likelihood has picked up, so "
    "the posterior is too wide.",
    "Return summaries that show it, such as quantiles or autocorrelations, in place of raw data.",
)
UNLIKE = fault(
    "unlike-the-simulations",
    "The observed data are unlike the simulations, even at the parameters that fit best; output "
    "{index} stands out most.",
    "The simulator may lack a source of noise, or the priors may be too narrow. Look at "
    "run.plot('predictive').",
)
FAILED_SIMULATIONS = note(
    "failed-simulations",
    "{failed:,} of {count:,} simulations gave no outputs.",
    "A failure counts as an outcome unlike the data, so parameters that often fail lose weight.",
)
_LESS_NOISE = "Use {times:.0f} times the particles or replicates, for an sd of 1."
NOISY_ESTIMATE = note(
    "noisy-estimate",
    "The log likelihood's estimate has an sd of {sd:.2g}, so the chains mix slowly.",
    _LESS_NOISE,
    more="Above 1.7 (Doucet and others, 2015).",
)
CONSTANT_ESTIMATE = note(
    "constant-estimate",
    "The Unbiased function gave the same value each time it was repeated. If its seed is fixed, "
    "these draws fit that seed's luck.",
    "Let it draw fresh random numbers in each call.",
)
TOO_NOISY = fault(
    "too-noisy",
    "The log likelihood's estimate has an sd of up to {sd:.2g} among the draws, too large for "
    "the chains to mix.",
    _LESS_NOISE,
    more="Above 3, a chain rests on each lucky estimate for hundreds of steps.",
)
