"""Sampling and optimisation as one problem: exploring exp(-alpha f), with or without gradients."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gibbskit._errors import CommandError, CrashError, GibbsWarning, TargetError

if TYPE_CHECKING:
    from gibbskit import (
        analysis,
        diagnostics,
        fitting,
        optimize,
        proposals,
        sampling,
        studies,
        targets,
    )
    from gibbskit.analysis.compare import compare
    from gibbskit.analysis.profiles.api import profile
    from gibbskit.fitting import fit
    from gibbskit.loading.load import load
    from gibbskit.optimize import Minimizer, minimize, refine
    from gibbskit.optimize.least_squares.api import least_squares
    from gibbskit.sampling import ImportanceSampler, Sampler, importance_sample, sample
    from gibbskit.system.command import Command
    from gibbskit.targets import Gibbs, Pointwise, Simulator, Target, Unbiased
    from gibbskit.targets.kinds import Integer, Ordered, Periodic, Real, Simplex

__version__ = "0.1.0"
__all__ = [
    "Command",
    "CommandError",
    "CrashError",
    "Gibbs",
    "GibbsWarning",
    "ImportanceSampler",
    "Integer",
    "Minimizer",
    "Ordered",
    "Periodic",
    "Pointwise",
    "Real",
    "Sampler",
    "Simplex",
    "Simulator",
    "Target",
    "TargetError",
    "Unbiased",
    "analysis",
    "compare",
    "diagnostics",
    "fit",
    "fitting",
    "importance_sample",
    "least_squares",
    "load",
    "minimize",
    "optimize",
    "profile",
    "proposals",
    "refine",
    "sample",
    "sampling",
    "studies",
    "targets",
]

# Names load on first use, so that `gibbskit --help` does not wait for numba.
_HOMES = {
    "Command": "system.command",
    "Gibbs": "targets",
    "ImportanceSampler": "sampling",
    "Minimizer": "optimize",
    "Pointwise": "targets",
    "Sampler": "sampling",
    **dict.fromkeys(("Simulator", "Target", "Unbiased"), "targets"),
    **dict.fromkeys(("Integer", "Ordered", "Periodic", "Real", "Simplex"), "targets.kinds"),
    "compare": "analysis",
    "fit": "fitting",
    "importance_sample": "sampling",
    "least_squares": "optimize.least_squares.api",
    "load": "loading.load",
    "minimize": "optimize",
    "profile": "analysis",
    "refine": "optimize",
    "sample": "sampling",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"gibbskit.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"gibbskit.{name}")
    raise AttributeError(f"module 'gibbskit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
