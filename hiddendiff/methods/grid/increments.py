"""What new observations add to the exact log-likelihood, at many parameter points.

The *increment* of day t is log p(y_t | earlier y, θ). Throughout, u has the shape (n, d) in the
coordinates of `space`, and `begin` counts the old observations.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError, GridWarning, ModelError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.filtering.dataset import window
from hiddendiff.methods.contract import Problem
from hiddendiff.model import Array, Space
from hiddendiff.numerics import Surrogate
from hiddendiff.numerics.weights import WeightedSample, normalised
from hiddendiff.runtime.workers import batches

_TOLERANCE = 0.02  # of the log-likelihood at a central point: an error of 2% in a weight
_TAIL_TOLERANCE = 0.1  # the same at the highest points, which may lie far out
_TOTAL_TOLERANCE = 0.01  # of the new days' sum, for the window and for interpolation
_MOST_NODES = 20_000  # a point whose grid needs more gets no weight
_ENTRIES = 4_000_000  # points times observations that are held at once
_RECENT = 250  # the shortest window of old observations from which the filter starts
_PROBES = 12  # random points at which a window is tested
_MOST_SPREAD = 2.0  # an sd of log weights that would leave an ESS of about 2%


def calibrated(problem: Problem, space: Space, sample: WeightedSample, series: Dataset) -> Accuracy:
    """The accuracy that the grid needs at the sample's most central point, or at the next two."""
    weights = normalised(sample.log_weights)
    ranks = sample.u.argsort(axis=0).argsort(axis=0)
    distances = np.where(weights > 0, ((ranks - weights @ ranks) ** 2).sum(axis=1), np.inf)
    for point in sample.u[np.argsort(distances)[:3]]:
        with suppress(GridError, ModelError):
            return filter_for(problem.model, series).calibrate(space.values(point), _TOLERANCE)[0]
    where = series.describe(len(series) - 1)
    problem.warn(GridWarning, f"No practical grid confirms the likelihood up to {where}.")
    return Accuracy(1, 1)


def daily_increments(
    problem: Problem, space: Space, u: Array, series: Dataset, begin: int, accuracy: Accuracy
) -> Array:
    """The old days' log-likelihood in column 0, and then each new day's increment: (n, 1 + days).

    An entry is -inf where no grid gives it.
    """
    exact = filter_for(problem.model, series, problem.cores)
    table = np.full((len(u), 1 + len(series) - begin), -np.inf)
    inside = np.flatnonzero(space.holds(u))
    for rows in filter(len, batches(inside, _ENTRIES // len(series))):
        own = np.full((len(rows), len(series)), np.nan)
        values = {name: v + np.zeros(len(rows)) for name, v in space.values(u[rows]).items()}
        exact.evaluate(values, accuracy, False, _MOST_NODES, own)
        own = np.fmax(own, -np.inf)
        table[rows] = np.column_stack([own[:, :begin].sum(axis=1), own[:, begin:]])
    return table


def audited_increments(
    problem: Problem, space: Space, u: Array, series: Dataset, begin: int, accuracy: Accuracy
) -> Array:
    """`daily_increments`, with the highest points checked on finer grids until they stand.

    Far out in a tail a grid can be too coarse, and one value that is too high would take all the weight.
    """
    table = daily_increments(problem, space, u, series, begin, accuracy)
    levels = np.full(len(u), accuracy.grid_level)
    confirmed: set[np.intp] = set()
    while suspects := {table[:, 0].argmax(), table.sum(axis=1).argmax()} - confirmed:
        for i in suspects:
            before = table[i].cumsum()
            levels[i] += 1
            finer = Accuracy(levels[i], accuracy.refined.tail_level)
            table[[i]] = daily_increments(problem, space, u[[i]], series, begin, finer)
            if np.allclose(before, table[i].cumsum(), 0, _TAIL_TOLERANCE):
                confirmed.add(i)
    return table


def total_increment(problem: Problem, space: Space, u: Array, begin: int) -> Array | None:
    """The sum of the new days' increments (n,); None if it varies too much to serve as a log weight.

    This is far quicker than `daily_increments`. The filter forgets, so it starts from a recent
    window, and one sum is smooth enough in u to be interpolated.
    """
    series = problem.series

    def recent(length: int) -> Dataset:
        """The series from the last observation that lies at least so far before the new days."""
        earlier = np.flatnonzero(series.seen[: max(begin - length + 1, 0)])
        if not len(earlier):
            return series
        return window(problem.model, series, int(earlier[-1]), begin - length + _RECENT)

    def total(points: Array, part: Dataset) -> Array:
        old = len(part) - len(series) + begin
        return daily_increments(problem, space, points, part, old, accuracy)[:, 1:].sum(axis=1)

    part = recent(_RECENT)
    accuracy = calibrated(problem, space, WeightedSample.even(u), part)
    at_random = problem.rng.integers(len(u), size=_PROBES)
    probes = u[np.r_[u.argmin(axis=0), u.argmax(axis=0), at_random]]
    exact = total(probes, series)
    if not np.isfinite(exact).all() or exact[-_PROBES:].std() > _MOST_SPREAD:
        return None
    length = _RECENT
    while length < begin and not np.allclose(total(probes, part), exact, 0, _TOTAL_TOLERANCE):
        length *= 3
        part = recent(length)
    surrogate = Surrogate(partial(total, part=part), u.shape[1], _TOTAL_TOLERANCE, problem.rng)
    return surrogate.interpolate(u)
