"""Adds new rows to old ones. Whatever the two have in common must agree, and counts once."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data import matching
from hiddendiff.data.continuing import future_index, in_form_of
from hiddendiff.data.covariates import CovariateColumns, lag_orders
from hiddendiff.data.repeats import SAME, repeated_rows
from hiddendiff.data.rows import Rows, checked_times, is_observed
from hiddendiff.data.series import Array
from hiddendiff.data.timeline import HOLIDAY, RECENT, calendar, label, steps_of
from hiddendiff.errors import DataError


def appended(
    old: Rows, new: pd.DataFrame, dt: float, times: Any, covariates: Any, columns: CovariateColumns
) -> tuple[Rows, list[str]]:
    """The old rows and those of `new` that follow them, and remarks on how they meet.

    `new` holds the observations, as `rows.observed_columns` gives them. `dt` is the model's step.
    """
    if (times is None) != (old.times is None):
        raise DataError("Give times for the new observations if, and only if, the fit had them.")
    times = None if times is None else checked_times(times, len(new))
    positions, has_labels = _overlap(old, new, times)
    shared = len(positions)
    _refuse(_disagreement(old.observed, new.iloc[:shared], positions), "The new data")
    if shared == len(new):
        raise DataError(f"There is nothing new: the result already runs to {label(old.index[-1])}.")
    remarks = []
    if shared:
        span = f"{label(new.index[0])} to {label(new.index[shared - 1])}"
        remarks.append(f"The new data overlap the old, from {span}. They agree, and count once.")
    steps = ahead = None
    if old.times is not None:
        times = _on_the_old_clock(old, times, positions)[shared:]
        steps = old.times / dt
        ahead = (times - old.times[-1]) / dt
    if has_labels:
        index = in_form_of(old.index, new.index[shared:])
    else:
        index = future_index(old.index, len(new) - shared, steps, ahead)
    if has_labels and times is None and len(old) > 1:  # with times, the model is told of every gap
        require_no_gap(old.index, index, "The new data")
        remarks += _closer_rows(old.index, index)
        if not shared:
            remarks += _holiday(old.index, index)
    later = pd.DataFrame(index=index)
    if columns.names:
        later = _covariates(old, new, index, columns.table(covariates), columns)
    return joined(old, new.iloc[shared:].set_axis(index), later, times), remarks


def joined(old: Rows, observed: pd.DataFrame, covariates: pd.DataFrame, times: Any) -> Rows:
    """The old rows, and then these."""
    both = pd.concat([old.observed, observed])
    both.attrs = old.observed.attrs
    orders = lag_orders(old.covariates)
    stacked = pd.concat([old.covariates, covariates]).set_axis(both.index)
    times = None if times is None else checked_times(np.r_[old.times, times], len(both))
    return Rows.of(both, stacked.drop(columns=list(orders)), orders, times, stacked)


def _overlap(old: Rows, new: pd.DataFrame, times: Array | None) -> tuple[Array, bool]:
    """Which old row each of the first new rows is, or -1 for one from before the old began.

    Also whether the new rows have labels that carry on the old ones'.
    """
    keys = _keys(old, new, times)
    if keys is None:  # only the values or the times can tell
        shared = repeated_rows(old.y.to_numpy(), new["y"].to_numpy())
        if shared or old.times is None or times is None or old.times[-1] not in times:
            return np.arange(len(old) - shared, len(old)), False
        return _positions(pd.Index(old.times), pd.Index(times), new.index), False
    return _positions(*keys, new.index), True


def _keys(old: Rows, new: pd.DataFrame, times: Array | None) -> tuple[pd.Index, pd.Index] | None:
    """The labels of the old rows and of the new on one rising scale, or None if they have none."""
    if matching.counts_rows(new.index):
        return None
    keys = matching.comparable(old.index, new.index)
    if keys is None and calendar(new.index) is not None:
        raise DataError("The new data have dates, and the result has none. Give just the values.")
    if keys is None:
        return None
    if matching.is_measurable(keys[0]):
        is_later = times is not None and _is_later_that_day(old, new)
        return (old.index, new.index) if is_later else keys
    if not old.index.is_unique:
        return None
    order = old.index.append(new.index).unique()  # names rise in the order in which they come
    return pd.Index(order.get_indexer(old.index)), pd.Index(order.get_indexer(new.index))


def _is_later_that_day(old: Rows, new: pd.DataFrame) -> bool:
    """Whether the first new row is a further observation, though its day may be the last old one's."""
    if not all(isinstance(index, pd.DatetimeIndex) for index in (old.index, new.index)):
        return False
    if (old.index.tz is None) != (new.index.tz is None) or new.index[0] <= old.index[-1]:
        return False
    return not np.isclose(new["y"].iloc[0], old.y.iloc[-1], SAME, 0, equal_nan=True)


