"""Finds when each row of a table was observed.

Whatever looks like time is either understood or refused. It never leaves the rows in the file's
order, which may be newest first.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hiddendiff.data import names
from hiddendiff.data.dates import SPELL_IT_OUT, disorder, forms, read_dates
from hiddendiff.data.dates.readings import Array, Column, readings
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.reading.table import SAMPLE, TextTable, text_column
from hiddendiff.errors import DataError

# A series' own dates hardly repeat, even with a few slips. The week of each day has a share of 1/5.
_DISTINCT_SHARE = 0.75
_YEAR_AND_WEEK = r"^((?:19|20)\d\d)[-_/. ]?([0-4]?\d|5[0-3])$"  # 201453 or 2014-53
_IN_ORDER = 0.1  # the most disorder of numbers that are dates; a price's is near a half
_MIDNIGHT = r" 00:00(:00[.0]*)?$"


@dataclass
class Clock:
    """The columns that tell the time, by what each holds: "date", "year", "month", "hour"...

    "count" is a number that orders the rows without being a date, and "year and week" is 201453.
    """

    parts: dict[str, int]

    @property
    def first(self) -> int:
        """The leftmost of the columns."""
        return min(self.parts.values())


def find_clocks(table: TextTable, wanted: str | None, spelt_out: bool) -> list[Clock]:
    """The table's clock; or one for each series, where several stand side by side; or none.

    `wanted` is the user's --date-column, and `spelt_out` says that there is a --date-format.
    """
    if wanted == "none":
        return []
    if wanted is None and spelt_out:  # the user knows of dates, which may look like anything
        named = (j for j in table.indices if names.names_a_date(table.name(j)))
        return [_with_companions(table, next(named, 0))]
    if wanted is not None:
        return [_with_companions(table, table.find(wanted))]
    columns = table.indices
    written = [j for j in columns if table.mostly(j, forms.is_date) and _can_be_time(table, j)]
    weekly = [j for j in columns if _holds_year_and_week(table, j)]
    if weekly and set(written) <= set(weekly):
        return [_with_companions(table, weekly[0])]
    if written:
        return [_with_companions(table, j) for j in _side_by_side(table, written)]
    if len(columns) > 1:
        for j in sorted(columns, key=lambda j: table.unit(j) != "year"):
            if _holds_numbered_dates(table, j):
                twins = [i for i in columns if i > j and table.name(i) == table.name(j)]
                return [_with_companions(table, i) for i in [j, *twins]]
    _refuse_what_is_not_understood(table)
    counts = [j for j in columns if len(columns) > 1 and _is_count(table, j)]
    return [Clock({"count": j}) for j in counts[:1]]


def _can_be_time(table: TextTable, j: int) -> bool:
    """Text that is a date always can; numbers such as 202401 must also behave as dates do."""
    if not table.mostly(j):
        return True
    return len(table.columns) > 1 and _holds_numbered_dates(table, j)


def _holds_year_and_week(table: TextTable, j: int) -> bool:
    """Only its heading tells 201403, the third week, from March."""
    if not names.names_a_week(table.name(j)):
        return False
    return table.mostly(j, lambda cell: len(cell) > 5 and re.match(_YEAR_AND_WEEK, cell))


def _side_by_side(table: TextTable, dated: list[int]) -> list[int]:
    """The first column of dates, and each later one that heads a block of its own."""
    dated = [j for j in dated if len(set(table.sample(j))) > 1] or dated  # not a date of download
    if len(dated) == 1:
        return dated
    # A column that names each row's week or month dates no series.
    own = [j for j in dated if table.distinct_share(j) > _DISTINCT_SHARE]
    called_date = [j for j in dated if table.unit(j) == "date"]
    heads = dated[:1] if dated[0] in own else (called_date or dated)[:1]
    for j in own:
        values_between = any(table.mostly(i) for i in range(heads[-1] + 1, j) if i not in dated)
        if values_between and j + 1 < len(table.columns):
            heads.append(j)
    return heads


def _holds_numbered_dates(table: TextTable, j: int) -> bool:
    """Whether numbers are years, Unix time or the like: by their heading, or by their even steps."""
    if not table.mostly(j):
        return False
    start = [cell for cell in table.text(j)[:SAMPLE].to_pylist() if cell] or table.sample(j)
    named = names.names_a_date(table.name(j))
    leads = not any(table.mostly(i) and not _is_count(table, i) for i in range(j))
    least_share = 0.5 if named else 0.8  # without a heading of time, more cells must fit
    for reading in readings(text_column(start)):
        if reading.share < least_share:
            continue
        dates = reading.dates[~np.isnat(reading.dates)]
        in_order = disorder(dates) < _IN_ORDER
        if table.unit(j) or (named and in_order):
            return True
        if leads and (reading.share == 1 or in_order) and _is_regular(dates, reading.way):
            return True
    return False


def _is_regular(dates: Array, way: str) -> bool:
    """Whether numbers without a heading of time step as a calendar does. A price does not."""
    days = np.diff(np.unique(dates)) / np.timedelta64(1, "D")
    if "first" in way:  # few numbers spell dates by chance
        return len(days) > (0 if "year and month" in way else 3)
    if len(days) < max(3, len(dates) / 15):  # too few distinct dates to show a pace
        return False
    even = (np.abs(days / np.median(days) - 1) < 0.11).mean()  # months differ by up to 3 days in 28
    if way == forms.DECIMAL_YEAR:  # months or quarters, to the day
        return bool(even == 1 and 27 < np.median(days) < 93)
    return bool(even > 0.5 and "spreadsheet" not in way)


def _numbers(cells: Column) -> Array:
    """The cells that are plain numbers; NaN for the rest."""
    return pd.to_numeric(cells.to_pandas(), errors="coerce").to_numpy(float)


def _is_count(table: TextTable, j: int) -> bool:
    """Whether a column numbers the rows, up or down."""
    if not (table.unit(j) or names.names_a_counter(table.name(j))) or len(table) < 2:
        return False
    steps = np.diff(_numbers(table.text(j)))
    if table.unit(j):
        return bool((steps > 0).all() or (steps < 0).all())
    return bool((steps == 1).all())


def only_numbers_rows(table: TextTable, j: int) -> bool:
    """Whether a column beside the dates is a row number or another part of the time, and no series."""
    whole = all(map(str.isdigit, table.sample(j)))
    if table.unit(j) or (whole and _is_count(table, j)):
        return True
    return names.names_a_date(table.name(j)) and whole and _holds_numbered_dates(table, j)


def _with_companions(table: TextTable, j: int) -> Clock:
    """Column j, with those that refine it: a year's month and day, a date's time of day."""
    if _holds_year_and_week(table, j):
        return Clock({"year and week": j})
    is_year = table.mostly(j, lambda cell: re.fullmatch(r"[12]\d{3}(\.0)?", cell))
    parts = {"year" if is_year else "date": j}
    if table.mostly(j, lambda cell: ":" in cell and not re.search(_MIDNIGHT, cell)):
        return Clock(parts)  # it has its own time of day
    finer = ["time", "hour", "minute"]
    if is_year:
        finer += ["quarter", "month", "week", "day"]
    for i in sorted(table.indices, key=lambda i: (abs(i - j), i < j)):
        unit = table.unit(i)
        if i == j or not (unit or abs(i - j) <= 2):  # without a heading of time, it must be near
            continue
        if table.mostly(i, lambda cell: re.match(r"\d\d?:\d\d", cell)):
            unit = "time"
        elif table.mostly(i, lambda c: re.fullmatch(r"[QqMTWHS]\d\d?", c) or _is_month(c)):
            unit = "month"
        elif not table.mostly(i) and unit not in ("month", "quarter"):
            continue
        if unit in finer:
            parts.setdefault(unit, i)
    if is_year and table.distinct_share(j) == 1 and "month" not in parts:
        # With one row a year, a day or a week is what was observed, as the day of the thaw is.
        return Clock({unit: i for unit, i in parts.items() if unit not in ("day", "week")})
    return Clock(parts)


def _is_month(cell: str) -> bool:
    return cell.rstrip(".").isalpha() and forms.month_number(cell) is not None


def _looks_like_time(cell: str) -> bool:
    """Whether text holds a month's name, a year, two joined numbers, a quarter or a week."""
    dated = re.search(r"(?<!\d)(1[6-9]|20)\d\d(?!\d)|\d\d?[-/.:]\d\d?|^[QW]\d", cell)
    is_month = _is_month(cell) and len(cell) <= len("September")
    return bool(is_month or dated) and not is_number(cell)


