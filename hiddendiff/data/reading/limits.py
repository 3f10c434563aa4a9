"""How large a file may be. Each limit is checked before the work that it guards."""

from hiddendiff.errors import DataError

MOST_BYTES = 200_000_000
MOST_ROWS = 5_000_000
MOST_CELLS = 30_000_000  # in a clean table, which Arrow parses
MOST_LOOSE_CELLS = 8_000_000  # in a sheet or an irregular table, where Python looks at each


def check_bytes(size: int) -> None:
    """Refuse a file, or what it unpacks to, by its size."""
    if size > MOST_BYTES:
        raise DataError(
            f"The file holds more than the limit of {MOST_BYTES // 10**6} MB. Cut it down to the "
            "date and the column that you need."
        )


def check_cells(rows: int, columns: int, most: int = MOST_CELLS, what: str = "The table") -> None:
    """Refuse a table by its shape."""
    if rows > MOST_ROWS or rows * columns > most:
        raise DataError(
            f"{what} has {rows:,} rows of {columns:,} cells. The limit is {most:,} cells, and "
            f"{MOST_ROWS:,} rows. Cut it down to the dates and the column that you need."
        )
