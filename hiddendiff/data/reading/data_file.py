"""A file that is parsed once, and then gives any of its columns by series and by date."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hiddendiff.data import names, ordering
from hiddendiff.data.dates.readings import Array
from hiddendiff.data.reading import long_tables, numbers, workbooks
from hiddendiff.data.reading.index import Clock, find_clocks, only_numbers_rows, read_index
from hiddendiff.data.reading.layout import find_table
from hiddendiff.data.reading.sources import read_bytes, typed_table
from hiddendiff.data.reading.table import Row, TextTable, most
from hiddendiff.data.reading.text import text_table
from hiddendiff.data.timeline import label
from hiddendiff.data.transforms import Transform, between
from hiddendiff.errors import DataError, unknown

ONLY = ""  # the name of the one series in a table that is not long
TEXT, WORKBOOK, TYPED = "a text file", "a workbook", "a Parquet or Stata file"
_DUPLICATES = ("first", "last", "mean")
_CLASS_OF_COUNTS = re.compile(r"\d+\+|\d+-\d+")  # such as 3+ or 1-2
_MOST_CLASSES = 12  # a column with more distinct cells holds counts, some of them damaged


@dataclass(frozen=True)
class Format:
    """How a file is written, where the user has said. The fields are keywords of `read_series`."""

    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: str | float | Iterable[str | float] | None = None
    date_column: str | None = None
    day_first: bool | None = None
    duplicates: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f'The decimal mark must be "." or ",", not "{self.decimal}".')
        if self.duplicates is not None and self.duplicates not in _DUPLICATES:
            raise DataError(unknown("way to treat duplicate dates", self.duplicates, _DUPLICATES))

    def marks(self) -> list[str] | None:
        """The user's marks for a missing value, as text."""
        if self.missing is None:
            return None
        several = isinstance(self.missing, Iterable) and not isinstance(self.missing, str)
        given: Any = self.missing if several else [self.missing]
        return [str(mark).strip() for mark in given if mark != "none"]


@dataclass(frozen=True)
class FileColumn:
    """One column of a file: each series oldest first, and notes on how each was read."""

    heading: str
    series: dict[str, pd.Series]
    notes: dict[str, list[str]]

    def transformed(self, transform: Transform) -> dict[str, pd.Series]:
        """Each series transformed, and described in ``attrs["description"]``."""
        self._require_values(transform)
        done = {}
        for name, whole in self.series.items():
            notes = list(self.notes[name])
            with naming_series(name):
                done[name] = transform.apply(whole, notes)
            done[name].attrs["description"] = _description(done[name], notes)
        return done

    def _require_values(self, transform: Transform) -> None:
        """Some series must have values. One that has none is kept, for `fit_each` to report."""
        kept = [between(each, transform.start, transform.end) for each in self.series.values()]
        if all(each.empty for each in kept):
            first = min(each.index[0] for each in self.series.values())
            last = max(each.index[-1] for each in self.series.values())
            raise DataError(
                "No observation lies in the range asked for; the series runs "
                f"{label(first)} to {label(last)}."
            )
        if all(each.isna().all() for each in kept):
            raise DataError(f'Column "{self.heading}" has no values.')


