"""Importance weights, and resampling by them. Log weights, of shape (n,), need not be normalised.

Systematic resampling places evenly spaced levels, from one uniform number, on the cumulated weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hiddendiff.errors import FitError
from hiddendiff.model import Array, Generator, compiled, formula


class WeightedSample(NamedTuple):
    """Points u, of shape (n, d), with their log weights."""

    u: Array
    log_weights: Array

    @classmethod
    def even(cls, u: Array) -> "WeightedSample":
        """The points with equal weights."""
        return cls(u, np.zeros(len(u)))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1."""
    if not np.isfinite(log_weights.max()):
        raise FitError("No proposed parameter value has a finite likelihood.")
    return softmax(log_weights)


def resampled(log_weights: Array, count: int, rng: Generator) -> Array:
    """`count` indices by systematic resampling. They are in order, so a chain's ESS sees the copies."""
    return systematic(normalised(log_weights), rng.uniform(), count)


def importance_ess(log_weights: Array) -> float:
    """The effective sample size (Σw)² / Σw²."""
    return float(1 / (normalised(log_weights) ** 2).sum())


def weighted_moments(u: Array, weights: Array) -> tuple[Array, Array]:
    """The mean (d,) and the covariance (d, d) of points (n, d) with normalised weights (n,)."""
    mean = weights @ u
    offsets = u - mean
    return mean, (offsets.T * weights) @ offsets


@formula
def fill_systematic(weights: Array, uniform: float, indices: Array) -> None:
    """Fill `indices` with a systematic sample, from `weights` that sum to 1. Compiled code calls this."""
    count = len(indices)
    for child in range(count):
        indices[child] = 0
    # Child i lies at (i + uniform) / count. Its parent's index is the number of sums below that.
    cumulated = 0.0
    for parent in range(len(weights) - 1):
        cumulated += weights[parent]
        first_beyond = cumulated * count - uniform + 1
        if first_beyond < count:
            indices[int(first_beyond)] += 1
    for child in range(1, count):
        indices[child] += indices[child - 1]


def _fill(weights: Array, uniform: float, indices: Array) -> None:
    fill_systematic(weights, uniform, indices)


_compiled_fill = compiled(_fill)


def systematic(weights: Array, uniform: float, count: int) -> Array:
    """`count` indices in increasing order, each as often as its share of the `weights` says, ± 1."""
    indices = np.empty(count, np.int64)
    _compiled_fill(weights / weights.sum(), float(uniform), indices)
    return indices
