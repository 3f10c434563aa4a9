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
from hiddendiff.data.reading.numbers import is_missing, is_number
from hiddendiff.data.reading.table import Table, text_column
from hiddendiff.errors import DataError

# A series' own dates hardly repeat, even with a few slips. The week of each day has a share of 1/5.
_DISTINCT_SHARE = 0.75
_YEAR_AND_WEEK = r"^((?:19|20)\d\d)[-_/. ]?([0-4]?\d|5[0-3])$"  # 201453 or 2014-53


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


def find_clocks(table: Table, wanted: str | None, spelt_out: bool) -> list[Clock]:
    """The table's clock; or one for each series, where several stand side by side; or none."""
    if wanted == "none":
        return []
    if wanted is None and spelt_out:  # the user knows of dates, which may look like anything
        named = (j for j in range(len(table.columns)) if names.names_a_date(table.name(j)))
        return [_with_companions(table, next(named, 0))]
    if wanted is not None:
        return [_with_companions(table, names.find_column(wanted, dict(enumerate(table.headings))))]
    columns = range(len(table.columns))
    written = [
        j for j in columns if _mostly(table.sample(j), forms.is_date) and _can_be_time(table, j)
    ]
    weekly = [j for j in columns if _holds_year_and_week(table, j)]
    if weekly and set(written) <= set(weekly):
        return [_with_companions(table, weekly[0])]
    if written:
        return [_with_companions(table, j) for j in _side_by_side(table, written)]
    if len(columns) > 1:
        for j in sorted(columns, key=lambda j: names.time_unit(table.name(j)) != "year"):
            if _holds_numbered_dates(table, j):
                twins = [i for i in columns if i > j and table.name(i) == table.name(j)]
                return [_with_companions(table, i) for i in [j, *twins]]
    _refuse_what_is_not_understood(table)
    counts = [j for j in columns if len(columns) > 1 and _is_count(table, j)]
    return [Clock({"count": j}) for j in counts[:1]]


def _mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    cells = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(bool, map(test, cells))) > len(cells)


def _can_be_time(table: Table, j: int) -> bool:
    """Text that is a date always can; numbers such as 202401 must also behave as dates do."""
    if not _mostly(table.sample(j), is_number):
        return True
    return len(table.columns) > 1 and _holds_numbered_dates(table, j)


def _holds_year_and_week(table: Table, j: int) -> bool:
    """Only its heading tells 201403, the third week, from March."""
    if not names.names_a_week(table.name(j)):
        return False
    return _mostly(table.sample(j), lambda cell: len(cell) > 5 and re.match(_YEAR_AND_WEEK, cell))


def _side_by_side(table: Table, dated: list[int]) -> list[int]:
    """The first column of dates, and each later one that heads a block of its own."""
    dated = [j for j in dated if len(set(table.sample(j))) > 1] or dated  # not a date of download
    if len(dated) == 1:
        return dated
    # A column that names each row's week or month dates no series.
    own = [j for j in dated if table.distinct_share(j) > _DISTINCT_SHARE]
    called_date = [j for j in dated if names.time_unit(table.name(j)) == "date"]
    heads = dated[:1] if dated[0] in own else (called_date or dated)[:1]
    for j in own:
        values_between = any(
            _mostly(table.sample(i), is_number) for i in range(heads[-1] + 1, j) if i not in dated
        )
        if values_between and j + 1 < len(table.columns):
            heads.append(j)
    return heads


def _holds_numbered_dates(table: Table, j: int) -> bool:
    """Whether numbers are years, Unix time or the like: by their heading, or by their even steps."""
    cells = table.sample(j)
    if not cells or not _mostly(cells, is_number):
        return False
    start = [cell for cell in table.text(j)[:300].to_pylist() if cell] or cells
    named = names.names_a_date(table.name(j))
    leads = not any(
        _mostly(table.sample(i), is_number) and not _is_count(table, i) for i in range(j)
    )
    for reading in readings(text_column(start)):
        dates = reading.dates[~np.isnat(reading.dates)]
        if reading.share < (0.5 if named else 0.8):
            continue
        if names.time_unit(table.name(j)) or (named and disorder(dates) < 0.1):
            return True
        if (
            leads
            and (reading.share == 1 or disorder(dates) < 0.1)
            and _is_regular(dates, reading.way)
        ):
            return True
    return False


def _is_regular(dates: Array, way: str) -> bool:
    """Whether numbers without a heading of time step as a calendar does. A price does not."""
    days = np.diff(np.unique(dates)) / np.timedelta64(1, "D")
    if "first" in way:  # few numbers spell dates by chance
        return len(days) > (0 if "year and month" in way else 3)
    if len(days) < max(3, len(dates) / 15):
        return False
    even = (np.abs(days / np.median(days) - 1) < 0.11).mean()
    if way == forms.DECIMAL_YEAR:  # months or quarters, to the day
        return bool(even == 1 and 27 < np.median(days) < 93)
    return bool(even > 0.5 and "spreadsheet" not in way)


def _numbers(table: Table, j: int) -> Array:
    return pd.to_numeric(table.text(j).to_pandas(), errors="coerce").to_numpy(float)


