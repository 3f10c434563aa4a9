"""The same likelihood, with a constant moved from the covariates' effect into the state.

An observation sees x + Σ β·covariate. If a covariate lies far from zero, as a calendar year does,
the least change in β throws the state far from the nodes or the paths that served before. Most
states on the line can be translated: x + c follows the same law, with c added to its mean. Taking
for c the covariates' typical effect holds the state where the data put it, whatever β is.
"""

from dataclasses import dataclass, replace

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.model import REAL, Model, Values

_COLUMN = "_translation"  # a covariate of ones, whose coefficient takes c out of the observation
_PROBES = 1e-3 * np.sinh(np.linspace(-28, 28, 2801))  # states up to ±7e8, a fiftieth apart
_SHIFT = 0.7310586  # no drift is likely to have this period
_ROUNDING = 1e-11


def location_names(model: Model) -> tuple[str, ...] | None:
    """The parameters that move with the state if it is translated; None if it cannot be.

    That is the mean of an autoregression, and no parameter at all for a random walk.
    """
    state = model.state
    if model.step.both_ends or not state.gaussian_step:  # their densities may read x in any way
        return None
    if state.positive or state.time_points or not (state.stationary or state.flat):
        return None
    values = {name: interval.constrain(0.3) for name, interval in state.supports.items()}
    params = state.constants(values)
    unbounded = [(name,) for name, interval in state.supports.items() if interval == REAL]
    for names in [(), *unbounded]:
        moved = state.constants(values | {name: values[name] + _SHIFT for name in names})
        with np.errstate(all="ignore"):  # a user's drift may not be defined at a probe
            before = state.mean(_PROBES, params) + _SHIFT, state.variance(_PROBES, params)
            after = state.mean(_PROBES + _SHIFT, moved), state.variance(_PROBES + _SHIFT, moved)
        if np.allclose(before, after, _ROUNDING, _ROUNDING):
            return names
    return None


def state_columns(model: Model) -> dict[str, str]:
    """The coefficients that shift the state as the observation sees it, each with its column."""
    roles = ("mean", "level") if model.observation.locates_state else ("level",)
    return model.covariates.in_role(*roles)


@dataclass(frozen=True)
class Translation:
    """A model and a series that give the same likelihood as the originals, at `values(...)`.

    `origins` holds the typical value by which each parameter is multiplied in c. It is empty if
    there is nothing to translate, and the model and the series are then the originals.
    """

    model: Model
    series: Dataset
    locations: tuple[str, ...]
    origins: dict[str, float]

    @classmethod
    def of(cls, model: Model, series: Dataset) -> "Translation":
        """The translation by the effect of the covariates' medians."""
        origins = {}
        for name, column in state_columns(model).items():
            if name in model.free and series.seen.any():
                origins[name] = float(np.median(series.covariates[column][series.seen]))
        locations = location_names(model) if any(origins.values()) else None
        if locations is None:
            return cls(model, series, (), {})
        if model.observation.offset_name in model.free:  # it may cancel the covariates' effect
            origins[model.observation.offset_name] = 1.0
        covariates = replace(model.covariates, level=(*model.covariates.level, _COLUMN))
        columns = series.covariates | {_COLUMN: np.ones(len(series))}
        translated = replace(model, covariates=covariates)
        return cls(translated, replace(series, covariates=columns), locations, origins)

    def values(self, values: Values) -> Values:
        """The parameters of the translated model."""
        if not self.origins:
            return values
        shift = sum(values[name] * origin for name, origin in self.origins.items())
        moved = {name: values[name] + shift for name in self.locations}
        return values | moved | {f"level_{_COLUMN}": -shift}
