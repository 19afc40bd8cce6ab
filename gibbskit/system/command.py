"""An external program as the function. Workers import this, so it is light."""

import copy
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from gibbskit._checks import positive
from gibbskit._errors import CommandError
from gibbskit._keyword_call import element_name
from gibbskit.notation import printed
from gibbskit.system.processes import Family, folder_prefix

_FIELD = re.compile(r"\{([^{}]+)\}")
_TEMPLATE_SUFFIXES = (".tpl", ".tmpl", ".template")
# Other files are not sought in the current folder: a program may be told where to write.
_SCRIPTS = (".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".lua")
_OUTPUT_READ, _ERROR_SHOWN = 2**20, 1000  # bytes, from the end
_KEPT_FOLDERS = 10  # the latest failures' in each process, or rejections could fill the disk
_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape", "newline": ""}


class Command:
    """A program to use as the function of `sample`, `minimize` or `least_squares`.

    For each point it makes a fresh folder, fills in the template, runs the program there without
    a shell, and reads the result. In the command and the template, each parameter's ``{name}`` is
    replaced at full precision, and ``{input}`` by the filled file's path. Other braces stay.

    Parameters
    ----------
    command : str or sequence
        The program and its arguments. A string is split as a shell would split it. The program, a
        script that follows it, and paths that begin with ``./`` or ``../`` are found from the
        current folder.
    template : path, optional
        The input file. Its copy has the same name, less a final ".tpl".
    read : callable, optional
        ``read(folder)`` returns the value or the residuals. The folder, a `pathlib.Path`, also
        holds stdout.txt and stderr.txt. By default the value is the last number on standard output,
        and output that could be read in two ways, such as ``1,5``, is refused. For a `Simulator`,
        it is all the numbers there, parted by spaces, commas or lines.
    timeout : float, optional
        Seconds after which the program and its children are killed.
    folder : path, optional
        Where to make the folders; by default, the system's place for temporary files.

    Raises
    ------
    CommandError
        From a call, if the program fails, overruns or leaves no readable result. Its folder is
        then kept.
    """

    def __init__(
        self,
        command: str | Sequence[str | os.PathLike[str]],
        *,
        template: str | os.PathLike[str] | None = None,
        read: Callable[[Path], Any] | None = None,
        timeout: float | None = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        self._words = _located(_split(command))
        if read is not None and not callable(read):
            raise TypeError(f"read must be a function of the folder, not {type(read).__name__}")
        self._read = read or last_number
        self._timeout = None if timeout is None else positive("timeout", timeout)
        self._folder = None if folder is None else Path(folder).expanduser().resolve()
        if self._folder and not self._folder.is_dir():
            raise FileNotFoundError(f"the folder {self._folder} does not exist")
        self._input, self._template = None, ""
        if template is not None:
            path = Path(template).expanduser()
            with path.open(**_TEXT) as file:
                self._template = file.read()
            self._input = path.stem if path.suffix in _TEMPLATE_SUFFIXES else path.name
        self._fields = set(map(_key, _FIELD.findall("\n".join([*self._words, self._template]))))
        self._names: dict[str, bool] | None = None  # of a vector's entries: whether each is whole
        self._kept: deque[Path] = deque()

    def _naming(self, names: Mapping[str, bool], needed: Iterable[str]) -> Self:
        """Return a copy for vectors with these entries, if it passes on all that are `needed`."""
        named, keywords = copy.copy(self), {name.partition("[")[0] for name in names}
        named._names = dict(names)
        if self._input and "input" in keywords:
            raise ValueError("{input} stands for the filled template, so rename that parameter")
        if "input" in self._fields - keywords and not self._input:
            raise ValueError("the command has {input}, but there is no template")
        for name in needed:
            if not {_key(name), name.partition("[")[0]} & self._fields:
                raise ValueError(
                    f"neither the command nor the template has {{{name}}}, so the program would "
                    "never see that parameter"
                )
        return named

    def _simulating(self) -> Self:
        """Return a copy that reads a vector of outputs, if it passes on a seed."""
        if "seed" not in self._fields:
            raise ValueError(
                "neither the command nor the template has {seed}, which a simulator must take its "
                "random numbers from"
            )
        own = copy.copy(self)
        own._read = all_numbers if self._read is last_number else self._read
        return own

    def __call__(self, x: Any = None, /, **values: Any) -> Any:
        """Run the program at one point, given as a vector or as keywords."""
        if x is not None:
            if np.ndim(x) != 1:
                raise ValueError("a Command takes one point at a time, so it is not vectorized")
            names = self._names or {f"x{k}": False for k in range(len(x))}
            for (name, is_whole), value in zip(names.items(), x, strict=True):
                values[name] = int(value) if is_whole else float(value)
        folder = Path(tempfile.mkdtemp(prefix=folder_prefix(os.getpid()), dir=self._folder))
        try:
            result = self._run(folder, _spelt(values))
        except CommandError as error:
            self._kept.append(folder)
            if len(self._kept) > _KEPT_FOLDERS:
                shutil.rmtree(self._kept.popleft(), ignore_errors=True)
            raise self._explained(error, folder, values) from error.__cause__
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return result

    def _run(self, folder: Path, fields: dict[str, list[str]]) -> Any:
        def filled(text: str) -> str:
            return _FIELD.sub(lambda field: " ".join(fields.get(_key(field[1]), [field[0]])), text)

        if self._input:
            fields["input"] = [str(folder / self._input)]
            with (folder / self._input).open("w", **_TEXT) as file:
                file.write(filled(self._template))
        whole_words = {f"{{{name}}}": parts for name, parts in fields.items()}
        words = [
            part for word in self._words for part in whole_words.get(_key(word), [filled(word)])
        ]
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            family = Family(words, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
        try:
            code = family.process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            raise CommandError(f"ran past timeout={self._timeout:g} s") from None
        finally:
            ending = family.end()
        if code:
            raise CommandError(f"ended with {ending}")
        try:
            return self._read(folder)
        except Exception as error:
            raise CommandError(f"left no readable result: {error}") from error

    def _explained(self, error: CommandError, folder: Path, values: dict[str, Any]) -> CommandError:
        point = ", ".join(f"{name}={value}" for name, value in values.items())
        said = _ending(folder / "stderr.txt", _ERROR_SHOWN).strip()
        message = f"{Path(self._words[0]).name} {error}, at ({point}). Its files are in {folder}"
        return CommandError(message + f"\nIts standard error ends:\n{said}\n" * bool(said), folder)

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._words)!r})"


