"""From the series in a file to the series that a model takes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.series import Array, as_series
from hiddendiff.data.timeline import DAY, calendar, check_order, label
from hiddendiff.errors import DataError


def _positive(values: Any, advice: str) -> pd.Series:
    """The values as a series, or an error with this advice if one is not positive."""
    series = as_series(values)
    if (bad := series[series <= 0]).size:
        raise DataError(
            f"A logarithm needs positive values, but the series is {bad.iloc[0]:g} at "
            f"{label(bad.index[0])} ({bad.size} such values). {advice}"
        )
    return series


def logarithm(values: Any) -> pd.Series:
    """The natural logarithm of a positive series, such as counts."""
    advice = (
        "If a zero means that nothing was counted that time, pass --missing=0. If zeros are real "
        "counts, add a constant such as 0.5 to every count first, or fit them without --log."
    )
    return np.log(_positive(values, advice))


def log_returns(prices: Any) -> pd.Series:
    """Turn prices into decimal log returns.

    Parameters
    ----------
    prices
        Positive values, oldest first. NaN is a day without trading: the next return spans it, and
        none is lost.

    Returns
    -------
    pandas.Series
        Each return is dated by its later price.

    Raises
    ------
    DataError
        If a price is not positive, or the dates do not run forwards.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.log_returns([100, 110, float("nan"), 99]).round(3).tolist()
    [0.095, -0.105]
    """
    advice = (
        "If these are returns already, use them as they are. If a zero stands for no price, pass "
        "--missing=0; otherwise cut the dates with --start and --end."
    )
    logs = np.log(_positive(prices, advice)).dropna()
    check_order(logs.index)
    return logs.diff().iloc[1:]


def between(series: pd.Series, start: str | None, end: str | None) -> pd.Series:
    """The part from `start` to `end`, both included; "2008" as an end means all of that year."""
    if start is None and end is None:
        return series
    if not isinstance(series.index, pd.DatetimeIndex):
        raise DataError("--start and --end need dates, and this series has none.")
    if all(str(text)[:4].isdigit() for text in (start, end) if text):
        with suppress(ValueError, TypeError, KeyError):
            return series.loc[start:end]
    raise DataError(f"Write dates year first, as in 2008-09-15: got {start}, {end}.")


@dataclass(frozen=True)
class Transform:
    """What is done to a column once it is read. The fields are keywords of `read_series`."""

    start: str | None = None
    end: str | None = None
    prices: bool = False
    log: bool = False
    scale: float = 1.0
    demean: bool = False

    def __post_init__(self) -> None:
        if self.prices and self.log:
            raise DataError("--prices already takes logarithms: leave out --log.")
        if not np.isfinite(self.scale) or self.scale == 0:
            raise DataError(f"The scale must be a finite number other than zero, not {self.scale}.")

    def apply(self, whole: pd.Series, notes: list[str]) -> pd.Series:
        """The transformed series. Each step adds to `notes`, and `demean` sets ``attrs["mean"]``."""
        series = between(whole, self.start, self.end)
        if series.isna().all():
            return series
        if self.prices:
            if self.start is not None:  # the range's first return needs the price before it
                earlier = whole[whole.index < series.index[0]].dropna()
                series = pd.concat([earlier.iloc[-1:], series])
            blanks = int(series.isna().sum())
            series = log_returns(series)
            notes.append(f"log returns, across {blanks} blank prices" if blanks else "log returns")
        if self.log:
            series = logarithm(series)
            notes.append("logarithms")
        if self.scale != 1:
            series = series * self.scale
            notes.append(f"times {self.scale:g}")
        if self.demean:
            mean = float(series.mean())
            series = series - mean
            series.attrs["mean"] = mean
            notes.append(f"mean {mean:.4g} removed")
        return series


def span_of(step: str) -> pd.Timedelta | None:
    """The length of a step such as "6h" or "D"; None if it has none, as "B" has not."""
    with suppress(ValueError):
        return pd.Timedelta(step if step[:1].isdigit() else f"1{step}")
    return None


def times_from_dates(dates: Any, dt: float, step: str) -> Array:
    """Turn dates into the uneven observation times that `fit` takes as `times`.

    Parameters
    ----------
    dates
        The index of the series.
    dt
        The model's time step.
    step
        The span of the calendar that `dt` stands for: "1D", "6h" or the like, or "B" for one
        weekday.

    Returns
    -------
    numpy.ndarray
        Times that begin at zero.

    Raises
    ------
    DataError
        If there are no dates, or the step does not suit them.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.times_from_dates(["2024-01-05", "2024-01-08", "2024-01-10"], 1.0, "B").tolist()
    [0.0, 1.0, 3.0]
    """
    dates = calendar(dates if isinstance(dates, pd.Index) else pd.Index(dates))
    if dates is None:
        raise DataError("Uneven times need dates, and this series has none.")
    if step.upper() == "B":
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        if not np.is_busday(days).all():
            raise DataError('Some dates fall on a weekend, so step "B" does not fit: try "1D".')
        return np.busday_count(days[0], days) * dt
    span = span_of(step)
    if span is None or not span > pd.Timedelta(0) or step.isdigit():
        raise DataError(f'The step must be a span such as "1D" or "6h", or "B", not "{step}".')
    wall = dates.tz_localize(None)
    if span % DAY == pd.Timedelta(0) and wall.normalize().is_unique:
        dates = wall  # a calendar day is one day, also when the clocks change
    return ((dates - dates[0]) / span).to_numpy() * dt
