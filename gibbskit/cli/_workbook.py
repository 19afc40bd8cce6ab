"""An xlsx workbook's sheet as lines of tab-separated text."""

import csv
import io
import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any


def is_workbook(path: Path) -> bool:
    """Tell by the content, whatever the name."""
    with suppress(OSError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return "xl/workbook.xml" in archive.namelist()
    return False


def read_sheet(path: Path, name: str | None) -> list[str]:
    """Return a line for each row of this sheet, or else of the only one that is not empty."""
    sheets = _cells(path, data_only=True)
    filled = [title for title, rows in sheets.items() if any(map(_is_filled, rows))]
    if not filled:
        raise ValueError(f"{path} is empty")
    if name not in filled and (name is not None or len(filled) > 1):
        raise ValueError(f"{path} has the sheets {', '.join(map(repr, filled))}: give --sheet")
    name, lines = name or filled[0], []
    written = _cells(path, data_only=False)[name]
    width = max(len(row) for row in sheets[name])
    for number, (row, formulas) in enumerate(zip(sheets[name], written, strict=True), 1):
        if any(cell is None and f is not None for cell, f in zip(row, formulas, strict=True)):
            raise ValueError(
                f"row {number} of {path} has a formula with no value: open the workbook in a "
                "spreadsheet program and save it"
            )
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        csv.writer(line := io.StringIO(), delimiter="\t", lineterminator="\n").writerow(
            cells + [""] * (width - len(cells))
        )
        lines.append(line.getvalue())
    return lines


def _is_filled(row: tuple[Any, ...]) -> bool:
    return any(cell is not None for cell in row)


def _cells(path: Path, data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError(
            f"{path} is a workbook: install gibbskit's excel extra, which is openpyxl, or save it "
            "as CSV"
        ) from None
    try:
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),  # about styles
            closing(load_workbook(file, read_only=True, data_only=data_only)) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state too small a size
            return {s.title: list(s.iter_rows(values_only=True)) for s in book.worksheets}
    except Exception as error:  # a damaged file can fail in almost any way
        raise ValueError(f"{path} is a damaged workbook: {error}") from None
