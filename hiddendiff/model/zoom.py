"""Finds where a density lies, whatever its place and its width, by zooming in on it."""

from collections.abc import Callable

import numpy as np

from hiddendiff.model.types import Array

LogDensity = Callable[[Array], Array]


def zoom(
    log_density: LogDensity, points: Array, cutoff: float, count: int, rounds: int, enough: int = 0
) -> tuple[Array, Array]:
    """Ever closer points around the bulk of a density, and its log at them.

    Points increase along the last axis, and any other axes hold densities of their own. Each round
    spreads `count` points evenly over those that lie within `cutoff` of the highest, and one more
    on each side. It stops early once there are `enough` such points, if that is given.
    """
    heights = log_density(points)
    for _ in range(rounds):
        if enough and count_near_top(heights, cutoff) >= enough:
            break
        bulk = heights >= heights.max(axis=-1, keepdims=True) - cutoff
        last = bulk.shape[-1] - 1
        before = np.maximum(bulk.argmax(axis=-1, keepdims=True) - 1, 0)
        after = np.minimum(last - bulk[..., ::-1].argmax(axis=-1, keepdims=True) + 1, last)
        points = np.broadcast_to(points, bulk.shape)
        low, high = np.take_along_axis(points, before, -1), np.take_along_axis(points, after, -1)
        points = low + (high - low) * np.linspace(0, 1, count)
        heights = log_density(points)
    return np.broadcast_to(points, heights.shape), heights


def count_near_top(heights: Array, log_cutoff: float) -> int:
    """How many points lie within `log_cutoff` of the highest, in the density that has the fewest."""
    return int((heights >= heights.max(axis=-1, keepdims=True) - log_cutoff).sum(axis=-1).min())
