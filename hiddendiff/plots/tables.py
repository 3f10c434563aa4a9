"""Tables as text, CSV and LaTeX. Users' text stays text in each."""

import re
import shutil
import sys
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.errors import OptionError
from hiddendiff.runtime.files import PathLike, write_file
from hiddendiff.runtime.screens import is_terminal

_COLUMNS = 100
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_LATEX = {sign: rf"\text{name}{{}}" for sign, name in _NAMED.items()}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"} | {"|": r"\textbar{}", "[": "{[}"}


def as_text(value: Any) -> str:
    """A cell for people: four significant digits, and nothing for a value that does not apply."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value)
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        # Four significant digits would give thousands an exponent, which only millions need.
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e7 else f"{value:z.4g}"
    return str(value)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as the first column, unless that only counts the rows."""
    counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    return table if counted else table.reset_index()


def text_rows(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The headings, the cells, and which columns hold numbers."""
    table = flat(table)
    rows = [[as_text(cell) for cell in row] for row in table.itertuples(index=False)]
    return [str(name) for name in table.columns], rows, [t.kind in "fiu" for t in table.dtypes]


def to_text(table: pd.DataFrame, numbers: Collection[str] = ()) -> str:
    """Aligned plain text, with nothing cut off. The columns `numbers` hold numbers as text."""
    headings, rows, numeric = text_rows(table)
    numeric = [
        is_number or name in numbers for name, is_number in zip(headings, numeric, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = []
    for row in [headings, ["-" * width for width in widths], *rows]:
        cells = zip(row, widths, numeric, strict=True)
        lines.append("  ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in cells))
    return "\n".join(line.rstrip() for line in lines)


def wrapped(paragraph: str, indent: str = "") -> str:
    """Prose within 100 columns, or a narrower terminal; `indent` goes before the later lines."""
    width = _COLUMNS
    if is_terminal(sys.stdout):
        width = min(shutil.get_terminal_size().columns, _COLUMNS)
    return textwrap.fill(paragraph, width, subsequent_indent=indent, break_on_hyphens=False)


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    headings, rows, numeric = text_rows(table)
    escapes = str.maketrans(_LATEX)
    lines = [" & ".join(c.translate(escapes) for c in row) + r" \\" for row in [headings, *rows]]
    columns = "".join("r" if right else "l" for right in numeric)
    body = "\n".join([r"\hline", lines[0], r"\hline", *lines[1:], r"\hline"])
    return f"\\begin{{tabular}}{{{columns}}}\n{body}\n\\end{{tabular}}\n"


def to_csv(table: pd.DataFrame) -> str:
    """At full precision. An apostrophe goes before text that a spreadsheet would run as a formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]", cell) else cell

    table = flat(table).rename(columns=inert)
    for name in table.select_dtypes(exclude=["number", "datetime", "datetimetz", "bool"]):
        table[name] = table[name].map(inert)
    return table.to_csv(index=False, lineterminator="\n")


def export_table(table: pd.DataFrame, path: PathLike) -> Path:
    """Write a table as CSV, at full precision, or as a LaTeX tabular.

    Parameters
    ----------
    table
        Any DataFrame, such as that of `summary`.
    path
        The file to write, which ends in .csv or .tex.

    Returns
    -------
    pathlib.Path
        That path.

    Raises
    ------
    OptionError
        For any other ending.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> hd.export_table(hd.summary(result), "fit.csv").read_text().splitlines()[0]
    'parameter,estimate,sd,lower,upper'
    """
    writers = {".csv": to_csv, ".tex": to_latex}
    if (ending := Path(path).suffix.lower()) not in writers:
        raise OptionError(f'A table\'s path must end in .csv or .tex, and "{path}" does not.')
    return write_file(path, writers[ending](table))
