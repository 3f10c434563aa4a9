"""Sphinx's settings. The site is made of the pages in docs/ and the lessons in examples/."""

import sys
from pathlib import Path

import hiddendiff

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release = "hiddendiff", hiddendiff.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "api_pages",
    "mathml",
    "navigation",
    "source_links",
]
root_doc = "docs/index"
include_patterns = ["docs/**", "examples/*.ipynb"]
smartquotes = False  # which would turn --flag into a dash
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the lessons carry their outputs, and the tests run them
nb_merge_streams = True
autodoc_typehints = "none"
autosummary_generate = False
napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = "hiddendiff"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
