"""From a file's bytes to its lines of text."""

import codecs
import re
from pathlib import Path

MAX_MEGABYTES = 500

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins with UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, or a spreadsheet that is not xlsx",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"SQLite format": "an SQLite database",
    b"PAR1\x15": "a Parquet file",
}


def read_lines(path: Path, notes: list[str]) -> list[str]:
    """Return the file's lines, each with its newline. A guessed encoding is added to `notes`."""
    text = _decode(_read(path), path, notes)
    if re.search("[\x00-\x08\x0e-\x19]", text[:65536].rstrip("\x00")):
        raise ValueError(f"{path} is a binary file, not a table: save it as CSV")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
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


def _decode(data: bytes, path: Path, notes: list[str]) -> str:
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not a text table: save it as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 > 4 * head[1 - offset :: 2].count(0):
            marked = marked or name
    if marked:
        return data.decode(marked, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * damaged:
        notes.append(f"The file is UTF-8 except for {damaged} damaged character(s).")
        return text
    encoding = _code_page(data)
    notes.append(f"The file is not UTF-8 and was read as {encoding}; numbers are not affected.")
    return data.decode(encoding, errors="replace")


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents are too little to guess from; other alphabets come in runs.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    lines = (line for line in data.splitlines() if not line.isascii())
    guess = from_bytes(b"\n".join(lines)[:65536]).best()
    return guess.encoding if guess else "cp1252"
