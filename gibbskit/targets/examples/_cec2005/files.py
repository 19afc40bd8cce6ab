"""Reading the suite's official data files."""

import math
import re
from os import PathLike
from pathlib import Path

import numpy as np

from gibbskit._types import Array
from gibbskit.notation.text import decode
from gibbskit.targets.examples._cec2005.suite import SUITE, Definition

_WIDTH = 100  # numbers in a row of a shift file
_MATRIX_DIMS = (2, 10, 30, 50)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_ADVICE = "take a fresh copy from github.com/P-N-Suganthan/CEC2005"


def read(k: int, dim: int, data_dir: str | PathLike[str]) -> tuple[Array, Array | None]:
    """Return the optima and the matrices of function k, one for each part."""
    definition = SUITE[k]
    if (definition.matrices and dim not in _MATRIX_DIMS) or dim > _WIDTH:
        dims = "2, 10, 30 or 50" if definition.matrices else f"at most {_WIDTH}"
        raise ValueError(
            f"the official data define f{k} in {dims} dimensions, not {dim}; "
            "leave out the data folder for a seeded instance in any dimension"
        )
    path = _find(data_dir, f"{definition.shifts}_data.txt")
    parts = len(definition.kinds)
    table = _table(path, {5: 1 + _WIDTH, 12: 1 + 2 * _WIDTH}.get(k, parts), _WIDTH)
    optima = table[-1:] if k == 12 else table[:parts]
    low, high = definition.box if definition.is_bounded else (-600, 600)
    if optima.min() < low or optima.max() > high:
        raise _damaged(path, f"its optimum lies outside [{low:g}, {high:g}]")
    optima, table = optima[:, :dim].copy(), table[:, :dim]
    if k == 5:
        return optima, table[1 : 1 + dim].T[None]
    if k == 12:
        return optima, np.vstack([table[:dim].T, table[_WIDTH : _WIDTH + dim].T])[None]
    return optima, _matrices(definition, dim, path.parent) if definition.matrices else None


def _matrices(definition: Definition, dim: int, folder: Path) -> Array:
    path = _find(folder, f"{definition.matrices}_D{dim}.txt")
    matrices = _table(path, len(definition.kinds) * dim, dim).reshape(-1, dim, dim)
    for found, stated in zip(np.linalg.cond(matrices), definition.conditions, strict=True):
        if not math.isclose(found, stated, rel_tol=0.5 if definition.jitter else 1e-3):
            raise _damaged(path, f"a matrix has condition number {found:.5g}, not {stated}")
    return matrices


def _find(data_dir: str | PathLike[str], name: str) -> Path:
    """Look in the folder, then in the folders directly inside it."""
    folder = Path(data_dir).expanduser()
    if not folder.is_dir():
        fault = "is a file: name the folder that holds it" if folder.exists() else "does not exist"
        raise ValueError(f"the CEC 2005 data folder {folder} {fault}")
    if (folder / name).is_file():
        return folder / name
    found = sorted(path for path in folder.glob(f"*/{name}") if path.is_file())
    if not found:
        raise ValueError(f"{name} is not in {folder} or a folder directly inside it; {_ADVICE}")
    if len(found) > 1:
        folders = ", ".join(path.parent.name for path in found)
        raise ValueError(f"several folders in {folder} hold {name}: name one of {folders}")
    return found[0]


def _table(path: Path, rows: int, columns: int) -> Array:
    text = decode(path.read_bytes())
    table = []
    for number, line in enumerate(text.splitlines(), 1):
        if not (words := line.split()):
            continue
        for word in words:
            if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
                raise _damaged(path, f"{word[:30]!r} on line {number} is not a number")
        if len(words) != columns:
            raise _damaged(path, f"line {number} has {len(words)} numbers, not {columns}")
        table.append(words)
    if len(table) != rows:
        raise _damaged(path, f"it has {len(table)} rows, not {rows}")
    # A file cut inside its last number still has the right shape.
    *others, last = (len(word.lower().partition("e")[2]) for word in table[-1])
    if last < min(others) and not text[-1].isspace():
        raise _damaged(path, f"its last number, {table[-1][-1]}, is cut short")
    return np.array(table, dtype=float)


def _damaged(path: Path, fault: str) -> ValueError:
    return ValueError(f"{path} is damaged: {fault}; {_ADVICE}")
