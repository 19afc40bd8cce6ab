"""What only sequential Monte Carlo can see."""

from gibbskit._findings import fault

_ADVICE = "Allow more evaluations or particles, or give a prior closer to the target."

FEW_PARTICLES = fault(
    "few-particles",
    "The target had density at only {found:,} of {drawn:,} draws from the box or prior, too few "
    "for {count:,} particles, so there is no log_evidence.",
    "Give tighter bounds or a closer prior, or allow more evaluations.",
)
ANNEALING_UNFINISHED = fault(
    "annealing-unfinished",
    "The run ended before annealing did, at alpha = {alpha:.3g}, so there are no draws and no "
    "log_evidence.",
    "{advice}",
    "Raise `max_evals` or `max_time`, use fewer particles, or check that the mass is finite.",
)
BEYOND_PRIOR = fault(
    "draws-beyond-reference",
    "{percent:.2g}% of the draws lie where the prior has no density, so annealing missed mass and "
    "there is no log_evidence.",
    "Give a wider prior, or bounds that match its support.",
)
COLLAPSED_ANCESTRY = fault(
    "collapsed-ancestry",
    "The particles' ancestry has collapsed: about {islands:.0f} of {total} islands carry the "
    "weight, so log_evidence and its standard error are unreliable.",
    _ADVICE,
    "That is under a third.",
)
STUCK_PARTICLES = fault(
    "stuck-particles",
    "The moves failed to decorrelate the particles at {stuck} of {total} temperatures, so mass may "
    "have been missed.",
    _ADVICE,
    "That is over a quarter.",
)
EVIDENCES_DIFFER = fault(
    "evidences-differ",
    "Annealing puts the log evidence at {annealed:.2f}, but importance sampling at {offered:.2f}, "
    "so one of them has missed mass.",
    _ADVICE,
)
PARTICLES_DIFFER = fault(
    "particles-differ",
    "The draws and the particles differ by {gap:.0%} in the mass that they give one region, so "
    "modes may have the wrong weights.",
    _ADVICE,
)
