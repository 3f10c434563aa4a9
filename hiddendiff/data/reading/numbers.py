"""Numbers as people write them: decimal commas, thousands marks, currency signs, and blanks."""

import re

import numpy as np

from hiddendiff.data.series import Array
from hiddendiff.errors import DataError

_MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "–",
        "—",
        ":",
        "?",
        "null",
        "none",
        "nan",
        "na",
        "n/a",
        "n.a.",
    }
    | {"nd", "n/d", "#n/a", "#n/a n/a", "#na", "#nv", "<na>", "missing", "nil", "\\n"}
)
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪¢]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|SEK|NOK|DKK|kr\.?|zł|Kč|元|円)"
)
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?\s*{_CURRENCY}?\s*(?P<late>[-+])?"
    r"(?P<digits>\d+(?:[ '’]\d{3})*[\d.,]*|[.,]\d+)(?P<power>[eE][-+]?\d+)?"
    rf"\s*(?:%|{_CURRENCY})?(?(open)\)|(?P<last>-)?)"
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_TIDY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"{whole}([{decimal}]\d*)?")


_WITH_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to say that there is no value."""
    return cell.lower() in _MISSING


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell.translate(_TIDY).removeprefix("=").strip("\"' "))


def is_number(cell: str) -> bool:
    """Whether the cell is a number under one convention or the other."""
    if _PLAIN.fullmatch(cell):
        return True
    found = _match(cell)
    return bool(found and any(way.fullmatch(found["digits"]) for way in _WITH_MARK.values()))


def possible_marks(cells: list[str]) -> set[str]:
    """The decimal marks under which every number among the cells is well formed."""
    shapes = {re.sub(r"[1-9]", "1", cell) for cell in cells[:: max(len(cells) // 20_000, 1)]}
    digits = [found["digits"] for shape in shapes if (found := _match(shape))]
    return {mark for mark, way in _WITH_MARK.items() if all(map(way.fullmatch, digits))}


def decimal_mark(cells: list[str], others: list[str], separator: str | None, name: str) -> str:
    """The column's decimal mark; where it could be either, the `others` in the file may tell."""
    marks = possible_marks(cells)
    if len(marks) == 1:
        return marks.pop()
    marked = [cell for cell in cells if re.search(r"\d[.,]\d|^[.,]\d", cell)]
    if not marks:  # mixed: go by the majority, and let the odd cell be named
        return max(".,", key=lambda mark: sum(mark in possible_marks([c]) for c in marked[:500]))
    if not marked:
        return "."
    if len(elsewhere := possible_marks(others)) == 1:
        return elsewhere.pop()
    # 1.234 is a decimal unless the file is of the kind that decimal-comma countries write.
    if "," not in marked[0] and separator != ";":
        return "."
    raise DataError(
        f'In column "{name}", "{marked[0]}" could have a decimal mark or a thousands mark. '
        'Pass --decimal "." or --decimal ",".'
    )


def parse_numbers(cells: list[str], lines: list[int], decimal: str, name: str) -> Array:
    """The cells as floats, NaN where missing. Anything else is an error that names its line."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if decimal == "." and _PLAIN.fullmatch(cell):
            values[i] = float(cell)
        elif not is_missing(cell):
            found = _match(cell)
            if found is None or not _WITH_MARK[decimal].fullmatch(found["digits"]):
                fault = "infinite" if "inf" in cell.lower() else "not a number"
                fault += f' with the decimal mark "{decimal}" (see --decimal)' if found else ""
                raise DataError(
                    f'Line {lines[i]}, column "{name}": "{cell}" is {fault}. '
                    "Correct it, or leave it blank if it is missing."
                )
            digits = re.sub(rf"[^\d{decimal}]", "", found["digits"]).replace(",", ".")
            negative = found["open"] or "-" in (found["sign"], found["late"], found["last"])
            values[i] = float(digits + (found["power"] or "")) * (-1 if negative else 1)
    return values
