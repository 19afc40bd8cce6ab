"""What only the exact default sampler can see."""

from gibbskit._findings import Finding, fault, note

MORE_MODES = fault(
    "more-modes",
    "The starts found {count} separate {modes}, and there may be more than the draws cover.",
    "Allow more evaluations{remedy}.",
    "The [search for modes](../how-to/evidence.md#how-far-the-search-goes) ran out of evaluations.",
)
MISSED_TAIL = fault(
    "missed-tail",
    "The draws miss a tail: at least {mass:.1%} of the mass lies {side} {name} = {limit:.4g}, "
    "where they hardly go.",
    "Allow more evaluations, or reparametrise.",
    "A [probe beyond the farthest draws](../explanation/sampler.md) found that mass.",
)
LOST_RIDGE = fault(
    "lost-ridge",
    "The proposal loses a thin ridge along some tail, so spreads may be understated.",
    "Allow more evaluations, or reparametrise.",
    "Proposals along a heavy tail miss the ridge that it follows.",
)
STILL_SPREADING = fault(
    "still-spreading",
    "The draws end where learning did, and the mass may go on: they may miss a tail.",
    "Allow more evaluations, or reparametrise.",
    "On some side of some parameter, warm-up's outermost points were nearly all recent, or the "
    "outermost draws are as high as the others and the "
    "[network](../explanation/sampler.md) did not predict them.",
)
LOW_PLATEAU = note(
    "low-plateau",
    "Far below the peak, the density stops falling along {names}. So the target is improper, and "
    "the draws describe the peak alone.",
    "Give bounds or a prior there.",
    "The [search](../explanation/sampler.md) found level ground with no end, too low for "
    "chains to come upon. There is no evidence for such a target.",
)


def more_modes(count: int, is_enclosed: bool) -> Finding:
    """Word `MORE_MODES`, for a search that had a box or a prior or had none."""
    remedy = "" if is_enclosed else ", and give a box or a prior"
    return MORE_MODES(count=count, modes="mode" + "s" * (count != 1), remedy=remedy)
