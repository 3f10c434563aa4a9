"""Importance weights."""

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.model.formulas import Array


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1."""
    if not np.isfinite(log_weights.max()):
        raise FitError("No proposed parameter value has a finite likelihood.")
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling. The points keep their order, so a chain's ESS sees the copies."""
    levels = (np.arange(count) + rng.uniform()) / count
    return np.minimum(
        np.searchsorted(np.cumsum(normalised(log_weights)), levels), len(log_weights) - 1
    )


def importance_ess(log_weights: Array) -> float:
    """The effective sample size (Σw)² / Σw²."""
    return float(1 / (normalised(log_weights) ** 2).sum())