class DataFile:
    """The table in a file, with the columns that tell its time and the rows of each series.

    Parameters
    ----------
    source
        A path, an open file, or "-" for standard input.
    form
        How it is written.
    by
        The column of series names, if the table is long.
    by_if_there
        Whether a table without that column is one series, and no error.
    """

    def __init__(
        self, source: Any, form: Format, by: str | None = None, by_if_there: bool = False
    ) -> None:
        self.form = form
        self.marks = form.marks()
        self.kind, self.table = _parsed(read_bytes(source), form, self.marks or [])
        self.rows = {ONLY: np.arange(len(self.table))}
        if by_if_there and by is not None and not self.has(by):
            by = None
        self.by = None if by is None else self.table.find(by)
        if self.by is not None:
            self.rows = long_tables.rows_by_name(self.table, self.by)
            self.table = self.table.blanked(self.by)  # names may look like numbers or dates
        self.clocks = self._clocks()
        taken = {j for clock in self.clocks for j in clock.parts.values()}
        self._untimed = [j for j in self.table.indices if j not in taken]
        self.numeric = [j for j in self._untimed if _is_numeric(self.table, j)]

    def numbers(self, column: str | int | None) -> FileColumn:
        """A column of numbers, NaN where missing. None asks for the obvious one."""
        notes = list(self.table.notes)
        j = self._obvious(notes) if column is None else self.table.find(column)
        if j == self.by:
            raise DataError(f'Column "{self.table.name(j)}" holds the names. Choose another.')
        return self._arranged(j, self._values(j, notes), notes)

    def labels(self, column: str) -> FileColumn:
        """A column of text, such as a categorical covariate; NaN where it is blank or marked."""
        j = self.table.find(column)
        cells = self.table.text(j).to_pandas().astype(object)
        # "None" and "-" may well be categories, so only the plainest marks mean a missing one.
        absent = cells.isin(["", "NA", *(self.marks or [])])
        return self._arranged(j, cells.mask(absent).to_numpy(), list(self.table.notes))

    def holds_text(self, column: str) -> bool:
        """Whether most of a column's cells are words, or they are a few classes such as 1, 2, 3+."""
        j = self.table.find(column)
        distinct = [c for c in self.table.text(j).unique().to_pylist() if not numbers.is_missing(c)]
        classes = [c for c in distinct if not c.isdigit() and c not in (self.marks or [])]
        is_few = bool(classes) and len(distinct) <= _MOST_CLASSES
        if is_few and all(map(_CLASS_OF_COUNTS.fullmatch, classes)):
            return True
        return self.table.mostly(j, lambda cell: not numbers.is_number(cell))

    def possible_names(self, name: str) -> dict[str, list[str]]:
        """The distinct cells of each column that may name series, of which one is called `name`."""
        found = {}
        for j in self._untimed:
            heading = self.table.name(j)
            cells = [cell for cell in self.table.text(j).unique().to_pylist() if cell]
            reads_as_names = j not in self.numeric and (len(cells) == 1 or name in cells)
            if cells and (names.names_a_series(heading) or reads_as_names):
                found[heading] = cells
        return found

    def has(self, column: str) -> bool:
        """Whether a column has this heading, but for case and marks."""
        return names.plain(column) in map(names.plain, self.table.names)

    def _one_series(self) -> TextTable:
        """The table of the longest series, in which the time runs as in any other file."""
        return self.table if self.by is None else self.table.take(max(self.rows.values(), key=len))

    def _clocks(self) -> list[Clock]:
        """The columns that tell the time. A long table that was given without `by` is refused."""
        wanted = self.form.date_column
        may_be_stacked = self.by is None and wanted != "none"
        if self.by is not None and wanted is None and self.form.date_format is None:
            counted = self._counting_clocks()
            if counted is not None:
                return counted
        try:
            clocks = find_clocks(self._one_series(), wanted, self.form.date_format is not None)
        except DataError:
            if may_be_stacked:
                long_tables.refuse_stacked(self.table)
            raise
        if may_be_stacked and not clocks:
            long_tables.refuse_stacked(self.table)
        if self.by is not None and len(clocks) > 1:
            listing = names.quoted(self.table.name(clock.first) for clock in clocks)
            raise DataError(f"Several columns hold dates: {listing}. Choose with --date-column.")
        return clocks

    def _counting_clocks(self) -> list[Clock] | None:
        """A long table's one counter, or no clock if its rows keep their order; None if it has dates."""
        units: set[str] = set()
        with suppress(DataError):  # it is raised again if no counter is found
            clocks = find_clocks(self._one_series(), None, spelt_out=False)
            units = {unit for clock in clocks for unit in clock.parts}
        if units & {"date", "year and week"}:
            return None
        others = [j for j in self.table.indices if j != self.by]
        times = ordering.time_columns(long_tables.typed_frame(self.table, others))
        series = [*self.rows.values()]
        keys = ordering.sorting_columns(times, series)
        if not keys:
            return [] if (times.nunique() > 1).any() else None
        has_years = "year" in units and any(map(names.time_unit, times))
        if has_years and ordering.follows_calendar(times, keys, series):
            return None
        j = self.table.names.index(keys[0])
        is_counter = len(keys) == 1 and names.time_unit(keys[0]) != "year"
        return [Clock({"count": j})] if is_counter and _is_numeric(self.table, j) else None

    def _obvious(self, notes: list[str]) -> int:
        """The column to take when the user names none."""
        table = self._one_series()
        plain = [j for j in self.numeric if not only_numbers_rows(table, j)] or self.numeric[-1:]
        if not plain:
            raise DataError("No column of numbers was found beside the dates, only text or blanks.")
        chosen = names.obvious_column({j: table.headings[j] for j in plain})
        if len(plain) > 1:
            notes.append(f"chosen among {len(plain)} columns (see --column)")
        return chosen

    def _values(self, j: int, notes: list[str]) -> Array:
        """Column j as floats, in the file's order."""
        table = self.table
        name = table.name(j)
        cells = table.text(j)
        # One cell of each shape tells the decimal mark; a few of the others' settle a doubt.
        # The samples are cut short only to save time.
        sample = cells[:: len(cells) // numbers.MOST_SHAPES + 1]
        shapes = pc.replace_substring_regex(sample, "[1-9]", "1")
        sample = table.sample(j, 2000) + shapes.unique().to_pylist()
        others = [cell for other in self.numeric[:50] for cell in table.sample(other)]
        mark = self.form.decimal or table.decimal
        mark = mark or numbers.decimal_mark(sample, others, table.separator, name)
        if mark == ",":
            notes.append("decimal commas")
        if any("%" in cell for cell in sample):
            notes.append("% signs dropped, values left in percent")
        return numbers.parse_numbers(
            cells, mark, self.marks, lambda row: f'Line {table.line(j, row)}, column "{name}"'
        )

    def _arranged(self, j: int, values: Array, notes: list[str]) -> FileColumn:
        """Column j's values, parted into series and put in the order of their times."""
        table = replace(self.table, notes=notes)
        column = pd.Series(values, name=table.name(j))
        rows = self.rows
        if not self.clocks:
            series = {name: column.iloc[own].reset_index(drop=True) for name, own in rows.items()}
            return FileColumn(table.name(j), series, dict.fromkeys(series, notes))
        to_the_left = [clock for clock in self.clocks if clock.first < j]
        clock = max(to_the_left, key=lambda each: each.first, default=self.clocks[0])
        if len(self.clocks) > 1:  # series that stand side by side may differ in length
            notes.append(f"dates from column {clock.first + 1}")
            dated = pc.not_equal(table.text(clock.first), "").to_numpy(zero_copy_only=False)
            kept = np.flatnonzero(dated | column.notna())
            table = table.take(kept)
            column = column.iloc[kept]
            rows = {ONLY: np.arange(len(kept))}
        form = self.form
        column.index = read_index(table, clock, [*rows.values()], form.day_first, form.date_format)
        if self.by is None and form.duplicates is None and not column.index.is_unique:
            long_tables.refuse_stacked(table.blanked(j), column.index)
        own_notes = {name: list(notes) for name in rows}
        series = {}
        for name, own in rows.items():
            with naming_series(name):
                series[name] = _in_order(column.iloc[own], form.duplicates, own_notes[name])
        return FileColumn(table.name(j), series, own_notes)


@contextmanager
def naming_series(name: str) -> Iterator[None]:
    """Say in an error which series of a long table it is about."""
    try:
        yield
    except DataError as error:
        if name == ONLY:
            raise
        raise DataError(f'Series "{name}": {error}') from None


def _parsed(raw: bytes, form: Format, marks: list[str]) -> tuple[str, TextTable]:
    """The kind of file, and its table."""
    words = {mark for mark in marks if not numbers.is_number(mark)}

    def find(rows: list[Row], bare_commas: bool) -> TextTable:
        if words:  # so that a row of them is not taken for text
            rows = [["NA" if cell in words else cell for cell in row] for row in rows]
        return find_table(rows, bare_commas)

    if raw.startswith(workbooks.SIGNATURES):
        name, rows, typed = workbooks.read_sheet(raw, form.sheet)
        table = find(rows, bare_commas=False)
        table.decimal = "." if typed else None
        table.notes.insert(0, f'sheet "{name}"')
        return WORKBOOK, table
    if (known := typed_table(raw)) is not None:
        return TYPED, known
    return TEXT, text_table(raw, form.encoding, form.separator, find)


def _is_numeric(table: TextTable, j: int) -> bool:
    """Whether a column holds numbers, if marks such as *** are left aside."""
    return most(numbers.is_number(cell) for cell in table.values(j) if any(map(str.isalnum, cell)))


def _in_order(series: pd.Series, duplicates: str | None, notes: list[str]) -> pd.Series:
    """The series oldest first, with the rows of one date merged as `duplicates` says."""
    if not series.index.is_monotonic_increasing:
        backwards = series.index.is_monotonic_decreasing
        notes.append("newest first in the file, so reversed" if backwards else "sorted by date")
        series = series.sort_index(kind="stable")
    if series.index.is_unique:
        return series
    repeated = series.index[series.index.duplicated()]
    if duplicates is None:
        raise DataError(
            f"{len(repeated)} date(s) appear more than once, first {label(repeated[0])}. Pass "
            "--duplicates first, last or mean. If the file holds several series, name the column of "
            "their names with --by. If another column tells the time more finely, name it with "
            "--date-column; --date-column none takes the rows in the file's order."
        )
    notes.append(f"{len(repeated)} repeated date(s) merged ({duplicates})")
    by_date = series.groupby(level=0)
    if duplicates != "mean" or series.dtype.kind == "f":
        return by_date.agg(duplicates)
    if (differ := by_date.nunique() > 1).any():
        raise DataError(
            f'Column "{series.name}" has two labels for {label(differ.idxmax())}, and text has no '
            "mean. Pass --duplicates first or last."
        )
    return by_date.first()


def _description(series: pd.Series, notes: list[str]) -> str:
    order = series.index.name
    span = "in the file's order" if order is None else f'in the order of "{order}"'
    if isinstance(series.index, pd.DatetimeIndex) and len(series):
        span = f"{label(series.index[0])} to {label(series.index[-1])}"
    counts = f"{series.count()} values, {series.isna().sum()} missing"
    return "; ".join([f'Column "{series.name}", {span}: {counts}', *notes]) + "."
