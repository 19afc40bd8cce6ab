"""From a file's bytes to its text, whichever program wrote it."""

import codecs
import re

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


def binary_kind(data: bytes) -> str | None:
    """Name the kind of file, if it is a common one that holds no plain text."""
    return next((kind for start, kind in _NOT_TEXT.items() if data.startswith(start)), None)


def decode(data: bytes, notes: list[str] | None = None) -> str:
    """Return the text, without byte-order marks or padding. A guessed encoding joins `notes`."""
    return _decode(data, [] if notes is None else notes).replace("\ufeff", "").rstrip("\x00\x1a")


def _decode(data: bytes, notes: list[str]) -> str:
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
