"""Recognises a table of many series, and parts it into one small table for each, oldest row first."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data import ordering
from hiddendiff.data.names import as_text, names_a_counter, names_a_series, time_unit
from hiddendiff.data.series import Array
from hiddendiff.data.tables import as_table, is_table
from hiddendiff.data.timeline import calendar, label, refuse_missing_dates
from hiddendiff.errors import DataError, unknown

_STRAY_REPEATS = 0.02  # the share of repeated times that may be slips within one series


def series_name(key: Any) -> str:
    """A series' name as text. The parts of a name with several levels are joined."""
    if isinstance(key, tuple):
        return " ".join(series_name(part) for part in key if part != "")
    return as_text(key)


def by_name(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """A dict with text for keys, which must differ."""
    named = [(series_name(key), value) for key, value in pairs]
    for name, count in Counter(name for name, _ in named).most_common(1):
        if count > 1:
            raise DataError(f'{count} columns are called "{name}".')
    return dict(named)


def table_of_series(given: Any) -> pd.DataFrame:
    """As `as_table`, with messages about the series."""
    try:
        return as_table(given)
    except DataError as error:
        message = str(error).replace("Covariates", "The series").replace("covariates", "series")
        raise DataError(message) from None


def is_long(table: pd.DataFrame, by: str | None) -> bool:
    """Whether `by` names a column of the table, or a level of its index."""
    return by is not None and by in [*table.columns, *table.index.names]


def split_long(table: pd.DataFrame, by: str, kept: Collection[str]) -> dict[str, pd.DataFrame]:
    """The rows of each series of a long table, in the order in which the names first appear.

    What tells the time becomes the index. It stays a column too if it is one of those `kept`.
    """
    if not is_long(table, by):
        raise DataError(unknown("column", by, map(str, table.columns)))
    if by in table.index.names:
        table = as_table(table.reset_index(by, drop=by in table.columns))
    if (unnamed := table[by].isna()).any():
        raise DataError(f'Row {unnamed.argmax()} of the table has no name in column "{by}".')
    series = by_name(rows_of_each(table[by].to_numpy()).items())
    table, clock = _with_clock(table.drop(columns=by), kept, [*series.values()])
    # Row numbers that run through the whole table say nothing about one series.
    numbers_rows = table.index.dtype.kind in "iu" and table.index.is_unique and clock is None
    parts = {}
    for name, rows in series.items():
        if clock is not None:
            rows = _oldest_first(name, rows, clock)
        part = table.iloc[rows]
        parts[name] = part.reset_index(drop=True) if numbers_rows else part
    return parts


def in_time_order(name: str, table: pd.DataFrame, kept: Collection[str]) -> pd.DataFrame:
    """The table of one series, sorted and indexed as `split_long` would have it."""
    rows = np.arange(len(table))
    table, clock = _with_clock(table, kept, [rows])
    return table if clock is None else table.iloc[_oldest_first(name, rows, clock)]


def _with_clock(
    table: pd.DataFrame, kept: Collection[str], series: list[Array]
) -> tuple[pd.DataFrame, pd.Index | None]:
    """The table with its time in the index, and keys that sort its rows; None if they stay as they are.

    `series` holds the positions of each series' rows.
    """
    if (dates := calendar(table.index)) is not None:
        refuse_missing_dates(dates)
        if all(dates[rows].is_unique for rows in series):
            return table, dates
        return _with_time_of_day(table, dates, kept)
    for name, column in table.items():
        if name not in kept and calendar(pd.Index(column)) is not None:
            return _with_clock(table.set_index(name), kept, series)
    if all(map(ordering.counts_time, table.index.names)):
        return table, table.index
    times = ordering.time_columns(table)
    keys = ordering.sorting_columns(times, series)
    table = table.drop(columns=[name for name in times if name not in kept])
    if not keys:
        return table, None
    clock = times.set_index(keys).index
    return table.set_axis(clock), clock


def _with_time_of_day(
    table: pd.DataFrame, dates: pd.DatetimeIndex, kept: Collection[str]
) -> tuple[pd.DataFrame, pd.Index]:
    """As `_with_clock`, for dates that repeat: columns of hours and minutes are added to them."""
    for name in ordering.time_columns(table):
        unit = time_unit(name)
        if unit in ("hour", "minute"):
            dates = dates + pd.to_timedelta(table[name].to_numpy(), unit)
            table = table.set_axis(dates).drop(columns=[] if name in kept else [name])
    return table, dates


def _oldest_first(name: str, rows: Array, clock: pd.Index) -> Array:
    """The positions of one series' rows, sorted by their times, which must differ."""
    times = clock[rows]
    if not times.is_unique:
        raise DataError(
            f'Series "{name}" has two rows for {label(times[times.duplicated()][0])}. If both belong '
            "to it, give it dates that tell them apart. If they are of two series, give those "
            "different names. Otherwise drop one."
        )
    return rows[times.argsort()]


def split_columns(table: pd.DataFrame, level: int) -> dict[str, pd.DataFrame]:
    """The columns of each series, where this one of two levels of column names names the series."""
    names = table.columns.unique(level)
    return by_name((name, table.xs(name, axis=1, level=level)) for name in names)


def level_of_names(table: pd.DataFrame, by: str | None, fields: Collection[str]) -> int | None:
    """Of two levels of column names, the one called `by`, or the one that does not hold `fields`."""
    if table.columns.nlevels != 2:
        return None
    if by is not None:
        return table.columns.names.index(by) if by in table.columns.names else None
    for level in (0, 1):
        if table.columns.unique(level).isin(list(fields)).any():
            return 1 - level
    return None


def flat_columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each column by name. Of several levels of names, those that all columns share are left out."""
    keys = table.columns
    if keys.nlevels > 1:
        shared = [level for level in range(keys.nlevels) if len(keys.unique(level)) == 1]
        keys = keys.droplevel(shared[: keys.nlevels - 1])
    columns = by_name((key, table.iloc[:, j]) for j, key in enumerate(keys))
    return {name: column.rename(name) for name, column in columns.items()}


def refuse_stacked(table: pd.DataFrame, inputs: Collection[str]) -> None:
    """Refuse a table that is given without `by`, if it seems to be long."""
    if table.columns.nlevels > 1 or not table.columns.is_unique:
        return
    times = calendar(table.index)
    flat = table.drop(columns=list(inputs), errors="ignore")
    if times is None and any(name is not None for name in table.index.names):
        flat = flat.reset_index(allow_duplicates=True).rename(columns=str)
        flat = as_table(flat.loc[:, ~flat.columns.duplicated()])
        times = calendar(flat.index)
    name = names_column(flat, times)
    if name is None and (times is None or not times.is_monotonic_increasing):
        name = _text_that_repeats(flat)
    if name is None:  # series that follow each other in time have no date in common
        name = next((n for n in flat if names_a_series(n) and _text_that_repeats(flat[[n]])), None)
    if name is not None:
        raise DataError(
            f'The table seems to hold {flat[name].nunique()} series one below the other, which "{name}" '
            f'names. Pass by="{name}". If each column is a series, drop that one.'
        )


def _text_that_repeats(table: pd.DataFrame) -> str | None:
    """The first column of text that could name series."""
    for name, column in table.items():
        if pd.api.types.infer_dtype(column) in ("string", "categorical") and holds_labels(column):
            return str(name)
    return None


def holds_separate_series(given: Any) -> bool:
    """Whether this is a dict of series that stand each on its own, and not the columns of a table."""
    if not isinstance(given, Mapping) or hasattr(given, "data_vars"):
        return False
    columns = [each for each in given.values() if not is_table(each) and np.ndim(each) == 1]
    kinds = [pd.api.types.infer_dtype(np.asarray(each)) for each in columns]
    return not any(kind.startswith(("string", "date", "period")) for kind in kinds)


def rows_of_each(names: Any) -> dict[Any, Array]:
    """The positions at which each name stands, in the order in which the names first appear."""
    rows = pd.Series(names).groupby(names, sort=False).indices
    return {name: rows[name] for name in pd.unique(names)}


def names_column(table: pd.DataFrame, times: pd.Index | None) -> str | None:
    """The column that seems to say which series each row belongs to, or None.

    Parameters
    ----------
    table
        The columns that may hold the series' names, and any that count the time, such as `t`.
    times
        Each row's time, or None if the table has no dates.
    """
    labels = [name for name in table if holds_labels(table[name])]
    labels.sort(key=lambda name: (not names_a_series(name), table[name].dtype.kind in "iuf"))
    if times is not None:
        return next((name for name in labels if _tells_apart(table[name], times)), None)
    counters = [name for name in table if names_a_counter(name) and table[name].dtype.kind in "iuf"]
    for name in labels:
        if names_a_series(name) and _is_laid_out_as_names(table[name]):
            return name
        counted = (_counts_within(table[name], table[other]) for other in counters if other != name)
        if not names_a_counter(name) and any(counted):
            return name
    return None


def _is_laid_out_as_names(column: pd.Series) -> bool:
    """Whether a column's values are arranged as names of series are.

    Text always is. Numbers might be observed counts, so they must stand in blocks (1, 1, 2, 2) or
    repeat in one order (1, 2, 1, 2).
    """
    if column.dtype.kind not in "iuf":
        return True
    values = column.to_numpy()
    count = column.nunique()
    blocks = 1 + (values[1:] != values[:-1]).sum()
    return bool(blocks == count or (values[count:] == values[:-count]).all())


def _counts_within(labels: pd.Series, counter: pd.Series) -> bool:
    """Whether a counter repeats in the table, and mostly steps by one within each label's rows."""
    pairs = pd.DataFrame({"label": labels.to_numpy(), "count": counter.to_numpy(float)})
    steps = pairs.sort_values("count").groupby("label", observed=True)["count"].diff().dropna()
    return _tells_apart(labels, counter) and bool((steps == 1).mean() > 0.5)


def holds_labels(column: pd.Series) -> bool:
    """Whether a column has text or whole numbers, which stand on two rows or more on average."""
    if column.dtype.kind == "f" and (column % 1 != 0).any():
        return False
    return 2 <= column.nunique() <= len(column) / 2


def _tells_apart(labels: pd.Series, times: pd.Index | pd.Series) -> bool:
    """Whether times repeat, and the labels part them into series in which they hardly do."""
    repeats = times.duplicated().sum()
    left = pd.MultiIndex.from_arrays([labels.to_numpy(), times]).duplicated().sum()
    # Counts that differ by chance part a few repeats too. But a new series needs a name, and
    # brings many rows, so there are fewer names than repeats.
    return bool(labels.nunique() <= repeats and left <= _STRAY_REPEATS * repeats)
