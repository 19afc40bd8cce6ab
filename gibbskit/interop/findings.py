"""Other samplers' files, in `gibbskit diagnose`."""

from gibbskit._findings import fault, note

DIVERGENCES = fault(
    "divergences",
    "The sampler reported divergences at {count:,} of the draws.",
    more="Follow that sampler's advice.",
)
STUCK_WALKERS = fault(
    "stuck-walkers", "{stuck} of the {count} walkers hardly moved.", "Start them nearer the mode."
)
SHORT_ENSEMBLE = fault(
    "short-ensemble",
    "The run is {times:.0f} autocorrelation times long, and emcee advises {least}.",
    "Run at least {steps:,.0f} steps.",
)
SPLIT_ENSEMBLE = fault(
    "split-ensemble", "The walkers keep to separate regions, so their shares of them mean nothing."
)
NOT_FINITE = note(
    "not-finite",
    "{names} is NaN or infinite in some draws, and was left out.",
    "Check how the model computes it.",
)
BURNT_IN = note("burnt-in", "The first {first:,} of {steps:,} steps were dropped as burn-in.")
NO_BURN_IN = note("no-burn-in", "No burn-in was dropped;", "--burn 0.3 drops the first 30%.")
TEMPERED = note(
    "tempered",
    "The chains ran at temperature {temperature:.3g}. They were weighted back to the posterior "
    "itself, and resampled.",
)
CHAINS_CUT = note(
    "chains-cut", "Chains of up to {longest:,} steps were cut to their last {shortest:,}."
)
