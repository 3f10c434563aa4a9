"""Puts any table that a user may give into one form: a DataFrame."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.names import names_a_date, time_unit
from hiddendiff.data.timeline import calendar
from hiddendiff.errors import DataError


def is_table(given: Any) -> bool:
    """Whether this has named columns, as a pandas or Polars table and a dict do."""
    return hasattr(given, "columns") or isinstance(given, Mapping)


def as_frame(given: Any) -> pd.DataFrame:
    """A pandas, Polars or xarray table, a named series or a dict of columns, with text for names."""
    if isinstance(given, pd.Series):
        given = given.to_frame()
    elif hasattr(given, "data_vars"):
        given = given.to_dataframe()
    elif hasattr(given, "columns") and not isinstance(given, pd.DataFrame):
        names = getattr(given, "column_names", given.columns)
        given = {name: _pandas_column(given[name]) for name in names}
    elif isinstance(given, Mapping) and given and all(map(np.isscalar, given.values())):
        given = {name: [value] for name, value in given.items()}  # one row
    if not isinstance(given, pd.DataFrame | Mapping):
        kind = type(given).__name__
        raise DataError(f"Covariates need names: give a DataFrame or a dict, not a {kind}.")
    try:
        return pd.DataFrame(given).rename(columns=str)
    except (ValueError, TypeError) as error:
        raise DataError(f"The covariates do not form a table: {error}.") from None


def as_table(given: Any) -> pd.DataFrame:
    """`as_frame`, for observations: if the index holds no dates and a column does, it is the index."""
    table = as_frame(given)
    if calendar(table.index) is None and (name := date_column(table)) is not None:
        return table.set_index(name)
    return table


def _pandas_column(column: Any) -> Any:
    """A column of Polars or Arrow, with its time zone or its categories."""
    return column.to_pandas() if hasattr(column, "to_pandas") else np.asarray(column)


def date_column(table: pd.DataFrame) -> str | None:
    """The name of the column that dates the rows, or None. Of several, one called "date" wins."""
    names = [name for name, column in table.items() if holds_dates(str(name), column)]
    plainly_named = [name for name in names if time_unit(str(name)) == "date"]
    return next(iter(plainly_named or names), None)  # type: ignore[arg-type]


def holds_dates(name: str, column: pd.Series) -> bool:
    """Whether a column has dates: by its type, or as text under a name that says so."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind not in "OUT" or not column.count():
        return False
    if not (names_a_date(name) or isinstance(column.dropna().iloc[0], date)):
        return False
    return calendar(pd.Index(column)) is not None
