"""What is explored: targets, Gibbs measures, and test problems with exact answers."""

from gibbskit.targets.examples._cec2005 import cec2005
from gibbskit.targets.examples.elliptical import RotatedGaussian, StudentT
from gibbskit.targets.examples.functions import objective
from gibbskit.targets.examples.funnel import Funnel
from gibbskit.targets.examples.known_minimum import Objective
from gibbskit.targets.examples.mixture import GaussianMixture
from gibbskit.targets.examples.twisted import TwistedGaussian
from gibbskit.targets.simulator import Simulator, Unbiased
from gibbskit.targets.target import Gibbs, Pointwise, Target

__all__ = [
    "Funnel",
    "GaussianMixture",
    "Gibbs",
    "Objective",
    "Pointwise",
    "RotatedGaussian",
    "Simulator",
    "StudentT",
    "Target",
    "TwistedGaussian",
    "Unbiased",
    "cec2005",
    "objective",
]
