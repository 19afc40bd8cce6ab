"""A study's result, as rows, text, CSV and JSON."""

import csv
import io
import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tabulate import tabulate

from gibbskit.runtime.plain import strict

WIDTH = 100


class Table:
    """The result of a study. Print it, iterate over its rows, or export it.

    Attributes
    ----------
    title : str
        What was measured.
    rows : list of dict
        Flat records with the same keys, ready for ``pandas.DataFrame``. A missing figure is None.
    settings : dict
        The arguments that reproduce the table.
    note : str
        The protocol and the meaning of the columns.
    """

    def __init__(
        self,
        title: str,
        rows: Iterable[Mapping[str, Any]],
        settings: Mapping[str, Any],
        note: str = "",
    ) -> None:
        self.title = title
        self.rows = list(map(strict, rows))
        self.settings = dict(settings)
        self.note = note

    def to_text(self, *, ascii_only: bool = False) -> str:
        """Return the table for reading; with `ascii_only`, ± is written as +-."""
        headers, lines = self._layout()
        if ascii_only:
            lines = [[cell.replace("±", "+-") for cell in line] for line in lines]
        grid = tabulate(lines, headers, disable_numparse=True)
        note = self.note.replace("±", "+-") if ascii_only else self.note
        paragraphs = [textwrap.fill(paragraph, WIDTH) for paragraph in note.splitlines()]
        return "\n\n".join([textwrap.fill(self.title, WIDTH), grid, "\n".join(paragraphs)]).rstrip()

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """Return the rows as CSV at full precision, and write them to `path` if one is given."""
        buffer = io.StringIO()
        writer = csv.DictWriter(buffer, self._columns(), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        return _saved(buffer.getvalue(), path)

    def to_json(self, path: str | PathLike[str] | None = None) -> str:
        """Return title, settings and rows as JSON, and write them to `path` if one is given."""
        document = {"title": self.title, "settings": self.settings, "rows": self.rows}
        return _saved(json.dumps(document, indent=2, allow_nan=False) + "\n", path)

    def _columns(self) -> list[str]:
        return list(self.rows[0]) if self.rows else []

    def _layout(self) -> tuple[Sequence[str], list[list[str]]]:
        """Return the printed headers and cells. A study overrides this to arrange its own."""
        return self._columns(), [[_cell(value) for value in row.values()] for row in self.rows]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return self.to_text()


def figure(value: float | None, standard_error: float | None = None) -> str:
    """Format a figure to at most two decimals, with its standard error if it has one."""
    if value is None:
        return "-"
    size = max(abs(value), standard_error or 0.0)
    decimals = 2 if size < 9.99 else 1 if size < 99.9 else 0
    if standard_error is None:
        return f"{value:.{decimals}f}"
    # A small error is shown as one unit of the last place: 0.00 would claim exactness.
    shown = max(standard_error, 10.0**-decimals) if standard_error else 0.0
    return f"{value:.{decimals}f}±{shown:.{decimals}f}"


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _saved(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
