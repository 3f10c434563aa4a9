"""Reads the files in which other programs leave their draws: CSV from CmdStan or R, and netCDF."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from hiddendiff.errors import DataError
from hiddendiff.methods.outside import chain_labels
from hiddendiff.results.storage import load
from hiddendiff.runtime.files import PathLike, expanded

_HDF5_SIGNATURE = b"\x89HDF"  # with which a netCDF file that has groups begins
_END_OF_WARM_UP = "# Adaptation terminated"
_SETTING = re.compile(r"^#\s*(\w+)\s*=\s*(\S+)", re.M)
_TOTAL_TIME = re.compile(r"^#\s*([\d.e+-]+) seconds \(Total\)", re.M)
_METHODS_WITH_DRAWS = ("sample", "variational", "pathfinder", "laplace")  # CmdStan's


class StoredDraws(NamedTuple):
    """A table with the column "chain", or an ArviZ container; and the run's time, or else NaN."""

    draws: Any
    seconds: float


def read_draws(paths: Sequence[PathLike]) -> StoredDraws:
    """One netCDF file, or any number of CSV files, each of which holds one chain or more."""
    files = [expanded(path) for path in paths]
    for file in files:
        if not file.is_file():
            raise DataError(f'There is no file "{file}".')
    if any(map(_is_netcdf, files)):
        if len(files) > 1:
            raise DataError("A netCDF file holds all of its chains. Add one such file at a time.")
        return StoredDraws(_container(files[0]), math.nan)
    tables, seconds = zip(*map(_csv_draws, files), strict=True)
    for file, table in zip(files, tables, strict=True):
        if set(table) != set(tables[0]):
            raise DataError(
                f'"{files[0]}" and "{file}" have different columns: they are not one run.'
            )
    chains = [table.assign(chain=f"{j + 1}." + table["chain"]) for j, table in enumerate(tables)]
    return StoredDraws(pd.concat(chains, ignore_index=True), sum(seconds))


def _is_netcdf(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def _container(file: Path) -> Any:
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_times=False) as opened:
            if "format_version" not in opened.attrs:
                return opened.load()
    except MemoryError:
        raise
    except Exception as error:  # h5py has errors of many kinds for a damaged file
        raise DataError(f'"{file}" is not a readable netCDF file: {error}') from None
    return load(file)


def _csv_draws(file: Path) -> StoredDraws:
    """The rows after any warm-up. CmdStan's comments say how many those are; R writes none."""
    lines = file.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    comments = "\n".join(line for line in lines if line.startswith("#"))
    rows = list(filter(_is_row, lines))
    if len(rows) < 2:
        raise DataError(f'"{file}" holds no draws.')
    has_decimal_commas = ";" in rows[0]  # from R's write.csv2
    dialect: dict[str, Any] = {"sep": ";", "decimal": ","} if has_decimal_commas else {}
    try:
        table = pd.read_csv(io.StringIO("\n".join(rows)), **dialect)
    except ValueError as error:
        raise DataError(f'"{file}" is neither a CSV table nor a netCDF file: {error}') from None
    # The copy joins the columns in memory, or pandas would warn of a path's hundreds.
    table = table.iloc[_leading_rows(file, lines, comments) :].copy()
    total_time = _TOTAL_TIME.search(comments)
    seconds = float(total_time[1]) if total_time else math.nan
    return StoredDraws(table.assign(chain=chain_labels(table).astype(str)), seconds)


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")


def _leading_rows(file: Path, lines: list[str], comments: str) -> int:
    """How many of CmdStan's first rows are not draws."""
    settings = dict(reversed(_SETTING.findall(comments)))  # the first of each name holds
    method = settings.get("method", "sample")
    if "stan_version_major" in settings and not method.startswith(
        ("sampling", *_METHODS_WITH_DRAWS)
    ):
        raise DataError(
            f'"{file}" comes from Stan\'s method "{method}", and holds no draws. Give a point '
            "estimate as hd.Estimate(values, covariance)."
        )
    if method == "variational":
        return 1  # the approximation's mean
    if _END_OF_WARM_UP in lines:
        rows_before = sum(map(_is_row, lines[: lines.index(_END_OF_WARM_UP)]))
        return max(rows_before - 1, 0)  # less the header
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        return math.ceil(int(settings.get("num_warmup", 0)) / int(settings.get("thin", 1)))
    return 0
