"""Recognises a long table: several series stacked in one column, with their names in another."""

from typing import Any

import pandas as pd

from hiddendiff.data.names import names_a_counter, names_a_series
from hiddendiff.data.series import Array

_STRAY_REPEATS = 0.02  # the share of repeated times that may be slips within one series


def rows_of_each(names: Any) -> dict[Any, Array]:
    """The positions at which each name stands, in the order in which the names first appear."""
    rows = pd.Series(names).groupby(names, sort=False).indices
    return {name: rows[name] for name in pd.unique(names)}


def names_column(table: pd.DataFrame, times: pd.Index | None) -> str | None:
    """The column that seems to say which series each row belongs to, or None.

    Parameters
    ----------
    table
        The columns that may hold the series' names, and any that count the time, such as `t`.
    times
        Each row's time, or None if the table has no dates.
    """
    labels = [name for name in table if holds_labels(table[name])]
    labels.sort(key=lambda name: (not names_a_series(name), table[name].dtype.kind in "iuf"))
    if times is not None:
        return next((name for name in labels if _tells_apart(table[name], times)), None)
    counters = [name for name in table if names_a_counter(name) and table[name].dtype.kind in "iuf"]
    for name in labels:
        if names_a_series(name) and _is_laid_out_as_names(table[name]):
            return name
        counted = (_counts_within(table[name], table[other]) for other in counters if other != name)
        if not names_a_counter(name) and any(counted):
            return name
    return None


def _is_laid_out_as_names(column: pd.Series) -> bool:
    """Whether a column's values are arranged as names of series are.

    Text always is. Numbers might be observed counts, so they must stand in blocks (1, 1, 2, 2) or
    repeat in one order (1, 2, 1, 2).
    """
    if column.dtype.kind not in "iuf":
        return True
    values = column.to_numpy()
    count = column.nunique()
    blocks = 1 + (values[1:] != values[:-1]).sum()
    return bool(blocks == count or (values[count:] == values[:-count]).all())


def _counts_within(labels: pd.Series, counter: pd.Series) -> bool:
    """Whether a counter repeats in the table, and mostly steps by one within each label's rows."""
    pairs = pd.DataFrame({"label": labels.to_numpy(), "count": counter.to_numpy(float)})
    steps = pairs.sort_values("count").groupby("label", observed=True)["count"].diff().dropna()
    return _tells_apart(labels, counter) and bool((steps == 1).mean() > 0.5)


def holds_labels(column: pd.Series) -> bool:
    """Whether a column has text or whole numbers, which stand on two rows or more on average."""
    if column.dtype.kind == "f" and (column % 1 != 0).any():
        return False
    return 2 <= column.nunique() <= len(column) / 2


def _tells_apart(labels: pd.Series, times: pd.Index | pd.Series) -> bool:
    """Whether times repeat, and the labels part them into series in which they hardly do."""
    repeats = times.duplicated().sum()
    left = pd.MultiIndex.from_arrays([labels.to_numpy(), times]).duplicated().sum()
    # Counts that differ by chance part a few repeats too. But a new series needs a name, and
    # brings many rows, so there are fewer names than repeats.
    return bool(labels.nunique() <= repeats and left <= _STRAY_REPEATS * repeats)
