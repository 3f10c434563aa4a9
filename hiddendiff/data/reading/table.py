"""A table of text, whatever file it came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hiddendiff.data.dates.readings import Array, Column
from hiddendiff.data.names import find_column, time_unit
from hiddendiff.data.reading.numbers import is_missing, is_number

Row = list[str]
SAMPLE = 300  # cells or lines from which a column's kind, or a file's, is told


def most(answers: Iterable[object]) -> bool:
    """Whether more than half of these are true."""
    votes = list(map(bool, answers))
    return 2 * sum(votes) > len(votes)


def thinned(items: list[Any], count: int) -> list[Any]:
    """Evenly spaced items: about `count` of them, or all if there are few."""
    return items[:: max(len(items) // count, 1)]


@dataclass
class TextTable:
    """Arrow columns, each one's header cells, and the line that each row came from.

    `decimal` is the decimal mark where the format itself settles it. If the dates ran across the
    file, each column was a line of it, and `across` holds those lines.
    """

    columns: list[Any]
    headings: list[list[str]]
    lines: Sequence[int]
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None
    across: list[int] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def name(self, j: int) -> str:
        """A column's heading."""
        return " ".join(self.headings[j])

    @property
    def names(self) -> list[str]:
        """The heading of each column."""
        return [" ".join(parts) for parts in self.headings]

    @property
    def indices(self) -> range:
        """The position of each column."""
        return range(len(self.columns))

    def find(self, wanted: str | int) -> int:
        """The position of the column that the user means by this name or number."""
        return find_column(str(wanted), self.headings)

    def unit(self, j: int) -> str | None:
        """The part of a time that a column's heading names, such as "year"."""
        return time_unit(self.name(j))

    def line(self, j: int, row: int) -> int:
        """The line of the file that holds this cell."""
        return self.lines[row] if self.across is None else self.across[j]

    def text(self, j: int) -> Column:
        """A whole column."""
        return _as_text(self.columns[j])

    def sample(self, j: int, count: int = SAMPLE) -> list[str]:
        """Cells from all along a column, in order, without the blank ones."""
        rows = np.unique(np.linspace(0, len(self) - 1, count).astype(int))
        return [cell for cell in _as_text(self.columns[j].take(rows)).to_pylist() if cell]

    def values(self, j: int) -> list[str]:
        """A column's sample, without the usual marks for a missing value."""
        return [cell for cell in self.sample(j) if not is_missing(cell)]

    def mostly(self, j: int, test: Callable[[str], object] = is_number) -> bool:
        """Whether most of a column's values pass a test: by default, that they are numbers."""
        return most(map(test, self.values(j)))

    def distinct_share(self, j: int) -> float:
        """How many different cells a whole column has, over how many that are not blank."""
        cells = self.text(j)
        filled = cells.filter(pc.not_equal(cells, ""))
        return len(filled.unique()) / max(len(filled), 1)

    def take(self, rows: Array) -> "TextTable":
        """The table of these rows."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def blanked(self, j: int) -> "TextTable":
        """The table with nothing in column j. The others keep their numbers."""
        blank = pa.nulls(len(self), pa.string())
        return replace(self, columns=[*self.columns[:j], blank, *self.columns[j + 1 :]])


def text_column(cells: Iterable[str]) -> Column:
    """Python's strings as a column."""
    return pa.array(cells, pa.string())


def _as_text(column: Any) -> Column:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_floating(column.type):  # a float32's shortest text would be another number
        column = pc.cast(column, pa.float64())
    try:
        return pc.utf8_trim_whitespace(pc.cast(column, pa.string())).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return text_column(["" if cell is None else str(cell) for cell in column.to_pylist()])
