"""Writes options.md from the methods' own descriptions: `python docs/_extensions/options_page.py`."""

from collections import defaultdict
from pathlib import Path

from hiddendiff.methods.registry import METHODS

PAGE = Path(__file__).parents[1] / "options.md"
_OPENING = """# Each method's options

Pass them to `hd.fit` as keywords, or on the command line as `-o draws=2000`. `hd.compare` takes them by
method, as in `-o pmmh.chains=2`. `help(hd.fit)` and `hiddendiff methods NAME` list a method's options too.
"""
_SHARED = """## Shared options

These mean the same wherever they appear. Each method's section gives its defaults.
"""


def text():
    """The whole page."""
    methods_with = defaultdict(list)
    for method in METHODS.values():
        for name, _, meaning in method.described_options():
            methods_with[name, meaning].append(f"`{method.name}`")
    shared = {option: names for option, names in methods_with.items() if len(names) > 1}
    rows = [(f"`{name}`", meaning, ", ".join(of)) for (name, meaning), of in sorted(shared.items())]
    parts = [_OPENING, _SHARED, _table(("option", "meaning", "methods"), rows)]
    for method in METHODS.values():
        parts += _section(method, shared)
    return "\n".join(parts)


def _section(method, shared):
    """A method's heading, its defaults for the shared options, and a table of its own."""
    defaults, own = [], []
    for name, default, meaning in method.described_options():
        if (name, meaning) in shared:
            defaults.append(f"`{name}={default!r}`")
        else:
            own.append((f"`{name}`", f"`{default!r}`", meaning))
    parts = [f"## `{method.name}`: {method.description}\n"]
    if defaults:
        parts.append(f"[Shared options](#shared-options): {', '.join(defaults)}.\n")
    if own:
        parts.append(_table(("option", "default", "meaning"), own))
    if not (defaults or own):
        parts.append("It has none.\n")
    return parts


def _table(headings, rows):
    lines = [f"| {' | '.join(cells)} |\n" for cells in (headings, *rows)]
    return "".join([lines[0], "|---" * len(headings) + "|\n", *lines[1:]])


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
