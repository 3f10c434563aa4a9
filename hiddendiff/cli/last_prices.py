"""The last prices of a fit, and how a later file's prices follow on from them.

Without dates, the prices tell which rows the fit has already. A first price that equals the fit's
last is taken as that same day. With --step, no return is made for a break that is longer than
those of the series. A note tells of each.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.series import Array
from hiddendiff.data.timeline import DAY, HOLIDAY

LastPrices = dict[str, Any]  # "at": the last one's label; "prices"; "longest_break", in days

_KEPT = 30  # prices that a result remembers
_LONG_RUN = 12  # so many prices in a row cannot move alike by chance
_ALIKE = 0.1  # the share of a typical return by which a repeated one may be off
_MOST_DECIMALS = 12  # a price with more is taken not to be rounded
_SINGLE_PRECISION = 1e-7  # the relative error of a price that was stored in 32 bits


def kept(prices: pd.Series, earlier: LastPrices | None, earlier_row: Any) -> LastPrices:
    """What to remember of these prices. The `earlier` ones ended at the label `earlier_row`."""
    values = prices.tolist()
    longest = 0.0
    if isinstance(prices.index, pd.DatetimeIndex) and len(prices) > 1:
        longest = prices.index.diff().max() / DAY
    if earlier is not None and earlier_row is not None:
        values = earlier["prices"] + prices[prices.index > earlier_row].tolist()
        longest = max(longest, earlier.get("longest_break", 0.0))
    return {"at": str(prices.index[-1]), "prices": values[-_KEPT:], "longest_break": longest}


def label_in(index: pd.Index, last: LastPrices) -> Any:
    """The last price's date or number; None if only one of it and the index has dates."""
    was_numbered = is_number(last["at"])
    if isinstance(index, pd.DatetimeIndex) == was_numbered:
        return None
    return pd.to_numeric(last["at"]) if was_numbered else pd.Timestamp(last["at"])


def is_usual_break(last: LastPrices, date: pd.Timestamp) -> bool:
    """Whether the break from the last price to this date is like those that the series has."""
    days = (date - pd.Timestamp(last["at"])) / DAY
    longest = last.get("longest_break", 0.0)
    return bool(days <= longest + min(HOLIDAY / DAY, longest))


def known_rows(columns: list[tuple[pd.Series, LastPrices]]) -> int:
    """How many leading rows of an undated file the fit has, by each column's prices and last ones.

    Equal prices count as repeated. A short run of them must be so in every column.
    """
    ends = [_ends_of_runs(prices.dropna(), last["prices"]) for prices, last in columns]
    in_all = set.intersection(*map(set, ends))
    in_long_runs = {row for rows in ends for row in rows if row + 1 >= _LONG_RUN}
    return 1 + max(in_all or in_long_runs, default=-1)


def _ends_of_runs(prices: pd.Series, last: list[float]) -> list[int]:
    """The rows up to which the prices are the `last` ones again: rounded, revised or rescaled."""
    if prices.empty or prices.min() <= 0:
        return []
    old = np.array(last)
    padded = np.r_[np.full(len(old) - 1, np.nan), prices]
    runs = sliding_window_view(padded, len(old))  # run i ends at price i
    rounding = max(_last_decimal(old), _last_decimal(prices.to_numpy())) / 2
    is_equal = np.isclose(runs, old, atol=rounding, rtol=_SINGLE_PRECISION)
    repeats = (is_equal | np.isnan(runs)).all(axis=1)
    if min(len(old), len(prices)) >= _LONG_RUN:  # rescaled prices still have the same returns
        returns = np.diff(np.log(old))
        errors = np.abs(np.diff(np.log(runs[_LONG_RUN - 1 :])) - returns)
        repeats[_LONG_RUN - 1 :] |= np.nanmedian(errors, axis=1) < _ALIKE * np.median(abs(returns))
    return list(prices.index[repeats])


def _last_decimal(values: Array) -> float:
    """The unit to which the values are rounded, as 0.01; zero if they are not."""
    exact = (d for d in range(_MOST_DECIMALS) if np.array_equal(values.round(d), values))
    return next((10.0**-decimals for decimals in exact), 0.0)
