"""Estimate better parameters than the best trial's from a table of finished trials.

The table is delimited text with a header, such as Optuna's trials_dataframe() or scikit-learn's
cv_results_ saved as CSV. Nothing is evaluated.
"""

from __future__ import annotations

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gibbskit.cli._options import add_table, read_table
from gibbskit.cli._output import print_text, say
from gibbskit.cli._text import MAX_MEGABYTES

if TYPE_CHECKING:
    from gibbskit.cli._trials import Report

SUMMARY = "estimate the best parameters from a table of trials"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit refine``."""
    parser.add_argument("file", type=Path, help=f"one trial per row; up to {MAX_MEGABYTES} MB")
    parser.add_argument("--objective", required=True, metavar="NAME", help="column to minimise")
    parser.add_argument("--maximize", action="store_true", help="higher values are better")
    for name, meaning in (
        ("columns", "the parameters, separated by commas or spaces (default: chosen for you)"),
        ("log", "treat this parameter on a log scale; may be repeated"),
    ):
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", default=[], metavar="NAME", help=meaning
        )
    parser.add_argument(
        "--method",
        choices=("auto", "liso", "mu-best", "best"),
        default="auto",
        help="how to combine the trials (default: auto)",
    )
    add_table(parser.add_argument)
    parser.add_argument("--json", action="store_true", help='print {"x": {name: value}, ...}')


def run(arguments: argparse.Namespace) -> None:
    """Read the trials, refine them and print the estimate."""
    from gibbskit.cli._trials import refine_table

    table = read_table(arguments, arguments.objective)
    report = refine_table(
        table,
        arguments.objective,
        maximize=arguments.maximize,
        wanted=_split(arguments.columns, table.names),
        log=_split(arguments.log, table.names),
        method=arguments.method,
    )
    if arguments.json:
        print(json.dumps(dataclasses.asdict(report), indent=2, allow_nan=False))
    else:
        print_text(_describe(report))
    sys.stdout.flush()
    for warning in report.warnings:
        say(f"warning: {warning}")


def _split(given: list[str], known: list[str]) -> list[str]:
    """Split lists at commas, but not a column's own name."""
    lists = ([item] if item in known else item.split(",") for item in given)
    return [name.strip() for names in lists for name in names if name.strip()]


def _describe(report: Report) -> str:
    from tabulate import tabulate

    rows = [
        (name, _format(value), _format(report.best["x"][name]), report.columns[name])
        for name, value in report.x.items()
    ]
    reasons: dict[str, list[str]] = {}
    for name, reason in report.left_out.items():
        reasons.setdefault(reason, []).append(name)
    return "\n".join(
        [
            f"{'Maximising' if report.maximize else 'Minimising'} {report.objective} over "
            f"{report.used} of {report.rows} trials. The best, on line {report.best['line']}, "
            f"has {report.best['value']:.6g}.",
            "",
            tabulate(rows, ("column", "estimate", "best trial", "used as"), disable_numparse=True),
            "",
            f"Method: {report.method}. {report.reason}",
            *(f"Left out ({reason}): {', '.join(names)}" for reason, names in reasons.items()),
            *report.notes,
        ]
    )


def _format(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
