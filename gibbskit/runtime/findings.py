"""Any run."""

from gibbskit._findings import fault, note

NO_START = fault(
    "no-start",
    "The run found no start where the function is finite;",
    "give an x0 where it is.",
    more="The budget ended during the search for one.",
)
RETURNED_NAN = note(
    "returned-nan",
    "The function returned NaN at {count:,} of {nfev:,} points, such as {example}.",
    "They were rejected; check that this is what you mean, or exclude them with bounds.",
)
REJECTED = note(
    "rejected",
    "The function {failures}. They were rejected, so the result leaves out the region where that "
    "happens.",
    more="[`timeout` or `reject`](../how-to/parallel.md#failures) acted. Check that the region "
    "does not matter.",
)
ANOTHER_VERSION = note(
    "another-version",
    "Another version of gibbskit wrote the checkpoint, so the method began again from the result "
    "of its {nfev:,} evaluations.",
    "No draw or best point was lost, but the run differs from an unbroken one.",
    more="See [resuming](../how-to/long-runs.md#resuming).",
)
KNOWN_DIFFERS = note(
    "known-differs",
    "The best of the known values did not come back when told again.",
    more="From ask/tell. Check that the function is the same.",
)
SINGLE_PRECISION = note(
    "single-precision",
    "The function and its derivatives are in float32, whose rounding limits how closely a minimum "
    "is found, and roughens a large log density.",
    'Use float64: in JAX, call jax.config.update("jax_enable_x64", True).',
)
GRADIENT_UNCHECKED = note(
    "gradient-unchecked",
    "The derivatives could not be checked, since the function has no value beside the start.",
    "Start further inside to have them checked.",
)
