"""What a backtest consists of, and what it may know on each day.

Days are positions in the dataset. A forecast has an *origin*, the last position that it knows, and
a *target*. `known` counts the positions up to and including an origin.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.data.timeline import calendar
from hiddendiff.errors import OptionError
from hiddendiff.filtering.dataset import window
from hiddendiff.filtering.first_state import restarted
from hiddendiff.model import Array, Model
from hiddendiff.runtime.workers import batches


class View(NamedTuple):
    """A window of the data and the days after it, as they are read from within that window."""

    model: Model  # with an initial law that suits the window's first day
    series: Dataset
    offset: int  # the position in the whole series at which it begins
    mean: float  # what has been taken from every value


@dataclass(frozen=True)
class BacktestPlan:
    """The checked arguments of `backtest`. `start` is how many rows the first forecast knows."""

    model: Model
    series: Dataset
    method: str
    options: dict[str, Any]
    start: int
    horizon: int
    window: int | None
    refit_every: int
    risk_level: float
    demean: bool
    seed: int

    @cached_property
    def origins(self) -> Array:
        """The last position that each forecast knows, shape (forecasts,)."""
        return self.series.rows[self.start - self.series.first - 1 : -self.horizon]

    @cached_property
    def targets(self) -> Array:
        """The position that each forecast is for, shape (forecasts,)."""
        return self.series.rows[-len(self.origins) :]

    def blocks(self, size: int) -> list[Array]:
        """The indices of the forecasts, in consecutive blocks of `size`."""
        return batches(np.arange(len(self.origins)), size)

    def view(self, known: int, stop: int) -> View:
        """The window that ends with `known` positions, and the later ones up to `stop`.

        Whether zeros are rounded or filled in, their size and the mean come from the window alone.
        """
        model = self.model
        series = self.series.part(0, stop)
        earlier_rows = series.rows_before(known) - (self.window or known)
        if earlier_rows > 0:
            model = restarted(model)
            series = window(model, series, series.rows[earlier_rows], known)
        offset = stop - len(series)
        if series.holds_returns:
            series = series.read(series.rows_before(known - offset))
        mean = float(np.nanmean(series.lag_values[: known - offset])) if self.demean else 0.0
        return View(model, replace(series, y=series.y - mean), offset, mean)


def known_at_start(series: Dataset, start: Any, horizon: int) -> int:
    """How many of the user's rows the first forecast knows."""
    total = len(series.source)
    least = series.first + FEWEST_OBSERVATIONS
    known = start
    if start is None:
        known = total // 2 if total // 2 >= least else (total + series.first) // 2
    elif not isinstance(start, Integral):
        known = _rows_before(series.source.index, start)
    if not least <= known <= total - horizon:
        raise OptionError(
            f"The first forecast must know from {least} to {total - horizon} of the "
            f"{total} observations, and start={start!r} gives it {known}."
        )
    return int(known)


def _rows_before(index: pd.Index, start: Any) -> int:
    """How many rows are dated before `start`."""
    try:
        first = pd.DatetimeIndex([start.to_timestamp() if isinstance(start, pd.Period) else start])
    except (ValueError, TypeError):
        first = None
    dates = calendar(index)
    if dates is None or first is None or isinstance(start, float):
        raise OptionError(
            f"start is a number of observations, or a date of a dated series, not {start!r}."
        )
    # A date without a zone, or beside dates that have none, is read on their own clock.
    if dates.tz is None or first.tz is None:
        dates = dates.tz_localize(None)
        first = first.tz_localize(None)
    return int((dates < first[0]).sum())
