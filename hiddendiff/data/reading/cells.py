"""From a file's bytes to rows of text cells: formats, encodings and separators."""

import codecs
import csv
import io
import re
import sys
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.errors import DataError, unknown

MOST_BYTES = 200_000_000  # several million rows
_SEPARATORS = ("\t", ";", "|", ",")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass
class Cells:
    """A file as rows. `decimal` is the decimal mark where the format itself settles it."""

    rows: list[list[str]]
    separator: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)


def read_cells(
    source: Any, encoding: str | None, separator: str | None, sheet: str | None
) -> Cells:
    """Read a path, an open file, or "-" for standard input. The format is told by the content."""
    raw = _bytes(source)
    if raw.startswith(b"PAR1"):
        return _from_frame(_guarded("Parquet", pd.read_parquet, io.BytesIO(raw)))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, sheet)
    text, notes = _decode(raw, encoding)
    if text.lstrip()[:1] in ("<", "{") and re.match(
        r'\s*(<!doctype|<html|<\?xml|\{\s*")', text, re.I
    ):
        raise DataError("This is a web page or JSON, not a table. Did the download fail?")
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a\r\n"))
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.I):  # Excel's hint
        separator, lines[0] = separator or declared[1], ""
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator) or _separator(lines)
    if len(separator) != 1:
        raise DataError(f'The separator must be one character, or "tab", not "{separator}".')
    return Cells(_split(lines, separator), separator, notes=notes)


def _bytes(source: Any) -> bytes:
    if hasattr(source, "read") or str(source) == "-":
        stream = source if hasattr(source, "read") else sys.stdin.buffer
        raw = stream.read(MOST_BYTES + 1)
        raw = raw.encode() if isinstance(raw, str) else raw
    else:
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            raise DataError(f'There is no file "{path}".')
        _check_size(path.stat().st_size)
        with path.open("rb") as opened:
            raw = opened.read(MOST_BYTES + 1)
    _check_size(len(raw))
    if not raw.strip():
        raise DataError("The file is empty.")
    return raw


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"The file holds more than the limit of {MOST_BYTES // 10**6} MB. Cut it down to the "
            "date and the column that you need."
        )


def _guarded(kind: str, reader: Any, *arguments: Any, **options: Any) -> Any:
    try:
        return reader(*arguments, **options)
    except Exception as error:  # each engine has errors of its own
        raise DataError(f"The file looks like {kind}, but cannot be read: {error}") from None


def _from_workbook(raw: bytes, sheet: str | None) -> Cells:
    if raw.startswith(b"PK"):
        archive = _guarded("a zip archive", zipfile.ZipFile, io.BytesIO(raw))
        _check_size(sum(entry.file_size for entry in archive.infolist()) // 5)  # XML is wordy
        if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise DataError("This is a zip archive. Unpack it, and name the file inside.")
    options = {"sheet_name": None, "header": None, "dtype": object, "engine": "calamine"}
    sheets = _guarded("Excel", pd.read_excel, io.BytesIO(raw), keep_default_na=False, **options)
    filled = {name: frame for name, frame in sheets.items() if not frame.empty}
    if sheet is None and len(filled) != 1:
        names = ", ".join(f'"{name}"' for name in filled)
        raise DataError(f"The workbook has {len(filled)} sheets with data ({names}). Pass --sheet.")
    if sheet is not None and sheet not in filled:
        raise DataError(unknown("sheet", sheet, filled))
    name = sheet or next(iter(filled))
    rows = [[_text(cell) for cell in row] for row in filled[name].to_numpy().tolist()]
    typed = any(isinstance(cell, float) for cell in filled[name].to_numpy().ravel())
    return Cells(rows, decimal="." if typed else None, notes=[f'sheet "{name}"'])


def _from_frame(frame: pd.DataFrame) -> Cells:
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index()
    levels = [frame.columns.get_level_values(j) for j in range(frame.columns.nlevels)]
    rows = [*levels, *frame.astype(object).to_numpy().tolist()]
    return Cells([[_text(cell) for cell in row] for row in rows], decimal=".")


def _text(cell: Any) -> str:
    return "" if cell is None or cell is pd.NaT or cell is pd.NA else str(cell).strip()


def _decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 3:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(encoding or marked or "utf-8"), []
    except LookupError:
        raise DataError(f'There is no encoding called "{encoding}".') from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise DataError(f"The file is not valid {encoding or marked}: {error}.") from None
        guess = _legacy_encoding(raw)
        text, notes = raw.decode(guess, "replace"), [f"encoding taken as {guess} (see --encoding)"]
    if "\x00" in text:
        raise DataError("This is a binary file, and not CSV, TSV, Excel or Parquet.")
    return text.lstrip("\ufeff"), notes


def _legacy_encoding(raw: bytes) -> str:
    """Digits are the same in all of them, so a wrong guess can garble only names."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in raw[:200_000].splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}", sample):  # accents here and there: a Latin alphabet
        return "cp1252"
    common = ["cp1251", "cp932", "gb18030", "cp950", "cp949", "cp1253", "cp1252"]
    best = from_bytes(sample, cp_isolation=common).best()
    return best.encoding if best else "cp1252"


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """One row for each line, so that messages can give line numbers."""
    rows: list[list[str]] = []
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            if len(rows) < reader.line_num - 20:
                raise csv.Error("a quotation mark is never closed")
            rows.extend([] for _ in range(reader.line_num - len(rows)))
    except csv.Error as error:
        raise DataError(f"Line {len(rows)} cannot be read as CSV: {error}.") from None
    return rows


def _separator(lines: list[str]) -> str:
    """The separator that cuts most lines with digits into the same number of cells."""
    sample = [line for line in lines if line.strip()]
    sample = [line for line in sample[:: max(len(sample) // 300, 1)] if re.search(r"\d", line)]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    for separator in _SEPARATORS:
        counts = Counter(line.count(separator) for line in bare)
        if 2 * counts[0] < len(bare) and not (separator == "," and _decimal_commas(lines, bare)):
            return separator
    spaced = sum(bool(re.search(r"\d\s+[-+]?[\d.]", line.strip())) for line in bare)
    grouped = all(re.fullmatch(r"\D*\d{1,3}(\s\d{3})*([.,]\d+)?\D*", line) for line in bare[1:])
    return " " if 2 * spaced > len(bare) and not grouped else "\t"


def _decimal_commas(lines: list[str], bare: list[str]) -> bool:
    """Whether these are one column with decimal commas, and not two columns."""
    if not all(
        re.fullmatch(r"\s*[-+]?[\d.]+(,\d+(\.\d+)?([eE][-+]?\d+)?)?\s*", x) for x in bare[1:]
    ):
        return False
    header = [line for line in lines[:50] if re.search(r"[^\W\deE]", line)]
    if header:
        return "," not in header[-1]
    if any("." in line for line in bare):
        return False
    raise DataError(
        f'Is "{bare[-1].strip()}" one number or two? Pass --separator ";" if the comma is a decimal '
        'mark, or --separator "," if it parts two columns.'
    )
