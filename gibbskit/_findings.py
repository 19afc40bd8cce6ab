"""What a run can find wrong or worth saying. Each folder defines its own, in `findings.py`."""

from typing import Any, NamedTuple, Self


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


def fault(code: str, message: str, advice: str = "", more: str = "") -> Definition:
    """Define a finding that denies the verdict."""
    return Definition(code, True, message, advice, more)


def note(code: str, message: str, advice: str = "", more: str = "") -> Definition:
    """Define a finding that leaves the verdict alone."""
    return Definition(code, False, message, advice, more)
