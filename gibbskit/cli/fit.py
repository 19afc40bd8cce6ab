"""Fit a model to columns of a table: the best fit, then the posterior.

The table is delimited text or an xlsx workbook. Give columns by name, or by number from 1. The
model is model(x, a, b, ...), as for gibbskit.fit.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gibbskit.cli import _options, _values
from gibbskit.cli._output import say

if TYPE_CHECKING:
    from gibbskit.cli._model import Importer
    from gibbskit.cli._table import Table

SUMMARY = "fit a model to a table of data"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit fit``."""
    parser.epilog = _options.EXIT_CODES
    parser.set_defaults(program=None, template=None, read=None)
    parser.add_argument("file", type=Path, metavar="DATA", help="such as data.csv")
    parser.add_argument("target", metavar="MODEL", help="model.py:model or package.module:name")
    add = parser.add_argument_group("data").add_argument
    add("--x", nargs="+", required=True, metavar="NAME", help="the predictor; several become rows")
    add("--y", required=True, metavar="NAME", help="the observations")
    add("--sigma", metavar="NAME", help="their errors: a column or a number (default: inferred)")
    add("--likelihood", choices=("gaussian", "student-t", "poisson"), help="(default: gaussian)")
    _options.add_table(add)
    add = parser.add_argument_group("parameters and budget").add_argument
    add("--x0", nargs="+", metavar="X", help="the start, in the order of the model's arguments")
    add("--bounds", nargs="+", metavar="LOW:HIGH", help="one interval for each parameter")
    _options.add_declarations(add)
    add("--ess", type=float, metavar="N", help="stop at this effective sample size (default: 1000)")
    _options.add_budget(add)
    add = parser.add_argument_group("calling the model").add_argument
    _options.add_derivative(add, "jacobian")
    _options.add_calling(add)
    _options.add_output(parser)


def prepare(arguments: argparse.Namespace, importer: Importer) -> tuple[Any, dict[str, Any]]:
    """Return the arguments of `gibbskit.fit`."""
    import numpy as np

    from gibbskit.cli._call import shared_keywords
    from gibbskit.cli._running import same_file

    path = arguments.file.expanduser()
    for name in ("out", "checkpoint", "plot"):
        if (output := getattr(arguments, name)) and same_file(output, path):
            raise ValueError(f"--{name} would overwrite the data, {arguments.file}")
    table = _options.read_table(arguments, arguments.y)
    for note in table.notes:
        say(note)
    predictors = [_column(table, name) for name in arguments.x]
    keywords = {
        "x": predictors[0] if len(predictors) == 1 else np.array(predictors),
        "y": _column(table, arguments.y),
        "sigma": arguments.sigma and _errors(table, arguments.sigma, arguments.y),
        "x0": arguments.x0 and np.ravel(_values.points(arguments.x0)),
        "bounds": arguments.bounds and _values.intervals(arguments.bounds),
    }
    model = importer.find(arguments.target, "model")
    return model, keywords | shared_keywords(arguments, importer)


def _column(table: Table, name: str) -> Any:
    """Return a column's numbers, with NaN for an empty cell, which `fit` leaves out and counts."""
    column = table.column(table.find(name))
    for row in column.is_text.nonzero()[0]:
        raise ValueError(f"line {table.lines[row]}: {name} is {column.cells[row]!r}, not a number")
    return column.numbers


def _errors(table: Table, text: str, y: str) -> Any:
    """Return a column or a number. Where columns go by number, say which one it is taken for."""
    if text.isdecimal() and y.isdecimal() and text in table.names:
        say(f"--sigma {text} is a column; write {text}.0 for the number.")
    try:
        number = None if text in table.names else float(text)
    except ValueError:
        number = None
    return _column(table, text) if number is None else number
