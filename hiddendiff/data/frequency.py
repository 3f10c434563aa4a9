"""How many rows of a series make a year, by its dates or by a model's dt."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data.series import Array
from hiddendiff.data.timeline import DAY, calendar, steps_of, usual_weekdays


class Step(NamedTuple):
    """A usual step between rows: its length in days, and how many a model may put in a year."""

    name: str
    days: float
    fewest: int
    most: int


class Frequency(NamedTuple):
    """A number of rows a year, and how it is known, as a clause."""

    per_year: float
    reason: str


STEPS = (
    Step("day", 1.0, 240, 366),
    Step("week", 7.0, 50, 53),
    Step("month", 30.44, 12, 12),
    Step("quarter", 91.3, 4, 4),
)
_DAYS_IN_YEAR = 365.25
# By the number of days in the week that have rows. Markets close on some nine holidays.
_DAILY = {5: Frequency(252, "five days a week"), 7: Frequency(365, "all seven days of the week")}
_SAME_STEP = 0.1  # relatively; February is 8% short of the mean month


def step_of(dt: float) -> Step | None:
    """The step that dt stands for, if it is a usual fraction of a year, as 1/252 is."""
    return next((step for step in STEPS if step.fewest <= round(1 / dt) <= step.most), None)


def frequency_of(index: pd.Index, observed: Array) -> Frequency | None:
    """The frequency of an index; None if it has no dates, or they do not span a week.

    `observed` marks the rows that have a value. Blank rows on weekdays that seldom have one, such as
    a weekend, add nothing to a year.
    """
    dates = calendar(index)
    if dates is None or not observed.any() or dates[-1] - dates[0] < 7 * DAY:
        return None
    dates = dates.tz_localize(None)
    is_usual = usual_weekdays(dates[observed])
    dates = dates[observed | is_usual[dates.day_of_week]]
    if len(dates) < 2:
        return None
    gaps = np.asarray(steps_of(dates) / DAY)
    gap = np.median(gaps)
    if gap < 1 + _SAME_STEP and (daily := _DAILY.get(int(is_usual.sum()))):
        on_usual_days = dates[is_usual[dates.day_of_week]]
        per_day = round(on_usual_days.normalize().value_counts().median())
        rows = "" if per_day == 1 else f", with {per_day} rows a day"
        return Frequency(per_day * daily.per_year, f"the dates cover {daily.reason}{rows}")
    for step in STEPS[1:]:
        if abs(gap / step.days - 1) < _SAME_STEP:
            per_year = round(_DAYS_IN_YEAR / step.days)
            return Frequency(per_year, f"the dates are a {step.name} apart")
    on_average = float(f"{_DAYS_IN_YEAR / gaps.mean():.3g}")
    return Frequency(on_average, "the dates have that many on average")


def frequency_of_steps(index: pd.Index, steps: float) -> Frequency | None:
    """How many steps make a year, if so many lie between the first date and the last."""
    dates = calendar(index)
    if dates is None or dates[-1] - dates[0] < 7 * DAY:
        return None
    years = (dates[-1] - dates[0]) / DAY / _DAYS_IN_YEAR
    return Frequency(float(f"{steps / years:.3g}"), "the times have that many steps in a year")
