"""Reads one series from a file as people really have it. What is ambiguous is asked, not guessed."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data import transforms
from hiddendiff.data.reading import names, numbers
from hiddendiff.data.reading.cells import read_cells
from hiddendiff.data.reading.index import time_index
from hiddendiff.data.reading.layout import Table, find_table
from hiddendiff.data.series import label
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
) -> pd.Series:
    """One column of a CSV, TSV, Excel or Parquet file (or "-", standard input), oldest first.

    Missing values are NaN. `start` and `end` cut the dates. `prices` turns the column into log
    returns, and `log` into its logarithm; then come `scale` and `demean`. `attrs["description"]`
    says which column, dates and transforms were used. See docs/data.md for the other options.
    """
    if prices and log:
        raise DataError("--prices already takes logarithms: leave out --log.")
    if decimal not in (None, ".", ","):
        raise DataError(f'The decimal mark must be "." or ",", not "{decimal}".')
    if duplicates is not None and duplicates not in _DUPLICATES:
        raise DataError(unknown("way to treat duplicate dates", duplicates, _DUPLICATES))
    if not np.isfinite(scale) or scale == 0:
        raise DataError(f"The scale must be a finite number other than zero, not {scale}.")
    cells = read_cells(source, encoding, separator, sheet)
    table = find_table(cells.rows)
    notes = cells.notes + table.notes
    index, taken = time_index(table, date_column, day_first, notes)
    numeric = [j for j in range(len(table.columns)) if j not in taken and _is_numeric(table, j)]
    j = _choose(table, numeric, column, notes)
    name, texts = " ".join(table.headings[j]), table.columns[j]
    others = [cell for other in numeric for cell in table.columns[other][:2000]]
    mark = decimal or cells.decimal or numbers.decimal_mark(texts, others, cells.separator, name)
    notes += ["decimal commas"] * (mark == ",")
    notes += ["% signs dropped, values left in percent"] * any("%" in cell for cell in texts[:50])
    series = pd.Series(numbers.parse_numbers(texts, table.lines, mark, name), index, name=name)
    whole = _in_order(series, duplicates, notes)
    series = transforms.between(whole, start, end)
    if prices and start is not None:  # the range's first return needs the price before it
        series = pd.concat([whole[whole.index < series.index[0]].dropna().iloc[-1:], series])
    if series.isna().all():
        raise DataError(f'Column "{name}" has no values.')
    series = _transformed(series, prices, log, scale, demean, notes)
    span = "in the file's order"
    if isinstance(series.index, pd.DatetimeIndex) and len(series):
        span = f"{label(series.index[0])} to {label(series.index[-1])}"
    counts = f"{series.count()} values, {series.isna().sum()} missing"
    series.attrs["description"] = "; ".join([f'Column "{name}", {span}: {counts}', *notes]) + "."
    return series


def _is_numeric(table: Table, j: int) -> bool:
    column = table.columns[j]
    sample = [c for c in column if not numbers.is_missing(c)][:: max(len(column) // 200, 1)]
    return 2 * sum(map(numbers.is_number, sample)) > len(sample)


def _choose(table: Table, numeric: list[int], wanted: str | int | None, notes: list[str]) -> int:
    if wanted is not None:
        return names.find_column(str(wanted), dict(enumerate(table.headings)))
    candidates = {j: table.headings[j] for j in numeric}
    for j in numeric:
        whole = all(cell.isdigit() for cell in table.columns[j])
        if whole and len(candidates) > 1 and names.names_a_counter(" ".join(table.headings[j])):
            steps = np.diff(np.array(table.columns[j], dtype=float))
            if names.names_a_date(table.headings[j][0]) or (steps == 1).all():
                del candidates[j]
    if not candidates:
        raise DataError("No column of numbers was found beside the dates: all are empty or text.")
    chosen = names.obvious_column(candidates)
    notes += [f"chosen among {len(candidates)} columns (see --column)"] * (len(candidates) > 1)
    return chosen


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
