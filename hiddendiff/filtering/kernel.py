"""The moves from one time to the next that matter: the band of K[i, j] = p(x_j | x_i) w_j.

Rows are not normalised: that would hide a grid that is too coarse.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.steps import Formulas, step_law
from hiddendiff.model.formulas import Array, Constants, Formula, formula

MOST_ENTRIES = 20_000_000
_NARROWEST = 0.7  # of a step, in node spacings
_MOST_REMEMBERED = 2**17


class Nodes(NamedTuple):
    """A grid, the logs of its weights w and its stationary masses π, and the kind of its state."""

    x: Array
    spacing: Array
    log_weights: Array
    log_initial: Array
    positive: bool
    reversible: bool


class Target(NamedTuple):
    """What favours the node j that a move ends on: the observation y there, and exp(log_later[j]).

    `log_g[j]` is that observation's log density, or NaN until it is needed. `aim` is a state that
    both leave possible, or NaN if that is wherever a step leads.
    """

    y: float
    log_g: Array
    log_later: Array
    aim: float


class Band(NamedTuple):
    """Row i covers the columns from first[i] on; its logs are log_values[start[i] : start[i + 1]].

    `known` holds pairs of a key and a transition density, which can cost a Bessel function.
    """

    first: Array
    start: Array
    log_values: Array
    row: Array  # room for the row being made
    known: Array


@formula
def empty_band(count: int, remember: bool) -> Band:
    """Room for the moves among `count` nodes; `remember` only if every step has the same law."""
    size = 1
    while remember and size < min(count * count, _MOST_REMEMBERED):
        size *= 2
    first, start = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    return Band(first, start, np.empty(32 * count), np.empty(count), np.full((size, 2), -1.0))


@formula
def _node_above(x: Array, value: float, guess: int) -> int:
    """The j ≥ 1 with x[j − 1] ≤ value ≤ x[j], or the nearest one; sought from a close guess."""
    j = max(guess, 1)
    while j < len(x) - 1 and x[j] < value:
        j += 1
    while j > 1 and x[j - 1] > value:
        j -= 1
    return j


@formula
def _narrowest_sd(x: Array, spacing: Array, centre: float, above: int) -> float:
    """The narrowest step to `centre` that the nodes resolve.

    An Euler step from next to zero is narrower than any grid. Widening it to the nodes' spacing
    is an error that vanishes as the grid is refined.
    """
    share = min(max((centre - x[above - 1]) / (x[above] - x[above - 1]), 0.0), 1.0)
    return _NARROWEST * (share * spacing[above] + (1 - share) * spacing[above - 1])


@formula
def _with_room(values: Array, size: int) -> Array:
    if size > MOST_ENTRIES:
        raise MemoryError("the transition matrix is too large")
    longer = np.empty(2 * size)
    for i in range(len(values)):
        longer[i] = values[i]
    return longer


@cache
def band_filler(formulas: Formulas, costly: bool) -> Formula:
    """The formula that finds this model's moves. A `costly` density is looked up once known."""
    step, log_density, log_emission = (
        step_law(formulas),
        formulas.log_density,
        formulas.log_emission,
    )

    def fill_band(
        band: Band,
        nodes: Nodes,
        rows: tuple[int, int],
        depths: Array,
        y: float,
        target: Target,
        k: Constants,
        noise: Constants,
    ) -> Band:
        """Fill the `rows` with log(K[i, j] · target[j]), for the step that follows y.

        Each row is followed both ways from its neighbour's peak, until it lies depths[i] below its
        own. So a precise observation costs a few nodes, and a jump is found however far it goes.
        """
        x, spacing, log_weights, log_initial, positive, reversible = nodes
        first, start, log_values, row, known = band
        y_next, log_g, log_later, aim = target
        count, above, peak = len(x), rows[0], 0
        start[rows[0]] = 0
        for i in range(rows[0], rows[1]):
            centre, sd = step(x[i], y, k, noise)
            middle = abs(centre) if positive else centre
            above = _node_above(x, middle, above)
            if i == rows[0]:
                peak = above if np.isnan(aim) else _node_above(x, aim, above)
            sd = max(sd, _narrowest_sd(x, spacing, middle, above))
            top, low, high = -np.inf, peak, peak
            for j, direction in ((peak, 1), (peak - 1, -1)):
                while 0 <= j < count:
                    # A reversible chain has π_i K[i, j] = π_j K[j, i], so the two share a slot.
                    key = j * count + i if reversible and j < i else i * count + j
                    slot = key & (len(known) - 1)
                    if costly and len(known) > 1 and known[slot, 0] == key:
                        value = known[slot, 1] - log_initial[i]
                    else:
                        value = log_density(x[j], x[i], centre, sd, k) + log_weights[j]
                        if costly:
                            known[slot, 0], known[slot, 1] = key, value + log_initial[i]
                    if np.isnan(log_g[j]):
                        log_g[j] = 0.0 if np.isnan(y_next) else log_emission(y_next, x[j], noise)
                    row[j] = value = value + log_g[j] + log_later[j]
                    low, high = min(low, j), max(high, j)
                    if value > top:
                        top, peak = value, j
                    elif value < top - depths[i]:
                        break
                    j += direction
            first[i], start[i + 1] = low, start[i] + high + 1 - low
            if start[i + 1] > len(log_values):
                log_values = _with_room(log_values, start[i + 1])
            for j in range(low, high + 1):
                log_values[start[i] + j - low] = row[j]
        return Band(first, start, log_values, row, known)

    return formula(fill_band)


@formula
def row_depth(rarity: float, reach: float) -> float:
    """How far below its peak a row is kept, in logs. A rare state keeps fewer of its moves."""
    depth = reach**2 / 2
    return depth - min(rarity, depth / 2)


@formula
def filter_floor(reach: float) -> float:
    """The log of the least mass kept in a filter, with room for data that favour its tail."""
    return -(reach**2) / 2 - 4
