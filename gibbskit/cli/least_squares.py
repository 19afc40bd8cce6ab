"""Minimise a sum of squares, given the residuals."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from gibbskit.cli import _options

if TYPE_CHECKING:
    from gibbskit.cli._model import Importer

SUMMARY = "minimise a sum of squared residuals"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit least-squares``."""
    _options.add_problem(parser, "residuals", None)
    group = _options.add_method(parser, "which takes --set restarts=N")
    group.add_argument("--f-target", type=float, metavar="F", help="stop at a sum this low")
    _options.add_running(parser, "jacobian")


def prepare(arguments: argparse.Namespace, importer: Importer) -> tuple[Any, dict[str, Any]]:
    """Return the arguments of `gibbskit.least_squares`."""
    from gibbskit.cli import _builtin
    from gibbskit.cli._call import read_call
    from gibbskit.optimize.least_squares.api import METHODS

    if _builtin.is_built_in(arguments.target):
        raise ValueError(f"{arguments.target} has no residuals; use gibbskit minimize")
    return read_call(arguments, importer, METHODS, "residuals")
