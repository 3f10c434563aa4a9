"""Coordinates for the coefficients in which a covariate's origin and unit play no part.

With a trend in calendar years, the intercept is the level in the year 0, and the likelihood is a
ridge too thin for finite differences. So the design X is written as Z T, where T is triangular and
the columns of Z are centred, of size 1 and far from collinear. Methods then move γ = T β.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.translation import location_names, state_columns
from hiddendiff.model import REAL, Array, Model, PriorSpace, Space
from hiddendiff.model.space import Basis
from hiddendiff.numerics import Mode, central_differences

S = TypeVar("S", bound=Space)

# A column is replaced by its residual on the earlier ones if that is under this share of it. Others
# keep their own axis: a dummy of which the data say little must not blur the other coordinates.
_COLLINEAR = 0.3


class Regression(NamedTuple):
    """Estimated coefficients that shift the same quantity, and the constant term beside them.

    `columns` holds each coefficient's covariate at the observed times, in the intercept's unit.
    `intercept` is None if no parameter is one; `has_constant` is then still true for a flat start.
    """

    columns: dict[str, Array]
    intercept: str | None
    has_constant: bool


def regressions(model: Model, series: Dataset) -> list[Regression]:
    """The model's regressions: one that shifts the state, and one that shifts a mean return.

    One with no estimated coefficient is left out.
    """
    observation = model.observation
    of_state: dict[str, Array] = {}
    of_mean: dict[str, Array] = {}
    for name, (_, column) in model.covariates.coefficients.items():
        if name in model.free:
            columns = of_state if name in state_columns(model) else of_mean
            columns[name] = series.covariates[column][series.seen]
    found = []
    if of_state:
        locations = location_names(model)
        candidates = (observation.offset_name, *(locations or ()))
        intercept = next((name for name in candidates if name in model.free), None)
        found.append(Regression(of_state, intercept, intercept is not None or locations == ()))
    if of_mean:
        intercept = observation.mean_name if observation.mean_name in model.free else None
        unit = observation.shifts(model.state.dt)[intercept] if intercept else 1.0
        scaled = {name: unit * column for name, column in of_mean.items()}
        found.append(Regression(scaled, intercept, intercept is not None))
    return found


def standardised(model: Model, series: Dataset, space: S, apart: Collection[str] = ()) -> S:
    """The space with γ as the coordinates of its coefficients and their intercepts.

    A parameter that is named in `apart`, or that has bounds, keeps a coordinate that depends on it
    alone. So it can be held at a value, or within an interval.
    """
    intervals = dict(zip(space.names, space.intervals, strict=True))
    bounded = {name for name, box in zip(model.free, model.boxes(), strict=True) if box != REAL}
    transformed = {name for name, interval in intervals.items() if interval != REAL}
    names: list[str] = []
    blocks = []
    for regression in regressions(model, series):
        order, block = _triangle(regression, {*apart, *bounded, *transformed})
        names += order
        blocks.append(block)
    if not names:
        return space
    matrix = linalg.block_diag(*blocks)
    for row, name in enumerate(names):
        if name in transformed:  # its logarithm or logit has no unit already
            matrix[row, row] = 1.0
    places = [space.names.index(name) for name in names]
    return replace(space, basis=Basis(places, matrix))


def posterior_space(model: Model, series: Dataset) -> PriorSpace:
    """The coordinates in which a posterior is sought: centred, and standardised on these data."""
    return standardised(model, series, model.centred(model.prior_space()))


def prior_spread(model: Model, space: PriorSpace) -> Array:
    """Each prior's width in the space's coordinates, like an sd; shape (d,)."""
    quantiles = space.quantiles(np.array([[0.16], [0.84]]))  # a normal law's mean ± its sd
    lower, upper = model.prior_space().unconstrain(quantiles)
    unbounded = [interval == REAL for interval in space.intervals]
    mixed = np.linalg.norm(space.mixing * np.ptp(quantiles, axis=0), axis=1)
    return np.where(unbounded, mixed, upper - lower) / 2


def _triangle(regression: Regression, apart: Collection[str]) -> tuple[list[str], Array]:
    """The parameters in the order of T's rows, and T, by Gram and Schmidt's process.

    The parameters that are `apart` come last, and their rows of T hold only the diagonal.
    """
    columns: dict[str | None, Array] = dict(regression.columns.items())
    length = len(next(iter(columns.values())))
    if regression.has_constant:
        columns = {regression.intercept: np.ones(length)} | columns
    order = sorted(columns, key=lambda name: name in apart)
    mixed = sum(name not in apart for name in order)  # the rows of T that may have other entries
    centring = regression.has_constant and regression.intercept not in apart
    triangle = np.zeros((len(order), len(order)))
    standard = np.zeros((length, len(order)))
    for j, name in enumerate(order):
        column = columns[name]
        if centring and j > 0:
            triangle[0, j] = np.median(column)
            column = column - triangle[0, j]
        earlier = standard[:, : min(j, mixed)]
        weights = np.linalg.lstsq(earlier, column)[0]
        residual = column - earlier @ weights
        if np.linalg.norm(residual) < _COLLINEAR * np.linalg.norm(column):
            triangle[: len(weights), j] += weights
            column = residual
        triangle[j, j] = np.sqrt(np.mean(column**2)) or 1.0
        standard[:, j] = column / triangle[j, j]
    named = [name is not None for name in order]  # a flat start's constant is no parameter
    return [name for name in order if name is not None], triangle[np.ix_(named, named)]


def moved(peak: Mode, old: Space, new: Space) -> Mode:
    """The same mode, in the coordinates of another space."""
    if old.centring is new.centring and old.basis is new.basis:
        return peak

    def converted(u: Array) -> Array:
        return new.unconstrain(old.constrain(u))

    back = np.linalg.inv(central_differences(converted, peak.u, peak.steps).T)
    curvature = back @ peak.curvature @ back.T
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat direction keeps its step
        shrink = np.fmin(np.abs(np.diag(peak.curvature) / np.diag(curvature)), 1)
    steps = peak.steps * np.sqrt(np.where(shrink > 0, shrink, 1.0))
    return replace(peak, u=converted(peak.u), curvature=curvature, steps=steps)
