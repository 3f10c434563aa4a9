"""Numbers as people write them: decimal commas, thousands marks, currency signs, and blanks."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hiddendiff.data.dates.readings import Array, Column
from hiddendiff.errors import DataError

MOST_SHAPES = 20_000  # cells of a long column that are searched for its decimal mark, to save time
_BLANKS = {"", ".", "..", "...", "-", "--", "–", "—", ":", "?"}
_WORDS = {"null", "none", "nan", "na", "n/a", "n.a.", "nd", "n/d", "missing", "nil"}
_CODES = {"#n/a", "#n/a n/a", "#na", "#nv", "<na>", "\\n"}  # of spreadsheets, pandas and SQL
_MISSING = _BLANKS | _WORDS | _CODES
_LARGEST_SINGLE = 1e38  # about the largest float32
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
    """Digits with this decimal mark: ungrouped, in thousands, or in Indian lakhs and crores."""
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
    shapes = {re.sub(r"[1-9]", "1", cell) for cell in cells[:: max(len(cells) // MOST_SHAPES, 1)]}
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


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is no such number."""
    found = _match(cell)
    if found is None or not _WITH_MARK[decimal].fullmatch(found["digits"]):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", found["digits"]).replace(",", ".")
    negative = found["open"] or "-" in (found["sign"], found["late"], found["last"])
    return float(digits + (found["power"] or "")) * (-1 if negative else 1)


def _plain_numbers(cells: Column, decimal: str) -> Array:
    """The cells that are just digits with a sign and a mark, parsed by Arrow; NaN for the rest."""

    def parsed(texts: Column) -> Array:
        return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False, writable=True)

    with suppress(pa.ArrowInvalid):
        if decimal == "." and not np.isinf(values := parsed(cells)).any():
            return values
    mark = re.escape(decimal)
    plain = pc.match_substring_regex(cells, rf"^-?(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?$")
    return parsed(pc.if_else(plain, pc.replace_substring(cells, ",", "."), "nan"))


def parse_numbers(
    cells: Column, decimal: str, missing: list[str] | None, where: Callable[[int], str]
) -> Array:
    """The cells as floats, NaN where missing. Anything else is an error that names its line."""
    values = _plain_numbers(cells, decimal)
    rows = np.flatnonzero(np.isnan(values))
    others = cells.take(rows).dictionary_encode()
    codes = others.indices.to_numpy()
    found = []
    for code, cell in enumerate(others.dictionary.to_pylist()):
        value = np.nan if is_missing(cell) or cell in (missing or ()) else to_number(cell, decimal)
        if value is None:
            fault = "infinite" if "inf" in cell.lower() else "not a number"
            if _match(cell):
                fault += f' with the decimal mark "{decimal}" (see --decimal)'
            raise DataError(
                f'{where(rows[(codes == code).argmax()])}: "{cell}" is {fault}. Correct it or, if it '
                f'marks a missing value, pass --missing="{cell}".'
            )
        found.append(value)
    values[rows] = np.array(found)[codes]
    for marker in missing or ():  # -999 is also -999.00, and a float32's -999.99
        if (number := to_number(marker, decimal if decimal in marker else ".")) is not None:
            single = float(np.float32(np.clip(number, -_LARGEST_SINGLE, _LARGEST_SINGLE)))
            values[np.isin(values, [number, single])] = np.nan
    if missing != [] and (row := _sentinel(values)) is not None:
        raise DataError(
            f'{where(row)}: "{cells[row].as_py()}" looks like a mark for a missing value: it is far '
            f'from all the others. Pass --missing="{cells[row].as_py()}", or --missing=none if it is data.'
        )
    return values


def _sentinel(values: Array) -> int | None:
    """The row of an extreme value that stands apart, and is all nines, repeated or huge."""
    distinct = np.unique(values)
    distinct = distinct[: np.searchsorted(distinct, np.nan)]
    if len(distinct) < 6:  # too few to show a usual spread
        return None
    for end, inner in ((0, slice(1, None)), (-1, slice(None, -1))):
        rest = distinct[inner]
        spread = rest[-2] - rest[1]  # the other end may be a mark too
        gap = np.abs(rest[end] - distinct[end])
        digits = re.sub(r"\D", "", f"{distinct[end]:.7g}")
        nines = len(digits) >= 2 and set(digits) == {"9"} and abs(distinct[end]) > 9
        # Among many distinct values, the most extreme one seldom repeats by chance.
        count = np.count_nonzero(values == distinct[end])
        repeated = (count > 1 and len(distinct) >= 15) or abs(distinct[end]) >= 1e20
        # Nines are a usual mark, so they need stand less far apart than another value.
        if (nines and gap > spread / 2) or (repeated and gap > 5 * spread):
            return int((values == distinct[end]).argmax())
    return None
