"""Importance weights. They are kept as logarithms, of shape (n,), and need not be normalised."""

from typing import NamedTuple

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.resampling import systematic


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
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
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
