"""The observation density g(y_t | x_j), for every time and node."""

from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.forward import LOG_SMALLEST
from hiddendiff.filtering.grid import Grid
from hiddendiff.model.formulas import Array, Constants
from hiddendiff.model.observations import Observation


class Table(NamedTuple):
    """g on a grid with each row divided by its largest value, and the log of the product of those."""

    grid: Grid
    g: Array
    log_scale: float


def emission_table(observation: Observation, y: Array, k: Constants, grid: Grid) -> Table:
    """The densities of these observations, with a row of ones for a missing one."""
    with np.errstate(over="ignore"):  # a density too small for its logarithm is -inf
        log_g = observation.log_density(y[:, None], grid.nodes()[0], k)
    log_g[np.isnan(y)] = 0.0
    left, mended = mended_kinks(observation, y, k, grid)
    times = np.flatnonzero(left >= 0)
    log_g[times, left[times]], log_g[times, left[times] + 1] = mended[times].T
    tops = log_g.max(axis=1, keepdims=True)
    if not np.isfinite(tops).all():
        return Table(grid, np.zeros_like(log_g), -np.inf)
    log_g -= tops
    kept = log_g > LOG_SMALLEST
    np.maximum(log_g, LOG_SMALLEST, out=log_g)
    np.exp(log_g, out=log_g)
    log_g *= kept
    return Table(grid, log_g, float(tops.sum()))


def mended_kinks(
    observation: Observation, y: Array, k: Constants, grid: Grid
) -> tuple[Array, Array]:
    """The node just below each kink of g, or -1, and log g at it and the next; empty without kinks.

    Those two densities take in the kink's Euler-Maclaurin terms, which takes the trapezoid rule's
    error from the square of the spacing to its fourth power.
    """
    if not (jump := observation.slope_jump(k)):
        return np.empty(0, int), np.empty((0, 2))
    x, weights = grid.nodes()
    inside = (y > x[0]) & (y < x[-1])
    kinks = grid.lattice.position(y[inside, None]) - grid.first
    left = np.minimum(kinks.astype(int), len(x) - 2)
    past, pair = kinks - left, left + np.arange(2)
    ahead = 1 - past
    second = (ahead**2 - ahead + 1 / 6) / 2  # Bernoulli polynomials B₂/2 and B₃/3
    third = ahead * (ahead - 0.5) * (ahead - 1) / 3
    at_kink = ahead * weights[left] + past * weights[left + 1]
    shares = np.hstack([second * ahead - third, second * past + third])
    log_g = observation.log_density(y[inside, None], x[pair], k)
    nodes, mended = np.full(len(y), -1), np.zeros((len(y), 2))
    nodes[inside] = left[:, 0]
    mended[inside] = log_g + np.log1p(
        jump * shares * (weights[pair] + at_kink) / 2 * np.exp(-log_g)
    )
    return nodes, mended
