"""Recognises old observations among new ones that have no dates, by their values alone.

That takes one value with all its digits, three rounded ones, or twelve counts.
"""

import numpy as np
import pandas as pd

from hiddendiff.data.series import Array

SAME = 1e-6  # the relative difference that a file's digits or single precision explain
# How many values in a row must be equal. A few counts can be so by chance, and so can a rounded
# rate that stands still; a value with all its digits cannot.
_FEWEST_COUNTS = 12
_FEWEST_ROUNDED = 3
_NEAR = 0.02  # of the sd of the series' changes: rounding, or a small revision
_MOST_REVISED = 0.1  # the share of a long overlap that may be further off
_ALIKE = 0.9999  # the correlation of changes at which a whole series is the old one in another unit
_FEWEST_CHANGES = 8  # fewer could correlate so well by chance


def repeated_rows(old: Array, new: Array) -> int:
    """How many of the first new values are the last old ones again, if only nearly."""
    if len(new) >= len(old) and _is_whole_again(old, new[: len(old)]):
        return len(old)
    seen = old[~np.isnan(old)]
    if len(seen) < 2:
        return 0
    tolerance = _NEAR * np.diff(seen).std()
    # An overlap puts one of the first two new values beside an old one that is nearly the same.
    alike = [np.isclose(old, value, 0, tolerance, equal_nan=True) for value in new[:2]]
    counts = [len(old) - np.flatnonzero(each) + place for place, each in enumerate(alike)]
    for count in np.unique(np.concatenate(counts))[::-1].tolist():
        if count <= min(len(old), len(new)) and _repeats(old[-count:], new[:count], tolerance):
            return count
    return 0


def _is_whole_again(old: Array, new: Array) -> bool:
    """Whether two series of one length are the same, if in another unit or about another mean."""
    if np.array_equal(old, new, equal_nan=True):
        return True
    changes = pd.DataFrame({"old": old, "new": new}).dropna().diff()
    return bool(changes.corr(min_periods=_FEWEST_CHANGES).iloc[0, 1] > _ALIKE)


def _repeats(old: Array, new: Array, tolerance: float) -> bool:
    """Whether two runs of values are more alike than chance allows."""
    values = old[~np.isnan(old)]
    has_all_digits = any(float(f"{value:.7g}") != value for value in values[:_FEWEST_ROUNDED])
    if has_all_digits and np.array_equal(old, new, equal_nan=True):
        return True
    if len(np.unique(values)) < _FEWEST_ROUNDED:
        return False
    if len(values) >= _FEWEST_COUNTS:
        near = np.isclose(old, new, 0, tolerance, equal_nan=True)
        is_common = old == pd.Series(values).mode()[0]  # such as the zeros of rare counts
        return bool(min(near.mean(), near[~is_common].mean()) >= 1 - _MOST_REVISED)
    return bool((values % 1).any()) and np.allclose(old, new, SAME, 0, equal_nan=True)
