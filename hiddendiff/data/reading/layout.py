"""Finds the table in a file's rows, among titles, headers and footers.

No row of data may be dropped, shifted or taken for a header. So each row that touches the data and
is not plainly something else counts as data, and its fault is then named.
"""

import re
from collections import Counter
from itertools import zip_longest

from hiddendiff.data.dates.forms import is_date
from hiddendiff.data.names import names_a_date, names_a_total
from hiddendiff.data.reading.across import table_across
from hiddendiff.data.reading.numbers import is_missing, is_number, to_number
from hiddendiff.data.reading.row_names import has_row_names
from hiddendiff.data.reading.table import Row, TextTable, most, text_column, thinned
from hiddendiff.errors import DataError

_SAMPLED_ROWS = 200  # from which the kinds of the columns are told
_NEIGHBOURS = 20  # rows of data with which a doubtful row at either end is compared
_MOST_HEADER_ROWS = 4  # a longer run of full rows above the data is metadata


def _cell(row: Row, j: int) -> str:
    return row[j] if j < len(row) else ""


def _is_value(cell: str) -> bool:
    """A number, or a mark such as *** that stands where one would."""
    return is_number(cell) or is_missing(cell) or bool(re.fullmatch(r"[*?]+|#[A-Z/0]+[!?]", cell))


def find_table(rows: list[Row], bare_commas: bool) -> TextTable:
    """The run of rows that have a date, or that have numbers if there are no dates.

    `bare_commas` says that the rows were cut at commas, and that no quotes guarded their cells.
    """
    if (across := table_across(rows)) is not None:
        return across
    sample = thinned([row for row in rows if any(row)], _SAMPLED_ROWS)
    dated = _columns_of_dates(sample)
    date_column = dated[0] if dated else None
    if dated:
        data = [i for i, row in enumerate(rows) if any(is_date(_cell(row, j)) for j in dated)]
        data = _without_strays(rows, data)
    else:
        votes = Counter(j for row in sample for j, cell in enumerate(row) if is_number(cell))
        if not votes:
            raise DataError(
                "No column of numbers was found: the file has no rows of data, or its cells are "
                "parted in an unusual way (see --separator)."
            )
        wide = sorted(j for j in votes if 2 * votes[j] > max(votes.values()))
        data = [i for i, row in enumerate(rows) if _numeric_row(row, wide)]
        data = _without_header(rows, data)
    if not data:
        raise DataError("No row of data was found. See --separator.")
    data = _with_damaged_ends(rows, data, date_column)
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
    _refuse_short_rows(rows, data, width, dated)
    if header and any(any(rows[i][len(header[0]) :]) for i in data):
        body = [rows[i] for i in data]
        if len(header[0]) != width - 1 or not has_row_names(header[0], body, bare_commas):
            raise DataError(
                f"The header has {len(header[0])} cells, but the rows have {width}. Are there "
                "decimal commas in a file that is also separated by commas? If the rows begin with "
                "their names, give that column a heading."
            )
        header = [["", *row] for row in header]
    columns = [list(c) for c in zip_longest(*(rows[i] or [""] for i in data), fillvalue="")]
    headings = [[c for row in header if (c := _cell(row, j))] for j in range(len(columns))]
    headings = [parts or [f"column {j + 1}"] for j, parts in enumerate(headings)]
    if after := sum(any(row) for row in rows[data[-1] + 1 :]):
        notes.append(f"{after} line(s) after the table left out")
    return TextTable(list(map(text_column, columns)), headings, [i + 1 for i in data], notes)


def _columns_of_dates(sample: list[Row]) -> list[int]:
    """The columns in which most rows with a digit hold a date, and their shorter neighbours."""
    digits = [row for row in sample if any(re.search(r"\d", cell) for cell in row)]
    columns: list[int] = []
    full = False
    for j in range(max(map(len, digits), default=0)):
        cells = [_cell(row, j) for row in digits]
        dated = [cell for cell in cells if is_date(cell)]
        if dated and all(map(str.isdigit, dated)):  # 192607 is a date only among its like
            alike = sum(cell.isdigit() and len(cell) == len(dated[0]) for cell in cells)
            if len(dated) < alike or max(map(len, digits)) == 1 or columns:
                continue
        # A full column has dates in half of the rows or, if it has several, in a third.
        long = 2 * len(dated) > len(cells) or (len(dated) > 2 and 3 * len(dated) > len(cells))
        if long or (len(dated) > 2 and 2 * len(dated) > sum(map(bool, cells))):
            columns.append(j)
            full |= long
    return columns if full else []


def _numeric_row(row: Row, columns: list[int]) -> bool:
    """Whether a row has values in these columns, and is no total."""
    cells = [_cell(row, j) for j in columns]
    if not any(cell and _is_value(cell) for cell in cells) or names_a_total(row[0]):
        return False
    return _is_value(cells[0]) and (len(cells) == 1 or any(map(_is_value, cells[1:])))


def _without_header(rows: list[Row], data: list[int]) -> list[int]:
    """pandas heads unnamed columns ",0,1", and its first column counts the rows."""
    first = rows[data[0]] if data else []
    return data[1:] if len(first) > 1 and first == ["", *map(str, range(len(first) - 1))] else data


