"""Finds the table in a file: its rows of data, among titles, headers and footers."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from hiddendiff.data.reading.dates import is_date
from hiddendiff.data.reading.names import names_a_date
from hiddendiff.data.reading.numbers import is_missing, is_number
from hiddendiff.errors import DataError

Row = list[str]


@dataclass
class Table:
    """Columns of text, the line that each row came from, and each column's header cells."""

    columns: list[list[str]]
    lines: list[int]
    headings: list[list[str]]
    date_column: int | None
    notes: list[str]


def _cell(row: Row, j: int) -> str:
    return row[j] if j < len(row) else ""


def find_table(rows: list[Row]) -> Table:
    """The run of rows that have a date, or that have numbers if there are no dates."""
    filled = [row for row in rows if any(row)]
    sample = filled[:: max(len(filled) // 200, 1)]
    date_column = _column_of_dates(sample)
    if date_column is None:
        votes = Counter(j for row in sample for j, cell in enumerate(row) if is_number(cell))
        if not votes:
            raise DataError(
                "No column of numbers was found: the file has no rows of data, or its cells are "
                "parted in an unusual way (see --separator)."
            )
        key = min(votes, key=lambda j: (-votes[j], j))
        wide = [j for j in votes if 2 * votes[j] > votes[key]]
        data = [i for i, row in enumerate(rows) if _numeric_row(row, wide)]
    else:
        data = [i for i, row in enumerate(rows) if is_date(_cell(row, date_column))]
        data = _without_strays(rows, data)
    if not data:
        raise DataError("No row of data was found. See --separator.")
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    header = _header_rows(rows[: data[0]], width)
    notes: list[str] = []
    if width == 1:  # here a blank line is a missing value, unless the file is double-spaced
        data = _with_blanks(rows, data)
    else:
        _check_between(rows, data, header, date_column, notes)
    for i in data:
        if any(rows[i][max([width, *map(len, header)]) :]):
            raise DataError(
                f"Line {i + 1} has {len(rows[i])} cells where the others have {width}. Is there a "
                "separator inside a number that is not in quotes?"
            )
    if header and any(any(rows[i][len(header[0]) :]) for i in data):
        if len(header[0]) != width - 1 or date_column != 0 or names_a_date(header[0][0]):
            raise DataError(
                f"The header has {len(header[0])} cells, but the rows have {width}. Are there "
                "decimal commas in a file that is also separated by commas?"
            )
        header = [["", *row] for row in header]  # R writes no heading over its row names
    columns = [list(c) for c in zip_longest(*(rows[i] or [""] for i in data), fillvalue="")]
    headings = [[c for row in header if (c := _cell(row, j))] for j in range(len(columns))]
    headings = [parts or [f"column {j + 1}"] for j, parts in enumerate(headings)]
    if after := sum(any(row) for row in rows[data[-1] + 1 :]):
        notes.append(f"{after} line(s) after the table left out")
    return Table(columns, [i + 1 for i in data], headings, date_column, notes)


def _column_of_dates(sample: list[Row]) -> int | None:
    """The first column in which most rows with a digit hold a date."""
    digits = [row for row in sample if any(re.search(r"\d", cell) for cell in row)]
    for j in range(max(map(len, digits), default=0)):
        cells = [_cell(row, j) for row in digits]
        dated = [cell for cell in cells if is_date(cell)]
        if dated and all(map(str.isdigit, dated)):  # 192607 is a date only among its like
            alike = sum(cell.isdigit() and len(cell) == len(dated[0]) for cell in cells)
            if len(dated) < alike or max(map(len, digits)) == 1:
                continue
        if 2 * len(dated) > len(cells) or (len(dated) > 2 and 3 * len(dated) > len(cells)):
            return j
    return None


def _numeric_row(row: Row, columns: list[int]) -> bool:
    cells = [_cell(row, j) for j in columns]
    if not any(cells) or (not is_number(row[0]) and re.match(r"(?i)total|sum|mean|av", row[0])):
        return False
    return all(is_number(cell) or is_missing(cell) for cell in cells[:1]) and (
        len(cells) == 1 or any(is_number(cell) or is_missing(cell) for cell in cells[1:])
    )


def _without_strays(rows: list[Row], data: list[int]) -> list[int]:
    """Drop a title or footer line that is a date with no number beside it, apart from the table."""
    for end in (0, -1):
        inner = 1 if end == 0 else -2
        while len(data) > 2 and abs(data[end] - data[inner]) > 1:
            if sum(map(is_number, rows[data[end]])) > sum(map(str.isdigit, rows[data[end]][:1])):
                break
            data.pop(end)
    return data


def _header_rows(above: list[Row], width: int) -> list[Row]:
    """The rows that name the columns.

    The last row that fills the table's width is one. Rows before it belong too while they do the
    same, as a ticker above each field does. A long run of such rows is metadata under one header.
    """
    above = [row for row in above if any(row) and not row[0].startswith("#")] or [
        [row[0].lstrip("# "), *row[1:]] for row in above if any(row)
    ][-1:]
    counts = [sum(map(bool, row[1:] if width > 1 else row)) for row in above]
    if not any(counts):
        return []
    if width == 1:
        return above[-1:]
    most = max(counts)
    full = [i for i, count in enumerate(counts) if count >= min(most, width - 1)]
    if full[-1] < len(above) - 2 or len(full) > 4:
        from_end = full[-1] == len(above) - 1 and names_a_date(above[-1][0])
        return [above[full[-1] if from_end else full[0]]]
    chosen = [full[-1]]
    while width > 2 and chosen[0] - 1 in full:
        chosen.insert(0, chosen[0] - 1)
    header = [list(above[i]) for i in chosen]
    if full[-1] == len(above) - 2 and above[-1][0]:  # the index's name, on a row of its own
        header = [["", *row[1:]] for row in header]
        header[0][0] = above[-1][0]
    return header


def _with_blanks(rows: list[Row], data: list[int]) -> list[int]:
    inside = range(data[0], data[-1] + 1)
    double_spaced = len(data) > 3 and not any(rows[i] for i in inside[1::2])
    return list(inside[::2] if double_spaced else inside)


def _check_between(
    rows: list[Row], data: list[int], header: list[Row], key: int | None, notes: list[str]
) -> None:
    """Look at each row that interrupts the data: it may be harmless, or damage, or a new table."""
    known, skipped = set(data), 0
    for i in range(data[0], min(data[-1] + 2, len(rows))):
        row = rows[i]
        if i in known or not any(row):
            continue
        first = _cell(row, key or 0)
        looks_like_data = any(map(is_number, row)) and (
            i < data[-1] or bool(re.match(r"\d", first))
        )
        if looks_like_data and not re.match(r"(?i)#|(sub)?total|sum|mean|average", row[0]):
            fault = "is not a date" if key is not None else "is not a number"
            raise DataError(f'Line {i + 1}: "{first}" {fault}, but the line stands among the data.')
        other_header = header and row not in header and sum(map(bool, row)) > 1
        if i < data[-1] and other_header and not any(map(is_number, row)) and row[0][:1] != "#":
            raise DataError(f"Line {i + 1} starts another table. Keep one table in the file.")
        skipped += i < data[-1]
    if skipped:
        notes.append(f"{skipped} line(s) of text inside the table left out")
