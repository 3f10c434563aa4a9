"""The forward and backward recursions on logarithms: the general path.

They take new moves at every step, as leverage and uneven times need, and nothing underflows.
A law is a row of log masses, -inf outside the nodes that matter.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.kernel import (
    Band,
    Nodes,
    Target,
    band_filler,
    empty_band,
    filter_floor,
    row_depth,
)
from hiddendiff.filtering.steps import Formulas
from hiddendiff.model.formulas import Array, Formula, compiled, formula

_NEGLIGIBLE = -37.0  # adding exp of this to 1 changes nothing


class Course(NamedTuple):
    """A series and a parameter point, laid out for compiled code."""

    y: Array
    aims: Array  # the state that each observation points to, or NaN
    kinks: Array  # for a density with a kink, the node just below each observation's, or -1
    kink_log_g: Array  # and the mended log densities at that node and the next
    k: Array  # one record for all steps, or one for each
    noise: Array
    reach: float


class Passes(NamedTuple):
    """One model's compiled recursions."""

    forward: Formula
    backward: Formula
    sample: Formula


@formula
def _share(z: float) -> float:
    """exp(z) for z ≤ 0, to 1e-13. Unlike np.exp, a loop over this runs in vector instructions."""
    small, value = z / 256, 1.0
    for power in range(7, 0, -1):
        value = 1 + value * (small * (1 / power))
    for _ in range(8):
        value *= value
    return value if z > _NEGLIGIBLE else 0.0


@formula
def _log_sum(terms: Array, begin: int, end: int) -> float:
    top, total = -np.inf, 0.0
    for i in range(begin, end):
        top = max(top, terms[i])
    for i in range(begin, end):
        total += _share(terms[i] - top)
    return top + np.log(total)


@formula
def _above(log_p: Array, begin: int, end: int, floor: float) -> tuple[int, int]:
    """The range, less its ends that lie below the floor."""
    while begin < end and not log_p[begin] > floor:
        begin += 1
    while begin < end and not log_p[end - 1] > floor:
        end -= 1
    return begin, end


@formula
def _carry(log_p: Array, rows: tuple[int, int], band: Band, out: Array) -> tuple[int, int]:
    """Put log Σ_i p_i · band[i, j] into `out`, and return the columns that were reached."""
    first, start, log_values, sums, _ = band
    low, high = len(out), 0
    for i in range(rows[0], rows[1]):
        low, high = min(low, first[i]), max(high, first[i] + start[i + 1] - start[i])
    out[low:high], sums[low:high] = -np.inf, 0.0
    # Each column is summed relative to its largest term. The band is used up on the way.
    for i in range(rows[0], rows[1]):
        for entry in range(start[i], start[i + 1]):
            log_values[entry] += log_p[i]
            j = first[i] + entry - start[i]
            out[j] = max(out[j], log_values[entry])
    for i in range(rows[0], rows[1]):
        for entry in range(start[i], start[i + 1]):
            log_values[entry] -= out[first[i] + entry - start[i]]
    for entry in range(start[rows[1]]):
        log_values[entry] = _share(log_values[entry])
    for i in range(rows[0], rows[1]):
        for entry in range(start[i], start[i + 1]):
            sums[first[i] + entry - start[i]] += log_values[entry]
    for j in range(low, high):
        out[j] += np.log(sums[j])
    return low, high


@formula
def _observed(course: Course, t: int, log_g: Array, log_later: Array) -> Target:
    """The target of the moves into time t. It takes `log_g` over."""
    log_g[:] = np.nan
    node = course.kinks[t] if len(course.kinks) else -1
    if node >= 0:
        log_g[node], log_g[node + 1] = course.kink_log_g[t, 0], course.kink_log_g[t, 1]
    return Target(course.y[t], log_g, log_later, course.aims[t])


