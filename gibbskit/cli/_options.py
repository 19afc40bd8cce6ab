"""The options that ``sample``, ``minimize`` and ``diagnose`` share."""

import argparse
import re
from typing import Any

from gibbskit.cli import _output, _values

EXIT_CODES = (
    "Exit codes: 0 done, 3 not converged, 1 failed, 2 a mistake in the command, 130 Ctrl-C, "
    "143 SIGTERM."
)
_DECIMAL_MARKS = {"point": ".", "comma": ","}
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}
_LISTS = ("x0", "bounds", "scale", "names", "reject", "settings", "args", "kwargs")


def add_problem(parser: argparse.ArgumentParser, function: str, built_in: str | None) -> None:
    """Add the target and what is known of its parameters."""
    parser.epilog = EXIT_CODES
    others = f", or a built-in target such as {built_in}" if built_in else ""
    parser.add_argument(
        "target",
        metavar="TARGET",
        help=f"model.py:{function}, package.module:name{others}",
    ).required = False  # see `settle_target`
    add = parser.add_argument_group("parameters").add_argument
    add("--x0", **_LIST, metavar="X", help="the start, as 1 2 or 1,2, or a saved minimisation")
    add(
        "--bounds",
        **_LIST,
        metavar="LOW:HIGH",
        help="one interval for each parameter, or one for all; 0: has an open end",
    )
    add("--names", **_LIST, metavar="NAME", help="the parameters' names (default: x0 x1 ...)")
    add("--scale", **_LIST, metavar="S", help="a rough spread, log or none, for each or for all")
    add_declarations(add)
    add("--dim", type=_values.count, metavar="N", help="how many, if nothing else says so")


def add_declarations(add: Any) -> None:
    """Add what files say of the parameters."""
    add("--params", metavar="FILE:NAME", help="priors and fixed values, such as model.py:params")
    add("--constraints", metavar="FILE:NAME", help="a SciPy inequality constraint, or a list")
    add("--known", metavar="FILE", help="a result or checkpoint whose evaluations to reuse")


def add_method(parser: argparse.ArgumentParser, methods: str) -> Any:
    """Add the method and its budgets, and return their group."""
    group = parser.add_argument_group("method and budget")
    add = group.add_argument
    add("--method", default="auto", metavar="NAME", help=f"auto (default), {methods}")
    add(
        "--set",
        "--settings",
        **_LIST,
        dest="settings",
        metavar="NAME=VALUE",
        help="the method's settings; a value is a literal, a word, or model.py:name",
    )
    add_budget(add)
    return group


def add_derivative(add: Any, name: str) -> None:
    """Add --gradient or --jacobian."""
    meaning = f"its {name}, such as model.py:slopes; or true, if it returns both"
    add(f"--{name}", nargs="?", const="true", metavar="FILE:NAME", help=meaning)


def add_running(parser: argparse.ArgumentParser, derivative: str = "gradient") -> None:
    """Add how the function is called, and where the outcome goes."""
    add = parser.add_argument_group("calling the function").add_argument
    add("--args", **_LIST, metavar="VALUE", help="further arguments: literals or model.py:name")
    add("--vectorized", action="store_true", help="it takes a matrix with one point per row")
    add_derivative(add, derivative)
    add_calling(add)
    add("--data-dir", metavar="DIR", help="the official data files of a CEC 2005 function")
    add = parser.add_argument_group("a program in place of TARGET").add_argument
    add("--command", dest="program", metavar="TEXT", help="such as './model {input}'")
    add("--template", metavar="FILE", help="its input file, with a {name} for each parameter")
    add("--read", metavar="FILE:NAME", help="reads its folder (default: the last number printed)")
    add_output(parser)


def add_budget(add: Any) -> None:
    """Add the limits of a run, and its seed."""
    add("--max-evals", type=_values.limit, metavar="N", help="the most evaluations, such as 1e5")
    add("--max-time", type=_values.seconds, metavar="TIME", help="seconds, or such as 5m or 2h")
    add("--seed", type=_values.count, metavar="N", help="repeat a run (default: a fresh seed)")


def add_calling(add: Any) -> None:
    """Add the function's keywords, where it runs, and what its failures mean."""
    add("--kwargs", **_LIST, metavar="NAME=VALUE", help="further keywords: literals or FILE:NAME")
    add("--workers", type=_workers, metavar="N", help="processes (default: 1); -1 takes all cores")
    add("--batch", type=_values.count, metavar="N", help="points that can be evaluated at once")
    add("--timeout", type=_values.seconds, metavar="TIME", help="reject a point that takes longer")
    add("--reject", **_LIST, metavar="ERROR", help="reject a point that raises one of these")


def add_output(parser: argparse.ArgumentParser) -> None:
    """Add where the outcome goes."""
    group = parser.add_argument_group("output")
    for name, meaning in (
        ("out", "save the result, as NetCDF"),
        ("checkpoint", "save the run as it goes; the same command resumes it"),
    ):
        group.add_argument(f"--{name}", type=_output.replaced_file, metavar="FILE", help=meaning)
    add_report(group)
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def add_table(add: Any) -> None:
    """Add how to read a table."""
    add("--decimal", choices=_DECIMAL_MARKS, help="the decimal mark (default: detected)")
    add("--sheet", metavar="NAME", help="the workbook's sheet, if it has several")


def read_table(arguments: argparse.Namespace, objective: str) -> Any:
    """Read the command's file as those options say."""
    from gibbskit.cli._table import read_table

    decimal = _DECIMAL_MARKS.get(arguments.decimal)
    return read_table(arguments.file.expanduser(), objective, decimal, arguments.sheet)


def _workers(text: str) -> int:
    return -1 if text == "-1" else _values.count(text)


def add_report(group: Any) -> None:
    """Add --plot and --json."""
    group.add_argument(
        "--plot",
        type=_output.plot_destination,
        metavar="DIR",
        help="draw PNG files in DIR, or the main figure in a .png, .pdf or .svg file",
    )
    group.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    group.add_argument("--j", dest="json", action="store_true", help=argparse.SUPPRESS)  # released


def settle_target(arguments: argparse.Namespace) -> None:
    """Take the target back from a list that swallowed it, as in ``--x0 1 2 model.py:f``."""
    if arguments.program is not None:
        if arguments.target is not None:
            raise ValueError(f"give --command or the target {arguments.target}, not both")
        arguments.target = "the command"
    elif arguments.template or arguments.read:
        raise ValueError("--template and --read go with --command")
    if arguments.target is not None:
        return
    for name in _LISTS:
        given = getattr(arguments, name) or []
        pattern = r"[^=]+\.py(:[\w.]+)?|[a-z_][\w.]*:(?!inf|none)[a-z_][\w.]*"
        if name in ("x0", "bounds", "scale"):
            pattern += r"|(?!inf|nan|none|null|log)[a-z].+"
        if len(given) > 1 and re.fullmatch(pattern, given[-1], re.IGNORECASE):
            arguments.target = given.pop()
            return
    raise ValueError(f"name the target first, as in: gibbskit {arguments.command} model.py:name")
