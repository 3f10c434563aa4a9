"""Returns that stand for "no change": zeros, also with a rounding residue or shifted by demeaning.

Left as they are, they make a volatility model's likelihood unbounded. There are two kinds. A
price that moved by less than its tick gives a *rounded* return, which is small but real. A price
that was *filled forward* over a day without trading gives no information at all.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data.series import Array
from hiddendiff.data.timeline import calendar
from hiddendiff.errors import DataError

# Fewer zeros than this, in number or in share, show no pattern, and are taken as rounded.
_FEWEST_FILLED = 8
_LEAST_FILLED_SHARE = 0.02
# As shares of a large return: a residue is below the first, and a real return above the second.
_LARGEST_RESIDUE = 1e-4
_SMALLEST_RETURN = 1e-8
_SAME_VALUE = 1e-9  # of the mean size: values this close differ by rounding error alone


class Zeros(NamedTuple):
    """Where the changes are nil, the value that they have there, and whether they were filled."""

    where: Array
    value: float = 0.0
    filled: bool = False

    @property
    def total(self) -> int:
        """How many there are."""
        return int(self.where.sum())


def find_zeros(changes: Array, index: pd.Index) -> Zeros:
    """The zeros among returns, or among the differences of a level. NaN is missing."""
    if not np.nansum(np.abs(changes)):
        return Zeros(changes == 0)
    plain = Zeros(_with_residues(np.abs(changes)))
    for zeros in filter(None, (plain, _shifted(changes))):
        if _were_filled(changes, zeros, index):
            return zeros._replace(filled=True)
        if zeros.total and abs(zeros.value) < stand_in(changes, zeros):
            return zeros
    return plain


def stand_in(returns: Array, zeros: Zeros) -> float:
    """The size given to a return that was rounded to zero, in the data's own unit.

    If m returns were rounded to zero from (−w, w), the m smallest others reach about 2w, since
    the density is flat there. A uniform variable on (0, w) has the geometric mean w / e.
    With no zeros yet, it is the size that a first one would get.
    """
    sizes = _distances(returns, zeros)
    if not sizes.size:
        raise DataError("Every return is zero, so there is no volatility to measure.")
    return float(sizes[np.clip(zeros.total, 1, len(sizes)) - 1] / (2 * math.e))


def _distances(changes: Array, zeros: Zeros) -> Array:
    """How far each other value is from the zeros, nearest first."""
    return np.sort(np.abs(changes[~zeros.where & ~np.isnan(changes)] - zeros.value))


def _with_residues(sizes: Array) -> Array:
    """Where the sizes are zero, or so tiny and so far below the rest that they are rounding error.

    Under a density that is flat near zero, the k smallest lie r times below the next with
    probability r^−k.
    """
    typical = np.quantile(sizes[sizes > 0], 0.9)
    small = np.sort(sizes[(sizes > 0) & (sizes < _LARGEST_RESIDUE * typical)])
    if not small.size:
        return sizes == 0
    following = np.r_[small[1:], sizes[sizes > small[-1]].min()]
    jumps = np.log10(following) - np.log10(small)
    # The next size is 20 times as large, and the chance of that is below 10^−4.
    unlikely = (jumps > 1.3) & (jumps * np.arange(1, len(small) + 1) > 4)
    apart = unlikely & (following > _SMALLEST_RETURN * typical)
    return sizes <= small[apart].max(initial=0.0)


def _shifted(changes: Array) -> Zeros | None:
    """The commonest value near zero, if any is repeated: demeaning moves the zeros there."""
    present = changes[~np.isnan(changes)]
    unit = _SAME_VALUE * np.abs(present).mean()
    near = present[np.abs(present) < 0.5 * np.abs(present).mean()]
    values, counts = np.unique(np.rint(near / unit), return_counts=True)
    if counts.max(initial=0) < 3:  # two may be equal by chance
        return None
    where = np.abs(changes - values[counts.argmax()] * unit) <= 2 * unit
    return Zeros(where, float(np.median(changes[where])))


def _were_filled(changes: Array, zeros: Zeros, index: pd.Index) -> bool:
    """Whether there are too many zeros for rounding to explain, or they follow the weekend."""
    seen = ~np.isnan(changes)
    sizes = _distances(changes, zeros)
    if zeros.total < max(_FEWEST_FILLED, _LEAST_FILLED_SHARE * seen.sum()) or not sizes.size:
        return False
    if (dates := calendar(index)) is not None:
        by_weekday = pd.Series(zeros.where[seen]).groupby(dates.day_of_week[seen])
        # Among the weekdays that are seen a few times, one is nearly always zero and one seldom.
        shares = by_weekday.mean()[by_weekday.size() >= 4]
        if shares.max() > 0.95 and shares.min() < 0.4:
            return True
    # Rounding leaves a hole around zero, and the nearest values crowd at its rim. Without a hole
    # the m-th nearest is ten times as far as the (m / 10)-th. Half of that is asked for.
    last = min(zeros.total, len(sizes)) - 1
    return bool(sizes[last] > 5 * sizes[last // 10])
