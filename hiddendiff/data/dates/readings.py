"""Every way to read a whole column of text as dates. A cell that recurs is looked at once."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hiddendiff.data.dates import forms
from hiddendiff.errors import DataError

Array = NDArray[Any]
Column = Any  # an Arrow array of text
_TIME = "datetime64[us]"
_UNIX_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class DateReading(NamedTuple):
    """A column's dates under one convention, with NaT for the cells that do not fit it."""

    way: str
    dates: Array
    short_years: bool = False

    @property
    def share(self) -> float:
        """The share of the cells that fit."""
        return 1 - float(np.isnat(self.dates).mean())


def readings(cells: Column) -> list[DateReading]:
    """The readings under which at least some cells are dates."""
    with suppress(pa.ArrowInvalid):  # ISO 8601, the common case
        return [DateReading(forms.CERTAIN, pc.cast(cells, pa.timestamp("us")).to_numpy(False))]
    values = _as_numbers(cells)
    if values is None or np.nanmax(values) < 1e8:  # up to eight digits, as 20240131
        found = _written(cells)
    else:  # 202401311030, with the time run on
        padded = pc.utf8_rpad(cells, 14, "0")
        split = pc.replace_substring_regex(padded, r"^(\d{8})(\d{6})$", r"\1 \2")
        found = _written(split) if forms.is_date(cells[0].as_py()[:8]) else []
    if values is not None and not pc.any(pc.starts_with(cells, "0")).as_py():
        found += _counted(values, decimal_years=not any(each.share == 1 for each in found))
    return [each for each in found if each.share > 0]


def by_format(cells: Column, pattern: str) -> DateReading:
    """The reading that the user has spelt out, in the codes of `strftime`."""
    try:
        dates = pd.to_datetime(cells.to_pandas(), format=pattern, errors="coerce", utc=True)
    except ValueError as error:
        raise DataError(f'The date format "{pattern}" cannot be used: {error}.') from None
    return DateReading(f"as {pattern}", dates.dt.tz_localize(None).to_numpy().astype(_TIME))


def _as_numbers(cells: Column) -> Array | None:
    """The cells as numbers, NaN for the odd one that is none; None if most are not."""
    numeric = pc.match_substring_regex(cells, r"^\d+([.,]\d*)?([eE]\+?\d+)?$")
    if 2 * pc.sum(numeric).as_py() <= len(cells):
        return None
    kept = pc.if_else(numeric, pc.replace_substring(cells, ",", "."), "nan")
    return pc.cast(kept, pa.float64()).to_numpy(False)


def _written(cells: Column) -> list[DateReading]:
    """Dates that spell out their year, month and day."""
    parts = pc.extract_regex(cells, f"^(?P<day>.*?){forms.CLOCK}")
    timed = parts.is_valid()
    days = pc.if_else(timed, parts.field("day"), cells).dictionary_encode()
    clocks = pc.if_else(timed, parts.field("clock"), "").dictionary_encode()
    times = np.array([forms.time_of_day(text) for text in clocks.dictionary.to_pylist()])
    seconds, offsets = times[clocks.indices.to_numpy()].T
    if len(days.dictionary) < len(cells):  # intraday data go to UTC; daily data keep their own date
        seconds = seconds - offsets
    each = [forms.meanings(text) for text in days.dictionary.to_pylist()]
    ways = dict.fromkeys(way for meanings in each for way in meanings if way != forms.CERTAIN)
    found = []
    for way in ways or [forms.CERTAIN]:
        year, month, day = np.array([m.get(way) or m.get(forms.CERTAIN, (0, 0, 0)) for m in each]).T
        short = (year < 100) & (month > 0)
        dates = _calendar_days(np.where(short, _with_century(year), year), month, day)
        moments = dates[days.indices.to_numpy()] + _spans(seconds)
        found.append(DateReading(way, moments, short.any()))
    return _with_one_calendar_of_weeks(found)


def _with_one_calendar_of_weeks(found: list[DateReading]) -> list[DateReading]:
    """Keep the commonest calendar that has all the weeks, or the other one if only it skips none."""

    def rank(reading: DateReading) -> tuple[float, bool, int]:
        steps = np.diff(np.unique(reading.dates))
        usual = reading.way in (forms.ISO, forms.EPIDEMIOLOGICAL)
        unbroken = usual and bool((steps == np.timedelta64(7, "D")).all())
        return reading.share, unbroken, -forms.CALENDARS.index(reading.way)

    weekly = [each for each in found if each.way in forms.CALENDARS]
    others = [each for each in found if each.way not in forms.CALENDARS]
    return [max(weekly, key=rank), *others] if weekly else others


def _with_century(years: Array) -> Array:
    """Two-digit years as the latest such years that are not beyond next year."""
    latest = pd.Timestamp.now().year + 1
    return latest - (latest - years) % 100


def _calendar_days(year: Array, month: Array, day: Array) -> Array:
    """The dates with these parts; NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(exists, dates.astype(_TIME), np.array("NaT", _TIME))


def _spans(seconds: Array) -> Array:
    return np.rint(1e6 * seconds).astype("timedelta64[us]")


def _counted(values: Array, decimal_years: bool) -> list[DateReading]:
    """Dates that count time from an origin: Unix time, a spreadsheet's days, or years."""

    def within(low: float, high: float) -> Array:
        return np.where((low < values) & (values < high), values, np.nan)

    # The ranges hold 1973 to 2128 in Unix time, and 1927 to 2119 in a spreadsheet's days.
    unix = {unit: within(1e8 * size, 5e9 * size) / size for unit, size in _UNIX_UNITS.items()}
    epoch = np.datetime64("1970", "us")
    found = [DateReading(f"as Unix time in {unit}", epoch + _spans(s)) for unit, s in unix.items()]
    seconds = np.rint(86400 * within(10_000, 80_000))
    dates = np.datetime64("1899-12-30") + _spans(seconds)
    found.append(DateReading("as a spreadsheet's days", dates))
    years = within(1000, forms.LATEST_YEAR + 1)
    if decimal_years and np.isfinite(years).any():
        whole, steps = np.nan_to_num(years).astype(int), 12 * np.diff(years[np.isfinite(years)])
        if np.all(np.abs(steps - np.rint(steps)) < 0.13):  # whole months, written to two decimals
            # Two decimals put a month's start up to 0.06 of a month too early.
            month = np.nan_to_num(12 * (years - whole) + 1.07).astype(int)
            dates = _calendar_days(whole, month, np.ones_like(whole))
        else:
            first = _calendar_days(whole, *np.ones((2, len(whole)), int))
            dates = first + _spans(86400 * np.floor((365 + (whole % 4 == 0)) * (years - whole)))
        found.append(DateReading(forms.DECIMAL_YEAR, dates))
    return found
