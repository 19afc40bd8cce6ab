"""Finding a table's separator and header line."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from gibbskit.cli._numbers import parse

_GAPS = "  "  # two spaces or more, so that names and cells may hold single ones
_SEPARATORS = ("\t", ";", ",", "|", " ", _GAPS)
_SEARCHED_LINES = 200
_COMPARED_ROWS = 20
_RULE = re.compile(r"[-=+|:_\s]*")


def key(name: str) -> str:
    """Return a column's name without the differences of case and spacing."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def split(lines: Iterable[str], separator: str) -> Any:
    """Return a `csv.reader` of the lines."""
    if separator == _GAPS:
        return csv.reader((re.sub(r"\s{2,}", "\t", line.strip()) for line in lines), delimiter="\t")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def uncomment(line: str) -> str:
    """Remove the mark that `numpy.savetxt` puts before a header."""
    return re.sub(r"^ *#+ *", "", line)


def is_filler(row: list[str]) -> bool:
    """Tell whether a row is blank, a ruled line or a comment."""
    if not row:
        return True
    first = row[0].lstrip()
    if first[-1:].isdigit() and first[0] not in "#/":
        return False
    if first.startswith(("#", "//")):
        return not re.fullmatch(r"#(\d+|N/A|NV|[A-Z/0]+[!?])", first)  # trial #3, Excel's errors
    return bool(_RULE.fullmatch("".join(row)))


def find_header(lines: list[str], objective: str) -> tuple[int, str]:
    """Return the index of the header line and the separator.

    The header names the objective and is as wide as the rows below it.
    """
    head = list(islice(((i, s) for i, s in enumerate(lines) if s.strip()), 2 * _SEARCHED_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', head[0][1], re.IGNORECASE)
    separators = (declared[1],) if declared else _SEPARATORS
    found = [
        (rank, -order, -index, separator)
        for order, separator in enumerate(separators)
        for rank, index in _candidates(head[bool(declared) :], separator, key(objective))
    ]
    if not found:
        raise ValueError(
            "found no header: a line of two or more column names, separated by commas, "
            "semicolons, tabs, bars or spaces, must come before the rows. Without one, give the "
            "columns by number"
        )
    *_, negated_index, separator = max(found)
    return -negated_index, separator


def find_numbered(lines: list[str], objective: str) -> tuple[int, str, int] | None:
    """Return the first row's index, the separator and the width, if `objective` counts columns.

    It does unless it is a name in a header. A header of numbers alone must count up from 0 or 1.
    """
    if not (objective := objective.strip()).isdecimal():
        return None
    head = [(i, line) for i, line in enumerate(lines[: 2 * _SEARCHED_LINES]) if line.strip()]
    for separator in _SEPARATORS[:-1]:
        rows = [(i, row) for i, line in head if not is_filler(row := _cells(line, separator))]
        numeric = [(i, row) for i, row in rows if len(row) > 1 and _are_numbers(row)]
        if not numeric or 2 * len(numeric) < len(rows):
            continue
        (start, first), width = numeric[0], len(numeric[0][1])
        names = [name.strip() for name in first]
        counts = [list(map(str, range(k, k + width))) for k in (0, 1)]
        above = [_cells(uncomment(line), separator) for i, line in head if i < start]
        is_named = any(objective in map(key, row) and len(row) == width for row in above)
        is_header = names in counts or int(objective) > width or parse(first[0], ".") is None
        if is_named or (objective in names and is_header):
            return None
        return start, separator, width
    return None


def _are_numbers(cells: list[str]) -> bool:
    """Tell a row of data from a title, and from one that was split at the wrong places."""
    others = [cell for cell in cells if not _has_number([cell])]
    is_split_well = not any(re.search(r"\d[\s;|]+[-+.]?\d", cell) for cell in others)
    return len(cells) - len(others) > 1 and is_split_well


def _cells(line: str, separator: str) -> list[str]:
    try:
        return list(next(split([line], separator), []))
    except csv.Error:
        return []


def _candidates(
    head: list[tuple[int, str]], separator: str, objective: str
) -> Iterator[tuple[tuple[int, ...], int]]:
    rows = [_cells(line, separator) for _, line in head]
    for position, (index, line) in enumerate(head[:_SEARCHED_LINES]):
        header = _cells(uncomment(line), separator)
        names = [name for name in header if name.strip()]
        named = objective in map(key, names)
        if len(names) < 2 or (not named and _has_number(names)):
            continue
        below = list(islice((r for r in rows[position + 1 :] if not is_filler(r)), _COMPARED_ROWS))
        fitting = sum(len(names) <= len(r) <= len(header) + 1 for r in below)
        fits = 2 * fitting > len(below)
        if named or fits:
            starts = bool(below) and _has_number(below[0])
            live = not is_filler(rows[position])
            yield (named, fits, bool(separator.strip(" ")), len(names), starts, live), index


def _has_number(cells: list[str]) -> bool:
    return any(
        re.search(r"\d", cell) and any(parse(cell, mark) is not None for mark in ".,")
        for cell in cells
    )
