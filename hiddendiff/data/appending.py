"""Adds new rows to old ones. Whatever the two have in common must agree, and counts once."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data.continuing import future_index, in_form_of
from hiddendiff.data.covariates import Columns, lag_orders
from hiddendiff.data.matching import (
    comparable,
    counts_rows,
    find_rows,
    in_order,
    indexed_like,
    take,
)
from hiddendiff.data.rows import Rows, checked_times
from hiddendiff.data.series import Array
from hiddendiff.data.timeline import calendar, label
from hiddendiff.errors import DataError

_RECENT = 400  # rows whose spacing is taken as usual
_HOLIDAY = pd.Timedelta(days=2)  # by which a break may be longer than any of theirs
_SAME = 1e-6  # the relative difference that a file's digits or single precision explain
_ALIKE = 0.999  # the correlation of changes at which undated values are the old ones again


class Overlap(NamedTuple):
    """How new rows meet old ones.

    `positions` says which old row each of the first new rows is, or -1 for one from before the old
    began. `index` labels the rest, in the form of the old.
    """

    positions: Array
    index: pd.Index
    remarks: list[str]


def appended(
    old: Rows, new: pd.DataFrame, times: Any, covariates: Any, columns: Columns
) -> tuple[Rows, list[str]]:
    """The old rows and those of `new` that follow them, and remarks on how they meet.

    `new` holds the observations, as `rows.observed_columns` gives them.
    """
    if (times is None) != (old.times is None):
        raise DataError("Give times for the new observations if, and only if, the fit had them.")
    times = None if times is None else checked_times(times, len(new))
    positions, index, remarks = _overlap(old, new, times)
    shared = len(positions)
    require_agreement(old.observed, new.iloc[:shared], positions, "The new data")
    if times is not None:
        times = _on_the_old_clock(old, times, positions)[shared:]
    later = pd.DataFrame(index=index)
    if columns.names:
        later = _covariates(old, new.index, shared, index, columns.table(covariates), columns)
    return joined(old, new.iloc[shared:].set_axis(index), later, times), remarks


def joined(old: Rows, observed: pd.DataFrame, covariates: pd.DataFrame, times: Any) -> Rows:
    """The old rows, and then these."""
    both = pd.concat([old.observed, observed])
    both.attrs = old.observed.attrs
    orders = lag_orders(old.covariates)
    stacked = pd.concat([old.covariates, covariates]).set_axis(both.index)
    times = None if times is None else checked_times(np.r_[old.times, times], len(both))
    return Rows.of(both, stacked.drop(columns=list(orders)), orders, times, stacked)


def _overlap(old: Rows, new: pd.DataFrame, times: Array | None) -> Overlap:
    keys = _keys(old, new, times)
    if keys is None:
        return Overlap(np.empty(0, int), future_index(old.index, len(new)), [])
    before, after = keys
    if not after.is_unique:
        repeated = new.index[after.duplicated()][0]
        raise DataError(f"The new data have two rows for {label(repeated)}.")
    shared = int((after <= before[-1]).sum())
    first_of_each = np.flatnonzero(~before.duplicated())
    positions = np.r_[first_of_each, -1][before[first_of_each].get_indexer(after[:shared])]
    if (unknown := (positions < 0) & np.asarray(after[:shared] > before[0])).any():
        raise DataError(
            f"The new data have a row for {label(new.index[:shared][unknown][0])}, which the result "
            "lacks, though it has later ones. Fit the whole series again."
        )
    if shared == len(new):
        require_agreement(old.observed, new, positions, "The new data")
        raise DataError(f"There is nothing new: the result already runs to {label(old.index[-1])}.")
    remarks = []
    if shared:
        span = f"{label(new.index[0])} to {label(new.index[shared - 1])}"
        remarks.append(f"The new data overlap the old, from {span}. They agree, and count once.")
    if counts_rows(new.index):
        return Overlap(positions, future_index(old.index, len(new) - shared), remarks)
    index = in_form_of(old.index, new.index[shared:])
    if times is None and len(old) > 1:  # with times, the model is told of every gap
        require_no_gap(old.index, index, "The new data")
        remarks += [] if shared else _holiday(old.index, index)
    return Overlap(positions, index, remarks)


def _keys(old: Rows, new: pd.DataFrame, times: Array | None) -> tuple[pd.Index, pd.Index] | None:
    """The old rows and the new on one scale, or None if the new simply follow."""
    if counts_rows(new.index):  # mere row numbers: only the times or the values can tell
        shared = _repeated_rows(old.y.to_numpy(), new["y"].to_numpy())
        if shared:
            return pd.RangeIndex(len(old)), pd.RangeIndex(len(new)) + (len(old) - shared)
        if times is not None and np.isin(old.times[-1], times):  # type: ignore[index]
            return pd.Index(old.times), pd.Index(times)
        return None
    keys = comparable(old.index, new.index)
    if keys is None and calendar(new.index) is not None:
        raise DataError(
            "The new data have dates, and the result has none. Give just the new values."
        )
    return keys if keys is not None and keys[0].dtype.kind in "iufmM" else None


def _repeated_rows(old: Array, new: Array) -> int:
    """How many of the first undated values are the last old ones again."""
    if len(new) >= len(old) and _alike(old, new[: len(old)]):
        return len(old)
    # By chance, a few counts in a row can repeat. Three different fractions do not.
    fewest = 12 if np.nansum(old % 1) == 0 else 3
    tolerance = _SAME * np.nanstd(old)
    ends = np.flatnonzero(np.isclose(new[: len(old)], old[-1], _SAME, tolerance, equal_nan=True))
    for count in ends[::-1] + 1:
        tail = old[-count:]
        telling = count >= fewest and len(np.unique(tail[~np.isnan(tail)])) >= 3
        if telling and np.allclose(new[:count], tail, _SAME, tolerance, equal_nan=True):
            return int(count)
    return 0


def _alike(old: Array, new: Array) -> bool:
    """Whether these are the same values, though perhaps rounded, shifted or in another unit."""
    if np.array_equal(old, new, equal_nan=True):
        return True
    changes = pd.DataFrame({"old": old, "new": new}).dropna().diff()
    return bool(changes.corr(min_periods=8).iloc[0, 1] > _ALIKE)


def disagreement(old: pd.DataFrame, new: pd.DataFrame, positions: Array) -> str | None:
    """The first value of `new` that differs from that of the old row at its position, in words."""
    within = positions >= 0
    ours, theirs = old[new.columns].to_numpy()[positions[within]], new.to_numpy()[within]
    spreads = old[new.columns].std().fillna(0.0).to_numpy()
    wrong = ~np.isclose(ours, theirs, _SAME, _SAME * spreads, equal_nan=True)
    if not wrong.any():
        return None
    row, column = np.argwhere(wrong)[0]
    return (
        f'at {label(old.index[positions[within][row]])}: "{new.columns[column]}" is '
        f"{theirs[row, column]:.8g}, where the result has {ours[row, column]:.8g} "
        f"({wrong.any(axis=1).sum()} such rows)"
    )


def require_agreement(old: pd.DataFrame, new: pd.DataFrame, positions: Array, what: str) -> None:
    """Refuse new rows that differ from the old rows at these positions."""
    if fault := disagreement(old, new, positions):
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
    if (wrong := np.abs(times[within] - ours) > _SAME * np.diff(times).min()).any():
        raise DataError(
            f"The new times disagree with the old, at {label(old.index[positions[within][wrong][-1]])}. "
            "Make them with the same dt and step as those of the fit."
        )
    return times


def _covariates(
    old: Rows,
    new_index: pd.Index,
    shared: int,
    index: pd.Index,
    table: pd.DataFrame,
    columns: Columns,
) -> pd.DataFrame:
    """The covariates of the rows `index`, which are those of `new_index` but for the `shared`."""
    whole = old.index.append(index)
    if not counts_rows(new_index) and table.index.equals(new_index):
        positions = None
    else:
        table = indexed_like(table, new_index)
        positions = labelled_rows(whole, table)
    if positions is None:
        table = in_order(table)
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
    numbers = columns.numbers(take(table, positions, whole))
    require_agreement(old.covariates, *offered_again(old, numbers), "The covariates")
    return numbers.iloc[len(old) :]


def labelled_rows(index: pd.Index, table: pd.DataFrame) -> Array | None:
    """The table's row for each entry of the index, or -1; None if the two share no labels."""
    keys = None if counts_rows(table.index) else comparable(index, table.index)
    if keys is None:
        return None
    positions = find_rows(*keys, table.index)
    return positions if calendar(index) is not None or positions[-1] >= 0 else None


