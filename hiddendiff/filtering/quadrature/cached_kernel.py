"""One step of the filter as a banded matrix product, where one kernel serves every step.

The kernel is then kept in a table, which is several times quicker than a `log_domain_step`. The step
gives up whenever an observation is so surprising that the kernel's band, or the filter's window, may
have cut off what explains it.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.quadrature.kernel import LOG_MASS, Block, Span, Traits, X, kernel_of
from hiddendiff.filtering.quadrature.log_domain_step import log_domain_step_of
from hiddendiff.filtering.quadrature.memory import TABLE, Inputs, Window, Work, step_inputs
from hiddendiff.model import Array, Formula, Real, located
from hiddendiff.model.formulas import formula, largest, summed

_SURPRISE = np.exp(-9.0)  # of a step's constant, beside the most that it could be
# Denormal numbers are very slow, so entries and densities are kept above these. Their product is not
# denormal, and a step's constant is trusted only far above it.
_LEAST_ENTRY, _LEAST_LOG_DENSITY = 1e-140, -250.0
_LEAST_LOG_COLUMN = -200.0  # a column below this holds nothing but `_LEAST_ENTRY`
_LEAST_CONSTANT, _LARGEST_CONSTANT = 1e-70, 1e200
_EDGE = 50  # in floors, the mass at a window's end that shows the window to have cut the law off


class CachedKernel(NamedTuple):
    """One model's formulas. Each is described where `cached_kernel_of` defines it."""

    start_table: Formula
    table_block: Formula
    product: Formula
    step: Formula


@cache
def cached_kernel_of(traits: Traits, lanes: Lanes) -> CachedKernel:
    """The formulas, for blocks of this width."""
    kernel = kernel_of(traits, lanes)
    block_at, log_weight = kernel.block_at, kernel.log_weight
    log_emission, prepare, fill_terms = kernel.log_emission, kernel.prepare, kernel.fill_terms
    normalised = log_domain_step_of(traits, lanes).normalised
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange

    @formula
    def start_table(work: Work, inputs: Inputs, m: int) -> None:
        """Take every node of point m's grid as a source of mass 1, and mark every column as not made."""
        grid = inputs.grids[m]
        spacing = inputs.spacings[m, 0]
        sources = work.sources[TABLE]
        for j in range(0, grid.count, width):
            block = block_at(grid.first + j, spacing, grid)
            store(sources[X], j, block.x)
            store(sources[LOG_MASS], j, arange(0.0, 0.0))
            store(work.weights, j, block.weight)
            work.bands[j, 0] = -1
        prepare(sources, (0, grid.count), step_inputs(inputs, m, 0), spacing, grid, True)

    @formula
    def fill_table(work: Work, j: int, inputs: Inputs, m: int) -> None:
        """Make the kernel's columns for the block at entry j, which is done when first needed."""
        grid = inputs.grids[m]
        block = block_at(grid.first + j, inputs.spacings[m, 0], grid)
        log_w = log_weight(block, grid.first, grid.edge_power)
        log_g = arange(0.0, 0.0)
        at = step_inputs(inputs, m, 0)
        sources = work.sources[TABLE]
        _, shift, (low, high) = fill_terms(
            work, sources, (0, grid.count), block, log_w, log_g, at, inputs.log_cutoff, -np.inf
        )
        size = np.exp(shift) if shift > _LEAST_LOG_COLUMN else 0.0
        rows = work.kernel[j * grid.count :]
        for i in range(low, high):
            store(rows, i * width, load(work.terms, i * width) * size + _LEAST_ENTRY)
        work.bands[j, 0], work.bands[j, 1] = low, high

    @formula
    def table_block(work: Work, j: int, spacing: float, grid: Any) -> Block:
        """The block at entry j, from the table, and without its log weights."""
        weight = load(work.weights, j)
        x = load(work.sources[TABLE, X], j)
        return Block(arange(grid.first + j, 1.0), x, weight, weight, spacing)

    @formula
    def product(work: Work, law: Array, window: Window, j: int, grid: Any) -> tuple[Real, Span]:
        """Σ_i p_i K[i, j] for the block at entry j, and the range of i."""
        low, high = max(work.bands[j, 0], window.low), min(work.bands[j, 1], window.high)
        rows, masses = work.kernel[j * grid.count + low * width :], law[low:]
        even = odd = arange(0.0, 0.0)  # two sums, so that no addition waits for the one before
        for i in range((high - low) // 2):
            even = even + masses[2 * i] * load(rows, 2 * i * width)
            odd = odd + masses[2 * i + 1] * load(rows, (2 * i + 1) * width)
        if low < high and (high - low) % 2:
            even = even + masses[high - low - 1] * load(rows, (high - low - 1) * width)
        return even + odd, (low, high)

    @formula
    def step(
        work: Work, old: Array, window: Window, new: Array, inputs: Inputs, m: int, t: int
    ) -> tuple[Window, float]:
        """The law at time t and the log of its constant, or NaN if the table cannot vouch for them."""
        grid, floor = inputs.grids[m], inputs.floor
        now = step_inputs(inputs, m, t)
        x = work.sources[TABLE, X]
        place = located(now.y, now.obs_params)
        left, right = place + grid.below, place + grid.above
        low, high = grid.count, 0  # the blocks that g and the old law's band both reach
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
        highest = sums = arange(0.0, 0.0)
        for j in range(low, high, width):
            if grid.group and work.groups[t, grid.offset + j] == grid.group:
                density = load(work.densities[t], grid.offset + j)
            else:
                block = table_block(work, j, inputs.spacings[m, 0], grid)
                density = np.exp(np.maximum(log_emission(block, grid, now), _LEAST_LOG_DENSITY))
                if grid.group:
                    store(work.densities[t], grid.offset + j, density)
                    work.groups[t, grid.offset + j] = grid.group
            masses = product(work, old, window, j, grid)[0] * density
            store(new, j, masses)
            highest = np.maximum(highest, density)
            sums = sums + masses
        total = summed(sums)
        least = max(_SURPRISE * grid.peak * largest(highest), _LEAST_CONSTANT)
        if not least < total < _LARGEST_CONSTANT:
            return window, np.nan
        if max(new[low] * (low > 0), new[high - 1] * (high < grid.count)) > _EDGE * floor * total:
            return window, np.nan
        return normalised(new, Window(grid.first, low, high), total, floor), np.log(total)

    return CachedKernel(start_table, table_block, product, step)
