"""From a path or a stream to a table. The format is told by the content."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa

from hiddendiff.data.reading import limits
from hiddendiff.data.reading.table import Row, TextTable
from hiddendiff.errors import DataError
from hiddendiff.runtime.files import expanded

FindTable = Callable[[list[Row], bool], TextTable]  # as `layout.find_table`
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")  # since version 13, and before


def read_bytes(source: Any) -> bytes:
    """The content of a path, an open file, or "-" for standard input."""
    if hasattr(source, "read") or str(source) == "-":
        stream = source if hasattr(source, "read") else sys.stdin.buffer
        raw = stream.read(limits.MOST_BYTES + 1)
        raw = raw.encode() if isinstance(raw, str) else raw
    else:
        path = expanded(source)
        if not path.exists() or path.is_dir():
            raise DataError(f'There is no file "{path}".')
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as opened:
            raw = opened.read(limits.MOST_BYTES + 1)
    limits.check_bytes(len(raw))
    if not raw or raw.isspace():
        raise DataError("The file is empty.")
    return raw


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn a parser's own errors into ours."""
    try:
        yield
    except (DataError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a parser written in Rust panics with no mere Exception
        raise DataError(f"The file looks like {kind}, but cannot be read: {error}") from None


def typed_table(raw: bytes) -> TextTable | None:
    """The table of a Parquet or Stata file, whose header and types are known; None for others."""
    if raw.startswith(b"PAR1"):
        with reading_as("Parquet"):
            return _from_frame(_parquet(raw))
    if _STATA.match(raw):
        with reading_as("Stata"), pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
            frame = reader.read(convert_categoricals=False)
            limits.check_cells(*frame.shape)
            return _from_frame(frame)
    return None


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    shape = parquet.read_metadata(pa.BufferReader(raw))
    limits.check_cells(shape.num_rows, shape.num_columns)
    groups = [shape.row_group(i) for i in range(shape.num_row_groups)]
    values = sum(g.column(j).num_values for g in groups for j in range(shape.num_columns))
    limits.check_cells(1, values)  # a cell may be a list
    limits.check_bytes(sum(group.total_byte_size for group in groups) // 2)
    # Text that repeats is kept once: a small file can hold gigabytes of it.
    opened = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=shape.schema.names)
    return opened.read(use_threads=False, use_pandas_metadata=True).to_pandas(use_threads=False)


def _from_frame(frame: pd.DataFrame) -> TextTable:
    index = frame.index  # a range may be years; only 0, 1, ... without a name says nothing
    if index.names != [None] or not index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise DataError("The file has no rows of data.")
    levels = [name if isinstance(name, tuple) else [name] for name in frame]
    headings = [[str(part) for part in parts if part != ""] for parts in levels]
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        columns.append(pa.array(column, from_pandas=True))
    return TextTable(columns, headings, range(2, len(frame) + 2), decimal=".")
