"""What a backtest consists of, and what it may know on each day.

Days are positions in the dataset. A forecast has an *origin*, the last position that it knows, and
a *target*. `known` counts the positions up to and including an origin.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.dataset import window
from hiddendiff.filtering.first_state import restarted
from hiddendiff.model.formulas import Array
from hiddendiff.model.spec import Model


class View(NamedTuple):
    """A window of the data and the days after it, as they are read from within that window."""

    model: Model  # with an initial law that suits the window's first day
    series: Dataset
    offset: int  # the position in the whole series at which it begins
    mean: float  # what has been taken from every value


@dataclass(frozen=True)
class Plan:
    """The first forecast knows `start` of the user's rows, and each is for `horizon` rows ahead."""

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
        """Those of all the forecasts."""
        return self.series.rows[self.start - self.series.first - 1 : -self.horizon]

    @cached_property
    def targets(self) -> Array:
        """Those of all the forecasts."""
        return self.series.rows[-len(self.origins) :]

    def blocks(self, size: int) -> list[Array]:
        """The numbers of the forecasts, so many at a time."""
        return np.split(np.arange(len(self.origins)), range(size, len(self.origins), size))

    def view(self, known: int, stop: int) -> View:
        """The window that ends with `known` positions, and the later ones up to `stop`.

        Whether zeros are rounded or filled in, their size and the mean come from the window alone.
        """
        model, series = self.model, self.series.part(0, stop)
        earlier_rows = series.rows_before(known) - (self.window or known)
        if earlier_rows > 0:
            model = restarted(model)
            series = window(model, series, series.rows[earlier_rows], known)
        offset = stop - len(series)
        if series.holds_returns:
            series = series.read(series.rows_before(known - offset))
        mean = float(np.nanmean(series.lag_values[: known - offset])) if self.demean else 0.0
        return View(model, replace(series, y=series.y - mean), offset, mean)