def offered_again(old: Rows, numbers: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Of covariates that begin with the old rows, those that both sides have, and their positions."""
    past = numbers.iloc[: len(old)]
    stored = old.covariates[past.columns]
    both = np.flatnonzero(
        past.notna().all(axis=1).to_numpy() & stored.notna().all(axis=1).to_numpy()
    )
    return past.iloc[both], both


def require_no_gap(old: pd.Index, new: pd.Index, what: str) -> None:
    """Refuse a break, before a new row, that is longer than the series has and than a holiday."""
    keys = comparable(old, new)
    if keys is None:
        return
    recent, after = keys[0][-_RECENT:], keys[1]
    longest = (recent[1:] - recent[:-1]).max()
    steps = after - recent[-1:].append(after[:-1])
    dated = isinstance(recent, pd.DatetimeIndex)
    allowed = longest + min(_HOLIDAY, longest) * 1.001 if dated else 1.5 * longest
    if (long := np.asarray(steps > allowed)).any():
        at = int(long.argmax())
        raise DataError(
            f"{what} leave a gap between {label(new[at - 1] if at else old[-1])} and "
            f"{label(new[at])}. Add the rows between, as NaN where an observation is missing."
        )


def _holiday(old: pd.Index, new: pd.Index) -> list[str]:
    """A remark if the new dates begin later than the calendar of the old leads one to expect."""
    expected = future_index(old, 1)
    keys = comparable(old.append(expected), new)
    if keys is None or calendar(old) is None or keys[1][0] <= keys[0][-1]:
        return []
    return [
        f"The old data end at {label(old[-1])} and the new begin at {label(new[0])}, with no row "
        f"for {label(expected[0])}. That is taken to be a holiday."
    ]
