"""Long tables: several series in one column, with their names in another."""

from contextlib import suppress

import pandas as pd

from hiddendiff.data.dates.readings import Array
from hiddendiff.data.names import names_a_counter, names_a_series
from hiddendiff.data.reading.numbers import is_missing, is_number
from hiddendiff.data.reading.table import Table
from hiddendiff.data.stacking import names_column
from hiddendiff.errors import DataError


def rows_by_name(table: Table, j: int) -> dict[str, Array]:
    """The rows of each series that column j names, in the order in which they first appear."""
    cells = table.text(j).to_pandas().str.normalize("NFC")  # é has two spellings in Unicode
    if (blank := cells == "").any():
        raise DataError(
            f'Line {table.line(j, int(blank.argmax()))} has no name in column "{table.name(j)}". '
            "Write the series' name on each of its rows."
        )
    rows = cells.groupby(cells).indices
    return {name: rows[name] for name in cells.unique()}


def refuse_stacked(table: Table, times: pd.Index | None = None) -> None:
    """Refuse a table that is read as one series, if a column shows that it holds several."""
    suspects = [j for j in range(len(table.columns)) if _is_suspect(table, j)]
    frame = pd.DataFrame({table.name(j): typed(table, j) for j in suspects})
    if (name := names_column(frame, times)) is None:
        return
    examples = ", ".join(map(str, frame[name].unique()[:3]))
    merging = "" if times is None else ", and --duplicates merges those of one date"
    raise DataError(
        f'The file seems to hold {frame[name].nunique()} series, which column "{name}" names '
        f'({examples}). Pass --by "{name}", or by="{name}" in Python, to take each on its own. If it '
        f"is one series, --date-column none takes the rows in the file's order{merging}."
    )


def _is_suspect(table: Table, j: int) -> bool:
    """Whether a column may hold names or count the time, by its heading or by its cells."""
    if names_a_series(table.name(j)) or names_a_counter(table.name(j)):
        return True
    cells = [cell for cell in table.sample(j) if not is_missing(cell)]
    return bool(cells) and all(cell.isdigit() or not is_number(cell) for cell in cells)


def typed(table: Table, j: int) -> pd.Series:
    """A column as numbers if all its cells are numbers, and otherwise as text."""
    cells = table.text(j).to_pandas()
    with suppress(ValueError):
        return pd.to_numeric(cells)
    return cells