def _with_damaged_ends(rows: list[Row], data: list[int], key: int | None) -> list[int]:
    """The data, with any rows at either end that are like them but for one cell.

    `data` holds the positions of the rows of data, and `key` that of the column of dates, if any.
    """
    for step, end in ((-1, 0), (1, -1)):
        while True:
            beyond = range(data[end] + step, len(rows) if step > 0 else -1, step)
            following = (i for i in beyond if any(rows[i]))
            i = next(following, None)
            outer = next(following, None)
            near = [rows[k] for k in data[::-step][:_NEIGHBOURS]]
            headed = step > 0 or (outer is not None and len(rows[outer]) == len(near[0]))
            if i is None or not _is_damaged_data(rows[i], near, key, headed):
                break
            data = [i, *data] if step < 0 else [*data, i]
    return data


def _is_damaged_data(row: Row, near: list[Row], key: int | None, headed: bool) -> bool:
    """Whether a row is like its neighbours. `headed` says that it is not needed as the header."""
    label = _cell(row, key or 0)
    if len(row) != len(near[0]) or names_a_total(label) or names_a_date(label) or label[:1] == "#":
        return False
    if key is not None and _is_typo_of(label, near[0][key]):
        return True
    columns = [j for j, cell in enumerate(near[0]) if j != key and is_number(cell)]
    alike = [_is_like(row[j], [_cell(other, j) for other in near]) for j in columns]
    return 2 * sum(alike) >= max(len(alike), 1) and (headed or key is None or bool(label))


def _is_typo_of(cell: str, other: str) -> bool:
    """Whether a cell has as many digits and letters as another, but for two slips of the hand."""
    digits, usual_digits = (sum(map(str.isdigit, text)) for text in (cell, other))
    letters, usual_letters = (sum(map(str.isalpha, text)) for text in (cell, other))
    return digits >= max(usual_digits - 2, 3) and letters <= usual_letters + 2


def _is_like(cell: str, others: list[str]) -> bool:
    """Whether a cell is a number near the others, or would be with one letter read as a digit."""
    if re.search(r"\d.*[.,]|[.,].*\d", cell) and any(re.search(r"\d[.,]\d", c) for c in others):
        letter_for_digit = r"(?<=[\d.,])[A-Za-z](?=[\d.,])|(?<=[.,]\d)[A-Za-z]|^[OoIl]"
        cell = re.sub(letter_for_digit, "0", cell, count=1)
    for mark in ".,":
        value = to_number(cell, mark)
        known = [v for c in others if (v := to_number(c, mark)) is not None]
        if value is not None and known:
            margin = 2 * (max(known) - min(known)) or abs(known[0]) / 10
            return min(known) - margin <= value <= max(known) + margin
    return False


def _refuse_short_rows(rows: list[Row], data: list[int], width: int, dated: list[int]) -> None:
    """A row that has lost a cell has the rest shifted, and nothing says which was lost."""
    usual = [rows[i] for i in thinned(data, _SAMPLED_ROWS) if len(rows[i]) >= width]
    needed = [j for j in range(width) if most(is_number(row[j]) for row in usual)]
    for i in data:
        row = rows[i]
        # A date alone has no values, and a row that ends before a block of its own has lost none.
        whole_blocks = any(len(row) in (j, j - 1) for j in dated[1:])
        has_values = len(row) > (1 if dated else 0)
        if needed and has_values and len(row) <= needed[-1] and not whole_blocks:
            raise DataError(
                f"Line {i + 1} has {len(row)} cells where the others have {width}, so its values may "
                "have shifted. Put the lost cell back, blank if its value is missing."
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
    uncommented = [[row[0].lstrip("# "), *row[1:]] for row in above if any(row)]
    above = [row for row in above if any(row) and not row[0].startswith("#")] or uncommented[-1:]
    counts = [sum(map(bool, row[1:] if width > 1 else row)) for row in above]
    if not any(counts):
        return []
    if width == 1:
        return above[-1:]
    enough = min(max(counts), width - 1)
    full = [i for i, count in enumerate(counts) if count >= enough]
    if full[-1] < len(above) - 2 or len(full) > _MOST_HEADER_ROWS:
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
    """The lines of a single column's data, with the blank ones between them."""
    inside = range(data[0], data[-1] + 1)
    double_spaced = len(data) > 3 and not any(rows[i] for i in inside[1::2])
    return list(inside[::2] if double_spaced else inside)


def _check_between(
    rows: list[Row], data: list[int], header: list[Row], key: int | None, notes: list[str]
) -> None:
    """Look at each row that interrupts the data: it may be harmless, or damage, or a new table."""
    known = set(data)
    skipped = 0
    for i in range(data[0], min(data[-1] + 2, len(rows))):
        row = rows[i]
        if i in known or not any(row):
            continue
        first = _cell(row, key or 0)
        looks_like_data = any(map(is_number, row)) and (i < data[-1] or first[:1].isdecimal())
        if looks_like_data and not (row[0][:1] == "#" or names_a_total(row[0])):
            fault = "is not a date" if key is not None else "is not a number"
            raise DataError(f'Line {i + 1}: "{first}" {fault}, but the line stands among the data.')
        other_header = header and row not in header and sum(map(bool, row)) > 1
        if i < data[-1] and other_header and not any(map(is_number, row)) and row[0][:1] != "#":
            raise DataError(f"Line {i + 1} starts another table. Keep one table in the file.")
        skipped += i < data[-1]
    if skipped:
        notes.append(f"{skipped} line(s) of text inside the table left out")