def _positions(before: pd.Index, after: pd.Index, labels: pd.Index) -> Array:
    """The position in `before` of each key of `after` that does not come later than its last."""
    if not after.is_unique:
        raise DataError(f"The new data have two rows for {label(labels[after.duplicated()][0])}.")
    shared = int((after <= before[-1]).sum())
    first_of_each = np.flatnonzero(~before.duplicated())
    positions = np.r_[first_of_each, -1][before[first_of_each].get_indexer(after[:shared])]
    if (unknown := (positions < 0) & np.asarray(after[:shared] > before[0])).any():
        raise DataError(
            f"The new data have a row for {label(labels[:shared][unknown][0])}, which the result "
            "lacks, though it has later ones. Fit the whole series again."
        )
    return positions


def _disagreement(old: pd.DataFrame, new: pd.DataFrame, positions: Array) -> str | None:
    """The first value of `new` that differs from that of the old row at its position, in words."""
    within = positions >= 0
    ours = old[new.columns].to_numpy()[positions[within]]
    theirs = new.to_numpy()[within]
    spreads = old[new.columns].std().fillna(0.0).to_numpy()
    wrong = ~np.isclose(ours, theirs, SAME, SAME * spreads, equal_nan=True)
    if not wrong.any():
        return None
    row, column = np.argwhere(wrong)[0]
    return (
        f'at {label(old.index[positions[within][row]])}: "{new.columns[column]}" is '
        f"{theirs[row, column]:.8g}, where the result has {ours[row, column]:.8g} "
        f"({wrong.any(axis=1).sum()} such rows)"
    )


def covariate_disagreement(old: Rows, numbers: pd.DataFrame) -> str | None:
    """The first of these covariates that differs from the old ones, in words; None if none does.

    `numbers` begins with a row for each old one. Only rows that are complete on both sides count.
    """
    past = numbers.iloc[: len(old)]
    is_complete = past.notna().all(axis=1).to_numpy()
    was_complete = old.covariates[past.columns].notna().all(axis=1).to_numpy()
    positions = np.flatnonzero(is_complete & was_complete)
    return _disagreement(old.covariates, past.iloc[positions], positions)


def _refuse(fault: str | None, what: str) -> None:
    """Refuse new rows for their disagreement with the old, if there is one."""
    if fault:
        raise DataError(
            f"{what} disagree with the old {fault}. Read them as the old were read, and without "
            "demeaning. If the past has been revised, fit the whole series again."
        )


def _on_the_old_clock(old: Rows, times: Array, positions: Array) -> Array:
    """The new times, shifted if need be so that they agree with the old where the rows overlap."""
    assert old.times is not None
    within = np.flatnonzero(positions >= 0)
    if not len(within):
        if times[len(positions)] <= old.times[-1]:
            raise DataError(
                f"The new times begin at {times[0]:g}, and the old end at {old.times[-1]:g}. Count "
                "them from the same origin, or begin the new data with the last old row."
            )
        return times
    ours = old.times[positions[within]]
    times = times + (ours[-1] - times[within[-1]])
    if (wrong := np.abs(times[within] - ours) > SAME * np.diff(times).min()).any():
        raise DataError(
            f"The new times disagree with the old, at {label(old.index[positions[within][wrong][-1]])}. "
            "Make them with the same dt and step as those of the fit."
        )
    return times


