"""Writes options.md from the methods' own descriptions: `python docs/_extensions/options_page.py`."""

from pathlib import Path

from hiddendiff.methods.registry import METHODS

PAGE = Path(__file__).parents[1] / "options.md"
_OPENING = """# Each method's options

Pass them to `hd.fit` as keywords, or on the command line as `-o draws=2000`. `hd.compare` takes them by
method, as in `-o pmmh.chains=2`. `help(hd.fit)` and `hiddendiff methods NAME` show the same text.
"""


def text():
    """The whole page."""
    parts = [_OPENING]
    first_with = {}  # the first method that has each meaning
    for method in METHODS.values():
        rows = []
        for name, default, meaning in method.described_options():
            first = first_with.setdefault(meaning, method.name)
            shown = meaning if first == method.name else f"See `{first}`."
            rows.append(f"| `{name}` | `{default!r}` | {shown} |")
        table = (
            ["| option | default | meaning |", "|---|---|---|", *rows] if rows else ["It has none."]
        )
        parts += [f"## `{method.name}`: {method.description}\n", "\n".join(table) + "\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
