"""The manual's examples run, its links resolve, and what it quotes from the code is current.

A page's ```python blocks run in order, in one namespace. A block that cannot run here has
``<!-- not run: the reason -->`` on the line before it, and is only compiled.
"""

import ast
import re
import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

import pytest

import gibbskit as gk
from gibbskit.optimize.api import METHODS as MINIMISERS
from gibbskit.sampling.api import METHODS as SAMPLERS

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
PEERS = ("emcee", "cma")
FENCE = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.M | re.S)


def read(path):
    return path.read_text(encoding="utf-8")


def label(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Yield each block's source, padded so that tracebacks give the page's lines, and its mark."""
    text = read(page)
    for block in FENCE.finditer(text):
        if block[2] == "python":
            yield "\n" * text.count("\n", 0, block.start(3)) + block[3], bool(block[1])


def run_examples(page):
    """Run a page, and return the peers whose blocks were left out because they are missing."""
    namespace, missing = {"__name__": "__main__"}, set()
    for source, is_marked in examples(page):
        code = compile(source, str(page), "exec")
        imported = re.findall(r"^(?:import|from) (\w+)", source, re.M)
        absent = {name for name in imported if name in PEERS and not find_spec(name)}
        missing |= absent
        if not is_marked and not absent:
            with warnings.catch_warnings():
                warnings.simplefilter("error", gk.GibbsWarning)  # an example must be a sound run
                exec(code, namespace)
    return missing


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.+)", FENCE.sub("", read(page)), re.M):
        words = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading).strip().lower()
        slug = re.sub(r"[^\w\- ]", "", words).replace(" ", "-")
        yield f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1


def links(page):
    text = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    found = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'(?:src|href)="([^"]+)"', text)
    return [link for link in found if not re.match(r"[a-z]+:", link)]


def broken_links(page):
    broken = []
    for link in links(page):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=label)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    try:
        missing = run_examples(page)
    finally:
        pyplot.close("all")
    if missing:
        pytest.skip(f"the rest ran, but examples need the bench extra: {sorted(missing)}")


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_no_example_escapes_notice():
    for page in PAGES:
        assert len(re.findall(r"```\s*py", read(page))) == len(list(examples(page))), page


def test_faults_in_a_page_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`.c\n[ok](#a-bc) [ok](page.md) [no](#b) [no](gone.md)\n")
    assert broken_links(page) == ["#b", "gone.md"]
    marked = "<!-- not run: a reason -->\n```python\n{}\n```\n"
    page.write_text(marked.format("unknown") + "```python\nx = 0\n```\n```python\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError):
        run_examples(page)
    page.write_text(marked.format("x ="))
    with pytest.raises(SyntaxError):
        run_examples(page)


def test_the_index_lists_every_page():
    listed = {link.partition("#")[0] for link in links(DOCS / "README.md")}
    assert {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")} - listed <= {
        "README.md"
    }


@pytest.mark.parametrize("name", ["how-to/choosing.md", "explanation/methods.md"])
def test_every_method_is_listed(name):
    text = read(DOCS / name)
    assert [method for method in [*SAMPLERS, *MINIMISERS] if f"`{method}`" not in text] == []


def test_quoted_warnings_are_in_the_source():
    strings = "\n".join(
        node.value
        for path in (ROOT / "gibbskit").rglob("*.py")
        for node in ast.walk(ast.parse(read(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quotes = re.findall(r"“(.+?)”", read(DOCS / "reference/warnings.md"))
    pieces = [piece.strip() for quote in quotes for piece in quote.split("…")]
    assert pieces
    assert [piece for piece in pieces if piece not in strings] == []