@cache
def log_passes(formulas: Formulas, costly: bool) -> Passes:
    """The recursions. Each is compiled when it is first called."""
    fill_band, log_emission = band_filler(formulas, costly), formulas.log_emission

    def forward(nodes: Nodes, course: Course, filtered: Array, predicted: Array) -> Array:
        """log p(y_t | earlier y) for each t; -inf from the first y that the grid cannot explain.

        `filtered` receives the log filters, or only the last if it has one row. `predicted`
        receives the laws before each observation, unless it is empty. Both start as -inf.
        """
        y, k, noise, count = course.y, course.k, course.noise[0], len(nodes.x)
        band = empty_band(count, costly and len(k) == 1)
        log_g, zeros, depths = np.empty(count), np.zeros(count), np.empty(count)
        _observed(course, 0, log_g, zeros)
        for j in range(count):
            if np.isnan(log_g[j]):
                log_g[j] = 0.0 if np.isnan(y[0]) else log_emission(y[0], nodes.x[j], noise)
        log_p, spare, low, high = nodes.log_initial + log_g, np.empty(count), 0, count
        increments, unseen = np.full(len(y), -np.inf), Target(np.nan, zeros, zeros, np.nan)
        for t in range(len(y)):
            increments[t] = _log_sum(log_p, low, high)
            if not increments[t] > -np.inf:
                break
            for j in range(low, high):
                log_p[j] -= increments[t]
                depths[j] = row_depth(-log_p[j], course.reach)
            rows = _above(log_p, low, high, filter_floor(course.reach))
            if len(filtered) > 1 or t == len(y) - 1:
                for j in range(rows[0], rows[1]):
                    filtered[min(t, len(filtered) - 1), j] = log_p[j]
            if t == len(y) - 1:
                break
            step = k[min(t, len(k) - 1)]
            if len(predicted):
                band = fill_band(band, nodes, rows, depths, y[t], unseen, step, noise)
                _carry(log_p, rows, band, predicted[t + 1])
            target = _observed(course, t + 1, log_g, zeros)
            band = fill_band(band, nodes, rows, depths, y[t], target, step, noise)
            low, high = _carry(log_p, rows, band, spare)
            log_p, spare = spare, log_p
        return increments

    def backward(nodes: Nodes, course: Course, wanted: Array, later: Array, blind: Array) -> None:
        """Put log p(the data after t | x_t, y_t) into `later`, up to a constant for each t.

        It is found on the nodes where the laws `wanted` have mass. Unless `blind` is empty, it
        receives the same with y_t missing, which differs under leverage. Both start as -inf.
        """
        y, k, noise, count = course.y, course.k, course.noise[0], len(nodes.x)
        band = empty_band(count, costly and len(k) == 1)
        log_g, depths = np.empty(count), np.full(count, row_depth(0.0, course.reach))
        later[-1], blind[-1:] = 0.0, 0.0
        for t in range(len(y) - 2, -1, -1):
            _observed(course, t + 1, log_g, later[t + 1])
            target = Target(y[t + 1], log_g, later[t + 1], nodes.x[np.argmax(wanted[t + 1])])
            rows, shift = _above(wanted[t], 0, count, filter_floor(course.reach)), 0.0
            for turn in range(2 if len(blind) else 1):
                seen, out = (y[t], later[t]) if turn == 0 else (np.nan, blind[t])
                band = fill_band(
                    band, nodes, rows, depths, seen, target, k[min(t, len(k) - 1)], noise
                )
                for i in range(rows[0], rows[1]):
                    out[i] = _log_sum(band.log_values, band.start[i], band.start[i + 1])
                shift = out.max() if turn == 0 else shift
                out -= shift

    def sample(nodes: Nodes, course: Course, filtered: Array, uniforms: Array) -> Array:
        """The nodes of one path from the smoothing law, drawn last first."""
        y, k, noise, count = course.y, course.k, course.noise[0], len(nodes.x)
        band, path = empty_band(count, False), np.empty(len(y), np.int64)
        zeros, chosen = np.zeros(count), np.full(count, -np.inf)
        for t in range(len(y) - 1, -1, -1):
            rows = _above(filtered[t], 0, count, -np.inf)
            log_p = filtered[t, rows[0] : rows[1]].copy()
            if t < len(y) - 1:  # weigh each node by its move to the one just drawn
                node = path[t + 1]
                chosen[node], target = 0.0, Target(np.nan, zeros, chosen, nodes.x[node])
                band = fill_band(
                    band, nodes, rows, zeros, y[t], target, k[min(t, len(k) - 1)], noise
                )
                chosen[node] = -np.inf
                for i in range(rows[0], rows[1]):
                    log_p[i - rows[0]] += band.log_values[band.start[i] + node - band.first[i]]
            below = np.cumsum(np.exp(log_p - log_p.max()))
            path[t] = rows[0] + np.searchsorted(below, uniforms[t] * below[-1], side="right")
        return path

    return Passes(compiled(forward), compiled(backward), compiled(sample))
