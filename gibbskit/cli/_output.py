"""Where tables, results and figures go."""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gibbskit.studies import Table

_STDOUT = "-"
_ASCII = str.maketrans({"×": "x", "±": "+-", "≤": "<=", "≥": ">=", "…": "...", "−": "-"})
_FIGURE_FORMATS = (".png", ".pdf", ".svg")


def add_study_options(parser: argparse.ArgumentParser, figures: str) -> None:
    """Add the seed, the workers and the outputs. Paths are checked before any long run."""
    add = parser.add_argument
    add("--seed", type=int, default=0, metavar="N", help="random seed (default: 0)")
    add("--workers", type=int, metavar="N", help="processes to use (default: all cores)")
    add("--plot", type=output_directory, metavar="DIR", help=f"draw {figures} as PNG files in DIR")
    for name in ("csv", "json"):
        parser.add_argument(
            f"--{name}",
            nargs="?",
            const=_STDOUT,
            type=_file_or_stdout,
            metavar="FILE",
            help=f"write {name.upper()} to FILE; with no FILE or '-', print it, not the table",
        )


def check_table_options(arguments: argparse.Namespace) -> None:
    """Refuse to send two formats to one place."""
    if arguments.csv == arguments.json == _STDOUT:
        raise ValueError("--csv and --json cannot both be printed: give one of them a FILE")
    files = _files(arguments)
    if len(files) == 2 and files["csv"].resolve() == files["json"].resolve():
        raise ValueError(f"--csv and --json name the same file, {arguments.csv}")


def report_table(
    table: Table, draw: Callable[[], Mapping[str, Figure]], arguments: argparse.Namespace
) -> None:
    """Write the files first, so that a reader who closes the pipe early does not lose them."""
    for name, path in _files(arguments).items():
        getattr(table, f"to_{name}")(path)
    if arguments.plot is not None:
        save_figures(draw(), arguments.plot)
    if _STDOUT in (arguments.csv, arguments.json):
        print(table.to_csv() if arguments.csv == _STDOUT else table.to_json(), end="")
    else:
        print(table.to_text(ascii_only=not _is_unicode()))


def _is_unicode() -> bool:
    return (sys.stdout.encoding or "utf-8").lower().startswith("utf")


def print_text(text: str) -> None:
    """Print in characters that standard output can encode."""
    text = text if _is_unicode() else text.translate(_ASCII)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def say(message: str) -> None:
    """Write a line to standard error."""
    print(f"gibbskit: {message}", file=sys.stderr)


def save_figures(figures: Mapping[str, Figure], directory: Path) -> None:
    """Write each figure to `directory` as NAME.png."""
    directory.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(directory / f"{name}.png", dpi=150)


def output_directory(text: str) -> Path:
    """Parse a directory that exists or can be made, and can be written to."""
    if not text:
        raise argparse.ArgumentTypeError("the directory's name is empty")
    path = Path(text).expanduser()
    _check_writable(next(place for place in (path, *path.parents) if os.path.lexists(place)), text)
    return path


def is_figure_file(path: Path) -> bool:
    """Tell whether --plot names one figure rather than a directory."""
    return path.suffix.lower() in _FIGURE_FORMATS


def plot_destination(text: str) -> Path:
    """Parse a directory for figures, or the file of one figure."""
    path = Path(text).expanduser()
    if not is_figure_file(path):
        return output_directory(text).absolute()
    if os.path.lexists(path):
        return replaced_file(text)
    output_directory(str(path.parent))
    return path.absolute()


def replaced_file(text: str) -> Path:
    """Parse a file that is written beside its place and then moved there."""
    path = _file_or_stdout(text)
    if not isinstance(path, Path) or (path.exists() and not path.is_file()):
        raise argparse.ArgumentTypeError(f"needs the name of a regular file, not {text!r}")
    _check_writable(path.parent, text)
    return path.absolute()  # the user's code may change directory


def _file_or_stdout(text: str) -> str | Path:
    if text == _STDOUT:
        return text
    path = Path(text).expanduser()
    if os.path.isdir(path) or text.endswith(("/", os.sep)):
        raise argparse.ArgumentTypeError(f"{text!r} is a directory, not a file")
    if not os.path.exists(path):
        _check_writable(path.parent, text)
    elif not os.access(path, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write to {text}: permission denied")
    return path


def _check_writable(directory: Path, wanted: str) -> None:
    try:
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        message = f"cannot write to {wanted}: {directory}: {error.strerror}"
        raise argparse.ArgumentTypeError(message) from None


def _files(arguments: argparse.Namespace) -> dict[str, Path]:
    chosen = {"csv": arguments.csv, "json": arguments.json}
    return {name: place for name, place in chosen.items() if isinstance(place, Path)}
