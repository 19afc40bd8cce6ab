"""Reading and writing printed numbers. What could be read in two ways is refused."""

import math
import re

_MOST_DIGITS = 16
_DIGITS = r"(?:\d+\.?\d*|\.\d+)"
_POINTED = r"(?:\d+\.\d*|\.\d+)"
_POWER = r"(?:[edq][-+]?\d+)"
_PLAIN = rf"[-+]?(?:{_DIGITS}{_POWER}?|nan|inf(?:inity)?)"
# Fortran drops the E from an exponent of three digits: 1.5-103.
_NUMBER = re.compile(rf"({_PLAIN})|([-+]?{_POINTED})([-+]\d{{3}})", re.IGNORECASE)
# Fixed-width fields touch where a sign fills the gap: 1.0E+00-1.2E+02, or logL-125.4.
_TOUCHING = re.compile(
    rf"(?:[-+]?{_POINTED}{_POWER}?|[-+]?\d+|[^\W\d]\w*(?<![\d.][edq]))"
    rf"(?:[-+]{_POINTED}{_POWER}?)*?([-+](?:{_POINTED}(?:{_POWER}|[-+]\d{{3}})?|nan|inf(?:inity)?))",
    re.IGNORECASE,
)
_CONTROL = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|[()][0-~])")
_TYPESET = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-") | {"＋": "+", "∞": "inf"})
_ROW_LABEL = re.compile(r"^\s*\[\d+,?\](?=\s)")  # R's
# A comma, a colon, an apostrophe or a narrow space between digits may be part of a number.
_FIELD = re.compile(r"""(?:[^\s,:'’;=|()\[\]{}<>"`]|(?<=\d)[,:'’\xa0\u2009\u202f](?=\d))+""")
_MISSING = re.compile(r"NA(_[a-z]+_)?|#?N/A|n/a|None|null|NULL|nil|missing|nothing|undefined")
_NO_VALUE = re.compile(r"(\b(numeric|integer|logical)\(0\)|\w\s*=(\s*--)?|\d.*\w\s*:)\s*$")
_BANNER = re.compile(r"^\s*(\*{3,})\s*(?=[^\s*])(.*?)(\1)?\s*$")
# What comes before a number that is only part of a value: a detached sign, an error, a power.
_PART = re.compile(r"(?:(?<![-\w])-|±|\+/?-|\\pm|[×·^]|\d\s*[*x/]|\d[eE])\s*\(?$")
_ONE_WITH_COMMAS = re.compile(
    rf"(?:^|,)[-+]?(?:\d+(?:\.\d{{3}})*,\d+{_POWER}?|\d{{1,3}},\d{{3}}\.\d*{_POWER}?)$", re.I
)
_TIME = re.compile(r"\d+(:\d\d)+([.,]\d+)?")


def read_number(field: str) -> float:
    """Return the value of a field that is one number, in C's or Fortran's notation."""
    if not (found := _NUMBER.fullmatch(field.strip().translate(_TYPESET))):
        raise ValueError(f"{field.strip()!r} is not a number")
    if found[1]:
        return float(re.sub("[dqDQ]", "e", found[1]))
    return float(f"{found[2]}e{found[3]}")


def last_number(text: str) -> float:
    """Return the last number in a text. Words are skipped, even those with digits in them."""
    for line in reversed(_CONTROL.sub("", text).translate(_TYPESET).splitlines()):
        shown = line.strip()[-200:]
        try:
            if (value := _last_on(_BANNER.sub(r"\2", _ROW_LABEL.sub("", line)))) is not None:
                return value
        except ValueError as error:
            raise ValueError(f"ends with {shown!r}, where {error}") from None
    raise ValueError("holds no number")


def _last_on(line: str) -> float | None:
    fields = list(_FIELD.finditer(line))
    if _NO_VALUE.search(line[-200:]) or (fields and _MISSING.fullmatch(fields[-1][0].rstrip("."))):
        raise ValueError("the value is missing")
    for field in reversed(fields):
        if (value := _value_of(field[0])) is not None:
            if _PART.search(line[max(0, field.start() - 20) : field.start()]):
                raise ValueError(f"{field[0]} may be only part of the value")
            return value
    return None


def _value_of(field: str) -> float | None:
    """Return None for a word."""
    if "***" in field:
        raise ValueError("stars stand for a number that overflows its field")
    field = field.lstrip("$~≈#").rstrip("%!")
    field = field if _NUMBER.fullmatch(field) else field.rstrip(".")
    if _ONE_WITH_COMMAS.search(field):
        raise ValueError("a comma may be a decimal mark, group thousands or separate two numbers")
    last = field if _TIME.fullmatch(field) else re.split("[,:]", field)[-1]
    if _NUMBER.fullmatch(last):
        return read_number(last)
    if touching := _TOUCHING.fullmatch(last):
        return read_number(touching[1])
    is_word = re.match(r"[./\\]*[^\W\d]|-+[^\W\d]{2}", field) and not re.search(
        r"^[^.]*\d\.\d*([edq][-+]?\d+)?$|[-+/]\d+(\.\d+)?$", field, re.I
    )
    if re.search(r"\d", field) and not is_word:
        raise ValueError(f"{field!r} is not one plain number")
    return None


def spelt(number: object) -> str:
    """Write a number in full. A real has a point, or Fortran's F20.10 would supply its own."""
    text = str(number)
    return text.replace("e", ".0e") if isinstance(number, float) and "." not in text else text


def to_its_error(value: float, error: float, least: int = 4) -> str:
    """Write a value in at least so many digits, and down to the third of its error."""
    ratio = abs(float(value)) / float(error) if error > 0 else math.nan
    digits = int(math.log10(ratio)) + 3 if 1 < ratio < math.inf else least
    if error == 0:
        digits = _MOST_DIGITS - 1
    return f"{value:.{min(max(digits, least), _MOST_DIGITS)}g}"
