"""Turns [`name`](../hiddendiff/file.py) into a link to that definition in a highlighted copy.

In plain Markdown the same link opens the file. A name that the file does not define is a warning.
"""

import re
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer
from sphinx.util import logging

_LINK = re.compile(r"\[`([\w./]+)`\]\(\.\./(hiddendiff/[\w/]+)\.py\)")


def _code(app, module):
    return (Path(app.srcdir) / f"{module}.py").read_text(encoding="utf-8")


def _rewrite(app, page, source):
    def link(found):
        text, module = found.groups()
        code, name, line = _code(app, module), text.split(".")[-1], 1
        if definition := re.search(rf"^ *(def|class) {name}\b", code, re.M):
            line += code.count("\n", 0, definition.start())
        elif name != "py":
            logging.getLogger(__name__).warning("%s has no %s", module, name, location=page)
        return f'<a href="../source/{module}.html#line-{line}"><code>{text}</code></a>'

    source[0] = _LINK.sub(link, source[0])


def _pages(app):
    texts = (page.read_text(encoding="utf-8") for page in Path(app.confdir).glob("*.md"))
    for module in sorted({module for text in texts for _, module in _LINK.findall(text)}):
        body = highlight(_code(app, module), PythonLexer(), HtmlFormatter(lineanchors="line"))
        body = f'<h1>{module.removeprefix("hiddendiff/")}.py</h1><div class="source">{body}</div>'
        yield f"source/{module}", {"title": f"{module}.py", "body": body}, "page.html"


def setup(app):
    app.connect("source-read", _rewrite)
    app.connect("html-collect-pages", _pages)
