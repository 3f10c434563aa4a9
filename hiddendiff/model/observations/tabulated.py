"""What can be found by quadrature from a log density alone: its law in y, and its width in x.

A `Density` takes y, x and the constants as arrays that broadcast.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model.formulas import mapped
from hiddendiff.model.intervals import Interval
from hiddendiff.model.types import Array, Constants
from hiddendiff.model.zoom import zoom

Density = Callable[[Array, Array, Constants], Array]

_LADDER = 1e-9 * np.sinh(np.linspace(-50, 50, 201))  # places to look for a mode, of every size
_STEP = 0.1
_DISTANCES = np.exp(np.arange(-14, 14, _STEP))  # from a mode, in its widths
_FURTHEST = 20  # of those distances, on each side, that show whether a mean converges
_MOST_COUNT = 2**20


class Table(NamedTuple):
    """For each x, a row of increasing values of y, and the probability up to each."""

    y: Array
    below: Array


# Zooms in until a dozen points lie within four sds of each peak. Stored fingerprints depend on it.
_zoomed = partial(zoom, cutoff=8, count=33, enough=12)


@np.errstate(all="ignore")
def tabulate(density: Density, x: Array, params: Constants, support: Interval | None) -> Table:
    """The law of y at each x of a column. Without a `support`, y is a count."""
    if support is None:
        for count in 2 ** np.arange(5, int(np.log2(_MOST_COUNT)) + 1):
            chances = np.exp(density(np.arange(float(count)), x, params))
            if (chances[:, count // 2 :].sum(axis=1) < 1e-9 * chances.sum(axis=1)).all():
                break
            if count * len(x) > 16 * _MOST_COUNT:
                raise ModelError("The measurement's counts are too large to sum their chances.")
        counts = np.broadcast_to(np.arange(float(count)), chances.shape)
        return Table(counts, chances.cumsum(axis=1))

    def log_density(u: Array) -> Array:
        y = support.constrain(u)
        return np.where(support.holds(y), density(y, x, params) + support.log_jacobian(u), -np.inf)

    points, heights = _zoomed(log_density, _LADDER + 0 * x, rounds=12)
    masses = np.exp(heights - heights.max(axis=1, keepdims=True)) * np.gradient(points, axis=1)
    mode = np.take_along_axis(points, heights.argmax(axis=1, keepdims=True), 1)
    offsets = masses.sum(axis=1, keepdims=True) * np.r_[-_DISTANCES[::-1], _DISTANCES]
    chances = np.exp(log_density(mode + offsets)) * np.abs(offsets) * _STEP
    return Table(support.constrain(mode + offsets), chances.cumsum(axis=1) - chances / 2)


def mean(table: Table, discrete: bool) -> float:
    """The mean of one row's law; NaN if its furthest values weigh so much that it may have none."""
    if discrete:
        return float(table.y @ np.diff(table.below, prepend=0.0))
    chances = np.gradient(table.below)
    # The differences of cumulated chances smooth them a little, which this undoes.
    chances[1:-1] -= np.diff(chances, 2) / 4
    y = np.where(chances != 0, table.y, 0.0)  # the furthest values may have overflowed
    sizes = np.abs(chances * (y - np.interp(0.5, table.below, table.y)))
    furthest = sizes[:_FURTHEST].sum() + sizes[-_FURTHEST:].sum()
    return float(y @ chances / chances.sum()) if furthest < 0.01 * sizes.sum() else np.nan


def profiles(
    density: Density, y: Array, params: Constants, span: tuple[Array, Array], positive: bool
) -> tuple[Array, Array]:
    """log g against x (or log x, if `positive`) around its peak, with the axes (point, y, x)."""
    lower, upper = (np.reshape(np.log(end) if positive else end, (-1, 1, 1)) for end in span)
    params = mapped(params, lambda value: np.reshape(value, (-1, 1, 1)))
    points = lower + (upper - lower) * np.linspace(0, 1, 65) + 0 * y[:, None]

    def log_density(u: Array) -> Array:
        return density(y[:, None], np.exp(u) if positive else u, params)

    return _zoomed(log_density, points, rounds=6)


@np.errstate(all="ignore")
def narrowest(points: Array, heights: Array) -> Array:
    """The sd of a normal density that bends as sharply as the sharpest profile does near its top."""
    bends = np.abs(np.diff(heights, 2)) / np.diff(points)[..., 1:] ** 2
    counted = (heights[..., 1:-1] > heights.max(axis=-1, keepdims=True) - 2.5) & np.isfinite(bends)
    return bends.max(axis=(1, 2), where=counted, initial=1e-300)[:, None] ** -0.5