def _is_count(table: Table, j: int) -> bool:
    """Whether a column numbers the rows, up or down."""
    name = table.name(j)
    if not (names.time_unit(name) or names.names_a_counter(name)):
        return False
    steps = np.diff(_numbers(table, j))
    if names.time_unit(name):
        return bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))
    return bool(len(steps) and (steps == 1).all())


def only_numbers_rows(table: Table, j: int) -> bool:
    """Whether a column beside the dates is a row number or another part of the time, and no series."""
    whole = all(map(str.isdigit, table.sample(j)))
    if names.time_unit(table.name(j)) or (whole and _is_count(table, j)):
        return True
    return names.names_a_date(table.name(j)) and whole and _holds_numbered_dates(table, j)


def _with_companions(table: Table, j: int) -> Clock:
    """Column j, with those that refine it: a year's month and day, a date's time of day."""
    if _holds_year_and_week(table, j):
        return Clock({"year and week": j})
    is_year = _mostly(table.sample(j), lambda cell: re.fullmatch(r"[12]\d{3}(\.0)?", cell))
    parts = {"year" if is_year else "date": j}
    finer = ["quarter", "month", "week", "day"] * is_year + ["time", "hour", "minute"]
    if _mostly(
        table.sample(j), lambda cell: ":" in cell and not re.search(r" 00:00(:00[.0]*)?$", cell)
    ):
        return Clock(parts)
    for i in sorted(range(len(table.columns)), key=lambda i: (abs(i - j), i < j)):
        unit = names.time_unit(table.name(i)) if i != j else None
        cells = table.sample(i) if i != j and (unit or abs(i - j) <= 2) else []
        if _mostly(cells, lambda cell: re.match(r"\d\d?:\d\d", cell)):
            unit = "time"
        elif _mostly(
            cells,
            lambda c: (
                re.fullmatch(r"[QqMTWHS]\d\d?", c)
                or (c.rstrip(".").isalpha() and forms.month_number(c))
            ),
        ):
            unit = "month"
        elif not _mostly(cells, is_number) and not (
            unit in ("month", "quarter", "period") and is_year
        ):
            continue
        if unit in finer:
            parts.setdefault(unit, i)
    if is_year and table.distinct_share(j) == 1 and "month" not in parts:
        # With one row a year, a day or a week is what was observed, as the day of the thaw is.
        return Clock({unit: i for unit, i in parts.items() if unit not in ("day", "week")})
    return Clock(parts)


def _refuse_what_is_not_understood(table: Table) -> None:
    def looks_like_time(cell: str) -> bool:
        word = cell.rstrip(".").isalpha() and forms.month_number(cell) and len(cell) <= 9
        dated = re.search(r"(?<!\d)(1[6-9]|20)\d\d(?!\d)|\d\d?[-/.:]\d\d?|^[QW]\d", cell)
        return bool(word or dated) and not is_number(cell)

    for j in range(len(table.columns)):
        cells, name = table.sample(j), table.name(j)
        numeric = _mostly(cells, is_number)
        if len(set(cells)) < 2 or (numeric and (len(table.columns) == 1 or _is_count(table, j))):
            continue
        named = names.time_unit(name) if numeric else names.names_a_date(name)
        if (named and not (numeric and _is_only_values(table, j))) or _mostly(
            cells, looks_like_time
        ):
            garbled = " If they look garbled, see --encoding." * (not cells[0].isascii())
            raise DataError(
                f'Column "{name}" seems to tell the time, but "{cells[0]}" is not a form that can be '
                f"read.{garbled} Write the dates as 2024-01-31, or name the column with --date-column "
                f"and {SPELL_IT_OUT}. --date-column none takes the rows in the file's order."
            )


def _is_only_values(table: Table, j: int) -> bool:
    return not any(_mostly(table.sample(i), is_number) for i in range(len(table.columns)) if i != j)


def read_index(
    table: Table, clock: Clock, series: list[Array], day_first: bool | None, date_format: str | None
) -> pd.Index:
    """The time of each row. `series` holds the rows of each series in the table."""
    if (j := clock.parts.get("count")) is not None:
        counts = _numbers(table, j)
        index = pd.Index(counts if (counts % 1).any() else counts.astype(int), name=table.name(j))
        return (
            index - index.min() if (abs(np.diff(counts)) == 1).all() and index.min() <= 1 else index
        )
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
        date = pc.replace_substring_regex(date, r" 00:00(:00[.0]*)?$", "")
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
        if unit in parts and pd.to_numeric(parts[unit].to_pandas(), errors="coerce").max() > most:
            return unit
    return next((unit for unit in ("month", "week", "quarter", "day") if unit in parts), None)


def _times_of_day(cells: Column) -> Column:
    """Times as 10:30:00, also where they were 103000, 1030 or a fraction of a day."""
    values = pd.to_numeric(cells.to_pandas(), errors="coerce").to_numpy(float)
    if np.isnan(values).any():
        return cells
    if (values % 1).any() and values.max() <= 1:
        seconds = np.rint(86400 * values)
        values = seconds // 3600 * 10_000 + seconds % 3600 // 60 * 100 + seconds % 60
    else:
        values = values * (10_000 if values.max() <= 24 else 100 if values.max() <= 2400 else 1)
    return pc.utf8_lpad(text_column(values.astype(int).astype(str)), 6, "0")
