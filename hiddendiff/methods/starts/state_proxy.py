"""A proxy for the state: what each observation says of it, once the covariates are regressed out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.translation import state_columns
from hiddendiff.model import Array, Model, Values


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


class StateProxy(NamedTuple):
    """Arrays of shape (n,), NaN where y is missing. Under an additive form, the proxy is its z."""

    y: Array  # less the effect of the mean's covariates
    deviations: Array  # and less a mean return too
    z: Array | None  # the state plus noise; None if the law offers no proxy
    coefficients: Values


def state_proxy(model: Model, series: Dataset) -> StateProxy:
    """By least squares: first for the mean, and then for the level."""
    observation = model.observation
    intercept = not observation.takes_returns or observation.mean_name in model.free
    y, coefficients = _regressed(model, series, series.y, "mean", intercept)
    deviations = Centre.of(model, replace(series, y=y) if coefficients else series).deviations(y)
    if coefficients and observation.takes_returns:  # an exact fit must not make log y² infinite
        deviations = np.where(deviations == 0, 1e-3 * np.nanstd(y), deviations)
    z = observation.state_proxy(deviations, model.state.positive, series.covariates)
    if z is None:
        return StateProxy(y, deviations, None, coefficients)
    z, more = _regressed(model, series, z, "level", True)
    return StateProxy(y, deviations, z, coefficients | more)


def _regressed(
    model: Model, series: Dataset, target: Array, role: str, intercept: bool
) -> tuple[Array, Values]:
    """The target less the effect of one role's covariates, and their coefficients."""
    own = {name: series.covariates[c] for name, c in model.covariates.in_role(role).items()}
    if not own:
        return target, {}
    fixed = {name: value for name, value in model.fixed.items() if name in own}
    target = target - sum(value * own[name] for name, value in fixed.items())
    free = [name for name in own if name not in fixed]
    design = np.column_stack([*(own[name] for name in free), np.full(len(target), 1.0 * intercept)])
    sizes = np.abs(design).max(axis=0)  # unscaled, Unix seconds would hide the constant from lstsq
    sizes[sizes == 0] = 1.0
    fitted = (np.linalg.lstsq(design[series.seen] / sizes, target[series.seen])[0] / sizes)[:-1]
    return target - design[:, :-1] @ fitted, fixed | dict(zip(free, fitted.tolist(), strict=True))


def natural_sizes(model: Model, series: Dataset, signal_sd: float) -> dict[str, float]:
    """For each unbounded parameter, a change that moves the data by about their own spread.

    That of a coefficient is in the coordinate that `coordinates.standardised` gives it.
    """
    spread = float(series.present.std())
    sizes = dict.fromkeys(model.supports, signal_sd)
    for name, size in model.observation.shifts(model.state.dt).items():
        sizes[name] = spread * size
    mean_name = model.observation.mean_name
    of_mean = sizes[mean_name] if mean_name is not None and mean_name in model.free else spread
    for name in model.covariates.coefficients:
        sizes[name] = signal_sd if name in state_columns(model) else of_mean
    return sizes
