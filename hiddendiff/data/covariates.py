"""The columns of a user's table that a model takes: numbers, categories as dummies, and lags of y."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data.matching import in_order
from hiddendiff.data.names import as_text
from hiddendiff.data.series import Array, as_series
from hiddendiff.data.tables import as_frame
from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError, OptionError, unknown

_COLLINEAR = 1e-6  # the share of a column's variation that the others must leave
_ROUNDING = 1e-13  # a variation this small beside a column's size is rounding error
_NAMED_WEIGHT = 1e-4  # a column with less weight in a collinearity is left out of the message
_SAME_LAG = 1e-9  # of y's sd: a given lag this near to y's own differs only by rounding
_MOST_CATEGORIES = 60  # enough for the weeks of a year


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
    columns = {f"lag{lag}": lagged(series.to_numpy(), lag) for lag in chosen}
    return pd.DataFrame(columns, index=series.index)


def seen_before(y: Array) -> Array:
    """For each entry, how many earlier ones are not missing."""
    seen = ~np.isnan(y)
    return np.cumsum(seen) - seen


def lagged(y: Array, lag: int) -> Array:
    """For each entry, the `lag`-th last value seen before it; NaN until there is one."""
    known = np.r_[np.nan, y[~np.isnan(y)]]
    return known[np.maximum(seen_before(y) - lag + 1, 0)]


def lag_orders(names: Iterable[str]) -> dict[str, int]:
    """Those of the names that stand for earlier observations, each with how much earlier."""
    return {name: int(name[3:]) for name in names if re.fullmatch(r"lag[1-9]\d*", name)}


def checked_lags(y: pd.Series, orders: Mapping[str, int], given: pd.DataFrame) -> pd.DataFrame:
    """The lags of y. Those that the user has `given` must agree, and fill in the first rows."""
    made = pd.DataFrame({n: lagged(y.to_numpy(), lag) for n, lag in orders.items()}, y.index)
    for name in made.columns.intersection(given.columns):
        ours = made[name].to_numpy()
        theirs = _numbers(given, name)
        if (wrong := np.abs(theirs - ours) > _SAME_LAG * y.std()).any():
            raise DataError(
                f'"{name}" names an earlier observation, but at {label(y.index[wrong][0])} it is not '
                "one. Make it with hd.lags, or rename it."
            )
        made[name] = np.where(np.isnan(ours), theirs, ours)
    return made


def dummy_name(column: str, category: str) -> str:
    """The name of the column that is 1 on the rows of this category."""
    return f"{column}={category}"


class CovariateColumns(NamedTuple):
    """The columns that the model called `model` needs, and the categories of those that have some."""

    model: str
    names: Sequence[str]
    categories: Mapping[str, Sequence[str]]

    def table(self, given: Any) -> pd.DataFrame:
        """What the user gave as covariates, as a table."""
        if given is None:
            raise DataError(
                f'Model "{self.model}" needs the covariates {", ".join(self.names)}: pass covariates=.'
            )
        return as_frame(given)

    def numbers(self, table: pd.DataFrame, needed: Array | bool = True) -> pd.DataFrame:
        """These columns as floats, with a dummy for each category but the first.

        An unknown category is refused in the rows that are `needed`, and is missing in the others.
        """
        found: dict[str, Array] = {}
        for name in self.names:
            if name in self.categories:
                found |= _dummies(table, name, self.categories[name], needed)
            else:
                found[name] = _numbers(table, name)
        return pd.DataFrame(found, index=table.index)

    def first_rows(self, given: Any, count: int) -> pd.DataFrame:
        """The first rows of these columns, for a simulation."""
        if not self.names:
            return pd.DataFrame(index=pd.RangeIndex(count))
        table = in_order(self.table(given))
        require_rows(len(table), count)
        numbers = self.numbers(table.iloc[:count])
        require_values(numbers)
        return numbers


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise DataError(unknown("covariate", name, table.columns))
    if list(table.columns).count(name) > 1:
        raise DataError(f'Two columns of the covariates are called "{name}".')
    return table[name]


def _numbers(table: pd.DataFrame, name: str) -> Array:
    column = _column(table, name)
    if pd.api.types.infer_dtype(column) == "boolean":
        column = column.astype("boolean").astype("Float64")
    try:
        return as_series(column).to_numpy()
    except DataError as error:
        raise DataError(f'Covariate "{name}": {error}') from None


def _category(value: Any) -> str:
    return as_text(value).strip()


def _dummies(
    table: pd.DataFrame, name: str, categories: Sequence[str], needed: Array | bool
) -> dict[str, Array]:
    """An indicator of each category but the first, by its name; NaN where the category is missing."""
    names = {dummy_name(name, category): category for category in categories[1:]}
    if name not in table and all(dummy in table for dummy in names):  # as a result stores them
        return {dummy: _numbers(table, dummy) for dummy in names}
    column = _column(table, name).astype(object).map(_category, na_action="ignore")
    missing = ~column.isin(categories).to_numpy()
    if (new := missing & column.notna().to_numpy() & needed).any():
        raise DataError(
            f'Covariate "{name}" is "{column[new].iloc[0]}" at {label(column.index[new][0])}, and the '
            f"model has coefficients only for {', '.join(categories)}. Fit it to data that hold "
            "that category."
        )
    return {dummy: np.where(missing, np.nan, column == own) for dummy, own in names.items()}


def find_categories(table: pd.DataFrame, name: str) -> tuple[str, ...] | None:
    """A categorical column's categories in its own order, or a text column's sorted; else None."""
    column = _column(table, name).dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = [_category(each) for each in column.cat.remove_unused_categories().cat.categories]
    elif column.dtype.kind in "fiub" or any(isinstance(each, Number) for each in column):
        return None
    else:
        found = sorted({_category(each) for each in column})
        if not found or pd.to_numeric(column, errors="coerce").notna().mean() > 0.5:
            return None  # numbers that were read as text, which `numbers` points out
    if not 2 <= len(found) <= _MOST_CATEGORIES:
        more = "..." if len(found) > 3 else ""
        raise DataError(
            f'Covariate "{name}" must hold numbers, or from 2 to {_MOST_CATEGORIES} categories, but '
            f"has {len(found)}: {', '.join(found[:3])}{more}."
        )
    return tuple(found)


def require_rows(count: int, needed: int) -> None:
    """Refuse covariates that have too few rows."""
    if count < needed:
        raise DataError(f"The covariates have {count} rows, and {needed} are needed.")


def require_values(table: pd.DataFrame, needed: Array | bool = True) -> None:
    """Refuse a covariate that is missing in a row where it is `needed`."""
    for name, column in table.items():
        if (missing := column.isna().to_numpy() & needed).any():
            raise DataError(
                f'Covariate "{name}" has no value at {label(table.index[missing][0])} '
                f"({missing.sum()} of {len(column)} rows have none). Fill it in, or mark the series "
                "missing there too."
            )


def dependent_columns(table: pd.DataFrame, intercept: bool) -> dict[str, str]:
    """Each column that is a linear combination of earlier ones and any constant, with that in words."""
    raw = table.to_numpy()
    design = raw - raw.mean(axis=0) if intercept else raw  # a far origin would hide the variation
    sizes = np.linalg.norm(design, axis=0)
    faults: dict[str, str] = {}
    kept: list[int] = []
    for j, name in enumerate(table.columns):
        weights = np.zeros(len(kept))
        if sizes[j] > _ROUNDING * np.linalg.norm(raw[:, j]):
            earlier = design[:, kept] / sizes[kept]
            weights = np.linalg.lstsq(earlier, design[:, j] / sizes[j])[0]
            if np.linalg.norm(earlier @ weights - design[:, j] / sizes[j]) >= _COLLINEAR:
                kept.append(j)
                continue
        others = [f'"{other}"' for other in table.columns[kept][np.abs(weights) > _NAMED_WEIGHT]]
        remainder = raw[:, j] - raw[:, kept] @ (weights * sizes[j] / sizes[kept])
        if np.abs(remainder).mean() > _COLLINEAR * np.abs(raw[:, j]).mean():
            joined = " and ".join(["a constant", *others])
            faults[name] = f"is collinear with {joined}, which the model already has"
        elif others:
            faults[name] = f"is collinear with {' and '.join(others)}"
        else:
            faults[name] = "is zero throughout"
    return faults
