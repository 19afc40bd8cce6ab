"""Recompute a published study, as a table and as plots."""

import argparse

from gibbskit._checks import one_of
from gibbskit.cli import _output
from gibbskit.studies._registry import STUDIES
from gibbskit.studies._study import SIZES

SUMMARY = "recompute a published study"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gibbskit study``."""
    parser.add_argument(
        "name",
        metavar="NAME",
        help="; ".join(f"{name}: {study.summary}" for name, study in STUDIES.items()),
    )
    parser.add_argument(
        "--size",
        choices=SIZES,
        default="quick",
        help="quick takes seconds, paper takes minutes to hours (default: quick)",
    )
    parser.add_argument(
        "--runs", type=int, metavar="N", help="independent runs (default: set by the size)"
    )
    _output.add_study_options(parser, "its figures")
    suite = parser.add_argument_group("options of cec2005")
    suite.add_argument(
        "--data-dir", metavar="DIR", help="the official data files (default: seeded instances)"
    )
    suite.add_argument("--dims", metavar="LIST", help="such as 10,30 (default: set by the size)")
    suite.add_argument("--functions", metavar="LIST", help="such as 1-7,9 of 25 (default: 1-12)")
    suite.add_argument("--method", metavar="NAME", help="gaa or auto (default: gaa)")


def run(arguments: argparse.Namespace) -> None:
    """Compute the study once and send it where the options say."""
    one_of("study", arguments.name, STUDIES)
    _output.check_table_options(arguments)
    settings = {name: getattr(arguments, name) for name in ("size", "runs", "seed", "workers")}
    table = STUDIES[arguments.name].compute(**settings, **_own_options(arguments))
    _output.report_table(table, table.figures, arguments)


def _own_options(arguments: argparse.Namespace) -> dict[str, str]:
    """Return the options given that only some studies take, and refuse another study's."""
    given = {}
    for owner, study in STUDIES.items():
        for name in study.options:
            if (value := getattr(arguments, name)) is None:
                continue
            if name not in STUDIES[arguments.name].options:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} is an option of {owner}, not of {arguments.name}")
            given[name] = value
    return given
