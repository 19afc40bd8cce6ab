"""Sphinx's settings. The source is the repository's root, so that links work there and here."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "gibbskit"
root_doc = "docs/README"
include_patterns = ["docs/**.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # the notebooks hold their outputs, and CI runs them apart
nb_custom_formats = {".md": "examples.read"}  # which runs each page's examples
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout, nb_output_stderr = 300, "remove"

default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "dict, tuple, BaseException"}
autodoc_typehints = "none"  # the docstrings give the types
suppress_warnings = ["ref.python"]  # attributes such as mean share a name across classes
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "furo", "gibbskit"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["site.css"]
html_extra_path = ["index.html"]
