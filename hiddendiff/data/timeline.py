"""The user's index: whether it tells the time, whether it is in order, and how to name its entries.

Periods, dates, text, Arrow timestamps and one level of a MultiIndex can all carry time. `calendar`
is the one place that turns them into a DatetimeIndex; results keep the index as it was given.
"""

from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hiddendiff.data.dates import disorder, scatter
from hiddendiff.data.dates.forms import EARLIEST_YEAR, NO_YEAR, is_date
from hiddendiff.data.dates.readings import readings
from hiddendiff.data.names import names_a_date
from hiddendiff.errors import DataError

DAY = pd.Timedelta(days=1)
HOLIDAY = 2 * DAY  # by which a break may be longer than any that the series has had
RECENT = 400  # rows from which a series' calendar is learnt: over a year of days
_USUAL_WEEKDAY = 0.2  # a weekday is a usual one if it has this share of the rows of the commonest


def steps_of(index: pd.Index) -> pd.Index:
    """The differences between neighbouring entries."""
    return index[1:] - index[:-1]


def usual_weekdays(dates: pd.DatetimeIndex) -> np.ndarray:
    """For Monday to Sunday, whether the dates often fall on that day."""
    counts = np.bincount(dates.day_of_week, minlength=7)
    return counts > _USUAL_WEEKDAY * counts.max()


def in_zone_of(ours: pd.DatetimeIndex, theirs: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Their times in our zone, if both have one. Midnight in another zone names a day, and stays."""
    if ours.tz is None or theirs.tz is None:
        return theirs
    converted = theirs.tz_convert(ours.tz)
    are_instants = not theirs.is_normalized or set(converted.time) <= set(ours.time)
    return converted if are_instants else theirs


def varying_levels(index: pd.MultiIndex) -> list[int]:
    """The levels that are not the same in every row."""
    return [j for j in range(index.nlevels) if index.get_level_values(j).nunique() > 1]


def running_level(index: pd.Index) -> pd.Index:
    """The index itself or, of one ticker's MultiIndex, the only level that changes."""
    if isinstance(index, pd.MultiIndex) and len(varying := varying_levels(index)) == 1:
        index = index.get_level_values(varying[0])
    return index.astype(index.categories.dtype) if isinstance(index, pd.CategoricalIndex) else index


def calendar(index: pd.Index) -> pd.DatetimeIndex | None:
    """The index as dates, in its own time zone, or None if it holds none."""
    index = running_level(index)
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        return pd.DatetimeIndex(pa.array(index).to_pandas(date_as_object=False))
    if isinstance(index, pd.MultiIndex) or index.dtype.kind not in "OUT" or not len(index.dropna()):
        return None
    first = index.dropna()[0]
    if isinstance(first, date):
        zone = getattr(first, "tzinfo", None)
        dates = pd.DatetimeIndex(pd.to_datetime(index, utc=zone is not None, errors="coerce"))
        return dates if zone is None else dates.tz_convert(zone)
    return _from_text(index) if isinstance(first, str) and is_date(first) else None


def _from_text(index: pd.Index) -> pd.DatetimeIndex | None:
    """The reading that fits most entries, and is most nearly in order."""
    texts = pa.array(index.astype(str).fillna("").tolist(), pa.string())
    found = [reading for reading in readings(texts) if reading.share > 0.5]
    found.sort(key=lambda r: (-r.share, disorder(r.dates), scatter(r.dates), r.way == NO_YEAR))
    return pd.DatetimeIndex(found[0].dates) if found else None


def for_plotting(index: pd.Index) -> pd.Index:
    """Dates or numbers that Matplotlib can put on an axis."""
    if (dates := calendar(index)) is not None:
        return dates
    level = running_level(index)
    return level if level.dtype.kind in "fiu" else pd.RangeIndex(len(index))


def label(key: Any) -> str:
    """An index entry as text: a date without its midnight, or a position."""
    if isinstance(key, tuple):
        return ", ".join(label(part).removeprefix("index ") for part in key)
    if isinstance(key, datetime):
        return str(key.date() if key.time() == datetime.min.time() else key)
    return str(key) if isinstance(key, date | pd.Period | str) else f"index {key}"


def check_order(index: pd.Index) -> None:
    """Refuse an index that tells the time and does not run oldest first."""
    level = running_level(index)
    if isinstance(level, pd.MultiIndex):
        parts = [level.get_level_values(j) for j in varying_levels(level)]
        if any(calendar(part) is not None for part in parts):
            raise DataError(
                "The index holds several series: another level changes beside the dates. Pick one, "
                "as with .xs(name, level=...)."
            )
        times = level if parts and _counts_time(parts[0]) else None
    elif (times := calendar(level)) is None and _counts_time(level):
        times = level
    if times is None or times.is_monotonic_increasing:
        return
    refuse_missing_dates(times)
    row = next(i for i in range(1, len(times)) if times[i] < times[i - 1])
    raise DataError(
        f"The dates do not run oldest first: {label(index[row])} follows {label(index[row - 1])}. "
        "Put them in order, as sort_index() does for dates that are not text."
    )


def refuse_missing_dates(times: pd.Index) -> None:
    """Refuse an index of times in which a row has none."""
    if not isinstance(times, pd.MultiIndex) and times.hasnans:
        raise DataError(f"The date in row {times.isna().argmax()} is missing, or cannot be read.")


def _counts_time(index: pd.Index) -> bool:
    """Whether numbers or spans stand for times. Row numbers do not: reversing a table keeps them."""
    if index.dtype.kind == "m" or hasattr(index, "calendar"):  # the second is xarray's CFTimeIndex
        return True
    if index.dtype.kind not in "fiu" or index.is_monotonic_increasing:
        return False
    if index.name is not None and names_a_date(str(index.name)):
        return True
    if index.hasnans or index.min() < EARLIEST_YEAR:
        return False
    found = readings(pa.array(np.asarray(index).astype(str)))
    return any(each.share == 1 and "spreadsheet" not in each.way for each in found)
