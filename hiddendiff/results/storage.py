"""Saves and loads results as netCDF."""

import io
from pathlib import Path

import xarray as xr

from hiddendiff.errors import DataError, newer_format
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.container import FORMAT, attributes
from hiddendiff.runtime.files import PathLike, expanded, write_file


def save(result: Result, path: PathLike) -> Path:
    """Write a result to a netCDF file. An interrupted write leaves any older file as it was.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    path
        The file to write.

    Returns
    -------
    pathlib.Path
        That path.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> print(hd.save(result, "fit.nc"))
    fit.nc
    """
    return write_file(path, result_as_netcdf(result))


def result_as_netcdf(result: Result) -> bytes:
    """The contents of the file that `save` writes."""
    root = xr.Dataset(attrs=attributes(result, many=True))
    return as_netcdf(xr.DataTree.from_dict({"/": root, **unpack(result)}))


def as_netcdf(data: xr.DataTree | xr.Dataset) -> bytes:
    """A netCDF file, made in memory, since a full disk crashes the HDF5 library."""
    # xarray's own buffer comes as a memoryview, which can crash Python 3.12's garbage collector.
    buffer = io.BytesIO()
    data.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def load(path: PathLike) -> Result:
    """Read a saved result, whichever version of ArviZ wrote it.

    Parameters
    ----------
    path
        A file that `save` wrote.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The result, held in memory.

    Raises
    ------
    DataError
        If the file is no result, or comes from a newer release.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> hd.summary(hd.load(hd.save(result, "fit.nc"))).equals(hd.summary(result))
    True
    """
    file = expanded(path)
    if not file.is_file():
        raise DataError(f'There is no file "{path}".')
    try:
        # Nanoseconds, the default, reach back only to 1678. Finer units are used where needed.
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        with xr.open_datatree(file, engine="h5netcdf", decode_times=coder) as opened:
            tree = opened.load()
    except MemoryError:
        raise
    except Exception as error:  # h5py has errors of many kinds for a damaged file
        raise DataError(f'"{path}" is not a readable netCDF file: {error}') from None
    if "format_version" not in tree.attrs:
        raise DataError(f'"{path}" is a netCDF file, but not a hiddendiff result.')
    if (found := tree.attrs["format_version"]) > FORMAT:
        raise DataError(newer_format(f'"{path}"', int(found), FORMAT))
    return pack(unpack(tree), attributes(tree, many=True))
