"""What a backtest consists of, and what it may know on each day."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.zeros import Zeros, find_zeros, stand_in
from hiddendiff.model.spec import Model


@dataclass(frozen=True)
class Plan:
    """The first forecast knows `start` observations, and each is for `horizon` steps ahead."""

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

    @property
    def end(self) -> int:
        """One more than the number of observations that the last forecast knows."""
        return len(self.series) - self.horizon + 1

    def first(self, known: int) -> int:
        """Where the window begins once so many are known: at an observation, unless it is the first."""
        if self.window is None or known <= self.window:
            return 0
        return known - self.window + int(self.series.seen[known - self.window :].argmax())

    def mean(self, known: int) -> float:
        """What is taken from every value once so many are known."""
        return (
            float(self.series.given.iloc[self.first(known) : known].mean()) if self.demean else 0.0
        )

    def view(self, known: int, stop: int) -> Dataset:
        """The window and the days up to `stop`, as the first `known` observations say to read them.

        Whether zeros are rounded or filled in, their size and the mean come from those alone.
        """
        first = self.first(known)
        part = self.series.part(first, min(stop, len(self.series)))
        given, y, zeros = part.given.to_numpy(), part.y.copy(), part.zeros
        if self.model.observation.takes_returns:
            y[zeros.where], past = given[zeros.where], given[: known - first]
            zeros = find_zeros(past, part.given.index[: len(past)])
            size = stand_in(past, zeros)
            where = np.r_[zeros.where, np.abs(given[len(past) :] - zeros.value) < 1e-3 * size]
            y[where], zeros = np.nan if zeros.filled else size, Zeros(where, *zeros[1:])
        return replace(part, y=y - self.mean(known), zeros=zeros)
