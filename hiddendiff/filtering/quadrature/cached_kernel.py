"""One step of the filter as a banded matrix product, where one kernel serves every step.

That is several times quicker than a step taken afresh. It gives up whenever an observation is so
surprising that the kernel's band, or the filter's window, may have cut off what explains it.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.kernel import LOG_MASS, Block, Traits, X, kernel_of
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.log_domain_step import afresh_of
from hiddendiff.filtering.quadrature.memory import (
    TABLE,
    Inputs,
    Window,
    Work,
)
from hiddendiff.model.formulas import (
    Array,
    Formula,
    Real,
    at_time,
    formula,
    largest,
    summed,
)
from hiddendiff.model.observations.base import located

_SURPRISE = np.exp(-9.0)  # of a step's constant, beside the most that it could be


class Table(NamedTuple):
    """One model's formulas. Each is described where `table_of` defines it."""

    start: Formula
    block: Formula
    product: Formula
    step: Formula


@cache
def table_of(traits: Traits, lanes: Lanes) -> Table:
    """The formulas, for blocks of this width."""
    _, block_at, log_weight, log_emission, prepare, _, fill_terms = kernel_of(traits, lanes)
    normalised, (width, load, store, arange) = afresh_of(traits, lanes).normalised, lanes

    @formula
    def start_table(work: Work, sources: Array, inputs: Inputs, m: int, state_params: Any) -> None:
        """Take every node of the grid as a source of mass 1."""
        grid, spacing = inputs.grids[m], inputs.spacings[m, 0]
        for j in range(0, grid.count, width):
            block = block_at(grid.first + j, spacing, grid)
            store(sources[X], j, block.x)
            store(sources[LOG_MASS], j, arange(0.0, 0.0))
            store(work.weights, j, block.weight)
        prepare(
            sources,
            0,
            grid.count,
            np.nan,
            state_params,
            inputs.obs_params[m, 0],
            spacing,
            grid,
            True,
        )

    @formula
    def fill_table(work: Work, j: int, inputs: Inputs, m: int) -> None:
        """Make the kernel's columns for the block at entry j, which is done when first needed."""
        grid, zero = inputs.grids[m], arange(0.0, 0.0)
        block = block_at(grid.first + j, inputs.spacings[m, 0], grid)
        log_w, state_params = (
            log_weight(block, grid.first, grid.edge_power),
            inputs.state_params[m, 0],
        )
        _, shift, low, high = fill_terms(
            work,
            work.sources[TABLE],
            0,
            grid.count,
            block,
            log_w,
            zero,
            state_params,
            inputs.log_cutoff,
            -np.inf,
        )
        rows, size = work.kernel[j * grid.count :], np.exp(shift) if shift > -200 else 0.0
        for i in range(low, high):
            entries = load(work.terms, i * width) * size
            store(rows, i * width, entries + 1e-140)  # so that no product is denormal, and slow
        work.bands[j, 0], work.bands[j, 1] = low, high

    @formula
    def table_block(work: Work, j: int, spacing: float, grid: Any) -> Block:
        """The block at entry j, from the table, and without its log weights."""
        weight = load(work.weights, j)
        return Block(
            arange(grid.first + j, 1.0), load(work.sources[TABLE, X], j), weight, weight, spacing
        )

    @formula
    def table_product(
        work: Work, law: Array, window: Window, j: int, grid: Any
    ) -> tuple[Real, int, int]:
        """Σ_i p_i K[i, j] for the block at entry j, and the range of i."""
        low, high = max(work.bands[j, 0], window.low), min(work.bands[j, 1], window.high)
        rows, masses = work.kernel[j * grid.count + low * width :], law[low:]
        even = odd = arange(0.0, 0.0)  # two sums, so that no addition waits for the one before
        for i in range((high - low) // 2):
            even = even + masses[2 * i] * load(rows, 2 * i * width)
            odd = odd + masses[2 * i + 1] * load(rows, (2 * i + 1) * width)
        if low < high and (high - low) % 2:
            even = even + masses[high - low - 1] * load(rows, (high - low - 1) * width)
        return even + odd, low, high

    @formula
    def step_by_table(
        work: Work,
        old: Array,
        window: Window,
        new: Array,
        inputs: Inputs,
        m: int,
        t: int,
        floor: float,
    ) -> tuple[Window, float]:
        """The law at time t and the log of its constant, or NaN if the table cannot vouch for them."""
        grid = inputs.grids[m]
        obs_params = at_time(inputs.obs_params[m], t)
        y = inputs.y[t]
        x = work.sources[TABLE, X]
        low, high, left, right = (
            grid.count,
            0,
            located(y, obs_params) + grid.below,
            located(y, obs_params) + grid.above,
        )
        begin = window.low - window.low % width if left > -np.inf else 0  # left of it, g is nil
        while begin > 0 and not x[begin] < left:
            begin -= width
        for j in range(begin, grid.count, width):
            if x[j] > right:
                break
            if not x[j + width - 1] < left:
                if work.bands[j, 0] < 0:
                    fill_table(work, j, inputs, m)
                if work.bands[j, 0] < window.high and window.low < work.bands[j, 1]:
                    low, high = min(low, j), j + width
        highest, sums = arange(0.0, 0.0), arange(0.0, 0.0)
        for j in range(low, high, width):
            if grid.group and work.groups[t, grid.offset + j] == grid.group:
                density = load(work.densities[t], grid.offset + j)
            else:
                log_g = log_emission(
                    y, table_block(work, j, inputs.spacings[m, 0], grid), grid, obs_params
                )
                density = np.exp(np.maximum(log_g, -250.0))
                if grid.group:
                    store(work.densities[t], grid.offset + j, density)
                    work.groups[t, grid.offset + j] = grid.group
            masses = table_product(work, old, window, j, grid)[0] * density
            store(new, j, masses)
            highest, sums = np.maximum(highest, density), sums + masses
        total = summed(sums)
        if not max(_SURPRISE * grid.peak * largest(highest), 1e-70) < total < 1e200:
            return window, np.nan
        if max(new[low] * (low > 0), new[high - 1] * (high < grid.count)) > 50 * floor * total:
            return window, np.nan
        return normalised(new, Window(grid.first, low, high), total, floor), np.log(total)

    return Table(start_table, table_block, table_product, step_by_table)
