"""Continues the user's index into the future, one step of the model at a time."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.timeline import calendar, running_level, varying_levels

_DAY = pd.Timedelta(days=1)
_RECENT = 400  # rows from which the calendar is learnt
_TEXT_FORMS = ("%Y-%m-%d", "%Y-%m", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S")
_MONTHLY = (
    pd.offsets.MonthEnd,
    pd.offsets.MonthBegin,
    pd.offsets.BMonthEnd,
    pd.offsets.BMonthBegin,
)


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
    if steps is None:
        later = _next_dates(dates[-_RECENT:], np.arange(1, horizon + 1))
    else:
        later = _at_pace(dates, ahead, steps)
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
    elif later.tz is not None and dates.tz is not None:
        converted = later.tz_convert(dates.tz)
        if not later.is_normalized or set(converted.time) <= set(dates.time):
            later = converted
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
    parts[varying_levels(past)[0]] = future
    return pd.MultiIndex.from_arrays(parts, names=past.names)


def _next_numbers(past: pd.Index, ahead: Any, steps: Any) -> pd.Index:
    """Numbers or spans that rise go on at their own pace; anything else is counted from its length."""
    if past.dtype.kind in "fium" and past.is_monotonic_increasing and past[-1] > past[0]:
        values = past.to_numpy()
        pace = (
            np.median(np.diff(values))
            if steps is None
            else (values[-1] - values[0]) / np.ptp(steps)
        )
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


def _next_dates(dates: pd.DatetimeIndex, ahead: Any) -> pd.DatetimeIndex:
    gaps = dates[1:] - dates[:-1]
    step, wall = gaps[gaps > pd.Timedelta(0)].median(), dates.tz_localize(None)
    if step < 0.9 * _DAY:
        if (gaps > 1.5 * step).sum() < 3 or wall.time.size < 2 * len(set(wall.time)):
            return pd.DatetimeIndex([dates[-1] + k * step for k in ahead])
        return _in_zone(_next_in_sessions(wall, len(ahead)), dates.tz)
    # Of the usual calendars, take the one that has most often told the next date.
    rule = max(
        _calendars(wall, step),
        key=lambda r: sum(a + r == b for a, b in zip(wall[-60:-1], wall[-60:][1:], strict=True)),
    )
    last = min(rule.rollback(wall[-1]), rule.rollforward(wall[-1]), key=lambda d: abs(d - wall[-1]))
    if rule.rollforward(wall[-1]) - wall[-1] > step / 3:  # too far off its calendar to be a holiday
        last = rule.rollback(wall[-1])
    return _in_zone(pd.DatetimeIndex([last + int(k) * rule for k in ahead]), dates.tz)


def _calendars(wall: pd.DatetimeIndex, step: pd.Timedelta) -> list[Any]:
    days, weekdays = round(step / _DAY), np.bincount(wall.day_of_week, minlength=7)
    rules: list[Any] = []
    if days == 1:
        open_days = (weekdays > 0.2 * weekdays.max()).tolist()
        rules.append(pd.offsets.CustomBusinessDay(weekmask="".join(str(int(d)) for d in open_days)))
    if days % 7 == 0:
        rules.append(pd.offsets.Week(days // 7, weekday=int(weekdays.argmax())))
    if days >= 27:
        months = round(days / 30.44)
        rules += [offset(months) for offset in _MONTHLY] + [pd.DateOffset(months=months)]
    if wall.is_unique and (inferred := pd.DatetimeIndex(wall, freq="infer").freq):
        rules.append(inferred)
    semimonthly = [pd.offsets.SemiMonthEnd(), pd.offsets.SemiMonthBegin()] * (13 <= days <= 17)
    return [*rules, *semimonthly, pd.DateOffset(days=days)]


def _next_in_sessions(wall: pd.DatetimeIndex, horizon: int) -> pd.DatetimeIndex:
    """The usual times of day, on the usual days of the week."""
    days = wall.normalize()
    counts = (wall - days).value_counts().sort_index()
    times = counts.index[counts > 0.3 * counts.max()]
    coming = pd.date_range(days[-1], periods=7 * (horizon // len(times) + 2))
    if days[-1] - days[0] >= 4 * _DAY:
        coming = coming[coming.day_of_week.isin(days.day_of_week)]
    slots = pd.DatetimeIndex([day + time for day in coming for time in times])
    return slots[slots > wall[-1]][:horizon]


def _at_pace(dates: pd.DatetimeIndex, ahead: Any, steps: Any) -> pd.DatetimeIndex:
    """For rows that are not one step apart: go on by the clock that the steps have followed."""
    wall, span = dates.tz_localize(None), np.ptp(steps)
    days = wall.to_numpy().astype("datetime64[D]")
    clocks = {
        pd.offsets.BDay: np.busday_count(days[0], days),
        pd.offsets.MonthBegin: 12 * wall.year + wall.month,
    }

    def follows(clock: Any) -> bool:
        return np.allclose(np.diff(clock) / np.ptp(clock), np.diff(steps) / span, rtol=1e-6, atol=0)

    if follows((wall - wall[0]) / _DAY) and not (
        np.busday_count(days[0], days[-1]) == round(span) < np.ptp(days).astype(int)
    ):
        pace = ((wall[-1] - wall[0]) / span).round("ms")
        return _in_zone(pd.DatetimeIndex([wall[-1] + k * pace for k in ahead]), dates.tz)
    for offset, clock in clocks.items():
        pace = np.ptp(clock) / span
        if pace > 0.5 and np.isclose(pace, round(pace)) and follows(clock):
            if offset is pd.offsets.MonthBegin and not wall.is_month_start.all():
                rule = pd.offsets.MonthEnd() if wall.is_month_end.all() else pd.DateOffset(months=1)
            else:
                rule = offset()
            return _in_zone(
                pd.DatetimeIndex([wall[-1] + int(k) * round(pace) * rule for k in ahead]), dates.tz
            )
    return pd.DatetimeIndex([dates[-1] + k * (dates[-1] - dates[0]) / span for k in ahead]).round(
        "s"
    )


def _in_zone(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
