"""Numbered weeks. Calendars disagree on where week 1 begins, and so on which years have 53."""

from datetime import date, timedelta

ISO = "as ISO weeks"
EPIDEMIOLOGICAL = "as epidemiological weeks, each by its Monday"
FROM_NEW_YEAR = "as weeks counted from 1 January"
FROM_ZERO = "as weeks counted from 0"
CALENDARS = (ISO, EPIDEMIOLOGICAL, FROM_NEW_YEAR, FROM_ZERO)  # the commonest first


def week_dates(year: int, week: int) -> dict[str, date]:
    """The date of this week, in each calendar that has it.

    An epidemiological (MMWR) week runs from Sunday. It is dated by its Monday, which in most years
    is that of the ISO week, so that a file's dates stay as they were when its week 53 arrives.
    """
    found = {}
    for calendar in CALENDARS:
        day = _first_week(calendar, year) + timedelta(weeks=week - 1)
        if calendar == FROM_ZERO:  # strftime's %W: week 0 holds the days before the first Monday
            day = max(day, date(year, 1, 1))
            exists = day.year == year
        else:
            exists = week >= 1 and day < _first_week(calendar, year + 1)
        if exists:
            found[calendar] = day
    return found


def _first_week(calendar: str, year: int) -> date:
    """The date of week 1."""
    if calendar == FROM_NEW_YEAR:
        return date(year, 1, 1)
    # Week 1 is the first with four days in the year, or for %W with seven. Each rule fixes the
    # latest day of January on which its Monday can fall.
    latest = date(year, 1, {ISO: 4, EPIDEMIOLOGICAL: 5, FROM_ZERO: 7}[calendar])
    return latest - timedelta(days=latest.weekday())
