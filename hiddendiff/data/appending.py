"""Adds new rows to a series, and names the dates at which the two do not fit together."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.continuing import future_index
from hiddendiff.data.timeline import calendar, check_order, label
from hiddendiff.errors import DataError

_RECENT = 400  # rows whose spacing is taken as usual
_HOLIDAY = pd.Timedelta(days=2)  # by which a break may be longer than any of theirs


def new_rows(
    old: pd.DataFrame, new: pd.DataFrame, timed: bool
) -> tuple[pd.DataFrame, int, list[str]]:
    """The rows of `new` after `old`, how many came before those, and remarks on their dates.

    With `timed`, the model is told of every gap.
    """
    check_order(new.index)
    keys = _keys(old, new)
    if keys is None:
        return new.set_axis(future_index(old.index, len(new))), 0, []
    (before, after), remarks = keys, []
    if not after.is_unique:
        raise DataError(
            f"The new data have two rows for {label(new.index[after.duplicated()][0])}."
        )
    if shared := int((after <= before[-1]).sum()):
        _require_agreement(old.set_axis(before), new.iloc[:shared], after[:shared])
        span = f"{label(new.index[0])} to {label(new.index[shared - 1])}"
        remarks.append(f"The new data overlap the old, from {span}. They agree, and count once.")
    if shared == len(new):
        raise DataError(f"There is nothing new: the result already runs to {label(old.index[-1])}.")
    rest = new.iloc[shared:]
    if not timed and len(before) > 1:
        remarks += _gaps(old.index, rest.index, before, after[shared:], bool(shared))
    if isinstance(old.index, pd.DatetimeIndex):
        rest = rest.set_axis(after[shared:])
    elif type(rest.index[0]) is not type(old.index[0]) and isinstance(before, pd.DatetimeIndex):
        raise DataError(f"Give the new dates in the form of the old, such as {old.index[-1]!r}.")
    return rest, shared, remarks


def _keys(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.Index, pd.Index] | None:
    """Both indexes in a form that can be compared, or None if the new rows simply follow."""
    before, after = calendar(old.index), calendar(new.index)
    if before is not None and after is not None:
        if (before.tz is None) != (after.tz is None):
            raise DataError("Only one of the old and the new dates has a time zone.")
        return before, after if before.tz is None else after.tz_convert(before.tz)
    if after is not None:
        raise DataError(
            "The new data have dates, and the result has none. Give just the new values."
        )
    if new.index.equals(pd.RangeIndex(len(new))):  # mere row numbers, unless it is all given again
        again = len(new) >= len(old) and np.array_equal(new[: len(old)], old, equal_nan=True)
        if not (again and old.index.equals(new.index[: len(old)])):
            return None
    numbered = old.index.dtype.kind in "iuf" and new.index.dtype.kind in "iuf"
    return (old.index, new.index) if numbered else None


def _require_agreement(old: pd.DataFrame, new: pd.DataFrame, keys: pd.Index) -> None:
    within = np.asarray(keys >= old.index[0])  # a file may reach further back than the fit did
    if (unknown := within & ~keys.isin(old.index)).any():
        raise DataError(
            f"The new data have a row for {label(new.index[unknown][0])}, which the result lacks, "
            "though it has later ones. Fit the whole series again."
        )
    ours, theirs = (
        old[~old.index.duplicated()].reindex(keys[within]).to_numpy(),
        new[within].to_numpy(),
    )
    wrong = ~np.isclose(ours, theirs, rtol=1e-6, atol=1e-9 * np.nanstd(old), equal_nan=True)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"The new data disagree with the old at {label(new.index[within][row])}: "
            f"{theirs[row, column]:.8g}, where the result has {ours[row, column]:.8g} "
            f"({wrong.any(axis=1).sum()} such rows). Read them as the old were read, and without "
            "demeaning. If the past has been revised, fit the whole series again."
        )


def _gaps(old: pd.Index, new: pd.Index, before: Any, after: Any, overlapped: bool) -> list[str]:
    """Refuse a break that is longer than the series has; remark on a short one between old and new."""
    dated, recent = isinstance(before, pd.DatetimeIndex), before[-_RECENT:]
    longest, steps = (recent[1:] - recent[:-1]).max(), after - before[-1:].append(after[:-1])
    allowed = longest + min(_HOLIDAY, longest) * 1.001 if dated else 1.5 * longest
    if (long := np.asarray(steps > allowed)).any():
        at = int(long.argmax())
        raise DataError(
            f"The new data leave a gap between {label(new[at - 1] if at else old[-1])} and "
            f"{label(new[at])}. Add the rows between, as NaN where they are missing."
        )
    expected = future_index(old, 1)
    if dated and not overlapped and after[0] > calendar(expected)[0]:  # type: ignore[index]
        return [
            f"The old data end at {label(old[-1])} and the new begin at {label(new[0])}, with no row "
            f"for {label(expected[0])}. That is taken to be a holiday."
        ]
    return []
