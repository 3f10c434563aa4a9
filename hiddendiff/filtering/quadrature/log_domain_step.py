"""One step of the filter from logarithms, which follows the mass wherever it goes."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.kernel import (
    FIELDS,
    LOG_MASS,
    MEAN,
    SHARE,
    SIGN,
    Traits,
    X,
    kernel_of,
)
from hiddendiff.filtering.quadrature.lanes import BLOCK, Lanes
from hiddendiff.filtering.quadrature.memory import (
    STEP,
    Inputs,
    Window,
    Work,
    whole_blocks,
)
from hiddendiff.model.formulas import (
    Array,
    Formula,
    at_time,
    formula,
    largest,
    summed,
    where,
)
from hiddendiff.model.observations.base import located

# The sources of a block lie within this many nodes of its neighbour's, and their range.
_NEARBY = 64


class Afresh(NamedTuple):
    """One model's formulas. Each is described where `afresh_of` defines it."""

    lowest_node: Formula
    load_sources: Formula
    normalised: Formula
    step: Formula


@formula
def nearby(window: Window, low: int, high: int) -> tuple[int, int]:
    """Where to look for a block's sources, given those of the block beside it."""
    margin = _NEARBY + high - low
    return max(window.low, low - margin), min(window.high, high + margin)


@cache
def afresh_of(traits: Traits, lanes: Lanes) -> Afresh:
    """The formulas, for blocks of this width."""
    position, block_at, log_weight, log_emission, prepare, _, fill_terms = kernel_of(traits, lanes)
    width, load, store, arange = lanes
    positive, mixed = traits.positive, traits.formulas.mixed

    @formula
    def lowest_node(spacing: float, grid: Any) -> int:
        """The number of the lowest node, at this spacing."""
        if grid.tabled:
            return grid.first
        return int(np.floor(grid.lowest / spacing / BLOCK)) * BLOCK if positive else -(2**62)

    @formula
    def load_sources(
        sources: Array, law: Array, window: Window, spacing: float, grid: Any
    ) -> tuple[int, int]:
        """Take a law's nodes and masses as the sources of a step, and return their range."""
        low, high = whole_blocks(window, width)
        for i in range(low, high, width):
            store(sources[X], i, block_at(window.origin + i, spacing, grid).x)
            store(sources[LOG_MASS], i, np.log(np.abs(load(law, i))))
            store(sources[SIGN], i, np.sign(load(law, i)))
        return low, high

    @formula
    def normalised(law: Array, window: Window, total: float, floor: float) -> Window:
        """Divide a law by its total, and drop the ends that lie below the floor."""
        first, last = arange(-window.high, 0.0), arange(window.low, 0.0)  # the first is negated
        for j in range(window.low, window.high, width):
            masses, places = load(law, j) * (1 / total), arange(j, 1.0)
            store(law, j, masses)
            first = np.maximum(first, where(np.abs(masses) > floor, -places, first))
            last = where(np.abs(masses) > floor, places, last)
        return Window(window.origin, int(-largest(first)), int(largest(last)) + 1)

    @formula
    def where_to_begin(
        sources: Array, law: Array, window: Window, y: float, grid: Any, floor: float
    ) -> tuple[float, float, float]:
        """A state at which the next law is likely to have mass, and a range that it must cover.

        That law may have two modes. So unless y pins the state down, go wherever any mass lands.
        """
        heaviest, guess, left, right, notable = -np.inf, np.nan, np.inf, -np.inf, np.sqrt(floor)
        for rows in range(0, 2 * FIELDS if mixed else FIELDS, FIELDS):
            for i in range(window.low, window.high):
                mass, mean = (
                    law[i] * (sources[rows + SHARE, i] if mixed else 1.0),
                    sources[rows + MEAN, i],
                )
                if mass > heaviest:
                    heaviest, guess = mass, mean
                if mass > notable:
                    left, right = min(left, mean), max(right, mean)
        if grid.precise and not np.isnan(y):
            return max(y, min(guess, grid.above)) if positive else y, np.inf, -np.inf
        return guess, left, right

    @formula
    def step_afresh(
        work: Work,
        old: Array,
        window: Window,
        new: Array,
        inputs: Inputs,
        m: int,
        t: int,
        y: tuple[float, float],
        h: tuple[float, float],
    ) -> tuple[Window, float]:
        """The law at time t and the log of its constant, or NaN if the arrays are too short.

        `y` and `h` are the observations and the spacings at times t − 1 and t. Blocks are added on
        both sides of a first guess, until the law has fallen below the floor.
        """
        grid, state_params, obs_params = (
            inputs.grids[m],
            at_time(inputs.state_params[m], t - 1),
            at_time(inputs.obs_params[m], t),
        )
        sources, log_cutoff, floor = (
            work.sources[STEP],
            inputs.log_cutoff,
            np.exp(-inputs.log_cutoff),
        )
        low, high = load_sources(sources, old, window, h[0], grid)
        prepare(
            sources,
            low,
            high,
            y[0],
            state_params,
            at_time(inputs.obs_params[m], t - 1),
            h[1],
            grid,
            True,
        )
        guess, left, right = where_to_begin(
            sources, old, window, located(y[1], obs_params), grid, floor
        )
        lowest, guess = lowest_node(h[1], grid), position(guess, grid) / h[1]
        if not abs(guess) < 1e15:
            return window, -np.inf
        highest = grid.first + grid.count if grid.tabled else 2**62
        start = min(max(int(np.floor(guess / width)) * width, lowest), highest - width)
        origin = grid.first if grid.tabled else start - start % BLOCK - len(new) // 2
        low, high, j, direction = start, start, start, width  # the nodes made so far, and the next
        top = best = -np.inf  # their highest log mass, and highest shift
        bottom = np.inf  # their lowest x
        a, b = first_sources = window.low, window.high  # of the latest block, and of the first
        while True:
            if not 0 <= j - origin < len(new):
                return window, np.nan
            block = block_at(j, h[1], grid)
            log_w = log_weight(block, lowest, grid.edge_power)
            log_g = log_emission(y[1], block, grid, obs_params)
            a, b = nearby(window, a, b)
            masses, shift, a, b = fill_terms(
                work, sources, a, b, block, log_w, log_g, state_params, log_cutoff, top
            )
            a, b = (a, b) if a < b else (window.low, window.high)
            first_sources = (a, b) if j == start else first_sources
            store(new, j - origin, masses)
            work.shifts[(j - origin) // width] = shift
            top = max(top, shift + np.log(largest(np.abs(masses))))
            low, high, bottom = min(low, j), max(high, j + width), min(bottom, -largest(-block.x))
            climbing, best = shift > best and top < shift - 500, max(best, shift)  # all underflowed
            if direction > 0:
                edge = abs(new[j - origin + width - 1]) * np.exp(shift - top)
                if high < highest and (edge > floor or climbing or largest(block.x) < right):
                    j += width
                    continue
                direction, (a, b) = -width, first_sources
            edge = abs(new[low - origin]) * np.exp(work.shifts[(low - origin) // width] - top)
            if not (low > lowest and (edge > floor or climbing or bottom > left)):
                break
            j = low - width
        sums = arange(0.0, 0.0)  # each block has a scale of its own: bring them all to one
        for j in range(low - origin, high - origin, width):
            masses = load(new, j) * np.exp(arange(work.shifts[j // width] - top, 0.0))
            store(new, j, masses)
            sums = sums + masses
        total = summed(sums)
        if not 0 < total < np.inf:
            return window, -np.inf
        made = Window(origin, low - origin, high - origin)
        return normalised(new, made, total, floor), top + np.log(total)

    return Afresh(lowest_node, load_sources, normalised, step_afresh)
