"""Drawing from a target: `sample`, its result, and each method's settings."""

from gibbskit.proposals.supplied import UserProposal
from gibbskit.sampling.api import Sampler, sample
from gibbskit.sampling.auto.method import Auto
from gibbskit.sampling.importance.api import ImportanceSampler, importance_sample
from gibbskit.sampling.importance.result import Expectation, ImportanceResult
from gibbskit.sampling.metropolis.methods import AM, AP, Metropolis, MGaA, SingleComponent
from gibbskit.sampling.result import SampleResult
from gibbskit.sampling.smc.sampler import SMC
from gibbskit.sampling.surrogate.method import Surrogate

__all__ = [
    "AM",
    "AP",
    "SMC",
    "Auto",
    "Expectation",
    "ImportanceResult",
    "ImportanceSampler",
    "MGaA",
    "Metropolis",
    "SampleResult",
    "Sampler",
    "SingleComponent",
    "Surrogate",
    "UserProposal",
    "importance_sample",
    "sample",
]
