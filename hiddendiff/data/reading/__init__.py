"""Reads one series from a file as people really have it. What is ambiguous is asked, not guessed.

Three rules hold for every format, and each has one home:

1. A reading of the dates must be consistent (`hiddendiff.data.dates`).
2. What looks like time is understood or refused, and never taken as the file's order (`index`).
3. No row of data is dropped, shifted or taken for a header (`layout`).
"""

from collections.abc import Iterable
from typing import Any

from hiddendiff.data.reading.data_file import ONLY, DataFile, Format
from hiddendiff.data.transforms import Transform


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
    by: str | None = None,
) -> Any:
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
    by
        In a long table, the column that says which series each row belongs to. Each series is
        then sorted and transformed on its own.

    Returns
    -------
    pandas.Series or dict
        Floats, NaN where missing. ``attrs["description"]`` says what was read, and how. With `by`,
        a dict of such series by name, which `fit_each` takes.

    Raises
    ------
    DataError
        If the file is damaged, ambiguous or too large. The message names the line or the option.

    Notes
    -----
    Dates may have day, month and year in any order, month names in seven European languages, or CJK
    marks. Also read are 192607, 240131 and 2024Q1; Unix time; a year beside a quarter, a month, a
    week or a day of the year; a date beside a time; and years or Excel days under a heading that
    says date or time.

    Weeks may be numbered as 2014-W53, or as 201453 under a heading such as "epiweek". They are ISO
    weeks, unless only the epidemiological (MMWR) calendar has them all or leaves no gap. Either way
    a week is dated by its Monday. Failing both, they are counted from 1 January, or from week 0.
    The description names the calendar.

    With `by`, a series that has no rows between `start` and `end` is empty.

    Examples
    --------
    >>> import io, hiddendiff as hd
    >>> file = io.StringIO("Date,Close\\n2024-01-03,-999\\n2024-01-02,101.5")
    >>> hd.read_series(file, missing=["-999"]).tolist()
    [101.5, nan]
    >>> file = io.StringIO("id,year,cases\\na,2023,4\\nb,2023,7\\na,2024,5")
    >>> {name: y.tolist() for name, y in hd.read_series(file, by="id").items()}
    {'a': [4.0, 5.0], 'b': [7.0]}
    """
    transform = Transform(start, end, prices, log, scale, demean)
    dates: dict[str, Any] = {"date_column": date_column, "day_first": day_first}
    dates |= {"duplicates": duplicates, "date_format": date_format}
    form = Format(decimal, separator, encoding, sheet, missing, **dates)
    series = DataFile(source, form, by).numbers(column).transformed(transform)
    return series[ONLY] if by is None else series
