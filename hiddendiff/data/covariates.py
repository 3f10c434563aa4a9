"""Matches a user's table of covariates to a series, by name and by date."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.series import as_series
from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError, OptionError, unknown

_COLLINEAR = 1e-6  # the share of a column's length that the others must leave


def lags(y: Any, orders: int | Iterable[int] = 1) -> pd.DataFrame:
    """Earlier observations, as covariates. A gap is passed over: `lag1` is the last one seen.

    A model makes the covariates `lag1`, `lag2` and so on by itself where they are not given, and
    then takes its first observations as known. Give these to keep the first observations of a
    sample that has earlier ones.

    Parameters
    ----------
    y
        The observations, oldest first.
    orders
        A number p for the lags 1 to p, or a list of lags.

    Returns
    -------
    pandas.DataFrame
        A column `lag<k>` for each, on the index of y. It is NaN until k values have been seen.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.lags([5.0, 6.0, None, 8.0], 2).iloc[-1].to_dict()
    {'lag1': 6.0, 'lag2': 5.0}
    """
    series = as_series(y)
    chosen = list(orders) if isinstance(orders, Iterable) else list(range(1, int(orders) + 1))
    if not chosen or not all(isinstance(lag, Integral) and lag > 0 for lag in chosen):
        raise OptionError(f"Lags must be whole numbers from 1 up, not {orders!r}.")
    seen = series.notna().to_numpy()
    known, before = np.r_[np.nan, series.to_numpy()[seen]], np.cumsum(seen) - seen
    columns = {f"lag{lag}": known[np.maximum(before - lag + 1, 0)] for lag in chosen}
    return pd.DataFrame(columns, index=series.index)


def as_table(given: Any) -> pd.DataFrame:
    """A pandas or Polars table, a named series or a dict of columns, with text for its names."""
    if isinstance(given, pd.Series):
        given = given.to_frame()
    elif hasattr(given, "columns") and not isinstance(given, pd.DataFrame):
        given = {
            name: np.asarray(given[name]) for name in getattr(given, "column_names", given.columns)
        }
    if not isinstance(given, pd.DataFrame | Mapping):
        kind = type(given).__name__
        raise DataError(f"Covariates need names: give a DataFrame or a dict, not a {kind}.")
    try:
        return pd.DataFrame(given).rename(columns=str)
    except ValueError as error:
        raise DataError(f"The covariates do not form a table: {error}.") from None


def _columns(given: Any, names: list[str], model: str) -> pd.DataFrame:
    if given is None:
        raise DataError(
            f'Model "{model}" needs the covariates {", ".join(names)}: pass covariates=.'
        )
    table = as_table(given)
    for name in names:
        if name not in table:
            raise DataError(unknown("covariate", name, table.columns))
        if list(table.columns).count(name) > 1:
            raise DataError(f'Two columns of the covariates are called "{name}".')
    numbers = {}
    for name in names:
        column = table[name].astype(float) if table[name].dtype.kind == "b" else table[name]
        try:
            numbers[name] = as_series(column).to_numpy()
        except DataError as error:
            raise DataError(f'Covariate "{name}": {error}') from None
    return pd.DataFrame(numbers, index=table.index)


def _whole(table: pd.DataFrame) -> pd.DataFrame:
    for name, column in table.items():
        if column.isna().any():
            raise DataError(
                f'Covariate "{name}" has no value at {label(column.isna().idxmax())} '
                f"({column.isna().sum()} of {len(column)} rows have none). Fill it in, or leave "
                "those rows out of the series."
            )
    return table


def first_rows(given: Any, names: list[str], count: int, model: str) -> pd.DataFrame:
    """The first rows of these columns, for days that have no observations yet."""
    if not names:
        return pd.DataFrame(index=pd.RangeIndex(count))
    table = _columns(given, names, model)
    if len(table) < count:
        raise DataError(f"The covariates have {len(table)} rows, and {count} are needed.")
    return _whole(table.iloc[:count])


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def matched(
    given: Any, names: list[str], own_lags: dict[str, int], y: pd.Series, model: str
) -> pd.DataFrame:
    """These columns on the index of y. Only lags that were not given are NaN, in their first rows."""
    offered = [] if given is None else as_table(given).columns
    made = {name: lags(y, [lag])[name] for name, lag in own_lags.items()}
    wanted = [name for name in names if name not in made or name in offered]
    table = _columns(given, wanted, model) if wanted else pd.DataFrame(index=y.index)
    dated = table.index.dtype.kind not in "iu", y.index.dtype.kind not in "iu"
    if table.index.equals(y.index):
        pass
    elif _counts_rows(y.index) or (_counts_rows(table.index) and dated[1]):
        if len(table) != len(y):
            raise DataError(
                f"The covariates have {len(table)} rows and the series has {len(y)}, and they have "
                "no dates in common to match them by. Give both a date index, or the same length."
            )
        table = table.set_axis(y.index)
    elif not table.index.is_unique:
        raise DataError(
            f"The covariates have two rows for {label(table.index[table.index.duplicated()][0])}."
        )
    else:
        table = table.reindex(y.index)
    _whole(table.drop(columns=list(made), errors="ignore"))
    for name, column in made.items():
        if name in table and (wrong := (table[name] - column).abs() > 1e-9 * y.std()).any():
            raise DataError(
                f'"{name}" names an earlier observation, but at {label(wrong.idxmax())} it is not '
                "one. Make it with hd.lags, or rename it."
            )
        table[name] = column.where(column.notna(), table.get(name, np.nan))
    return table[names]


def require_independent(table: pd.DataFrame, intercept: bool) -> None:
    """Refuse columns of which one is a sum of multiples of the others, or of them and a constant."""
    names, design = (
        ["a constant", *(f'"{n}"' for n in table)],
        np.c_[np.full(len(table), 1.0 * intercept), table],
    )
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    for j in range(1, len(names)):
        weights = np.linalg.lstsq(design[:, :j], design[:, j])[0]
        if np.linalg.norm(design[:, :j] @ weights - design[:, j]) < _COLLINEAR:
            others = [
                name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-4
            ]
            fault = f"is collinear with {' and '.join(others)}" if others else "is zero throughout"
            own = ", which the model already has" * ("a constant" in others)
            raise DataError(
                f"Covariate {names[j]} {fault}{own}, so its coefficient cannot be estimated. Drop it."
            )
