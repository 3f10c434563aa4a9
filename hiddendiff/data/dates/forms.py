"""What one cell may mean as a date. "01/02/03" has three meanings; the whole column decides."""

import re
from datetime import date, timedelta
from functools import lru_cache

from hiddendiff.data.names import plain

CERTAIN, NO_YEAR, DECIMAL_YEAR = "as written", "without a year", "as decimal years"
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
EARLIEST_YEAR, LATEST_YEAR = 1600, 2199  # of a date that is written as one run of digits
Meanings = dict[str, tuple[int, int, int]]  # a way to read the cell -> its year, month and day

# The beginnings of month names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|maer", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
# A time of day at the end of a cell, in the syntax that Python and Arrow share.
CLOCK = r"[T ,_]+(?P<clock>\d{1,2}:\d\d.*|\d{6}Z?)$"
_TIME = re.compile(
    r"(\d{1,2}):?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?\s*(?:Z|[A-Z]{3,4})?"
    r"\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_THREE = re.compile(r"(\d{1,4})\s*([-/.年년])\s*(\d{1,2})\s*(?:\2|[月월])\s*(\d{1,4})\s*[.日일]?")
_YEAR = r"(?P<year>[12]\d{3})"
_PART = r"(?P<unit>[MQTSHWKmqw])(?P<count>\d\d?)"
_PERIODS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}\s*[-/:]?\s*{_PART}(?:-(?P<weekday>[1-7]))?",
        rf"{_YEAR}-(?P<unit>D)(?P<count>\d{{1,3}})",
        rf"{_PART}\s*[-/ ]\s*{_YEAR}",
        rf"(?P<count>[1-4])(?P<unit>[QT])\s*[-/]?\s*{_YEAR}",
    )
]
_MONTHS_IN = {"M": 1, "Q": 3, "T": 3, "K": 3, "S": 6, "H": 6}  # trimestre, kwartaal, semester
# Calendars of numbered weeks disagree on where week 1 begins, and so on which years have 53.
ISO = "as ISO weeks"
EPIDEMIOLOGICAL = "as epidemiological weeks, each by its Monday"
FROM_NEW_YEAR = "as weeks counted from 1 January"
FROM_ZERO = "as weeks counted from 0"
CALENDARS = (ISO, EPIDEMIOLOGICAL, FROM_NEW_YEAR, FROM_ZERO)  # the commonest first


@lru_cache(maxsize=4096)
def month_number(word: str) -> int | None:
    """The month that a word names."""
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, plain(word))), None)


def meanings(text: str) -> Meanings:
    """Every way to read a date that has no time of day. Some may name a day that does not exist."""
    if found := _THREE.fullmatch(text):
        return _three_numbers(found[1], found[3], found[4], found[2] in "年년")
    if text.isascii() and text.isdigit():
        return _digits(text)
    return _period(text) or _year_and_number(text) or _with_month_name(text)


def _three_numbers(first: str, second: str, third: str, year_first: bool) -> Meanings:
    """The meanings of 01/02/03 and the like. `year_first` says that a sign marks the year."""
    a, b, c = int(first), int(second), int(third)
    if len(first) == 4 or year_first:
        return {CERTAIN: (a, b, c)} if len(third) <= 2 else {}
    if len(first) > 2 or len(third) not in (2, 4):
        return {}
    short = {YEAR_FIRST: (a, b, c)} if len(first) == len(third) == 2 else {}
    return {DAY_FIRST: (c, b, a), MONTH_FIRST: (c, a, b), **short}


def _digits(text: str) -> Meanings:
    """A spreadsheet drops a leading zero, so five digits are six, and seven are eight."""
    if len(text) == 4:
        return {CERTAIN: (int(text), 1, 1)} if 1000 <= int(text) <= LATEST_YEAR else {}
    if not 5 <= len(text) <= 8:
        return {}
    text = text.zfill(len(text) + len(text) % 2)
    found = _three_numbers(text[:2], text[2:4], text[4:], False)
    if len(text) == 8 and not EARLIEST_YEAR <= int(text[4:]) <= LATEST_YEAR:
        found = {}
    if EARLIEST_YEAR <= int(text[:4]) <= LATEST_YEAR:
        found["year and month first"] = int(text[:4]), int(text[4:6]), int(text[6:] or 1)
    return found


