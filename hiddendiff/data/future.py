"""Continues a user's rows into the future: the dates to come, with their covariates and times."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.appending import covariate_disagreement, joined, labelled_rows, require_no_gap
from hiddendiff.data.continuing import future_index, in_form_of
from hiddendiff.data.covariates import CovariateColumns, require_rows, require_values
from hiddendiff.data.matching import comparable, in_order, is_measurable, keyed, take
from hiddendiff.data.rows import Rows, checked_times
from hiddendiff.data.series import Array
from hiddendiff.data.timeline import label, steps_of
from hiddendiff.errors import DataError


def continued(
    past: Rows, horizon: int, dt: float, times: Any, covariates: Any, columns: CovariateColumns
) -> tuple[Rows, list[str]]:
    """The rows with `horizon` more, in which nothing is observed; and remarks on the covariates.

    The new rows are one step of `dt` apart, unless their `times` are given.
    """
    steps = None if past.times is None else past.times / dt
    ahead = np.arange(1.0, horizon + 1)
    if times is not None:
        if past.times is None:
            raise DataError("A forecast takes times only if the fit had them.")
        ahead = (checked_times(times, horizon) - past.times[-1]) / dt
        if ahead[0] <= 0:
            raise DataError(f"The future times must follow the last, which is {past.times[-1]:g}.")
    index = future_index(past.index, horizon, steps, ahead)
    later = pd.DataFrame(index=index)
    remarks: list[str] = []
    if columns.names:
        try:
            table = columns.table(covariates)
            later, remarks = _covariates(past, index, table, columns, timed=times is not None)
        except DataError as error:
            message = f"A forecast needs the covariates after {label(past.index[-1])}. {error}"
            raise DataError(message) from None
    unseen = pd.DataFrame(np.nan, later.index, past.observed.columns)
    future_times = None if past.times is None else past.times[-1] + ahead * dt
    return joined(past, unseen, later, future_times), remarks


def _covariates(
    past: Rows, expected: pd.Index, table: pd.DataFrame, columns: CovariateColumns, timed: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The table's rows for the days to come, which are those `expected` but for holidays.

    Days that are `timed` by the user may be any distance apart.
    """
    whole = past.index.append(expected)
    table = in_order(keyed(table, expected if len(table) == len(expected) else whole))
    positions = labelled_rows(past, whole, table, columns)
    index = expected
    remarks: list[str] = []
    if positions is None:
        positions, remarks = _in_sequence(past, len(expected), table, columns)
    elif (positions[len(past) :] < 0).any() and (timed or past.times is None):
        later = _own_days(past.index, table.index, len(expected))
        if later is not None:
            index = in_form_of(past.index, table.index[later])
            positions[len(past) :] = later
            if not timed:
                require_no_gap(past.index, index, "The covariates")
    is_future = np.arange(len(whole)) >= len(past)
    numbers = columns.numbers(take(table, positions, past.index.append(index)), is_future)
    require_values(numbers.iloc[len(past) :])
    if fault := covariate_disagreement(past, numbers):
        remarks.append(
            f"The covariates disagree with those of the fit {fault}. Their future rows were used "
            "as they are: check that they have the same unit and origin."
        )
    return numbers.iloc[len(past) :], remarks


def _in_sequence(
    past: Rows, horizon: int, table: pd.DataFrame, columns: CovariateColumns
) -> tuple[Array, list[str]]:
    """For an undated table: its row for each past and future day, or -1; and any remark.

    It holds the future alone, unless it begins with the covariates of the fit.
    """
    skipped = 0
    remarks = []
    if len(table) >= len(past) and len(table) != horizon:
        numbers = columns.numbers(table.iloc[: len(past)], needed=False)
        if not covariate_disagreement(past, numbers):
            skipped = len(past)
        else:
            remarks.append(
                f"The covariates have {len(table)} rows without dates, and do not begin with those "
                "of the fit. Their first row is taken to be the first day of the forecast."
            )
    require_rows(len(table) - skipped, horizon)
    return np.maximum(np.arange(len(past) + horizon) - (len(past) - skipped), -1), remarks


def _own_days(ours: pd.Index, theirs: pd.Index, horizon: int) -> Array | None:
    """The table's next rows, if it keeps the series' calendar and knows its holidays; else None."""
    keys = comparable(ours, theirs)
    if keys is None or not is_measurable(keys[0]) or len(ours) < 2:
        return None
    ours, theirs = keys
    later = np.asarray(theirs > ours[-1])
    if isinstance(ours, pd.DatetimeIndex) and ours.day_of_week.nunique() > 3:  # a daily series
        later &= np.isin(pd.DatetimeIndex(theirs).day_of_week, ours.day_of_week)
    rows = np.flatnonzero(later)
    rows = rows[theirs[rows].argsort()]
    require_rows(len(rows), horizon)
    days = ours[-1:].append(theirs[rows[:horizon]])
    is_finer = steps_of(days).min() < steps_of(ours).to_series().median() / 2
    return None if is_finer else rows[:horizon]
