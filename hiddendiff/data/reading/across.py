"""Tables with the dates across the top, and a series in each row, as the World Bank's are."""

import numpy as np

from hiddendiff.data.dates import disorder, forms, scatter
from hiddendiff.data.dates.readings import readings
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.reading.table import Row, TextTable, most, text_column
from hiddendiff.errors import DataError

_FEWEST_DATES = 4  # fewer numbers in a row may look like a calendar by chance
_TOP_LINES = 40  # that are searched for the dates, below any title and notes


def table_across(rows: list[Row]) -> TextTable | None:
    """The table turned on its side, or None if no line near the top is a run of dates."""
    top = next((i for i, row in enumerate(rows[:_TOP_LINES]) if _dated_cells(row)), None)
    if top is None:
        return None
    header = rows[top]
    dated = _dated_cells(header)
    first, stop = dated[0], dated[-1] + 1
    lines = [i for i in range(top + 1, len(rows)) if any(map(is_number, rows[i][first:stop]))]
    for i in lines:
        if len(rows[i]) < stop or any(rows[i][len(header) :]):
            message = f"Line {i + 1} has {len(rows[i])} cells, and the dates above {len(header)}."
            raise DataError(message)
    labels = [rows[i][:first] for i in lines]
    if not lines or any(all(forms.meanings(row[j]) for row in labels) for j in range(first)):
        return None  # the rows have dates of their own
    telling = [j for j in range(first) if len(lines) == 1 or len({row[j] for row in labels}) > 1]
    headings = [
        [row[j] for j in telling if row[j]] or [f"line {i + 1}"]
        for row, i in zip(labels, lines, strict=True)
    ]
    columns = [text_column(rows[i][first:stop]) for i in (top, *lines)]
    across = [i + 1 for i in (top, *lines)]
    notes = ["dates run across the file"]
    return TextTable(columns, [["date"], *headings], range(stop - first), notes, across=across)


def _dated_cells(row: Row) -> list[int]:
    """Where a row holds dates or years, if they make a calendar."""
    are_dates = [forms.is_date(c) or (len(c) == 4 and forms.meanings(c)) for c in row]
    dated = [j for j, is_date in enumerate(are_dates) if is_date]
    return dated if len(dated) >= _FEWEST_DATES and _is_calendar([row[j] for j in dated]) else []


def _is_calendar(cells: list[str]) -> bool:
    """Whether the dates run in order, and evenly. A row of prices near 2000 does not."""
    for reading in readings(text_column(cells)):
        if reading.share == 1 and disorder(reading.dates) == 0 and len(set(cells)) == len(cells):
            steps = np.abs(np.diff(reading.dates)).astype(float)
            # Most steps of a calendar are within a tenth of its shortest, as months are.
            is_even = scatter(reading.dates) < 3 and most(steps < 1.1 * steps.min())
            return is_even or not cells[0].isdigit()
    return False
