"""Finds when each row of a table was observed."""

import re

import pandas as pd

from hiddendiff.data.reading import dates, names
from hiddendiff.data.reading.layout import Table
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.errors import DataError

_PARTS = (
    ("year", "jahr", "annee", "ano", "anno"),
    ("month", "monat", "mois", "mes", "mese"),
    ("day", "tag", "jour", "dia", "giorno"),
)


def time_index(
    table: Table, wanted: str | None, day_first: bool | None, notes: list[str]
) -> tuple[pd.Index, list[int]]:
    """The dates, or the row numbers if there are none, and the columns that they came from."""
    j, headings = table.date_column, dict(enumerate(table.headings))
    if wanted == "none":
        return pd.RangeIndex(len(table.lines)), []
    if wanted is None and j is None and (split := _split_date(table)):
        texts = [
            "-".join([*row, "1"][:3])
            for row in zip(*(table.columns[i] for i in split), strict=True)
        ]
        return dates.parse_dates(texts, table.lines, None, notes).rename("date"), split
    if wanted is not None:
        j = names.find_column(wanted, headings)
    elif j is None:
        called = [i for i, parts in headings.items() if names.names_a_date(" ".join(parts))]
        j = called[0] if len(called) == 1 and len(headings) > 1 else None
    if j is not None and not dates.is_date(table.columns[j][0]):
        if (numbered := dates.from_numbers(table.columns[j])) is not None:
            return numbered.rename("date"), [j]
        j = j if wanted else None
    if j is None:
        _refuse_unread_dates(table)
        return pd.RangeIndex(len(table.lines)), []
    texts, taken = table.columns[j], [j]
    beside = table.columns[j + 1] if j + 1 < len(table.columns) else [""]
    if ":" in beside[0] and dates.is_date(f"{texts[0]} {beside[0]}"):  # the time, in its own column
        texts, taken = [f"{d} {t}" for d, t in zip(texts, beside, strict=True)], [j, j + 1]
    return dates.parse_dates(texts, table.lines, day_first, notes).rename("date"), taken


def _split_date(table: Table) -> list[int]:
    """The columns of the year, the month and perhaps the day, where each has its own."""
    headings = [dates.plain(" ".join(parts)) for parts in table.headings]
    found = [next((j for j, h in enumerate(headings) if h in words), None) for words in _PARTS]
    columns = [j for j in found if j is not None and table.columns[j][0].isdigit()]
    return columns if len(columns) >= 2 and columns[:2] == found[:2] else []


def _refuse_unread_dates(table: Table) -> None:
    """Dates in a form that is not understood must not pass: the rows might be newest first."""
    for column, parts in zip(table.columns, table.headings, strict=True):
        sample = column[:50]
        dated = [c for c in sample if re.search(r"\b(18|19|20)\d\d\b", c) and not is_number(c)]
        if 2 * len(dated) > len(sample):
            raise DataError(
                f'Column "{" ".join(parts)}" seems to hold dates, but "{dated[0]}" is not a form '
                "that can be read. Write them as 2024-01-31, or pass --date-column none to take "
                "the rows in the file's order."
            )
