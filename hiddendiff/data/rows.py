"""A user's data, row by row, once the dates have been matched and the columns found by name."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.covariates import CovariateColumns, checked_lags, require_values
from hiddendiff.data.matching import counts_rows, on_index
from hiddendiff.data.series import MEASURE, Array, as_series
from hiddendiff.data.tables import as_frame, as_table, is_table
from hiddendiff.data.timeline import check_order
from hiddendiff.errors import DataError


@dataclass(frozen=True, eq=False)
class Rows:
    """The observations `y` with their index, and what else is known of each row.

    `covariates` holds numbers alone, on that index: lags are made, and categories are dummies.
    `measure` is a second observed series. This is what a result stores.
    """

    y: pd.Series
    covariates: pd.DataFrame
    measure: Array | None = None
    times: Array | None = None

    @classmethod
    def of(
        cls,
        observed: pd.DataFrame,
        covariates: pd.DataFrame,
        lag_orders: dict[str, int],
        times: Array | None,
        offered_lags: pd.DataFrame,
    ) -> "Rows":
        """From tables that are matched already. `observed` holds y, and then any measure."""
        y = observed.iloc[:, 0].rename(observed.attrs["name"])
        measure = observed.iloc[:, 1].to_numpy() if observed.shape[1] > 1 else None
        require_values(covariates, needed=is_observed(observed))
        made = checked_lags(y, lag_orders, offered_lags)
        columns = {name: column.to_numpy() for name, column in [*covariates.items(), *made.items()]}
        return cls(y, pd.DataFrame(columns, y.index), measure, times)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def index(self) -> pd.Index:
        """The dates, or whatever else labels the rows."""
        return self.y.index

    @property
    def observed(self) -> pd.DataFrame:
        """y and any measure, as `observed_columns` gives them."""
        return _observed(self.y, self.measure)

    def cut(self, rows: slice) -> "Rows":
        """Some consecutive rows."""
        measure, times = part_of(self.measure, rows), part_of(self.times, rows)
        return Rows(self.y.iloc[rows], self.covariates.iloc[rows], measure, times)


def part_of(values: Array | None, rows: slice) -> Array | None:
    """Some entries of an array that may be absent."""
    return None if values is None else values[rows]


def _observed(y: pd.Series, measure: Array | None) -> pd.DataFrame:
    table = y.rename("y").to_frame()
    if measure is not None:
        table[MEASURE] = measure
    table.attrs = {"name": y.name}
    return table


def is_observed(observed: pd.DataFrame) -> Array:
    """Whether each row holds a value of y or of the measure."""
    return observed.notna().any(axis=1).to_numpy()


def has_labels(y: Any) -> bool:
    """Whether the observations came with an index. Those of a list or an array are only counted."""
    if isinstance(y, pd.Series | pd.DataFrame) or hasattr(y, "coords"):
        return True
    return is_table(y) and not counts_rows(as_table(y).index)


def observed_columns(y: Any, measure: Any = None) -> pd.DataFrame:
    """The observations as checked floats, oldest first: the column "y", and any "measure"."""
    series = as_series(as_table(y) if hasattr(y, "columns") and len(y.columns) == 2 else y)
    check_order(series.index)
    return _observed(series, None if measure is None else as_series(measure).to_numpy())


def covariates_for(observed: pd.DataFrame, labelled: bool, table: pd.DataFrame) -> pd.DataFrame:
    """The table's row for each observation."""
    return on_index(table, observed.index if labelled else len(observed)).set_axis(observed.index)


def matched_rows(
    observed: pd.DataFrame,
    labelled: bool,
    times: Any,
    covariates: Any,
    columns: CovariateColumns,
    lag_orders: dict[str, int],
) -> Rows:
    """Join the observations with their times, and with the `columns` of their covariates."""
    table = pd.DataFrame(index=observed.index)
    if columns.names or (covariates is not None and lag_orders.keys() & as_frame(covariates)):
        table = covariates_for(observed, labelled, columns.table(covariates))
    times = None if times is None else checked_times(times, len(observed))
    numbers = columns.numbers(table, needed=is_observed(observed))
    return Rows.of(observed, numbers, lag_orders, times, table)


def checked_times(times: Any, count: int) -> Array:
    """The observation times as floats, if they are `count` increasing numbers."""
    array = np.atleast_1d(times)
    if array.dtype.kind not in "fiu" or array.shape != (count,) or not np.isfinite(array).all():
        raise DataError(
            f"times must be {count} finite numbers, one for each observation, in the unit of dt. "
            "hd.times_from_dates converts dates."
        )
    if (back := np.flatnonzero(array[1:] <= array[:-1])).size:
        raise DataError(f"times must increase, but {array[back[0] + 1]} follows {array[back[0]]}.")
    return array.astype(float)
