"""What a run can find wrong or worth saying. Each folder defines its own, in `findings.py`."""

import re
from collections.abc import Iterable
from string import Formatter
from typing import Any, NamedTuple, Self

UNLISTED = "unlisted"  # the code of a stored text that no definition fits
DEFINITIONS: list["Definition"] = []  # those of the modules imported so far
# How texts began in files that keep no codes, and how they begin now.
_REWORDED = {
    r"Too few climbs from afar came back": "Too few searches from other starts led here",
    r"(The first \S+) offers": r"\1 proposals",
}


class Finding(str):
    """One of a result's `findings`. It is also its own text, as `warnings` lists it.

    Attributes
    ----------
    code : str
        A name that stays when the wording changes.
    message : str
        What was found, and what to try.
    is_fault : bool
        Whether it denies the verdict. Other findings are notes.
    """

    code: str
    is_fault: bool

    def __new__(cls, message: str, code: str, is_fault: bool) -> Self:
        finding = super().__new__(cls, message)
        finding.code, finding.is_fault = code, is_fault
        return finding

    def __getnewargs__(self) -> tuple[str, str, bool]:  # type: ignore[override]
        return self.message, self.code, self.is_fault

    @property
    def message(self) -> str:
        return str.__str__(self)


class Definition(NamedTuple):
    """A kind of finding. Calling it fills in the fields of `message` and `advice`."""

    code: str
    is_fault: bool
    message: str
    advice: str
    more: str  # for the manual alone, in Markdown

    def __call__(self, **fields: Any) -> Finding:
        text = f"{self.message} {self.advice}".format(**fields).strip()
        return Finding(text, self.code, self.is_fault)

    @property
    def wording(self) -> list[str]:
        """The words of `message` around its fields."""
        return [words for words, *_ in Formatter().parse(self.message)]


def fault(code: str, message: str, advice: str = "", more: str = "") -> Definition:
    """Define a finding that denies the verdict."""
    DEFINITIONS.append(Definition(code, True, message, advice, more))
    return DEFINITIONS[-1]


def note(code: str, message: str, advice: str = "", more: str = "") -> Definition:
    """Define a finding that leaves the verdict alone."""
    DEFINITIONS.append(Definition(code, False, message, advice, more))
    return DEFINITIONS[-1]


def listing(names: list[str]) -> str:
    """Name the first few."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def as_findings(texts: Iterable[str], is_fault: bool | None = None) -> list[Finding]:
    """Give a code to each text that was stored without one. `is_fault` overrules their kind."""
    found = [text if isinstance(text, Finding) else _recognised(text, is_fault) for text in texts]
    return found if is_fault is None else [Finding(own, own.code, is_fault) for own in found]


def _recognised(text: str, is_fault: bool | None) -> Finding:
    """Take the definition that spells out the most of the text."""
    today = text
    for old, new in _REWORDED.items():
        today = re.sub(old, new, today)
    fitting = [
        (sum(map(len, own.wording)), own.is_fault == is_fault, own.code, own.is_fault)
        for own in DEFINITIONS
        if re.match(".*?".join(map(re.escape, own.wording)), today, re.DOTALL)
    ]
    return Finding(text, *max(fitting)[2:]) if fitting else Finding(text, UNLISTED, False)


def codes_in(value: Any) -> list[tuple[str, str, bool]]:
    """List the findings within plain values. A file keeps this beside their bare texts."""
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return [found for item in items for found in codes_in(item)]
    return [value.__getnewargs__()] if isinstance(value, Finding) else []


def with_codes(value: Any, codes: list[Any]) -> Any:
    """Turn texts within plain values back into the findings that `codes_in` listed."""
    if isinstance(value, dict):
        return {name: with_codes(item, codes) for name, item in value.items()}
    if isinstance(value, list):
        return [with_codes(item, codes) for item in value]
    if isinstance(value, str):
        return next((Finding(*entry) for entry in codes if entry[0] == value), value)
    return value
