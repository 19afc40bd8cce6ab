"""What only the surrogate's checks can show."""

from gibbskit._findings import fault

NO_SURROGATE = fault("no-surrogate", "The run ended before there was a surrogate to draw from.")
ROUGH_DRAWS = fault("rough-draws", "The run was cut short, so these draws are rough.")
RIVAL_MODE = fault(
    "rival-mode",
    "The search found another mode or a wide tail, which the surrogate may not cover.",
    "Allow thousands of evaluations, for exact draws from all of it.",
)
INACCURATE = fault(
    "inaccurate-surrogate",
    "Fresh evaluations leave the surrogate's means and sds uncertain by up to {bound:.2g} sd, "
    "where {tolerance} would do.",
    "About {more:,.0f} more evaluations should settle it.",
)
WEAK_CHECK = fault(
    "weak-check",
    "The check of the surrogate on fresh evaluations is too weak to vouch for it.",
    INACCURATE.advice,
    "The draws are often right long before this passes.",
)
FEW_CLIMBS = fault(
    "few-climbs",
    "Too few searches from other starts led here to rule out other modes.",
    INACCURATE.advice,
)