def _refuse_what_is_not_understood(table: TextTable) -> None:
    """Refuse a column that seems to tell the time, by its heading or its cells, and was not read."""
    for j, name in enumerate(table.names):
        cells = table.sample(j)
        numeric = table.mostly(j)
        if len(set(cells)) < 2 or (numeric and (len(table.columns) == 1 or _is_count(table, j))):
            continue
        if numeric:  # the only column of numbers is the series, whatever its heading
            named = bool(table.unit(j)) and any(table.mostly(i) for i in table.indices if i != j)
        else:
            named = names.names_a_date(name)
        if named or table.mostly(j, _looks_like_time):
            garbled = "" if cells[0].isascii() else " If they look garbled, see --encoding."
            raise DataError(
                f'Column "{name}" seems to tell the time, but "{cells[0]}" is not a form that can be '
                f"read.{garbled} Write the dates as 2024-01-31, or name the column with --date-column "
                f"and {SPELL_IT_OUT}. --date-column none takes the rows in the file's order."
            )


def read_index(
    table: TextTable,
    clock: Clock,
    series: list[Array],
    day_first: bool | None,
    date_format: str | None,
) -> pd.Index:
    """The time of each row. `series` holds the rows of each series in the table."""
    if (j := clock.parts.get("count")) is not None:
        counts = _numbers(table.text(j))
        index = pd.Index(counts if (counts % 1).any() else counts.astype(int), name=table.name(j))
        numbers_rows = (abs(np.diff(counts)) == 1).all() and index.min() <= 1
        return index - index.min() if numbers_rows else index
    cells = _joined({unit: table.text(j) for unit, j in clock.parts.items()})
    line_of = partial(table.line, clock.first)
    return read_dates(cells, line_of, day_first, date_format, table.notes, series)


