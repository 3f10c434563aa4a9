"""Faults that real data have and no model states, put into simulated series."""

from dataclasses import dataclass

import numpy as np

from hiddendiff.errors import OptionError
from hiddendiff.model.checks import number
from hiddendiff.model.formulas import Array

_OUTLIER_SIZE = 5.0  # in sds of the series: a gross error, but not one of units


@dataclass(frozen=True)
class Flaws:
    """The share of observations that are outliers, and the tick to which values are rounded."""

    outliers: float = 0.0
    tick: float = 0.0

    def __post_init__(self) -> None:
        for name in ("outliers", "tick"):
            object.__setattr__(self, name, number(name, getattr(self, name)))
        if not 0 <= self.outliers < 1:
            raise OptionError(f"outliers is a share between 0 and 1, not {self.outliers:g}.")
        if self.tick < 0:
            raise OptionError(f"A tick cannot be negative, as {self.tick:g} is.")

    def __bool__(self) -> bool:
        return bool(self.outliers or self.tick)

    def applied(self, y: Array, returns: bool, rng: np.random.Generator) -> Array:
        """The flawed series. For returns it is their running sum, the log price, that is rounded."""
        if self.outliers:
            hit = rng.uniform(size=len(y)) < self.outliers
            y = y + hit * _OUTLIER_SIZE * y.std() * rng.standard_normal(len(y))
        if self.tick:
            ticks = np.rint((np.cumsum(y) if returns else y) / self.tick)
            y = self.tick * (np.diff(ticks, prepend=0) if returns else ticks)
        return y
