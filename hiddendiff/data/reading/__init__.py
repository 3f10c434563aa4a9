"""Reads one series from a file as people really have it. What is ambiguous is asked, not guessed.

Three rules hold for every format, and each has one home:

1. A reading of the dates must be consistent (`hiddendiff.data.dates`).
2. What looks like time is understood or refused, and never taken as the file's order (`index`).
3. No row of data is dropped, shifted or taken for a header (`layout`).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hiddendiff.data import names, transforms
from hiddendiff.data.reading import numbers, workbooks
from hiddendiff.data.reading.index import Clock, find_clocks, only_numbers_rows, read_index
from hiddendiff.data.reading.layout import find_table
from hiddendiff.data.reading.sources import read_bytes, typed_table
from hiddendiff.data.reading.table import Row, Table
from hiddendiff.data.reading.text import text_table
from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError, unknown

_DUPLICATES = ("first", "last", "mean")


def read_series(
    source: Any,
    column: str | int | None = None,
    *,
    prices: bool = False,
    log: bool = False,
    demean: bool = False,
    scale: float = 1.0,
    start: str | None = None,
    end: str | None = None,
    date_column: str | None = None,
    day_first: bool | None = None,
    duplicates: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    date_format: str | None = None,
) -> pd.Series:
    """One column of a CSV, Excel, Parquet or Stata file, by date and oldest first.

    Parameters
    ----------
    source
        A path, an open file, or "-" for standard input.
    column
        The column's name or number; in a table with dates across the top, the row's. By default,
        the only one with numbers, or else the only closing price.
    prices, log
        Turn the column into decimal log returns, or into its logarithm.
    demean, scale
        Then multiply by `scale`, and subtract the mean.
    start, end
        The first and last dates to keep, as "2008" or "2008-09-15".
    date_column
        The column of dates, or "none" to take the rows in the file's order.
    day_first
        How to read 01/02/2024 where the file does not tell.
    duplicates
        "first", "last" or "mean", for a date that appears twice.
    decimal, separator, encoding, sheet
        Override what is found in the file.
    missing
        Marks for a missing value beyond the usual blanks, as ``["-999.99", "***"]``. An empty list
        says that there are none, so that a value which looks like one is data.
    date_format
        The dates' form in the codes of `strftime`, as "%y/%m/%d". The rows are then sorted.

    Returns
    -------
    pandas.Series
        Floats, NaN where missing. ``attrs["description"]`` says what was read, and how.

    Raises
    ------
    DataError
        If the file is damaged, ambiguous or too large. The message names the line or the option.

    Examples
    --------
    >>> import io, hiddendiff as hd
    >>> file = io.StringIO("Date,Close\\n2024-01-03,-999\\n2024-01-02,101.5")
    >>> hd.read_series(file, missing=["-999"]).tolist()
    [101.5, nan]
    """
    if prices and log:
        raise DataError("--prices already takes logarithms: leave out --log.")
    if decimal not in (None, ".", ","):
        raise DataError(f'The decimal mark must be "." or ",", not "{decimal}".')
    if duplicates is not None and duplicates not in _DUPLICATES:
        raise DataError(unknown("way to treat duplicate dates", duplicates, _DUPLICATES))
    if not np.isfinite(scale) or scale == 0:
        raise DataError(f"The scale must be a finite number other than zero, not {scale}.")
    marks = _marks(missing)
    table = _table(read_bytes(source), encoding, separator, sheet, marks or [])
    notes, clocks = table.notes, find_clocks(table, date_column, date_format is not None)
    taken = {j for clock in clocks for j in clock.parts.values()}
    numeric = [j for j in range(len(table.columns)) if j not in taken and _is_numeric(table, j)]
    j = _choose(table, numeric, column)
    name, values = table.name(j), _values(table, j, numeric, decimal, marks)
    series = pd.Series(values, name=name)
    if clocks:
        clock = max((c for c in clocks if c.first < j), key=lambda c: c.first, default=clocks[0])
        rows = _rows_of(table, clock, values) if len(clocks) > 1 else np.arange(len(table))
        series = series.iloc[rows].set_axis(read_index(table, clock, rows, day_first, date_format))
    whole = _in_order(series, duplicates, notes)
    series = transforms.between(whole, start, end)
    if prices and start is not None:  # the range's first return needs the price before it
        series = pd.concat([whole[whole.index < series.index[0]].dropna().iloc[-1:], series])
    if series.isna().all():
        raise DataError(f'Column "{name}" has no values.')
    series = _transformed(series, prices, log, scale, demean, notes)
    span = "in the file's order" if not clocks else f'in the order of "{series.index.name}"'
    if isinstance(series.index, pd.DatetimeIndex) and len(series):
        span = f"{label(series.index[0])} to {label(series.index[-1])}"
    counts = f"{series.count()} values, {series.isna().sum()} missing"
    series.attrs["description"] = "; ".join([f'Column "{name}", {span}: {counts}', *notes]) + "."
    return series


def _marks(missing: Any) -> list[str] | None:
    if missing is None:
        return None
    given = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
    return [str(mark).strip() for mark in given if mark != "none"]


def _table(
    raw: bytes, encoding: str | None, separator: str | None, sheet: str | None, marks: list[str]
) -> Table:
    words = {mark for mark in marks if not numbers.is_number(mark)}

    def find(rows: list[Row]) -> Table:
        if words:  # so that a row of them is not taken for text
            rows = [["NA" if cell in words else cell for cell in row] for row in rows]
        return find_table(rows)

    if not raw.startswith(workbooks.SIGNATURES):
        return typed_table(raw) or text_table(raw, encoding, separator, find)
    name, rows, typed = workbooks.read_sheet(raw, sheet)
    table = find(rows)
    table.decimal, table.notes = "." if typed else None, [f'sheet "{name}"', *table.notes]
    return table


def _is_numeric(table: Table, j: int) -> bool:
    worded = [c for c in table.sample(j) if any(map(str.isalnum, c)) and not numbers.is_missing(c)]
    return 2 * sum(map(numbers.is_number, worded)) > len(worded)


def _choose(table: Table, numeric: list[int], wanted: str | int | None) -> int:
    if wanted is not None:
        return names.find_column(str(wanted), dict(enumerate(table.headings)))
    plain = [j for j in numeric if not only_numbers_rows(table, j)] or numeric[-1:]
    if not plain:
        raise DataError("No column of numbers was found beside the dates: all are empty or text.")
    chosen = names.obvious_column({j: table.headings[j] for j in plain})
    table.notes += [f"chosen among {len(plain)} columns (see --column)"] * (len(plain) > 1)
    return chosen


def _values(
    table: Table, j: int, numeric: list[int], decimal: str | None, marks: list[str] | None
) -> Any:
    name, cells = table.name(j), table.text(j)
    # One cell of each shape tells the decimal mark; a few of the others' settle a doubt.
    shapes = pc.replace_substring_regex(cells[:: len(cells) // 20_000 + 1], "[1-9]", "1")
    sample = table.sample(j, 2000) + shapes.unique().to_pylist()
    others = [cell for other in numeric[:50] for cell in table.sample(other)]
    mark = decimal or table.decimal or numbers.decimal_mark(sample, others, table.separator, name)
    table.notes += ["decimal commas"] * (mark == ",")
    table.notes += ["% signs dropped, values left in percent"] * any("%" in cell for cell in sample)
    return numbers.parse_numbers(
        cells, mark, marks, lambda row: f'Line {table.line(j, row)}, column "{name}"'
    )


def _rows_of(table: Table, clock: Clock, values: Any) -> Any:
    """The rows of one series among several that stand side by side, and may differ in length."""
    table.notes.append(f"dates from column {clock.first + 1}")
    dated = pc.not_equal(table.text(clock.first), "").to_numpy(zero_copy_only=False)
    return np.flatnonzero(dated | ~np.isnan(values))


def _in_order(series: pd.Series, duplicates: str | None, notes: list[str]) -> pd.Series:
    if not series.index.is_monotonic_increasing:
        backwards = series.index.is_monotonic_decreasing
        notes.append("newest first in the file, so reversed" if backwards else "sorted by date")
        series = series.sort_index(kind="stable")
    if series.index.is_unique:
        return series
    repeated = series.index[series.index.duplicated()]
    if duplicates is None:
        raise DataError(
            f"{len(repeated)} date(s) appear more than once, first {label(repeated[0])}. Pass "
            "--duplicates first, last or mean; or, if the file holds several series, split it."
        )
    notes.append(f"{len(repeated)} repeated date(s) merged ({duplicates})")
    return series.groupby(level=0).agg(duplicates)


def _transformed(
    series: pd.Series, prices: bool, log: bool, scale: float, demean: bool, notes: list[str]
) -> pd.Series:
    if prices:
        blanks, series = int(series.isna().sum()), transforms.log_returns(series)
        notes.append("log returns" + f", across {blanks} blank prices" * bool(blanks))
    if log:
        series = transforms.logarithm(series)
        notes.append("logarithms")
    if scale != 1:
        series = series * scale
        notes.append(f"times {scale:g}")
    if demean:
        notes.append(f"mean {series.mean():.4g} removed")
        series = series - series.mean()
    return series