def _joined(parts: dict[str, Column]) -> Column:
    """The parts of each row's time as one text, in a form that `read_dates` knows."""

    def join(*pieces: Column | str) -> Column:
        return pc.binary_join_element_wise(*pieces, "")

    def each(column: Column, change: Callable[[str], str]) -> Column:
        coded = column.dictionary_encode()
        return text_column(list(map(change, coded.dictionary.to_pylist()))).take(coded.indices)

    def numbered(unit: str, cell: str) -> str:
        if cell.removesuffix(".0").isdigit():
            return unit + cell.removesuffix(".0")
        return f"M{month}" if (month := forms.month_number(cell)) else cell

    if "year and week" in parts:
        return pc.replace_substring_regex(parts["year and week"], _YEAR_AND_WEEK, r"\1-W\2")
    date = parts.get("date")
    if date is None:
        date = each(parts["year"], lambda cell: cell.removesuffix(".0"))
        unit = _unit_within_year(parts)
        if unit == "month" and "day" in parts:
            month = each(parts[unit], lambda cell: numbered("", cell).lstrip("M"))
            date = join(date, "-", month, "-", each(parts["day"], lambda cell: numbered("", cell)))
        elif unit is not None:
            date = join(date, "-", each(parts[unit], lambda cell: numbered(unit[0].upper(), cell)))
    if "time" in parts:
        date = pc.replace_substring_regex(date, _MIDNIGHT, "")
        return join(date, " ", _times_of_day(parts["time"]))
    if "hour" in parts:
        minute = pc.utf8_lpad(parts["minute"], 2, "0") if "minute" in parts else "00"
        return join(date, " ", parts["hour"], ":", minute)
    return date


def _unit_within_year(parts: dict[str, Column]) -> str | None:
    """The part that best places a row within its year."""
    if "month" in parts and "day" in parts:
        return "month"
    # No month has more than 31 days or 6 weeks, so larger numbers count through the year.
    for unit, most in (("day", 31), ("week", 6)):
        if unit in parts and (_numbers(parts[unit]) > most).any():
            return unit
    return next((unit for unit in ("month", "week", "quarter", "day") if unit in parts), None)


def _times_of_day(cells: Column) -> Column:
    """Times as 10:30:00, also where they were 103000, 1030 or a fraction of a day."""
    values = _numbers(cells)
    if np.isnan(values).any():
        return cells
    if (values % 1).any() and values.max() <= 1:
        seconds = np.rint(86400 * values)
        values = seconds // 3600 * 10_000 + seconds % 3600 // 60 * 100 + seconds % 60
    elif values.max() <= 24:  # hours
        values = values * 10_000
    elif values.max() <= 2400:  # hours and minutes
        values = values * 100
    return pc.utf8_lpad(text_column(values.astype(int).astype(str)), 6, "0")
