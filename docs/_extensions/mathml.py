"""Equations as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def _visit(translator, node):
    block = isinstance(node, nodes.math_block)
    # A thin space around a function's name, as TeX would set it.
    latex = re.sub(r"\\(log|exp) (?=[\w\\])", r"\\,\\\1\\,", node.astext())
    mathml = convert(latex, display="block" if block else "inline")
    if "\\" in mathml:  # the converter passes on what it does not know
        logging.getLogger(__name__).warning("unrendered LaTeX in %s", node.astext(), location=node)
    translator.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
