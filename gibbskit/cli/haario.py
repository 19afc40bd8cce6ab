"""Recompute Haario's quality measures for samplers on three twisted Gaussians.

This is Table II of Mueller and Sbalzarini (2010), with standard errors, the published figures, and
exact draws as the floor.
"""

import argparse

from gibbskit import studies
from gibbskit.cli import _output
from gibbskit.studies._haario_protocol import DEFAULT_METHODS, SAMPLERS

SUMMARY = "compare samplers by Haario's quality measures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit haario``."""
    add = parser.add_argument
    add(
        "--methods",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"any of {', '.join(SAMPLERS)}, separated by commas or spaces "
        f"(default: {', '.join(DEFAULT_METHODS)})",
    )
    add(
        "--runs",
        type=int,
        default=100,
        metavar="N",
        help="of each target and method (default: 100)",
    )
    add("--dim", type=int, default=8, metavar="N", help="of the targets (default: 8, as published)")
    _output.add_study_options(parser, "the paper's Figures 1-3")


def run(arguments: argparse.Namespace) -> None:
    """Compute the table and send it where the options say."""
    _output.check_table_options(arguments)
    settings = {name: getattr(arguments, name) for name in ("runs", "dim", "seed", "workers")}
    table = studies.haario(arguments.methods, **settings)
    _output.report_table(table, lambda: studies.haario_figures(**settings), arguments)
