"""Reading a delimited text file into named columns."""

import csv
import re
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gibbskit.cli import _layout, _numbers
from gibbskit.cli._layout import key
from gibbskit.cli._text import read_lines
from gibbskit.cli._workbook import is_workbook, read_sheet

_BLOCK = 512  # rows held as Python strings at one time
_SAMPLE = 500  # rows that decide the decimal mark
_MOST_UNIT_ROWS = 2  # below the header, as Origin writes units and comments
_MISTYPED = re.compile(r"\s*(?!1\s*(/|$)|10\s*(\^|\*\*|⁻))[-+−.]?\d")  # or a true number
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|"
    r"min(imum)?|max(imum)?|best|count|std|stdev|sd|summary)( .*|:)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column, as written and as numbers."""

    name: str
    cells: NDArray[Any]
    numbers: NDArray[np.float64]  # NaN where a cell is missing or text
    is_text: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Table:
    """The cells below a header."""

    names: list[str]
    cells: NDArray[Any]  # (row, column), strings
    lines: NDArray[np.int64]  # each row's line in the file
    decimal: str
    notes: list[str]

    def find(self, name: str) -> int:
        """Return the position of the one column with this name, ignoring case if need be."""
        found = [i for i, other in enumerate(self.names) if other == name.strip()]
        found = found or [i for i, other in enumerate(self.names) if key(other) == key(name)]
        is_counted = name.isdecimal() and not any(other.isdecimal() for other in self.names)
        if is_counted and 0 < int(name) <= len(self.names):
            return int(name) - 1
        if not found:
            known = [repr(other) for other in self.names if other]
            listed = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
            raise ValueError(f"no column is named {name!r}; the columns are {listed}")
        if any((self.cells[:, i] != self.cells[:, found[0]]).any() for i in found[1:]):
            raise ValueError(f"{len(found)} different columns are named {name!r}: rename one")
        return found[0]

    def column(self, position: int) -> Column:
        """Parse one column."""
        cells = self.cells[:, position]
        numbers, is_text = np.empty(len(cells)), np.zeros(len(cells), dtype=bool)
        for start in range(0, len(cells), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = cells[rows].tolist()
            if plain := _numbers.parse_plain(block, self.decimal):
                numbers[rows] = plain
                continue
            parsed = [_numbers.parse(cell, self.decimal) for cell in block]
            numbers[rows] = np.array(parsed, dtype=float)
            is_text[rows] = [number is None for number in parsed]
        return Column(self.names[position], cells, numbers, is_text)


def read_table(
    path: Path, objective: str, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read the table whose header names `objective`, or whose columns that counts from 1."""
    notes: list[str] = []
    if is_workbook(path):
        text = read_sheet(path, sheet)
    elif sheet is None:
        text = read_lines(path, notes)
    else:
        raise ValueError(f"--sheet is for an xlsx workbook, and {path} is none")
    if numbered := _layout.find_numbered(text, objective):
        start, separator = numbered[0] - 1, numbered[1]
        header = separator.join(str(k + 1) for k in range(numbered[2]))
        notes.append(f"Columns are counted from 1, and the data begin on line {start + 2}.")
    else:
        start, separator = _layout.find_header(text, objective)
        header = _layout.uncomment(text[start])
        notes += [f"Line {start + 1} was read as the header."] * objective.strip().isdecimal()
    names, cells, lines, widths = _read_rows(text, header, start, separator)
    sample = cells[:: max(1, len(cells) // _SAMPLE)]
    decimal = decimal or _numbers.decimal_mark(sample.ravel().tolist(), separator)
    if decimal == ",":
        notes.append("Commas were read as decimal marks.")

    # A row may omit trailing remarks. If it lacks a number, the other cells may have shifted.
    numeric = [i for i in range(len(names)) if _holds_numbers(sample[:, i], decimal)]
    needed = len(names) if separator.isspace() and separator != "\t" else max([0, *numeric]) + 1
    short = widths < needed
    footer = np.arange(len(cells)) >= _footer_start(cells, short)
    units = np.arange(len(cells)) < _units_end(cells[:_MOST_UNIT_ROWS, numeric], decimal)
    short &= ~units
    for skipped, why in (
        (units, "of units"),
        (short, "with too few fields"),
        (footer & ~short, "of summary figures"),
    ):
        if skipped.any():
            where = ", ".join(map(str, lines[skipped][:5])) + (", ..." * int(skipped.sum() > 5))
            notes.append(f"Skipped {skipped.sum()} line(s) {why}: {where}.")
    keep = ~(units | short | footer)
    if not keep.any():
        raise ValueError(f"no row has the {len(names)} fields of the header on line {start + 1}")
    return Table(names, cells if keep.all() else cells[keep], lines[keep], decimal, notes)


def _read_rows(
    text: list[str], heading: str, start: int, separator: str
) -> tuple[list[str], NDArray[Any], NDArray[np.int64], NDArray[np.int64]]:
    """Return the names, the cells, and each row's line and number of fields."""
    source = chain([heading], islice(text, start + 1, None))
    reader = _layout.split(source, separator)
    blocks, block, lines, widths = [], [], [], []
    line = start
    try:
        names = [" ".join(name.split()) for name in next(reader)]
        below = [
            row
            for row in _layout.split(text[start + 1 : start + 50], separator)
            if not _layout.is_filler(row)
        ]
        while not names[-1] and not any("".join(row[len(names) - 1 :]).strip() for row in below):
            names.pop()
        header = [key(name) for name in names if name]
        if _has_row_labels(below, separator, len(names)):
            names.insert(0, "")
        width, spellings = len(names), {name.lower() for name in names if name}
        is_counted = all(name.isdecimal() for name in names)  # a row may equal such a header
        last = max(i for i, name in enumerate(names) if name)
        line = start + reader.line_num
        for row in reader:
            first_line, line = line + 1, start + reader.line_num
            if line > first_line and _swallows_rows(row, separator, width):
                raise ValueError(f"line {first_line} opens a quotation that is not closed")
            if _layout.is_filler(row):
                continue
            final = row[last] if len(row) > last else row[-1]
            if final.strip().lower() in spellings and not is_counted and _is_header(row, header):
                if [key(cell) for cell in row if cell.strip()] == header:
                    continue
                raise ValueError(f"line {line} repeats the header with the columns reordered")
            widths.append(len(row))
            if len(row) != width:
                row = _fit(row, width, line, separator)
                widths[-1] = min(widths[-1], width) if any(row) else 0
            lines.append(first_line)
            block.append(row)
            if len(block) == _BLOCK:
                blocks.append(np.array(block, dtype="T"))
                block = []
    except csv.Error as error:
        raise ValueError(f"line {line + 1} cannot be read; is a quote open? ({error})") from None
    if not lines:
        raise ValueError(f"there are no trials or data below the header on line {start + 1}")
    blocks.append(np.array(block, dtype="T").reshape(-1, width))
    return names, np.concatenate(blocks), np.array(lines), np.array(widths)


def _is_header(row: list[str], header: list[str]) -> bool:
    return {key(cell) for cell in row if cell.strip()} == set(header)


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Tell whether a cell of several lines holds what look like whole rows."""
    later = (part for cell in row for part in cell.split("\n")[1:])
    return any(part.count(separator) >= width - 1 and re.search(r"\d", part) for part in later)


def _fit(row: list[str], width: int, line: int, separator: str) -> list[str]:
    if not "".join(row[width:]).strip():
        return row[:width] + [""] * (width - len(row))
    if sum(bool(re.match(r"[-+.]?\d", cell)) for cell in row) < len(row) / 3:
        return [""] * width  # a sentence
    hint = "; decimal commas need quotes or another separator" if separator == "," else ""
    raise ValueError(f"line {line} has {len(row)} fields but the header has {width}{hint}")


def _has_row_labels(rows: list[list[str]], separator: str, width: int) -> bool:
    """Tell whether rows start with a number that has no header, as R and pandas print them."""
    rows = [row for row in rows if len(row) >= width]
    labels = {row[0] for row in rows if len(row) == width + 1 and row[0].isdigit()}
    if len(labels) < max(3, len(rows)) or not any(row[-1].strip() for row in rows):
        return False
    # "1,5" split at its decimal comma looks the same, but then no cell has a decimal point.
    return separator != "," or any("." in cell for cell in rows[0])


def _holds_numbers(cells: NDArray[Any], decimal: str) -> bool:
    filled = [cell for cell in cells.tolist() if cell.strip()]
    return 2 * sum(_numbers.parse(cell, decimal) is not None for cell in filled) > len(filled)


def _units_end(cells: NDArray[Any], decimal: str) -> int:
    """Count the first rows that have words, and no number but a unit of 1, in these columns."""
    for count, row in enumerate(cells.tolist()):
        words = [cell for cell in row if _numbers.parse(cell, decimal) is None]
        if not words or any(_MISTYPED.match(cell) for cell in row):
            return count
    return len(cells)


def _footer_start(cells: NDArray[Any], short: NDArray[np.bool_]) -> int:
    """Return the first of the closing rows labelled "Total", "Mean" and the like."""
    start = len(cells)
    for row in range(len(cells) - 1, max(0, len(cells) - 20), -1):
        column = next((i for i, cell in enumerate(cells[row]) if cell.strip()), 0)
        label = cells[row, column]
        # A label that also occurs higher up is a category, such as a kind of pooling.
        if _SUMMARY.fullmatch(label.strip()) and label not in cells[:row, column]:
            start = row
        elif not short[row]:
            break
    return start