def last_number(folder: Path) -> float:
    """Return the last number that the program wrote to standard output."""
    try:
        return printed.last_number(_ending(folder / "stdout.txt", _OUTPUT_READ))
    except ValueError as error:
        raise ValueError(
            f"its standard output {error}. Print the value last, as in 'chi2 = 1.25', or give read="
        ) from None


def all_numbers(folder: Path) -> list[float]:
    """Return the numbers on standard output, which may also hold lines that begin with #."""
    lines = (folder / "stdout.txt").read_text(errors="replace").splitlines()
    fields = [own for line in lines for own in line.partition("#")[0].replace(",", " ").split()]
    try:
        if not fields:
            raise ValueError("there is no number")
        return [printed.read_number(field) for field in fields]
    except ValueError as error:
        raise ValueError(
            f"on its standard output, {error}. Print only the outputs, or give read="
        ) from None


def _ending(path: Path, size: int) -> str:
    if not path.exists():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace")


def _split(command: Any) -> list[str]:
    if isinstance(command, os.PathLike) or (isinstance(command, str) and os.path.isfile(command)):
        command = [command]
    elif isinstance(command, str):
        command = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    if not (words := [str(word) for word in command]):
        raise ValueError("the command is empty")
    for word in {"|", ">", "<", ">>", "&&", ";", "2>&1"}.intersection(words):
        raise ValueError(f"no shell runs the command, so {word} means nothing: put it in a script")
    return words


def _located(words: list[str]) -> list[str]:
    """Make paths absolute, since the program runs in another folder."""
    if (program := shutil.which(os.path.expanduser(words[0]))) is None:
        hint = "; write ./ before it, and make it executable" * os.path.isfile(words[0])
        raise FileNotFoundError(f"there is no program {words[0]!r} to run{hint}")
    located = [os.path.abspath(program)]
    for place, word in enumerate(words[1:]):
        is_script = place == 0 and os.path.isfile(word) and Path(word).suffix.lower() in _SCRIPTS
        is_relative = word.startswith(("./", "../")) and os.path.exists(word)
        located.append(os.path.abspath(word) if is_script or is_relative else word)
    return located


def _key(field: str) -> str:
    """Make "grid[0, 1]" and "grid[0,1]" one name."""
    return re.sub(r", +", ",", field)


def _spelt(values: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return each field's words. An array gives one field for itself, and one for each element."""
    fields = {}
    for name, value in values.items():
        array = np.asarray(value)
        fields[_key(name)] = words = [printed.spelt(element) for element in array.ravel().tolist()]
        for index, word in zip(np.ndindex(array.shape), words, strict=True):
            fields[_key(element_name(name, index))] = [word]
    return fields
