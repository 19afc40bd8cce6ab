"""The lines of a file that should hold a table."""

import re
from pathlib import Path

from gibbskit.notation.text import binary_kind, decode

MAX_MEGABYTES = 500


def read_lines(path: Path, notes: list[str]) -> list[str]:
    """Return the file's lines, each with its newline. A guessed encoding is added to `notes`."""
    if kind := binary_kind(data := _read(path)):
        raise ValueError(f"{path} is {kind}, not a text table: save it as CSV")
    text = decode(data, notes)
    if re.search("[\x00-\x08\x0e-\x19]", text[:65536]):
        raise ValueError(f"{path} is a binary file, not a table: save it as CSV")
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        raise ValueError(f"{path} is JSON, not a table: save it as CSV")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return re.findall(r"[^\n]*\n|[^\n]+", text)


def _read(path: Path) -> bytes:
    if path.is_dir():
        raise ValueError(f"{path} is a directory: name the CSV file in it")
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    limit = MAX_MEGABYTES * 10**6
    if path.stat().st_size <= limit:
        with path.open("rb") as file:
            data = file.read(limit + 1)  # a pipe has no size
        if len(data) <= limit:
            return data
    raise ValueError(
        f"{path} is over the limit of {MAX_MEGABYTES} MB: call gibbskit.refine or fit from Python"
    )
