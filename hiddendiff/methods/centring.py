"""Returns less their mean, as every method that works on log y² needs them."""

from typing import NamedTuple

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.model import Array, Model


class Centre(NamedTuple):
    """The mean to take away, and whether it is the sample's. `tick` is the size of a rounded zero."""

    value: float
    estimated: bool
    tick: float

    @classmethod
    def of(cls, model: Model, series: Dataset) -> "Centre":
        """The model's own mean if that is known, and otherwise the sample's."""
        known = float(model.known_obs_params().mean)
        zeros = series.y[series.rows][series.zeros.where]
        tick = float(np.nan_to_num(zeros).max(initial=0.0))
        return cls(known, False, tick) if np.isfinite(known) else cls(0.0, True, tick).at(series.y)

    def at(self, y: Array) -> "Centre":
        """The same for another series."""
        return self._replace(value=float(np.nanmean(y))) if self.estimated else self

    def deviations(self, y: Array) -> Array:
        """y less the centre. A return that happens to equal it must not make log y² infinite."""
        if not self.value:
            return y
        least = max(self.tick, 1e-9 * abs(self.value))
        return np.where(np.abs(y - self.value) < least, least, y - self.value)
