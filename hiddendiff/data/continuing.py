"""Continues the user's index into the future, one step of the model at a time."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from hiddendiff.data import timeline
from hiddendiff.data.timeline import DAY, RECENT, calendar, running_level, usual_weekdays

_TRIED_STEPS = 60  # the last rows, on which each candidate calendar is tried
_DAYS_IN_MONTH = 30.44
_USUAL_TIME = 0.3  # a time of day is a usual one if it has this share of the rows of the commonest
_TEXT_FORMS = ("%Y-%m-%d", "%Y-%m", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S")
_MONTHLY = (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin)


def future_index(past: pd.Index, horizon: int, steps: Any = None, ahead: Any = None) -> pd.Index:
    """The next entries, of the same kind as the past's.

    `steps` is the time of each past row in the model's steps, and `ahead` that of each new row
    after the last. By default each row is one step.
    """
    ahead = np.arange(1, horizon + 1) if ahead is None else ahead
    if steps is not None and np.allclose(np.diff(np.r_[steps, steps[-1] + ahead]), 1):
        steps = None
    level, dates = running_level(past), calendar(past)
    if dates is None:
        return _with_levels(past, _next_numbers(level, ahead, steps))
    later = _next_dates(dates, horizon) if steps is None else _at_pace(dates, ahead, steps)
    return _with_levels(past, _like(level, dates[-1], later.as_unit(dates.unit)).rename("date"))


def in_form_of(past: pd.Index, new: pd.Index) -> pd.Index:
    """New entries in the type, the time zone and the levels of the past's."""
    level, dates = running_level(past), calendar(past)
    later = calendar(new)
    if dates is None:
        if isinstance(level, pd.MultiIndex):
            return new
        numbers = running_level(new) if later is None else later.year
        return _with_levels(past, numbers)
    if later is None:  # years
        later = pd.DatetimeIndex([dates[-1].replace(year=year) for year in new])
    elif isinstance(level[0], str) and isinstance(running_level(new)[0], str):
        return _with_levels(past, running_level(new))
    else:
        later = timeline.in_zone_of(dates, later)
    days = later.tz_localize(None).normalize()
    if dates.is_normalized and days.is_unique and days[0] > dates[-1].tz_localize(None):
        later = later.normalize()
    if str(later.tz) != str(dates.tz):
        later = _in_zone(later.tz_localize(None), dates.tz)
    return _with_levels(past, _like(level, dates[-1], later))


def _with_levels(past: pd.Index, future: pd.Index) -> pd.Index:
    """With the constant levels of one ticker's MultiIndex put back."""
    if not isinstance(past, pd.MultiIndex) or isinstance(running_level(past), pd.MultiIndex):
        return future
    parts = [[constant] * len(future) for constant in past[-1]]
    parts[timeline.varying_levels(past)[0]] = future
    return pd.MultiIndex.from_arrays(parts, names=past.names)


def _next_numbers(past: pd.Index, ahead: Any, steps: Any) -> pd.Index:
    """Numbers or spans that rise go on at their own pace; anything else is counted from its length."""
    if past.dtype.kind in "fium" and past.is_monotonic_increasing and past[-1] > past[0]:
        values = past.to_numpy()
        pace = np.median(np.diff(values)) if steps is None else np.ptp(values) / np.ptp(steps)
        future = values[-1] + pace * ahead
        whole = past.dtype.kind in "iu" and np.allclose(future, np.rint(future), rtol=0)
        return pd.Index(np.rint(future).astype(int) if whole else future)
    return pd.RangeIndex(len(past), len(past) + len(ahead))


def _like(past: pd.Index, last: pd.Timestamp, future: pd.DatetimeIndex) -> pd.Index:
    """The dates in the past's own type, where that type can tell them apart."""
    same = future
    if isinstance(past, pd.PeriodIndex):
        same = future.to_period(past.freq)
    elif isinstance(past.dtype, pd.ArrowDtype) and past.dtype.kind == "M":
        same = future.astype(past.dtype)
    elif not isinstance(past, pd.DatetimeIndex):
        if isinstance(past[-1], str):
            forms = (form for form in _TEXT_FORMS if last.strftime(form) == past[-1])
            same = next((future.strftime(form) for form in forms), future)
        elif not hasattr(past[-1], "hour"):
            same = pd.Index(future.date)
    return same if same.is_unique else future