def _covariates(
    old: Rows, new: pd.DataFrame, index: pd.Index, table: pd.DataFrame, columns: CovariateColumns
) -> pd.DataFrame:
    """The covariates of the rows to be added: the last ones of `new`, which get this `index`."""
    whole = old.index.append(index)
    shared = len(new) - len(index)
    positions = None
    if matching.counts_rows(new.index) or not matching.same_index(table.index, new.index):
        table = matching.keyed(table, index if len(table) == len(index) else whole)
        positions = labelled_rows(old, whole, table, columns)
    if positions is None or (calendar(whole) is None and positions[-1] < 0):
        table = matching.in_order(table)
        # Undated rows may be those of the new days, of all that was given now, or of everything.
        earlier = len(table) - len(index)
        if earlier not in (0, shared):
            if earlier < len(old):
                raise DataError(
                    f"The covariates have {len(table)} rows, and no dates in common with the series "
                    f"to match them by. Give the {len(index)} new rows, or all {len(whole)}."
                )
            earlier = len(old)
        positions = np.maximum(np.arange(len(whole)) - (len(old) - earlier), -1)
    needed = np.r_[np.zeros(len(old), bool), is_observed(new)[shared:]]
    numbers = columns.numbers(matching.take(table, positions, whole), needed)
    _refuse(covariate_disagreement(old, numbers), "The covariates")
    return numbers.iloc[len(old) :]


def labelled_rows(
    old: Rows, whole: pd.Index, table: pd.DataFrame, columns: CovariateColumns
) -> Array | None:
    """The table's row for each old and later entry of `whole`, or -1; None if they share no labels.

    A table's own row numbers are labels if they reach the last entry, and pick out the old covariates.
    """
    keys = matching.comparable(whole, table.index)
    if keys is None:
        return None
    positions = matching.find_rows(*keys, table.index)
    if matching.counts_rows(table.index):
        numbers = columns.numbers(matching.take(table, positions, whole), needed=False)
        if positions[-1] < 0 or covariate_disagreement(old, numbers):
            return None
    return positions if calendar(whole) is not None or (positions >= 0).any() else None


def require_no_gap(old: pd.Index, new: pd.Index, what: str) -> None:
    """Refuse a break, before a new row, that is longer than the series has and than a holiday."""
    keys = matching.comparable(old, new)
    if keys is None or not matching.is_measurable(keys[0]):
        return
    longest = steps_of(keys[0][-RECENT:]).max()
    if isinstance(keys[0], pd.DatetimeIndex):
        allowed = longest + min(HOLIDAY, longest) * 1.001  # with some slack for uneven stamps
    else:
        allowed = 1.5 * longest  # halfway to a skipped row
    if (long := np.asarray(steps_of(keys[0][-1:].append(keys[1])) > allowed)).any():
        at = int(long.argmax())
        raise DataError(
            f"{what} leave a gap between {label(new[at - 1] if at else old[-1])} and "
            f"{label(new[at])}. Add the rows between, as NaN where an observation is missing."
        )


def _closer_rows(old: pd.Index, new: pd.Index) -> list[str]:
    """A remark if the new dates come at a higher frequency, as daily ones after monthly."""
    if calendar(old) is None or len(new) < 2:
        return []
    closest = steps_of(calendar(old[-RECENT:])).min()
    usual = steps_of(calendar(new)).median()
    if usual > closest / 2:
        return []
    return [
        f"The new dates are {usual} apart, and the old never less than {closest}. "
        "Each row is taken as one step: keep one frequency, or fit with times=."
    ]


def _holiday(old: pd.Index, new: pd.Index) -> list[str]:
    """A remark if the new dates begin later than the calendar of the old leads one to expect."""
    expected = future_index(old, 1)
    keys = None if calendar(old) is None else matching.comparable(old.append(expected), new)
    if keys is None or keys[1][0] <= keys[0][-1]:
        return []
    return [
        f"The old data end at {label(old[-1])} and the new begin at {label(new[0])}, with no row "
        f"for {label(expected[0])}. That is taken to be a holiday."
    ]
