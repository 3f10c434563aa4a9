"""The site's menu, from the lists of links in index.md, so that no page needs a directive."""

import re


def _add_menu(app, name, source):
    if name != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.splitlines()[0]
        pages = "\n".join(re.findall(r"^(?:-|\d+\.) \[.*?\]\((.*?)\.\w+\)", section, re.M))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", _add_menu)
