"""Minimise a function, given only its values."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import gibbskit as gk
from gibbskit.cli import _options
from gibbskit.cli._output import say

if TYPE_CHECKING:
    from gibbskit.cli._model import Importer

SUMMARY = "find the minimum of a function"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit minimize``."""
    _options.add_problem(parser, "loss", "sphere, rastrigin, ackley or cec2005-f9")
    group = _options.add_method(
        parser,
        "gaa, annealing, xse, liso, adaptive-liso, mu-best, random-search, "
        "adaptive-random-search or isotropic-es",
    )
    group.add_argument("--f-target", type=float, metavar="F", help="stop at a value this low")
    _options.add_running(parser)


def prepare(arguments: argparse.Namespace, importer: Importer) -> tuple[Any, dict[str, Any]]:
    """Return the arguments of `gibbskit.minimize`."""
    from gibbskit.cli._call import is_density, read_call
    from gibbskit.optimize.api import METHODS
    from gibbskit.targets.target import Scaled

    target, keywords = read_call(arguments, importer, METHODS, "loss")
    if isinstance(target, gk.Gibbs):
        target = target.f
    elif is_density(target):
        say(f"{arguments.target} is a distribution: minimising minus its log density")
        target = Scaled(target, -1.0)
    return target, keywords
