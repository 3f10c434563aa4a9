"""Looks for every mode of a log density, and not only the one above the first start.

A climb is costly, and a coarse value of the density is cheap. So after each climb the search scans
straight lines from the new mode: to the other starts, to points scattered over the support, and along
each axis. If that mode is the only one, every line leads downhill. Where one rises, it climbs again.
"""

from collections.abc import Callable

import numpy as np

from hiddendiff.model import Array
from hiddendiff.numerics.matrices import invert
from hiddendiff.numerics.optimiser import FAR_BELOW, Limits, Mode, Objective, maximise

# From points (n, d) to values (n,). A coarse one may give NaN where a value would cost too much.
LogDensity = Callable[[Array], Array]

_ALONG = np.array([0.25, 0.5, 0.75, 1.0])  # where each line is scanned
_BETWEEN = 7  # points on the line between two peaks, with both ends
_VALLEY = 0.3  # the least dip that parts two modes: a coarse value's error can make a smaller one
_HOPELESS = 300.0  # a point this far below the highest peak is never climbed from
_SHARP = 0.5  # an sd, of a log or logit, under which the data have pinned the parameter down
_MOST_MODES = 12  # this and the next bound the cost on a rugged density
_MOST_IN_VAIN = 3  # climbs that find no new peak of any height


def find_modes(
    objective: Objective,
    coarse: LogDensity,
    starts: Array,
    scattered: Array,
    limits: Limits,
    tolerance: float,
) -> list[Mode]:
    """The peaks that the search reaches, highest first.

    `objective` and `coarse` give the same log density, to climb and to scan. `starts` (n, d) come
    best first, and `scattered` (m, d) cover the support. `tolerance` is that of `maximise`.
    """
    found: list[Mode] = []

    def climb(start: Array) -> Mode | None:
        peak = maximise(objective, start, limits, tolerance=tolerance, known=found)
        if not np.isfinite(peak.value) or any(peak is old or old.holds(peak) for old in found):
            return None
        found.append(peak)
        found.sort(key=lambda each: -each.value)
        return peak

    climb(starts[0])
    at_starts = coarse(starts[1:])
    for start, value in zip(starts[1:], at_starts, strict=True):
        if value > -np.inf and not (found and _dominates(found[0], value, limits)):
            climb(start)
    unexplored = found[:1]
    in_vain = 0
    while unexplored and len(found) < _MOST_MODES:
        u = unexplored.pop().u
        ends = limits.clip(np.vstack([starts, scattered, _along_axes(u, scattered)]))
        # The starts include fits with no dynamics at all. A point worse than they leads nowhere.
        floor = np.min(at_starts, where=np.isfinite(at_starts), initial=found[0].value - _HOPELESS)
        for start in _beyond_valleys(coarse, u, ends, floor):
            if in_vain < _MOST_IN_VAIN and _is_apart(coarse, start, found):
                peak = climb(start)
                if peak is not None and peak.value > found[0].value - FAR_BELOW:
                    unexplored.append(peak)
                else:
                    in_vain += 1
    return found


def _dominates(peak: Mode, value: float, limits: Limits) -> bool:
    """Whether a peak is so sharp, and a start's value so far below it, that a climb is not worth it."""
    if not peak.converged or value > peak.value - FAR_BELOW / 3:
        return False
    if value < peak.value - _HOPELESS:
        return True
    free = limits.interior(peak.u)
    variances = np.diag(invert(peak.curvature[np.ix_(free, free)])[0])
    return bool(np.all(variances[limits.unitless[free]] < _SHARP**2))


def _along_axes(u: Array, scattered: Array) -> Array:
    """u with one coordinate at either end of the scatter, or mirrored if the scatter has both signs."""
    low, high = scattered.min(axis=0), scattered.max(axis=0)
    return u + np.vstack([np.diag(low - u), np.diag(high - u), np.diag(-2 * u)[low * high < 0]])


def _beyond_valleys(coarse: LogDensity, u: Array, ends: Array, floor: float) -> Array:
    """The highest point past a dip on each line from u to an end, if above `floor`; highest first."""
    points = u + _ALONG[:, None] * (ends - u)[:, None]
    values = coarse(points.reshape(-1, len(u))).reshape(len(ends), -1)
    with np.errstate(invalid="ignore"):
        risen = np.where(values - np.fmin.accumulate(values, axis=1) > _VALLEY, values, -np.inf)
    best = risen.max(axis=1)
    lines = np.argsort(-best)[: (best > floor).sum()]
    return points[lines, risen[lines].argmax(axis=1)]


def _is_apart(coarse: LogDensity, u: Array, peaks: list[Mode]) -> bool:
    """Whether the line from u to each peak dips below the lower of its ends."""
    lines = (coarse(np.linspace(u, peak.u, _BETWEEN)) for peak in peaks)
    with np.errstate(invalid="ignore"):
        return all(np.fmin(line[0], line[-1]) - np.fmin.reduce(line) > _VALLEY for line in lines)


def separate(coarse: LogDensity, peaks: list[Mode]) -> list[Mode]:
    """The peaks that a valley parts from all higher ones, highest first; the rest lie on ridges."""
    modes: list[Mode] = []
    for peak in sorted(peaks, key=lambda each: -each.value):
        if _is_apart(coarse, peak.u, modes):
            modes.append(peak)
    return modes
