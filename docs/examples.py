"""Read a Markdown page as a notebook, so that the site shows what its examples print and draw.

The pages keep plain ```python blocks, which also read well in the repository.
"""

import re

import nbformat.v4 as nb

# A block that cannot run here has ``<!-- not run: the reason -->`` on the line before it.
EXAMPLE = re.compile(r"(?<!-->\n)^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SETUP = """%matplotlib inline
import warnings, gibbskit
warnings.simplefilter("error", gibbskit.GibbsWarning)"""
KERNEL = {"name": "python3", "display_name": "Python", "language": "python"}


def read(page: str) -> object:
    """Return the notebook, which stops at any of our warnings."""
    first, *parts = EXAMPLE.split(page)
    cells = [nb.new_markdown_cell(first)]
    if parts:
        cells.append(nb.new_code_cell(SETUP, metadata={"tags": ["remove-cell"]}))
    for code, text in zip(parts[::2], parts[1::2], strict=True):
        cells += [nb.new_code_cell(code.strip()), nb.new_markdown_cell(text)]
    settings = {"execution_mode": "force" if parts else "off"}
    return nb.new_notebook(cells=cells, metadata={"kernelspec": KERNEL, "mystnb": settings})
