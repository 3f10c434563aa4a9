"""Parts a table of many series into one small table for each, oldest row first."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.names import names_a_series, plain, time_unit
from hiddendiff.data.stacking import names_column
from hiddendiff.data.tables import as_table, is_table
from hiddendiff.data.timeline import calendar, label
from hiddendiff.errors import DataError, unknown

_COARSE_TO_FINE = ("year", "quarter", "month", "week", "date", "day", "time", "hour", "minute")
_STEP_COUNTERS = ("t", "step", "obs")


def series_name(key: Any) -> str:
    """A series' name as text. A column of numbers with gaps holds the name 3 as 3.0."""
    if isinstance(key, tuple):
        return " ".join(series_name(part) for part in key if part != "")
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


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
    names = table[by].to_numpy()
    table, clock = _with_clock(table.drop(columns=by), kept)
    # Row numbers that run through the whole table say nothing about one series.
    numbers_rows = table.index.dtype.kind in "iu" and table.index.is_unique and clock is None
    groups = pd.Series(names).groupby(names, sort=False).indices
    parts = {}
    for name, rows in by_name((key, groups[key]) for key in pd.unique(names)).items():
        if clock is not None:
            rows = rows[clock[rows].argsort()]
            _require_distinct(name, clock[rows], by)
        part = table.iloc[rows]
        parts[name] = part.reset_index(drop=True) if numbers_rows else part
    return parts


def _with_clock(table: pd.DataFrame, kept: Collection[str]) -> tuple[pd.DataFrame, pd.Index | None]:
    """The table with its time in the index, and keys that sort its rows; None if nothing tells."""
    if (dates := calendar(table.index)) is not None:
        if dates.hasnans:
            raise DataError(
                f"The date in row {dates.isna().argmax()} is missing, or cannot be read."
            )
        return table, dates
    for name, column in table.items():
        if name not in kept and calendar(pd.Index(column)) is not None:
            return _with_clock(table.set_index(name), kept)
    if all(_counts_time(name) for name in table.index.names):
        return table, table.index
    parts = [name for name in table if _counts_time(name) and table[name].dtype.kind in "iuf"]
    if not parts or len(parts) == table.shape[1]:
        return table, None
    parts.sort(key=lambda name: _COARSE_TO_FINE.index(time_unit(name) or "time"))
    table = table.set_index(parts, drop=False)
    return table.drop(columns=[name for name in parts if name not in kept]), table.index


def _counts_time(name: Any) -> bool:
    return name is not None and bool(time_unit(str(name)) or plain(str(name)) in _STEP_COUNTERS)


def _require_distinct(name: str, times: pd.Index, by: str) -> None:
    if not times.is_unique:
        raise DataError(
            f'Series "{name}" has two rows for {label(times[times.duplicated()][0])}. Drop one or, '
            f'if "{by}" alone does not tell the series apart, join it with the column that does.'
        )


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
    for name, column in table.items():
        is_text = pd.api.types.infer_dtype(column) in ("string", "categorical")
        if is_text and 2 <= column.nunique() <= len(column) / 2:
            return str(name)
    return None


def holds_separate_series(given: Any) -> bool:
    """Whether this is a dict of series that stand each on its own, and not the columns of a table."""
    if not isinstance(given, Mapping) or hasattr(given, "data_vars"):
        return False
    columns = [each for each in given.values() if not is_table(each) and np.ndim(each) == 1]
    kinds = [pd.api.types.infer_dtype(np.asarray(each)) for each in columns]
    return not any(kind.startswith(("string", "date", "period")) for kind in kinds)
