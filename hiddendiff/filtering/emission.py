"""The observation density g(y_t | x_j), for every time and node."""

import numpy as np

from hiddendiff.filtering.grid import Lattice
from hiddendiff.model.formulas import Array, Constants
from hiddendiff.model.observations import Observation

_SMALLEST = -345.0  # exp of this is 1e-150: products of two such numbers are not denormal


def log_emission(
    observation: Observation, y: Array, k: Constants, lattice: Lattice, first: int, stop: int
) -> Array:
    """log g, with a row of zeros for a missing observation."""
    x, weights = lattice.nodes(first, stop)
    with np.errstate(over="ignore"):  # a density too small for its logarithm is -inf
        log_g = observation.log_density(y[:, None], x, k)
    log_g[np.isnan(y)] = 0.0
    if jump := observation.slope_jump(k):
        times = np.flatnonzero((y > x[0]) & (y < x[-1]))
        _mend_kinks(log_g, times, lattice.position(y[times]) - first, weights, jump)
    return log_g


def _mend_kinks(log_g: Array, times: Array, kinks: Array, weights: Array, jump: float) -> None:
    """Put the Euler-Maclaurin terms of a kink into the two nodes around it.

    That takes the trapezoid rule's error from the square of the spacing to its fourth power.
    """
    left = np.minimum(kinks.astype(int), len(weights) - 2)
    past = kinks - left
    ahead = 1 - past
    second = (ahead**2 - ahead + 1 / 6) / 2  # Bernoulli polynomials B₂/2 and B₃/3
    third = ahead * (ahead - 0.5) * (ahead - 1) / 3
    at_kink = ahead * weights[left] + past * weights[left + 1]
    for node, share in ((left, second * ahead - third), (left + 1, second * past + third)):
        change = jump * share * (weights[node] + at_kink) / 2
        log_g[times, node] += np.log1p(change * np.exp(-log_g[times, node]))


def scaled(log_g: Array) -> tuple[Array, float]:
    """g with each row divided by its largest value, and the log of the product of those."""
    tops = log_g.max(axis=1, keepdims=True)
    if not np.isfinite(tops).all():
        return np.zeros_like(log_g), -np.inf
    log_g -= tops
    kept = log_g > _SMALLEST
    np.maximum(log_g, _SMALLEST, out=log_g)
    np.exp(log_g, out=log_g)
    log_g *= kept
    return log_g, float(tops.sum())
