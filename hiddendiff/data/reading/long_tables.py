"""Long tables: several series in one column, with their names in another."""

from contextlib import suppress

import pandas as pd

from hiddendiff.data.dates.readings import Array
from hiddendiff.data.names import names_a_counter, names_a_series
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.reading.table import TextTable
from hiddendiff.data.splitting import names_column, rows_of_each
from hiddendiff.errors import DataError


def rows_by_name(table: TextTable, j: int) -> dict[str, Array]:
    """The rows of each series that column j names, in the order in which they first appear."""
    cells = table.text(j).to_pandas().str.normalize("NFC")  # é has two spellings in Unicode
    if (blank := cells == "").any():
        raise DataError(
            f'Line {table.line(j, int(blank.argmax()))} has no name in column "{table.name(j)}". '
            "Write the series' name on each of its rows."
        )
    return rows_of_each(cells)


def refuse_stacked(table: TextTable, times: pd.Index | None = None) -> None:
    """Refuse a table that is read as one series, if a column shows that it holds several."""
    frame = typed_frame(table, [j for j in table.indices if _is_suspect(table, j)])
    if (name := names_column(frame, times)) is None:
        return
    examples = ", ".join(map(str, frame[name].unique()[:3]))
    merging = "" if times is None else ", and --duplicates merges those of one date"
    raise DataError(
        f'The file seems to hold {frame[name].nunique()} series, which column "{name}" names '
        f'({examples}). Pass --by "{name}", or by="{name}" in Python, to take each on its own. If it '
        f"is one series, --date-column none takes the rows in the file's order{merging}."
    )


def _is_suspect(table: TextTable, j: int) -> bool:
    """Whether a column may hold names or count the time, by its heading or by its cells."""
    if names_a_series(table.name(j)) or names_a_counter(table.name(j)):
        return True
    cells = table.values(j)
    return bool(cells) and all(cell.isdigit() or not is_number(cell) for cell in cells)


def typed_frame(table: TextTable, chosen: list[int]) -> pd.DataFrame:
    """These columns by their headings: as numbers where all cells are numbers, and else as text."""
    columns = {table.name(j): table.text(j).to_pandas() for j in chosen}
    for name, cells in columns.items():
        with suppress(ValueError):
            columns[name] = pd.to_numeric(cells)
    return pd.DataFrame(columns)
