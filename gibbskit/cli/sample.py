"""Draw from a distribution, given a function that returns its log density."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import gibbskit as gk
from gibbskit.cli import _options, _values

if TYPE_CHECKING:
    from gibbskit.cli._model import Importer

SUMMARY = "draw from a log density"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit sample``."""
    _options.add_problem(parser, "log_prob", "twisted, pi1, pi2, pi3 or funnel")
    group = _options.add_method(
        parser, "surrogate, smc, metropolis, single-component, ap, am or mgaa"
    )
    for name, meaning in (
        ("chains", "how many chains (default: 4)"),
        ("draws", "draws to keep per chain (default: as many as --ess needs)"),
        ("warmup", "steps per chain that adapt and are dropped (default: chosen for you)"),
        ("thin", "keep one step in N"),
    ):
        group.add_argument(f"--{name}", type=_values.count, metavar="N", help=meaning)
    group.add_argument(
        "--ess",
        type=float,
        metavar="N",
        help="stop at this effective sample size (default: 1000); inf spends the whole budget",
    )
    group.add_argument(
        "--alpha", type=float, metavar="A", help="TARGET is a loss f: draw from exp(-A f)"
    )
    _options.add_running(parser)


def prepare(arguments: argparse.Namespace, importer: Importer) -> tuple[Any, dict[str, Any]]:
    """Return the arguments of `gibbskit.sample`."""
    from gibbskit.cli._call import is_density, read_call
    from gibbskit.sampling.api import METHODS

    default = "log_prob" if arguments.alpha is None else "loss"
    target, keywords = read_call(arguments, importer, METHODS, default)
    if arguments.alpha is not None:
        if is_density(target):
            raise ValueError(f"--alpha is for a loss, but {arguments.target} is a distribution")
        target = gk.Gibbs(target, arguments.alpha)
    elif isinstance(target, gk.targets.Objective):
        raise ValueError(f"{arguments.target} is a loss f: add --alpha A to draw from exp(-A f)")
    return target, keywords
