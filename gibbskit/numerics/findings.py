"""What a run can find out about the noise in a function."""

from gibbskit._findings import note

_AVERAGE_IT = (
    "Average its output over many runs in each call, or tighten its tolerances, until the value "
    "scatters by much less than the differences that matter: 1 in a log density. To sample a "
    "random simulator, give it and the data to gibbskit.Simulator; and declare a particle filter's "
    "estimate gibbskit.Unbiased."
)

NOISY = note(
    "noisy",
    "The function is noisy: two calls at the same start gave {first:.12g} and {second:.12g}. "
    "Results may be biased.",
    f"Fixing its random seed would only hide that. {_AVERAGE_IT}",
    more="A fixed seed gives a confident answer that another seed contradicts. "
    "[`minimize` allows for noise](../how-to/minimize.md#noise).",
)
ROUGH = note(
    "rough",
    "The function is rough at every scale: it scatters by about {scatter:.2g} among points that "
    "are almost the same. If it is a random simulator with a fixed seed, these draws fit that "
    "seed's luck, and another seed will contradict them.",
    _AVERAGE_IT,
    more="The default sampler spends 32 to 64 evaluations on short lines to find it out. A "
    "function with many true steps can also draw this warning.",
)
