"""Dates as people write them, in any order of day, month and year, and in several languages."""

import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

from hiddendiff.errors import DataError

# The beginnings of month names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|maer", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_CLOCK = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AaPp][Mm])?\s*(Z|UTC|GMT|[-+]\d\d:?\d\d)?$"
)
_SPLIT = re.compile(r"(\d{1,4})\s*([-/.年년])\s*(\d{1,2})\s*(?:\2|[月월])\s*(\d{1,4})\s*[.日일]?")
_MONTHLY = re.compile(r"([12]\d{3})(?:[-/M年](0?[1-9]|1[0-2])月?|[-/ :]?[Qq]([1-4]))")
_COMPACT = re.compile(r"(1[6-9]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_YEAR_LAST = re.compile(r"(?:(0?[1-9]|1[0-2])/|[Qq]([1-4])[-/ ])([12]\d{3})")
Parts = tuple[str, int, int, int]  # the order, "ymd" or "??y", and the three numbers as written


def plain(text: str) -> str:
    """Lower case, without accents or marks, for comparing names."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    kept = "".join(c for c in letters if not unicodedata.combining(c))
    return " ".join(re.sub(r"[\W_]+", " ", unicodedata.normalize("NFC", kept)).split())


@lru_cache(maxsize=4096)
def _month(word: str) -> int | None:
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, word)), None)


def _parts(cell: str) -> Parts | None:
    day = _CLOCK.sub("", cell)
    if found := _SPLIT.fullmatch(day):
        a, b, c = found[1], found[3], found[4]
        if len(a) == 4 and len(c) <= 2:
            return "ymd", int(a), int(b), int(c)
        return ("??y", int(a), int(b), int(c)) if len(a) <= 2 and len(c) in (2, 4) else None
    if found := _COMPACT.fullmatch(day):
        return "ymd", int(found[1]), int(found[2]), int(found[3] or 1)
    if found := _MONTHLY.fullmatch(day):
        return "ymd", int(found[1]), int(found[2] or 3 * int(found[3]) - 2), 1
    if found := _YEAR_LAST.fullmatch(day):
        return "ymd", int(found[3]), int(found[1] or 3 * int(found[2]) - 2), 1
    if len(day) > 40 or not re.search(r"[^\W\d]{3}", day):
        return None
    words, numbers = re.findall(r"[^\W\d]+", plain(day)), re.findall(r"\d+", day)
    months = [month for word in words if (month := _month(word))]  # a weekday may come first
    others = [word for word in words if len(word) > 2 and not _month(word)]
    if not months or len(others) > 1 or len(numbers) not in (1, 2):
        return None
    if len(numbers) == 1:
        fits = not others and len(numbers[0]) in (2, 4)
        return ("ymd", int(numbers[0]), months[-1], 1) if fits else None
    year, day_of_month = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return "ymd", int(year), months[-1], int(day_of_month)


def is_date(cell: str) -> bool:
    """Whether the cell has the form of a date."""
    return _parts(cell) is not None


def from_numbers(cells: list[str]) -> pd.DatetimeIndex | None:
    """Dates stored as numbers, in a column that is called a date: years, Excel days or Unix time."""
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        return None
    low, high = values.min(), values.max()
    if low >= 1500 and high < 2200 and not (values % 1).any():
        return pd.DatetimeIndex((values.astype(int) - 1970).astype("datetime64[Y]").astype("M8[s]"))
    if low > 10_000 and high < 80_000:
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    for unit, size in (("s", 1), ("ms", 1e3)):
        if low > 1e8 * size and high < 5e9 * size:
            return pd.to_datetime(values, unit=unit)
    return None


def parse_dates(
    cells: list[str], lines: list[int], day_first: bool | None, notes: list[str]
) -> pd.DatetimeIndex:
    """The cells as dates. Day and month are told apart by the values, or by `day_first`."""
    parts = [_parts(cell) or ("ymd", 0, 0, 0) for cell in cells]
    open_order = np.array([part[0] == "??y" for part in parts])
    a, b, c = np.array([part[1:] for part in parts]).T
    if open_order.any():
        if day_first is None:
            day_first = _day_comes_first(a[open_order], b[open_order], cells[open_order.argmax()])
        notes.append("dates read day first" if day_first else "dates read month first")
    year = np.where(open_order, c, a)
    month = np.where(open_order, b if day_first else a, b)
    day = np.where(open_order, a if day_first else b, c)
    if (short := (year < 100) & (month > 0)).any():
        year = np.where(short, _centuries(year), year)
        notes.append(f"two-digit years read as {year[short].min()} to {year[short].max()}")
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
    )
    if dates.isna().any():
        bad = int(dates.isna().argmax())
        hint = " See --day-first and --month-first." if open_order[bad] else ""
        raise DataError(f'Line {lines[bad]}: "{cells[bad]}" is not a date.{hint}')
    return pd.DatetimeIndex(dates + _clock_times(cells, dates.is_unique))


def _day_comes_first(first: np.ndarray, second: np.ndarray, example: str) -> bool:
    if (first > 12).any() or (second > 12).any():
        return bool((first > 12).sum() > (second > 12).sum())
    raise DataError(
        f'Is "{example}" day first or month first? No date in the file tells. '
        "Pass --day-first or --month-first."
    )


def _centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years as the latest such years that are not beyond next year."""
    latest = pd.Timestamp.now().year + 1
    return latest - (latest - years) % 100


def _clock_times(cells: list[str], daily: bool) -> pd.TimedeltaIndex:
    """The time of day. Offsets are applied to intraday data; daily data keep their local date."""
    seconds = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        if ":" in cell and (clock := _CLOCK.search(cell)):
            hour, minute, second, half, zone = clock.groups()
            hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
            seconds[i] = 3600 * hours + 60 * int(minute) + float(second or 0)
            if zone and zone[0] in "+-" and not daily:
                seconds[i] -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return pd.to_timedelta(seconds, unit="s")
