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


def importance_size(log_weights: Array) -> float:
    """The effective sample size (Σw)² / Σw²."""
    return float(1 / (normalised(log_weights) ** 2).sum())
