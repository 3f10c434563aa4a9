"""Chooses the reading of a column of dates: the one that is consistent, or none.

A right reading fits every cell, runs in order, and spaces the rows about evenly. A wrong one
shuffles them, or scatters them over a century. Where that leaves two readings, the user is asked.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hiddendiff.data.dates import forms
from hiddendiff.data.dates.readings import Array, Column, DateReading, by_format, readings
from hiddendiff.errors import DataError

SPELL_IT_OUT = 'give their form, as in --date-format "%y/%m/%d"'
_MUCH_WORSE = 2.5  # times the best reading's scatter
_SHUFFLED = 0.25  # the disorder from which a file was plainly never in order
_WILD_SCATTER = 8  # beyond this, dates that are out of order were misread
_FAR = 200 * 86400e6  # 200 days in microseconds: an end date further from the rest may be a slip


def read_dates(
    cells: Column,
    line_of: Callable[[int], int],
    day_first: bool | None,
    date_format: str | None,
    notes: list[str],
    series: list[Array],
) -> pd.DatetimeIndex:
    """The cells as dates, in the file's order. `series` holds the positions of each series' cells.

    All series are read in one way. It is within each that the dates must run in order.
    """
    found = [by_format(cells, date_format)] if date_format else readings(cells)
    if day_first is not None and any(each.way == forms.DAY_FIRST for each in found):
        found = [r for r in found if r.way == (forms.DAY_FIRST if day_first else forms.MONTH_FIRST)]

    def where(row: int) -> str:
        return f'Line {line_of(row)}: "{cells[row].as_py()}"'

    best = max(found, key=lambda each: (each.share, -disorder(each.dates)), default=None)
    if best is None or best.share < 1:
        row = 0 if best is None else int(np.isnat(best.dates).argmax())
        how = f" when read {best.way}" if best and best.way != forms.CERTAIN else ""
        raise DataError(
            f"{where(row)} is not a date{how}. Correct it or, if all are written so, {SPELL_IT_OUT}. "
            "--date-column none takes the rows in the file's order."
        )
    whole = {each.way: each for each in found if each.share == 1}
    telling = _most_telling(list(whole.values()), series)
    parts = [each._replace(dates=each.dates[telling]) for each in whole.values()]
    chosen = whole[_most_consistent(parts, cells[int(telling[-1])].as_py()).way]
    if date_format is None:
        for rows in series:
            _require_sense(chosen, rows, where)
    if chosen.way != forms.CERTAIN:
        notes.append(f"dates read {chosen.way}")
    dates = pd.DatetimeIndex(chosen.dates, name="date")
    if chosen.short_years:
        notes.append(f"two-digit years read as {dates.min().year} to {dates.max().year}")
    return dates


def disorder(dates: Array) -> float:
    """The share of the steps that go against the usual direction."""
    steps = np.diff(dates[~np.isnat(dates)]).astype(np.int64)
    return min((steps > 0).sum(), (steps < 0).sum()) / max(len(steps), 1)


def _gaps(dates: Array) -> Array:
    gaps = np.diff(np.sort(dates.view(np.int64))).astype(float)
    return gaps[gaps > 0] if gaps.any() else np.ones(1)


def scatter(dates: Array) -> float:
    """The mean gap over the median: 1 for even steps, 1.4 for weekdays, and far more if misread."""
    return float(np.mean(_gaps(dates)) / np.median(_gaps(dates)))


def _most_telling(whole: list[DateReading], series: list[Array]) -> Array:
    """The positions of the longest series on which the readings differ, if they do on any."""
    differ = np.any([each.dates != whole[0].dates for each in whole], axis=0)
    return max(series, key=lambda rows: (differ[rows].any(), len(rows)))


def _most_consistent(whole: list[DateReading], example: str) -> DateReading:
    """Of the readings that fit every cell, the one that stands out; or a question about `example`."""
    left = [each for each in whole if disorder(each.dates) == 0] or whole
    if len(left) > 1 and disorder(left[0].dates) == 0:
        least = min(scatter(each.dates) for each in left)
        left = [each for each in left if scatter(each.dates) < _MUCH_WORSE * least]
    # The year usually comes last, and dates usually have one. The rarer reading must earn its place.
    rare = (forms.YEAR_FIRST, forms.NO_YEAR)
    if spans := [_gaps(each.dates).sum() for each in left if each.way not in rare]:
        left = [r for r in left if r.way not in rare or _gaps(r.dates).sum() < min(spans) / 2]
    # Readings that give the same dates are one.
    left = [a for i, a in enumerate(left) if not any((a.dates == b.dates).all() for b in left[:i])]
    if any(each.way == forms.NO_YEAR for each in left):
        raise DataError(
            f'Dates such as "{example}" seem to have no year. Add it or, if the number is the year, '
            f"{SPELL_IT_OUT}. --date-column none takes the rows in the file's order."
        )
    if len(left) > 1:
        ways = " or ".join(each.way for each in left)
        flags = "Pass --day-first or --month-first, or" if "day first" in ways else "Please"
        raise DataError(
            f'Is "{example}" to be read {ways}? Nothing in the file tells. {flags} {SPELL_IT_OUT}.'
        )
    return left[0]


def _require_sense(reading: DateReading, rows: Array, where: Callable[[int], str]) -> None:
    """Refuse dates that would have to be shuffled, unless the file was plainly never in order."""
    dates = reading.dates[rows]
    share = disorder(dates)
    steps = np.diff(dates).astype(np.int64)
    way_out = f"Correct the dates, or {SPELL_IT_OUT}: the rows are then sorted as they stand."
    if share > 0:
        against = steps < 0 if (steps > 0).sum() >= (steps < 0).sum() else steps > 0
        row = int(against.argmax()) + 1
        # A few rows out of place are damaged. Two blocks that are swapped, or no order at all, are not.
        swapped = against.sum() == 1 and (dates[-1] > dates[0]) == (steps[row - 1] > 0)
        repeats = len(np.unique(dates)) < 0.75 * len(dates)  # several series: that is named later
        is_plausible = (swapped or share > _SHUFFLED) and scatter(dates) <= _WILD_SCATTER
        if not repeats and (reading.short_years or not is_plausible):
            line = where(int(rows[row]))
            raise DataError(f"{line} is out of order with the line before it. {way_out}")
    order = np.argsort(dates.view(np.int64), kind="stable")
    gaps = np.diff(dates[order]).astype(float)
    for end in (0, -1):  # among ten dates or more, one gap should not outspan all the others
        if len(dates) >= 10 and gaps[end] > max(gaps.sum() - gaps[end], _FAR):
            line = where(int(rows[order[end]]))
            raise DataError(f"{line} lies far from all the other dates. {way_out}")
