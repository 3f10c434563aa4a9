"""Systematic resampling: one uniform number places evenly spaced levels on the cumulated weights."""

import numpy as np

from hiddendiff.model.formulas import Array, compiled, formula


@formula
def fill_systematic(weights: Array, uniform: float, indices: Array) -> None:
    """Fill `indices` with a systematic sample, from `weights` that sum to 1. Compiled code calls this."""
    count = len(indices)
    parent = 0
    cumulated = weights[0]
    for child in range(count):
        while cumulated < (child + uniform) / count and parent < len(weights) - 1:
            parent += 1
            cumulated += weights[parent]
        indices[child] = parent


def _fill(weights: Array, uniform: float, indices: Array) -> None:
    fill_systematic(weights, uniform, indices)


_compiled_fill = compiled(_fill)


def systematic(weights: Array, uniform: float, count: int) -> Array:
    """`count` indices in increasing order, each as often as its share of the `weights` says, ± 1."""
    indices = np.empty(count, np.int64)
    _compiled_fill(weights / weights.sum(), float(uniform), indices)
    return indices
