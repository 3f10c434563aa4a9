"""A table of text, whatever file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hiddendiff.data.dates.readings import Array, Column

Row = list[str]
SAMPLE = 300  # cells from which a column's kind is told


@dataclass
class Table:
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

    def distinct_share(self, j: int) -> float:
        """How many different cells a whole column has, over how many that are not blank."""
        cells = self.text(j)
        filled = cells.filter(pc.not_equal(cells, ""))
        return len(filled.unique()) / max(len(filled), 1)

    def take(self, rows: Array) -> "Table":
        """The table of these rows."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def blanked(self, j: int) -> "Table":
        """The table with nothing in column j. The others keep their numbers."""
        blank = pa.nulls(len(self), pa.string())
        return replace(self, columns=[*self.columns[:j], blank, *self.columns[j + 1 :]])


def text_column(cells: Sequence[str]) -> Column:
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