def _period(text: str) -> Meanings:
    """A year with a numbered month, quarter, half, week or day."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _PERIODS)), None)
    if found is None:
        return {}
    year, unit, count = int(found["year"]), found["unit"].upper(), int(found["count"])
    if unit == "W":
        into_week = timedelta(days=int(found.groupdict().get("weekday") or 1) - 1)
        days = {way: day + into_week for way, day in week_dates(year, count).items()}
    elif unit == "D":
        day = date(year, 1, 1) + timedelta(days=count - 1)
        days = {CERTAIN: day} if day.year == year else {}
    else:
        return {CERTAIN: (year, _MONTHS_IN[unit] * (count - 1) + 1, 1)}
    return {way: (day.year, day.month, day.day) for way, day in days.items()}


def _year_and_number(text: str) -> Meanings:
    """2011-12 is December or a fiscal year; 1871.1 is January, October or a first quarter."""
    if found := re.fullmatch(r"(\d\d?)[-/.]([12]\d{3})", text):
        return {CERTAIN: (int(found[2]), int(found[1]), 1)}
    if found := re.fullmatch(r"(?:FY ?)?([12]\d{3})(?:年| \[YR\1\])?", text):
        return {CERTAIN: (int(found[1]), 1, 1)}
    if not (found := re.fullmatch(r"(?:FY ?)?([12]\d{3})\s*([-–/.,:年])\s*(\d+)月?", text)):
        return {}
    year, digits, number = int(found[1]), found[3], int(found[3][:8])
    ways = {"as months": (year, number, 1)} if len(digits) <= 2 else {}
    if found[2] in "-–/" and number in (year + 1, (year + 1) % 100):
        ways["as fiscal years"] = year, 1, 1
    if found[2] in ".,:" and len(digits) == 1:
        ways["as quarters"] = year, 3 * number - 2, 1
    if found[2] in ".," and len(digits) <= 2:
        ways["as months with two digits"] = year, int(digits.ljust(2, "0")), 1
    return ways


def _with_month_name(text: str) -> Meanings:
    """The meanings of "3 Feb 2024", "Feb-24" and the like. A long text is a sentence, and no date."""
    if len(text) > 40 or not re.search(r"[^\W\d]{3}", text):
        return {}
    words, numbers = re.findall(r"[^\W\d]+", plain(text)), re.findall(r"\d+", text)
    months = [month for word in words if (month := month_number(word))]  # a weekday may come first
    others = [word for word in words if len(word) > 2 and not month_number(word)]
    if not months or len(others) > 1 or len(numbers) not in (1, 2):
        return {}
    month, first, last = months[-1], int(numbers[0]), int(numbers[-1])
    if len(numbers) == 1:
        if others or len(numbers[0]) not in (1, 2, 4):
            return {}
        if len(numbers[0]) == 4:
            return {CERTAIN: (first, month, 1)}
        return {NO_YEAR: (2000, month, first)} | {"as months": (first, month, 1)}
    if len(numbers[0]) == 4 or len(numbers[1]) == 4:
        return {CERTAIN: (max(first, last), month, min(first, last))}
    year_last = dict.fromkeys((DAY_FIRST, MONTH_FIRST), (last, month, first))
    return year_last | {YEAR_FIRST: (first, month, last)}


def time_of_day(text: str) -> tuple[float, float]:
    """The seconds since midnight and the zone's offset in seconds; NaN if this is no time."""
    if not text:
        return 0.0, 0.0
    if (found := _TIME.fullmatch(text)) is None or int(found[1]) > 24 or int(found[2]) > 59:
        return float("nan"), 0.0
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    offset = 3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)
    return seconds, -offset if sign == "-" else offset


def is_date(cell: str) -> bool:
    """Whether a cell is a date by its form alone. Of plain numbers, only 202401 and 20240131 are."""
    if re.fullmatch(r"\d*[.,]?\d*", cell):
        return bool(re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?", cell))
    return bool(meanings(re.sub(CLOCK, "", cell)))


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
