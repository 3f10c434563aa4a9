"""Tells the returns from the logarithm of their realized variance, in a table that holds both."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.rows import Rows
from hiddendiff.data.series import MEASURE, Array, as_series, autocorrelation
from hiddendiff.data.tables import as_table, is_table
from hiddendiff.errors import DataError

_LEAST_LEAD = 0.3  # in autocorrelation, by which the measure must lead however long the series is


def returns_and_measure(
    data: Any, model: str, plain_returns: bool, earlier: Rows | None = None
) -> tuple[pd.Series, pd.Series]:
    """The table's two columns, with the returns first.

    Names decide: "measure", or that of the returns in the `earlier` rows. Otherwise the values do,
    if they are clear: a measure persists, and `plain_returns`, with no covariates in their mean, do
    not. Failing both, the returns are the first.
    """
    if isinstance(data, pd.Series) and earlier is not None and len(data) == 2:
        data = data.to_frame().T  # one row of a table
    table = as_table(data) if is_table(data) else pd.DataFrame(data)
    if table.shape[1] != 2:
        raise DataError(
            f'Model "{model}" takes a table of two columns, the return and the logarithm of its '
            f"realized variance, but got {table.shape[1]}. On the command line, pass --measure."
        )
    first, second = as_series(table.iloc[:, 0]), as_series(table.iloc[:, 1])
    returns_name = str(earlier.y.name) if earlier is not None and is_table(data) else None
    if second.name == MEASURE or first.name == returns_name:
        return first, second
    if first.name == MEASURE or second.name == returns_name:
        return second, first
    complete = len(table.dropna())
    if complete <= 2:
        return first, second
    clear_lead = max(_LEAST_LEAD, 4 / np.sqrt(complete))  # four sds of a correlation that is nil
    is_swapped = _persistence(first) - _persistence(second) > clear_lead
    if is_swapped and not plain_returns:  # their mean may make the returns the more persistent
        is_swapped = _persistence(second) < clear_lead
        is_swapped &= _sets_size(first, second) > _sets_size(second, first)
    return (second, first) if is_swapped else (first, second)


def _sets_size(measure: pd.Series, returns: pd.Series) -> float:
    """The rank correlation of a supposed measure with the size of the supposed returns' changes."""
    return float(pd.concat([measure, returns.diff().abs()], axis=1).corr("spearman").iloc[0, 1])


def _persistence(column: pd.Series) -> float:
    """The autocorrelation about zero. It is near 0 for returns, and far above for a log variance."""
    return autocorrelation(column.dropna().to_numpy(), centre=0.0)


def require_log_variance(returns: Array, measure: Array, name: Any) -> None:
    """Refuse a measure that is a variance, and not its logarithm."""
    values = pd.Series(measure).dropna()
    if len(returns) <= 2 or len(values) <= 2 or not returns.any():
        return
    expected = np.log(np.mean(returns**2))
    # A log variance is far below zero, as returns are not.
    swapped = returns.mean() < -2 * returns.std()
    # A variance is never negative, and is skewed or far (by e³, about 20 times) from the logarithm.
    unlike_logs = abs(values.median() - expected) > 3 or values.skew() > 2
    if swapped or (values.min() >= 0 and unlike_logs):
        raise DataError(
            f'The measure does not look like the logarithm of the variance of column "{name}": it is '
            f"typically {values.median():.3g}, and not near {expected:.3g}. Put the returns first, "
            "and take the logarithm of the realized variance."
        )
