"""Says which columns put the rows of undated series in order, for a file and for a table alike."""

import re

import numpy as np
import pandas as pd

from hiddendiff.data.dates.forms import month_number
from hiddendiff.data.names import UNITS, plain, quoted, time_unit
from hiddendiff.data.series import Array
from hiddendiff.errors import DataError

_STEP_COUNTERS = ("t", "step", "obs")
_COARSE_TO_FINE = ("step", *UNITS)
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 60}
_NUMBERED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?"  # 202401 or 20240131
_MOSTLY = 0.7  # the share of rows on which a cycle must advance; a quarter does on 3 of 4


def counts_time(name: object) -> bool:
    """Whether a heading is that of a step counter, or of a part of the time such as the year."""
    return name is not None and bool(time_unit(str(name)) or plain(str(name)) in _STEP_COUNTERS)


def time_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that count the time, as numbers, the coarsest first. "Feb" and "Q2" become 2."""
    found = {}
    for name, column in table.items():
        if counts_time(name) and (numbers := _as_numbers(column)) is not None:
            found[name] = numbers
        elif column.dtype.kind in "iu" and _holds_numbered_dates(column):
            found[name] = column
    if len(found) == table.shape[1]:  # then they are what was observed
        found = {}
    names = sorted(found, key=lambda name: _COARSE_TO_FINE.index(_unit(name)))
    return pd.DataFrame({name: found[name].to_numpy() for name in names}, range(len(table)))


def sorting_columns(times: pd.DataFrame, series: list[Array]) -> list[str]:
    """The columns by which to sort each series; none if the rows are to stay in their order.

    Parameters
    ----------
    times
        What `time_columns` gave.
    series
        The positions of each series' rows.
    """
    parts = [times.iloc[rows] for rows in series]
    names = [name for name in times if any(part[name].nunique() > 1 for part in parts)]
    if all(len(part) == 1 for part in parts):
        return list(times)[:1]
    if not names:
        return []
    for name in names:
        if not _is_cycle(times[name]) and all(part[name].is_unique for part in parts):
            return [name]
    parts = [part[names] for part in parts]
    keys = [pd.MultiIndex.from_frame(part) for part in parts]
    if all(key.is_unique and key.is_monotonic_increasing for key in keys):
        return names
    if all(map(_runs_forwards, parts)):
        return []
    if len(names) == 1 or all(key.is_monotonic_decreasing for key in keys):
        return names
    if _unit(names[0]) == "year" and not any(map(_has_fiscal_years, parts)):
        return names
    listing = quoted(names, " and ")
    raise DataError(
        f"The columns {listing} seem to tell the time, but not clearly the order of the rows. Add "
        'a column of dates, or a column "t" that numbers each series\' rows from the oldest.'
    )


def follows_calendar(times: pd.DataFrame, keys: list[str], series: list[Array]) -> bool:
    """Whether sorting by `keys` also sorts the year and its parts, as it does not a fiscal year."""
    units = [name for name in times if time_unit(name)]
    parts = (times.iloc[rows].sort_values(keys)[units] for rows in series)
    return all(pd.MultiIndex.from_frame(part).is_monotonic_increasing for part in parts)


def _unit(name: object) -> str:
    """What a column from `time_columns` counts."""
    return time_unit(str(name)) or ("step" if counts_time(name) else "date")


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """A column of numbers, quarters or months' names as numbers; None for any other."""
    if column.dtype.kind in "iuf":
        return column
    numbers = {}
    for cell in column.unique():
        quarter = re.fullmatch(r"[Qq]([1-4])", str(cell))
        numbers[cell] = int(quarter[1]) if quarter else month_number(str(cell))
        if not numbers[cell]:
            return None
    return column.map(numbers).astype(int)


def _holds_numbered_dates(column: pd.Series) -> bool:
    return all(re.fullmatch(_NUMBERED_DATE, str(number)) for number in column.unique())


def _is_cycle(column: pd.Series) -> bool:
    """Whether a column may start again, as the months of the year do."""
    unit = _unit(column.name)
    return unit in _CYCLES and bool(column.max() <= _CYCLES[unit])


def _runs_forwards(part: pd.DataFrame) -> bool:
    """Whether the finest column goes round its cycle step by step, and no year goes back."""
    finest = part.iloc[:, -1]
    steps = np.diff(finest.to_numpy(float))
    advances = len(steps) == 0 or (steps == 1).mean() >= _MOSTLY
    only_wraps = (-steps[steps < 0] > np.ptp(finest.to_numpy(float)) / 2).all()  # as 12 to 1
    rising = (part[name].is_monotonic_increasing for name in part if not _is_cycle(part[name]))
    return bool(_is_cycle(finest) and advances and only_wraps and all(rising))


def _has_fiscal_years(part: pd.DataFrame) -> bool:
    """Whether the years are in order, and within one of them the months start again."""
    years = part.iloc[:, 0]
    if not (years.is_monotonic_increasing or years.is_monotonic_decreasing):
        return False
    keys = (pd.MultiIndex.from_frame(rows) for _, rows in part.groupby(years))
    return not all(key.is_monotonic_increasing or key.is_monotonic_decreasing for key in keys)