def _next_dates(dates: pd.DatetimeIndex, horizon: int) -> pd.DatetimeIndex:
    """The dates that follow these, by the calendar that they keep."""
    dates = dates[-RECENT:]
    gaps = timeline.steps_of(dates)
    step = gaps[gaps > pd.Timedelta(0)].median()
    wall = dates.tz_localize(None)  # the times that a clock on the wall shows
    ahead = range(1, horizon + 1)
    if step < 0.9 * DAY:  # a day has 23 hours when the clocks change
        # Trading sessions show as several breaks, and as times of day that recur.
        breaks = (gaps > 1.5 * step).sum()
        if breaks < 3 or len(wall) < 2 * len(set(wall.time)):
            return pd.DatetimeIndex([dates[-1] + k * step for k in ahead])
        return _in_zone(_next_in_sessions(wall, horizon), dates.tz)
    # Of the usual calendars, take the one that has most often told the next date.
    pairs = list(pairwise(wall[-_TRIED_STEPS:]))
    rule = max(_calendars(wall, step), key=lambda rule: sum(a + rule == b for a, b in pairs))
    # A holiday may have moved the last date off its calendar, by up to a third of a step.
    before, after = rule.rollback(wall[-1]), rule.rollforward(wall[-1])
    came_early = after - wall[-1] < wall[-1] - before and after - wall[-1] <= step / 3
    last = after if came_early else before
    return _in_zone([last + k * rule for k in ahead], dates.tz)


def _calendars(wall: pd.DatetimeIndex, step: pd.Timedelta) -> list[pd.DateOffset]:
    """The rules that dates about this far apart may follow, the likeliest first."""
    days = round(step / DAY)
    weekdays = np.bincount(wall.day_of_week, minlength=7)
    rules = []
    if days == 1:
        is_open = usual_weekdays(wall)
        rules.append(offsets.CustomBusinessDay(weekmask="".join(map(str, is_open.astype(int)))))
    if days % 7 == 0:
        rules.append(offsets.Week(days // 7, weekday=int(weekdays.argmax())))
    if days >= 27:  # February, less a holiday
        months = round(days / _DAYS_IN_MONTH)
        rules += [offset(months) for offset in _MONTHLY] + [pd.DateOffset(months=months)]
    if wall.is_unique and (inferred := pd.DatetimeIndex(wall, freq="infer").freq):
        rules.append(inferred)
    if 13 <= days <= 17:  # half a month
        rules += [offsets.SemiMonthEnd(), offsets.SemiMonthBegin()]
    return [*rules, pd.DateOffset(days=days)]


def _next_in_sessions(wall: pd.DatetimeIndex, horizon: int) -> pd.DatetimeIndex:
    """The usual times of day, on the usual days of the week."""
    days = wall.normalize()
    counts = (wall - days).value_counts().sort_index()
    times = counts.index[counts > _USUAL_TIME * counts.max()]
    coming = pd.date_range(days[-1], periods=7 * (horizon // len(times) + 2))
    if days[-1] - days[0] >= 4 * DAY:  # Monday to Friday: long enough to show the usual days
        coming = coming[coming.day_of_week.isin(days.day_of_week)]
    slots = pd.DatetimeIndex([day + time for day in coming for time in times])
    return slots[slots > wall[-1]][:horizon]


def _at_pace(dates: pd.DatetimeIndex, ahead: Any, steps: Any) -> pd.DatetimeIndex:
    """For rows that are not one step apart: go on by the clock that the steps have followed.

    That clock counts plain time, weekdays or months. Failing all three, go on at the mean pace.
    """
    wall = dates.tz_localize(None)
    span = np.ptp(steps)
    days = wall.to_numpy().astype("datetime64[D]")
    weekdays = np.busday_count(days[0], days)

    def follows(clock: Any) -> bool:
        return np.allclose(np.diff(clock) / np.ptp(clock), np.diff(steps) / span, rtol=1e-6, atol=0)

    counts_weekdays = weekdays[-1] == round(span) < np.ptp(days).astype(int)
    if follows((wall - wall[0]) / DAY) and not counts_weekdays:
        pace = ((wall[-1] - wall[0]) / span).round("ms")
        return _in_zone([wall[-1] + k * pace for k in ahead], dates.tz)
    month = pd.DateOffset(months=1)
    if wall.is_month_start.all():
        month = offsets.MonthBegin()
    elif wall.is_month_end.all():
        month = offsets.MonthEnd()
    for rule, clock in ((offsets.BDay(), weekdays), (month, 12 * wall.year + wall.month)):
        pace = np.ptp(clock) / span
        if round(pace) >= 1 and np.isclose(pace, round(pace)) and follows(clock):
            return _in_zone([wall[-1] + int(k) * round(pace) * rule for k in ahead], dates.tz)
    later = [dates[-1] + k * (dates[-1] - dates[0]) / span for k in ahead]
    return pd.DatetimeIndex(later).round("s")


def _in_zone(wall: Any, zone: Any) -> pd.DatetimeIndex:
    """Wall-clock times in a zone. A time that occurs twice is the first, and a skipped one moves on."""
    first = np.ones(len(wall), bool)
    return pd.DatetimeIndex(wall).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
