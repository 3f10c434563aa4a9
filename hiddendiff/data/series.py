"""One column of numbers, from any form in which a user may give it."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError

Array = NDArray[Any]
MEASURE = "measure"  # the name of a second observed series
FEWEST_OBSERVATIONS = 10
_LARGEST = 1e70  # fourth powers must stay finite
# Returns are nearly uncorrelated and centred near zero. Values that are never negative are taken
# for prices on weaker evidence than others.
_PERSISTENT = 0.8  # an autocorrelation
_FAR_FROM_ZERO = 2.5  # sds
_NEAR_UNIT_ROOT = 0.95


def one_column(data: Any) -> pd.Series:
    """The series in a pandas, Polars, xarray or NumPy object, with its index and its name."""
    if hasattr(data, "data_vars") and len(data.data_vars) == 1:
        data = next(iter(data.data_vars.values()))
    if hasattr(data, "coords") and hasattr(data, "shape") and data.squeeze().ndim == 1:
        data = data.squeeze(drop=True)
        along = [name for name, each in data.coords.items() if each.ndim and each.dtype.kind == "M"]
        return (data.swap_dims({data.dims[0]: along[0]}) if along else data).to_series()
    if hasattr(data, "columns"):
        names = list(getattr(data, "column_names", data.columns))
        if len(names) != 1:
            raise DataError(
                f"Expected one series, but got a two-dimensional table with the columns {names}. "
                f"Pick one, as in data[{next(iter(names), 'y')!r}]."
            )
        column = data[names[0]]
        return column if isinstance(data, pd.DataFrame) else _from_array(column).rename(names[0])
    if isinstance(data, pd.Series):
        return data
    return _from_array(data).rename(getattr(data, "name", None) or None)


def as_series(data: Any) -> pd.Series:
    """A copy of one column of numbers as floats, refusing anything else."""
    data = one_column(data)
    if data.dtype.kind not in "fiu":
        for key, value in data.items():
            is_number = isinstance(value, Real | Decimal) and not isinstance(value, bool)
            if not (is_number or value is None or value is pd.NA):
                raise DataError(f"The series must hold numbers, but has {value!r} at {label(key)}.")
    values = data.to_numpy(dtype=float, na_value=np.nan, copy=True)
    series = pd.Series(values, index=data.index, name=data.name)
    if series.empty:
        raise DataError("The series is empty.")
    if (huge := np.flatnonzero(np.abs(values) > _LARGEST)).size:
        fault = "infinite" if np.isinf(values[huge[0]]) else "too large to compute with"
        raise DataError(
            f"The series is {fault} at {label(series.index[huge[0]])} ({huge.size} such values). "
            "Correct them, or mark them missing with NaN."
        )
    return series


def _from_array(data: Any) -> pd.Series:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise DataError("Expected one series of numbers, but got nested lists.") from None
    if array.ndim == 0:
        hint = " Read a file with hd.read_series." if isinstance(data, str) else ""
        raise DataError(f"Expected a list, array or Series, not a {type(data).__name__}.{hint}")
    if array.ndim == 2 and array.shape[1] == 1:
        array = data = array[:, 0]
    if array.ndim > 1:
        kind = "two-dimensional" if array.ndim == 2 else f"{array.ndim}-dimensional"
        raise DataError(f"Expected one series, but got a {kind} array of shape {array.shape}.")
    return pd.Series(list(data) if array.dtype.kind in "US" else array)


def autocorrelation(values: Array, centre: float | None = None) -> float:
    """At lag 1, about this centre or else the mean; zero if the values all equal that."""
    centred = values - (values.mean() if centre is None else centre)
    return float(centred[1:] @ centred[:-1] / ((centred @ centred) or 1.0))


def looks_like_prices(values: Array) -> str | None:
    """The evidence that these are levels and not returns, if there is any."""
    if len(values) < FEWEST_OBSERVATIONS or np.ptp(values) == 0:
        return None
    memory = autocorrelation(values)
    is_level = memory > _PERSISTENT or values.mean() > _FAR_FROM_ZERO * values.std()
    if is_level and values.min() >= 0:
        return f"none negative, autocorrelation {memory:.3f}"
    if memory > _NEAR_UNIT_ROOT:
        return f"autocorrelation {memory:.3f}"
    return None
