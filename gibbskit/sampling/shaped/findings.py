"""What Hamiltonian paths can show."""

from gibbskit._findings import fault, note

DIVERGENCES = fault(
    "diverging-paths",
    "{count:,} of {total:,} Hamiltonian paths diverged, so the draws may miss a narrow part of the "
    "target.",
    "Allow more evaluations, or reparametrise: try effects that are not centred.",
    "Over 0.5% diverged even with steps a quarter as long. `run.diverging` marks their draws.",
)
FEW_DIVERGENCES = note(
    "few-diverging-paths",
    "Of {total:,} Hamiltonian paths, {count:,} diverged.",
    "That is too few to bias the bulk, but look at where they are before you trust a far tail.",
)
