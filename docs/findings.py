"""Rewrite the lists of reference/warnings.md from the package's `findings.py` files.

Run `python docs/findings.py`. The page has pairs of marks, `<!-- findings: FOLDER ... -->` and
`<!-- end -->`. A folder's definitions go between the pair that names it, or else its parent.
"""

import re
from importlib import import_module
from pathlib import Path
from string import Formatter

from gibbskit._findings import Definition

PAGE = Path(__file__).parent / "reference" / "warnings.md"
PACKAGE = Path(__file__).parents[1] / "gibbskit"
BLOCK = re.compile(r"(<!-- findings: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def definitions() -> dict[str, list[Definition]]:
    """Return each folder's, by a name such as "sampling.smc"."""
    found = {}
    for path in sorted(PACKAGE.rglob("findings.py")):
        folder = ".".join(path.relative_to(PACKAGE).parent.parts)
        values = vars(import_module(f"gibbskit.{folder}.findings")).values()
        found[folder] = [value for value in values if isinstance(value, Definition)]
    return found


def spelt(template: str) -> str:
    """Write a message as Markdown, with an ellipsis for each field."""
    parts = (words + "…" * (field is not None) for words, field, *_ in Formatter().parse(template))
    return re.sub(r"([|*<\[])", r"\\\1", "".join(parts)).strip()


def listing(rows: list[Definition]) -> str:
    """List the faults, then the notes. The advice is left to the run, which prints it."""
    lines = []
    for is_fault, kind in (True, "Faults"), (False, "Notes"):
        own = [row for row in rows if row.is_fault == is_fault]
        lines += [f"\n{kind}:\n"] * bool(own)
        for row in own:
            message = re.sub(r"[:;]$", ".", spelt(row.message))  # the advice would follow
            lines.append(f"- `{row.code}`: {message}" + f" *{row.more}*" * bool(row.more))
    return "\n".join([*lines, "\n"])


def rewritten(page: str) -> str:
    """Return the page with current lists. Raise if a folder has no place in it."""
    places: dict[str, list[Definition]] = {
        name: [] for block in BLOCK.finditer(page) for name in block[2].split()
    }
    for folder, rows in definitions().items():
        if not (parents := [name for name in places if f"{folder}.".startswith(f"{name}.")]):
            raise ValueError(f"{PAGE.name} has no mark for the findings of {folder}")
        places[max(parents, key=len)] += rows

    def filled(block: re.Match[str]) -> str:
        return block[1] + listing([row for n in block[2].split() for row in places[n]]) + block[3]

    return BLOCK.sub(filled, page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
