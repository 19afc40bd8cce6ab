"""Running `sample` or `minimize` for the command line, however the run ends."""

import argparse
import atexit
import ctypes
import itertools
import os
import signal
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import gibbskit
from gibbskit._errors import CrashError, GibbsWarning, TargetError
from gibbskit.cli import _options, _report
from gibbskit.cli._model import Importer, ImportFailure
from gibbskit.cli._output import say
from gibbskit.cli._status import Status
from gibbskit.cli._traceback import passes_through, users_traceback
from gibbskit.runtime.checkpoint.saved import is_checkpoint
from gibbskit.runtime.interrupts import exiting_on

Prepare = Callable[[argparse.Namespace, Importer], tuple[Any, dict[str, Any]]]
_OUTPUTS = ("out", "checkpoint", "plot")


def execute(arguments: argparse.Namespace, prepare: Prepare) -> Status:
    """Call the command's function on what `prepare` reads; save, plot and print the outcome."""
    function = getattr(gibbskit, arguments.command.replace("-", "_"))
    _options.settle_target(arguments)
    _check_outputs(arguments, [])
    more: dict[str, Any] = {}
    with _stdout_to_stderr() if arguments.json else nullcontext(), Importer() as importer:
        try:
            target, keywords = prepare(arguments, importer)
            _check_outputs(arguments, importer.files)
            is_apart = arguments.timeout is not None or CrashError in keywords["reject"]
            if is_apart or arguments.workers not in (None, 1):
                importer.share(target, *map(keywords.get, ("args", "kwargs", "reject")))
            # SIGTERM then leaves a partial result, as Ctrl-C does, unless the model handles it.
            is_free = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
            with exiting_on(["SIGTERM"] * is_free, Status.TERMINATED), _other_warnings() as raised:
                result = function(target, **keywords)
        except (Exception, KeyboardInterrupt, SystemExit) as stop:
            status, more = _explain(stop, importer)
            result = getattr(stop, "partial", None)
        else:
            status = _report.verdict(result)
            for message in raised:
                if not any(warning in message for warning in result.warnings):
                    say(f"warning: {message}")
    is_partial = status not in (Status.DONE, Status.NOT_CONVERGED)
    if is_partial and arguments.checkpoint and arguments.checkpoint.exists():
        say(f"the same command resumes from {_short(arguments.checkpoint)}")
    # Files come first, so that a reader who closes the pipe early does not lose them.
    try:
        if arguments.out and result is not None:
            more["out"] = str(_save(result, arguments.out, is_partial))
        if arguments.plot and not is_partial:
            _report.plot(result, arguments.plot)
    except (OSError, ValueError) as error:  # the summary is then all that is left of the run
        say(f"error: could not write the output: {error}")
        more.setdefault("error", str(error))
        status = status if is_partial else Status.FAILED
    _report.show(
        None if is_partial and not arguments.json else result, status, arguments.json, **more
    )
    return status


def same_file(first: Path, second: Path) -> bool:
    """Tell whether two paths, which need not exist, lead to one file."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _check_outputs(arguments: argparse.Namespace, sources: list[Path]) -> None:
    outputs = {name: path for name in _OUTPUTS if (path := getattr(arguments, name))}
    for name, path in outputs.items():
        if path.suffix == ".py" or any(same_file(path, source) for source in sources):
            raise ValueError(f"--{name} {_short(path)} names Python code; choose another file")
        is_start = arguments.x0 and same_file(path, Path(arguments.x0[0]).expanduser())
        is_update = name == "out" and arguments.command in ("minimize", "least-squares")
        if is_start and path.is_file() and not is_update:
            raise ValueError(f"--{name} would overwrite the start, {arguments.x0[0]}")
    for (name, path), (other, other_path) in itertools.combinations(outputs.items(), 2):
        if same_file(path, other_path):
            raise ValueError(f"--{name} and --{other} name the same file, {_short(path)}")
    out = arguments.out
    if out and out.is_file() and (is_checkpoint(out) or zipfile.is_zipfile(out)):
        raise ValueError(f"--out would overwrite a checkpoint or archive, {_short(arguments.out)}")


def _explain(stop: BaseException, importer: Importer) -> tuple[Status, dict[str, Any]]:
    """Say why the run broke off, or raise if the command was at fault."""
    is_sigterm = isinstance(stop, SystemExit) and stop.code == Status.TERMINATED
    if is_sigterm or isinstance(stop, KeyboardInterrupt):
        status = Status.TERMINATED if is_sigterm else Status.INTERRUPTED
        say(status.name.lower())
        return status, {}
    if isinstance(stop, TargetError | ImportFailure):
        cause, message = stop.__cause__, str(stop)
    elif isinstance(stop, SystemExit) or passes_through(stop, importer.files):
        cause, message = stop, f"your code raised {stop!r}"
    elif isinstance(stop, TypeError):
        raise ValueError(str(stop)) from None
    else:
        raise stop
    if cause is not None:
        print(users_traceback(cause), end="", file=sys.stderr)
    say(f"error: {message}")
    point = getattr(stop, "point", None)
    if point is not None and point.ndim == 1:  # the message rounds it
        say(f"the point in full: {','.join(map(repr, point.tolist()))}")
    return Status.FAILED, {"error": message, "point": point}


def _save(result: Any, out: Path, is_partial: bool) -> Path:
    """Save the result; a partial one never replaces a file."""
    path = out
    for number in itertools.count(1):
        if not (is_partial and os.path.lexists(path)):
            break
        path = out.with_name(f"{out.stem}.partial{number if number > 1 else ''}{out.suffix}")
    result.save(path)
    if is_partial:
        kept = "" if path == out else f"; {_short(out)} is unchanged"
        say(f"saved the partial result to {_short(path)}{kept}")
    return path


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


@contextmanager
def _other_warnings() -> Iterator[list[str]]:
    """Collect our own warnings, most of which the summary repeats, and let the user's through."""
    raised: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", GibbsWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *args: Any, **options: Any) -> None:
            if issubclass(category, GibbsWarning):
                raised.append(str(message))
            else:
                usual(message, category, *args, **options)

        warnings.showwarning = show
        yield raised


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for JSON, whether Python, a library or a subprocess prints."""
    stdout = sys.stdout
    stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        if os.name == "posix":  # Python would empty C's buffer before it calls its exit hooks
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
        atexit.register(_divert_for_good)


def _divert_for_good() -> None:
    """Fortran empties its buffers only as the process ends."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        os.dup2(2, 1)
