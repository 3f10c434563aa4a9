"""Says which rows of two indexes are the same row. Every entry point matches rows here.

Dates match in whatever form they come: timestamps, periods, text, `datetime.date` or years. A daily
series is matched by the day, whatever its time of day and its zone, and a monthly one by the month.
"""

import numpy as np
import pandas as pd

from hiddendiff.data.names import time_unit
from hiddendiff.data.series import Array
from hiddendiff.data.tables import holds_dates
from hiddendiff.data.timeline import DAY, calendar, in_zone_of, label, running_level, steps_of
from hiddendiff.errors import DataError

# The periods by which a series is matched, each with the range of its length in days.
_PERIODS = {"M": (29, 32), "Q": (88, 93), "Y": (363, 367)}
_YEARS = (500, 3000)  # whole numbers in this range, beside yearly dates, are years


def counts_rows(index: pd.Index) -> bool:
    """Whether the index is 0, 1, 2 and so on, as it is when the user gave none."""
    return index.equals(pd.RangeIndex(len(index)))


def same_index(ours: pd.Index, theirs: pd.Index) -> bool:
    """Whether two indexes have the same entries in the same form."""
    return ours.dtype.kind == theirs.dtype.kind and ours.equals(theirs)


def comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Keys for both indexes that are equal where the rows are the same; None if there are none.

    `ours` is the series' index, whose spacing decides how finely dates are compared.
    """
    ours, theirs = running_level(ours), running_level(theirs)
    our_dates, their_dates = calendar(ours), calendar(theirs)
    if our_dates is not None and their_dates is not None:
        periods = [index[0] for index in (ours, theirs) if isinstance(index, pd.PeriodIndex)]
        if periods:
            longest = max(periods, key=lambda period: period.end_time - period.start_time).freq
            return _starts(our_dates, longest), _starts(their_dates, longest)
        return _on_one_clock(our_dates, their_dates)
    if our_dates is not None:
        return _by_year(our_dates, theirs)
    if their_dates is not None:
        keys = _by_year(their_dates, ours)
        return None if keys is None else (keys[1], keys[0])
    numbered = [index.dtype.kind in "iuf" for index in (ours, theirs)]
    return (ours, theirs) if numbered[0] == numbered[1] else None


def is_measurable(keys: pd.Index) -> bool:
    """Whether keys can be subtracted, as numbers, dates and spans can and names cannot."""
    return keys.dtype.kind in "iufmM"


def _starts(dates: pd.DatetimeIndex, period: str | pd.DateOffset) -> pd.DatetimeIndex:
    """The start of the period in which each date lies, by its own clock."""
    return dates.tz_localize(None).to_period(period).to_timestamp()


def _on_one_clock(ours: pd.DatetimeIndex, theirs: pd.DatetimeIndex) -> tuple[pd.Index, pd.Index]:
    """Keys for two sets of dates: by the longest period that keeps each one's dates apart."""
    theirs = in_zone_of(ours, theirs)
    for period in (_period_of(ours), "D"):
        keys = _starts(ours, period), _starts(theirs, period)
        if keys[0].nunique() == ours.nunique() and keys[1].nunique() == theirs.nunique():
            return keys
    if (ours.tz is None) != (theirs.tz is None):
        raise DataError(
            "Only one of the two tables has a time zone, so their times of day cannot be matched. "
            "Give the other its zone, as with .tz_localize()."
        )
    return ours, theirs if ours.tz is None else theirs.tz_convert(ours.tz)


def _period_of(dates: pd.DatetimeIndex) -> str:
    """The month, quarter or year by which the dates advance; otherwise the day."""
    if len(dates) < 2:
        return "D"
    days = np.median(np.abs(steps_of(dates) / DAY))
    return next((name for name, (low, high) in _PERIODS.items() if low <= days <= high), "D")


def _by_year(dates: pd.DatetimeIndex, numbers: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Keys for yearly dates and for whole numbers that are years; None if they are not such."""
    if numbers.dtype.kind not in "iu" or not dates.year.is_unique or not len(numbers):
        return None
    are_years = _YEARS[0] <= numbers.min() and numbers.max() <= _YEARS[1]
    return (dates.year.astype(int), numbers) if are_years else None


def find_rows(wanted: pd.Index, offered: pd.Index, labels: pd.Index) -> Array:
    """The position in `offered` of each key of `wanted`, or -1. Both come from `comparable`.

    `labels` are the offered rows as the user knows them, for the message about a repeated one.
    """
    needed = np.flatnonzero(offered.isin(wanted))
    repeated = offered[needed].duplicated()
    if repeated.any():
        raise DataError(f"The covariates have two rows for {label(labels[needed][repeated][0])}.")
    return np.r_[needed, -1][offered[needed].get_indexer(wanted)]


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its oldest row first, if it has dates."""
    dates = calendar(table.index)
    return table if dates is None else table.iloc[dates.argsort(kind="stable")]


def take(table: pd.DataFrame, positions: Array, index: pd.Index) -> pd.DataFrame:
    """These rows of a table, on a new index. The position -1 gives a row of NaN."""
    return table.reset_index(drop=True).reindex(positions).set_axis(index)


def keyed(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """The table with, for its index, the column that labels its rows as the series' are, if any does.

    A column called "date" or "year", or by the name of the series' index, is taken at its word.
    Another column of dates may date something else. It must cover the series, unless the table has
    another length and so cannot be paired with it row by row.
    """
    if calendar(table.index) is not None or same_index(table.index, index) or counts_rows(index):
        return table
    for name, column in table.items():
        is_named = time_unit(str(name)) in ("date", "year") or name == index.name
        if not (is_named or holds_dates(str(name), column)):
            continue
        if (keys := comparable(index, pd.Index(column))) is None:
            continue
        found = keys[0].isin(keys[1])
        if is_named:
            labels_rows = found.any() or calendar(index) is not None
        else:
            labels_rows = found.all() or (found.any() and len(table) != len(index))
        if labels_rows:
            return table.set_axis(pd.Index(column))
    return table


def on_index(table: pd.DataFrame, index: pd.Index | int) -> pd.DataFrame:
    """The table's row for each row of a series, or NaN where it has none.

    `index` is the series' index, or its length if it came as a bare array. Rows that have no dates
    or labels in common are paired in order, and must then be equally many.
    """
    if isinstance(index, int):
        return _paired(table, pd.RangeIndex(index))
    if same_index(table.index, index):
        return table
    table = keyed(table, index)
    keys = comparable(index, table.index)
    if keys is None:
        return _paired(table, index)
    if calendar(index) is None and (counts_rows(index) or counts_rows(table.index)):
        # Numbers from 0 may be labels, or only count rows. A longer table could begin anywhere
        # beside a series that is numbered from 0, so it is not matched by them.
        covered = keys[0].isin(keys[1]).all()
        if not covered or (counts_rows(index) and len(table) != len(index)):
            return _paired(table, index)
    return take(table, find_rows(*keys, table.index), index)


def _paired(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """The table's rows, oldest first, as those of the index one for one."""
    if len(table) != len(index):
        raise DataError(
            f"The covariates have {len(table)} rows and the series has {len(index)}, and they have "
            "no dates in common to match them by. Give both a date index, or the same length."
        )
    return in_order(table).set_axis(index)
