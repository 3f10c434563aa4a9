"""From a text file's bytes to a table: encodings, separators, and a quick path for clean files."""

import codecs
import csv
import re
from contextlib import suppress
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from hiddendiff.data.reading import limits
from hiddendiff.data.reading.sources import FindTable
from hiddendiff.data.reading.table import SAMPLE, TextTable, most, thinned
from hiddendiff.errors import DataError

_ENDS = 1000  # lines at each end of a long file, from which its layout is learnt
_MOST_LINES_IN_CELL = 20  # a quoted cell that runs on for longer has lost its closing mark
_SEPARATORS = ("\t", ";", "|", ",")
_MARKS = {  # of byte order; those of UTF-32 begin as those of UTF-16 do, and so come first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def text_table(raw: bytes, encoding: str | None, sep: str | None, find: FindTable) -> TextTable:
    """The table in a CSV file or the like. `find` picks it out of the file's rows."""
    text, notes = _decode(raw, encoding)
    if re.match(r'\s*(<!doctype|<html|<\?xml|\{\s*")', text, re.I):
        raise DataError("This is a web page or JSON, not a table. Did the download fail?")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\n")  # DOS ends a file with Ctrl+Z
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.I):  # Excel's hint
        sep = sep or declared[1]
        text = text[declared.end() :]
    count = text.count("\n") + 1
    limits.check_cells(count, 1)
    long = count > 3 * _ENDS
    lines = _end_lines(text) if long else text.split("\n")
    sep = {"tab": "\t", "\\t": "\t"}.get(sep or "", sep) or _separator(lines)
    if len(sep) != 1:
        raise DataError(f'The sep must be one character, or "tab", not "{sep}".')
    width = 1 + (0 if sep == " " else text.count(sep) // count)
    limits.check_cells(count, width)
    table = _clean_table(text, lines, sep, find) if long else None
    if table is None:
        limits.check_cells(count, width, limits.MOST_LOOSE_CELLS, "The table is irregular, and")
        table = _table_in(text.split("\n"), sep, find)
    table.separator = sep
    table.notes = notes + table.notes
    return table


def _table_in(lines: list[str], separator: str, find: FindTable) -> TextTable:
    quoted = most(line.startswith('"') for line in lines)
    return find(_split(lines, separator), separator == "," and not quoted)


def _end_lines(text: str) -> list[str]:
    """The first and the last lines of a long text, found without splitting all of it."""
    begin, end = 0, len(text)
    for _ in range(_ENDS):
        begin, end = text.index("\n", begin) + 1, text.rindex("\n", 0, end)
    return (text[:begin] + text[end + 1 :]).split("\n")


def _clean_table(text: str, ends: list[str], separator: str, find: FindTable) -> TextTable | None:
    """The table of a long file whose middle is as regular as its ends, parsed by Arrow; or None."""
    with suppress(DataError, pa.ArrowInvalid):
        table = _table_in(ends, separator, find)
        first, last = table.lines[0], table.lines[-1]
        if table.across or len(table) <= last - first or not first < _ENDS < last:
            return None
        outside = (ends[: first - 1], ends[last:])
        before, after = (sum(len(line.encode()) + 1 for line in part) for part in outside)
        whole = text.encode()
        body = pa.py_buffer(whole)[before : len(whole) - after]  # a view: copies are slow
        names = list(map(str, table.indices))
        columns = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
        # A comment, a repeated header or a subtotal would begin unlike any row at the ends.
        openings = pc.utf8_slice_codeunits(pc.utf8_ltrim_whitespace(columns[0]), 0, 1).unique()
        usual = {cell[:1] for cell in table.columns[0].to_pylist()} | set("0123456789+-.")
        lines = 1 + whole.count(b"\n", before, len(whole) - after)
        if len(columns[0]) == lines and set(openings.to_pylist()) <= usual:
            table.columns = [column.combine_chunks() for column in columns]
            table.lines = range(first, first + len(columns[0]))
            return table
    return None


def _decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    marked = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), None)
    opening = raw[:400]  # in UTF-16 without a mark, nearly every other byte is zero
    if marked is None and opening.count(0) > len(opening) / 3:
        marked = "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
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
        raise DataError("This is a binary file, and not CSV, Excel, Parquet or Stata.")
    return text.lstrip("\ufeff"), notes


def _legacy_encoding(raw: bytes) -> str:
    """Digits are the same in all of them. A wrong guess garbles names, and dates that hold words."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in raw[:200_000].splitlines() if not line.isascii())
    for name in ("gb18030", "cp932", "cp950", "cp949"):  # the sign for "year" after a number
        if re.search(r"\d[年년]", sample.decode(name, "replace")):
            return name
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
            if len(rows) < reader.line_num - _MOST_LINES_IN_CELL:
                raise csv.Error("a quotation mark is never closed")
            rows.extend([] for _ in range(reader.line_num - len(rows)))
    except csv.Error as error:
        raise DataError(f"Line {len(rows)} cannot be read as CSV: {error}.") from None
    return rows


def _separator(lines: list[str]) -> str:
    """The separator that most lines with digits have, outside quotes."""
    sample = [line for line in lines if line.strip()]
    sample = [line for line in thinned(sample, SAMPLE) if re.search(r"\d", line)]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    for separator in _SEPARATORS:
        parts_cells = most(separator in line for line in bare)
        if parts_cells and not (separator == "," and _decimal_commas(lines, bare)):
            return separator
    spaced = most(re.search(r"\d\s+[-+]?[\d.]", line.strip()) for line in bare)
    grouped = all(re.fullmatch(r"\D*\d{1,3}(\s\d{3})*([.,]\d+)?\D*", line) for line in bare[1:])
    return " " if spaced and not grouped else "\t"


def _decimal_commas(lines: list[str], bare: list[str]) -> bool:
    """Whether these are one column with decimal commas, and not two columns."""
    number = r"\s*[-+]?[\d.]+(,\d+(\.\d+)?([eE][-+]?\d+)?)?\s*"
    if not all(re.fullmatch(number, line) for line in bare[1:]):
        return False
    above = takewhile(lambda line: not re.match(r"\s*[-+]?[\d.]", line), lines)
    header = [line for line in above if re.search(r"[^\W\deE]", line)]
    if header:
        return "," not in header[-1]
    if any("." in line for line in bare):
        return False
    raise DataError(
        f'Is "{bare[-1].strip()}" one number or two? Pass --separator ";" if the comma is a decimal '
        'mark, or --separator "," if it parts two columns.'
    )
