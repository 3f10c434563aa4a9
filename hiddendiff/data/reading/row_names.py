"""Tables from R's `write.table`, which writes no heading over its row names."""

import re

from hiddendiff.data.dates.forms import is_date
from hiddendiff.data.names import names_a_date
from hiddendiff.data.reading.numbers import is_number, to_number
from hiddendiff.data.reading.table import Row


def has_row_names(header: Row, rows: list[Row], bare_commas: bool) -> bool:
    """Whether rows that are one cell longer than their header begin with their names.

    Otherwise the header has lost a cell, or decimal commas have cut numbers in two. That can only
    be where `bare_commas` says that commas part the cells, and that the rows begin with no quote.
    """
    first = [row[0] for row in rows]
    if len(set(first)) < len(first):
        return False
    if all(map(is_date, first)):
        return not names_a_date(header[0])
    if any(map(is_number, first)) and not all(map(str.isdigit, first)):
        return False
    second = [row[1] for row in rows if len(row) > 1]
    if names_a_date(header[0]) and all(map(_is_date_or_year, second)):
        return True
    if bare_commas and all(map(_may_be_cut, rows)):
        return False
    if names_a_date(header[0]) and all(map(str.isdigit, first)):
        # The heading may belong to the first column: the second must then have a better claim.
        are_years = all(map(_is_date_or_year, first))
        return not are_years and (_moves_one_way(second) or _repeats_a_cycle(second))
    return True


def _is_date_or_year(cell: str) -> bool:
    return is_date(cell) or bool(re.fullmatch(r"(1[6-9]|20)\d\d", cell))


def _moves_one_way(cells: list[str]) -> bool:
    """Whether the cells are numbers that only rise, or only fall."""
    values = [to_number(cell.replace(",", "."), ".") for cell in cells]
    known = [value for value in values if value is not None]
    return len(known) == len(values) and known in (sorted(known), sorted(known, reverse=True))


def _repeats_a_cycle(cells: list[str]) -> bool:
    """Whether the cells go round and round in one order, as months do."""
    period = len(set(cells))
    return period < len(cells) and cells[period:] == cells[:-period]


def _may_be_cut(row: Row) -> bool:
    """Whether two neighbouring cells could be the halves of a number with a decimal comma."""
    line = ",".join(row)
    return "." not in line and bool(re.search(r"\d,\d", line))
