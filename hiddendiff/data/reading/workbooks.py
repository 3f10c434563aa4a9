"""From an Excel or OpenDocument workbook to the rows of one sheet.

The parser makes room for the whole rectangle around a sheet's cells, and shows an error such as
#REF! as a blank. So the sheet's XML is first searched for its furthest cells and its errors.
"""

import datetime as dt
import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from hiddendiff.data.names import as_text, quoted
from hiddendiff.data.reading import limits
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.reading.sources import reading_as
from hiddendiff.data.reading.table import Row
from hiddendiff.errors import DataError, unknown

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FEWEST_NUMBERS = 8  # in a sheet of data; one of notes may have a few
_CELL = rb'<(?:\w+:)?c\s(?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*[^/>]>(?!</)")
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>.*?<(?:\w+:)?v>([^<]*)<', re.S)
_OPEN_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class _Survey:
    """A sheet's extent from its first cell, and the text of each error by row and column."""

    rows: int = 0
    columns: int = 0
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def read_sheet(raw: bytes, wanted: str | None) -> tuple[str, list[Row], bool]:
    """The name and the rows of the sheet, and whether it holds numbers that are not just text."""
    from python_calamine import CalamineWorkbook

    with reading_as("a workbook"):
        surveys = _surveyed(raw) if raw.startswith(b"PK") else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if wanted is not None and wanted not in book.sheet_names:
            raise DataError(unknown("sheet", wanted, book.sheet_names))
        sheets = {}
        cells = 0
        for name in book.sheet_names if wanted is None else [wanted]:
            survey = surveys.get(name, _Survey())
            _check(name, survey)
            sheet = book.get_sheet_by_name(name)
            if sheet.end is not None:
                _check(name, _Survey(sheet.end[0] + 1, sheet.end[1] + 1))
                cells += sheet.height * sheet.width
                limits.check_cells(1, cells, limits.MOST_LOOSE_CELLS, "The workbook")
                sheets[name] = _rows(sheet, survey)
    name = _sheet_with_a_series({name: rows for name, (rows, _) in sheets.items()})
    return name, *sheets[name]


def _check(name: str, survey: _Survey) -> None:
    if survey.rows * survey.columns > limits.MOST_LOOSE_CELLS:
        raise DataError(
            f'Sheet "{name}" reaches row {survey.rows:,} and column {survey.columns:,}. The limit is '
            f"{limits.MOST_LOOSE_CELLS:,} cells. Is there a stray cell far from the table? Ctrl+End "
            "finds it. Otherwise save the table as CSV, or choose another with --sheet."
        )


def _rows(sheet: Any, survey: _Survey) -> tuple[list[Row], bool]:
    """Row i is the sheet's row i + 1; blank columns on the left are dropped."""
    cells = sheet.to_python(skip_empty_area=False)
    for (row, column), text in survey.errors.items():
        if row < len(cells) and column < len(cells[row]):
            cells[row][column] = text
    typed = any(isinstance(cell, float) and not cell.is_integer() for row in cells for cell in row)
    left = sheet.start[1]
    rows: list[Any] = [row[left:] if any(cell != "" for cell in row) else [] for row in cells]
    return [list(map(_text, row)) for row in rows], typed


def _text(cell: Any) -> str:
    """A cell as a CSV file would have it. A bare time comes dated at the spreadsheet's origin."""
    if isinstance(cell, dt.datetime):
        if cell.time() == dt.time():
            cell = cell.date()
        elif dt.date(1899, 1, 1) <= cell.date() <= dt.date(1900, 1, 1):
            cell = cell.time()
    return as_text(cell).strip()


def _sheet_with_a_series(sheets: dict[str, list[Row]]) -> str:
    """The only sheet with a run of numbers."""
    # A run goes down a sheet or, near its top, across it. The search is cut short to save time.
    counts = {n: sum(any(map(is_number, row)) for row in rows[:2000]) for n, rows in sheets.items()}
    wide = {n: max(sum(map(is_number, row)) for row in rows[:20]) for n, rows in sheets.items()}
    sizes = {name: max(counts[name], wide[name]) for name in sheets}
    if not sizes:
        raise DataError("The workbook has no sheet with data.")
    enough = min(_FEWEST_NUMBERS, max(sizes.values(), default=0))
    held = [name for name, size in sizes.items() if size >= enough]
    if len(held) > 1:
        names = quoted(held)
        raise DataError(f"The workbook has {len(held)} sheets with data ({names}). Pass --sheet.")
    return held[0]


def _surveyed(raw: bytes) -> dict[str, _Survey]:
    """The survey of each sheet of a zipped workbook, by name."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limits.check_bytes(sum(entry.file_size for entry in archive.infolist()) // 2)  # XML is wordy
    members = set(archive.namelist())
    if not {"[Content_Types].xml", "mimetype"} & members:
        raise DataError("This is a zip archive. Unpack it, and name the file inside.")
    if "content.xml" in members:
        surveys = _survey_open_document(archive.open("content.xml"))
        for name, survey in surveys.items():  # its sheets will all be parsed at once
            _check(name, survey)
        return surveys
    if "xl/workbook.xml" not in members:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): posixpath.join("/xl", link.attrib["Target"])[1:] for link in links}
    surveys = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        surveys[sheet.attrib["name"]] = _survey_excel(archive.read(paths[link]))
    return surveys


def _survey_excel(xml: bytes) -> _Survey:
    def column(letters: bytes) -> int:
        return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))

    letters = set()
    rows = 0
    for found in _FILLED.finditer(xml):
        letters.add(found[1])
        rows = max(rows, int(found[2]))
    errors = _ERROR.findall(xml) if b't="e"' in xml else []
    texts = {(int(row) - 1, column(name) - 1): text.decode() for name, row, text in errors}
    return _Survey(rows, max(map(column, letters), default=0), texts)


def _survey_open_document(content: Any) -> dict[str, _Survey]:
    surveys = {}
    survey = _Survey()
    row = column = 0
    filled = False  # whether the row has a cell that is not blank
    for _, element in ElementTree.iterparse(content):
        tag = element.tag.removeprefix(_OPEN_TABLE)
        if tag in ("table-cell", "covered-table-cell"):
            text = "".join(element.itertext())
            if "error" in element.attrib.values():
                survey.errors[row, column] = text
            column += int(element.get(f"{_OPEN_TABLE}number-columns-repeated", 1))
            if text or any(key.endswith("value-type") for key in element.attrib):
                survey.columns = max(survey.columns, column)
                filled = True
        elif tag == "table-row":
            row += int(element.get(f"{_OPEN_TABLE}number-rows-repeated", 1))
            survey.rows = row if filled else survey.rows
            column = 0
            filled = False
            element.clear()
        elif tag == "table":
            surveys[element.attrib[f"{_OPEN_TABLE}name"]] = survey
            survey = _Survey()
            row = 0
    return surveys
