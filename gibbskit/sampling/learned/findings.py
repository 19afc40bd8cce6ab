"""What the ledger of importance weights can show."""

from gibbskit._findings import fault

UNCOVERED_TAILS = fault(
    "uncovered-tails",
    "The proposal does not cover the tails: one point's importance weight is {largest:,.0f} times "
    "the mean (Pareto k {shape:.2f}), so spreads may be understated whatever ESS and R-hat say.",
    "Allow more evaluations, or reparametrise.",
    "That weight decides a tenth of some variance, or is 0.5% of the total while k is above 0.7.",
)
MODE_WEIGHTS = fault(
    "mode-weights",
    "The modes' weights are in doubt: one has {drawn:.0%} of the draws, but {weight:.0%} of the "
    "importance weight.",
    "Allow more evaluations or draws.",
)
