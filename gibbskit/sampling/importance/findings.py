"""`importance_sample`."""

from gibbskit._findings import fault, note

HEAVY_WEIGHTS = fault(
    "heavy-weights",
    "Pareto k is {k:.2f}, above {most}: the weights have a heavy tail, so the estimates and their "
    "standard errors are unreliable.",
    "Try a proposal that is wider, or closer to the target.",
    more="More draws help little. As k ignores the weights' size, it can be high by chance when "
    "all are nearly equal.",
)
FEW_WEIGHTS = fault(
    "few-weights",
    "The weights' ESS is only {ess:.1f} from {count:,} draws, too few to trust the standard "
    "errors.",
    "Raise n, or use a proposal closer to the target.",
    more="It is below 100.",
)
SLOW_START = note(
    "slow-start",
    "The first {count:,} proposals weigh too little, as the chain had not yet found the target's "
    "mass or its scale, so log_evidence is too low: the later ones give {later:.4f}.",
    "Start nearer, as at this result's mean, or raise n.",
)
SHORT_STEP = note(
    "short-step",
    "The walk's step is too short to reach about {missed:.1%} of the mass from a typical state, so "
    "log_evidence is probably too low and the standard errors too small.",
    "Take longer steps, as with a lower hit_rate, or give a result of gibbskit.sample instead.",
    more="It is common beyond a few parameters.",
)
WALKS_DISAGREE = note(
    "walks-disagree",
    "The chains, or their halves, disagree about the mean of {name}: each sees only part of the "
    "mass, so no estimate can be trusted.",
    "For separate modes, use a density that covers them all, or method='smc' of gibbskit.sample.",
)
ON_A_BOUND = note(
    "on-a-bound",
    "{count:,} draws fell exactly on a bound and got no weight.",
    "If the target's mass lies that close to it, use the log of the distance as the parameter.",
)
NARROW_CONSTRAINTS = note(
    "narrow-constraints",
    "The constraints leave so little of the prior that normalising it adds an error of "
    "{error:.2g} to log_evidence, beside log_evidence_se.",
)
SHORT_OF_N = note(
    "short-of-n",
    "The run reached {end} with {count:,} of {wanted:,} draws.",
    more="`max_time` or the memory's limit came before `n`.",
)
UNCONVERGED_PROPOSAL = note(
    "unconverged-proposal",
    "The proposal was fitted to draws that had not converged.",
    "Mass that they missed is probably missing here too; sample for longer.",
)
UNREACHED_DRAWS = note(
    "unreached-draws",
    "The fitted proposal hardly reaches about {missed:.1%} of the sampler's draws, so log_evidence "
    "is probably too low and the standard errors too small.",
    "Raise n, or choose parameters in which the target is closer to normal.",
    more="It happens in the neck of a funnel.",
)
SUPPORT_GAPS = note(
    "support-gaps",
    "The proposal does not cover the bounds: {gaps}. Any mass outside is left out of every "
    "estimate.",
    "Widen the proposal or, if the target has no mass there, say so with bounds.",
    more="The support of your own object is not checked.",
)
