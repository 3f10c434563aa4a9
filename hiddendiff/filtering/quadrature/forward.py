"""The forward pass: predict and update, p_t ∝ g_t ⊙ (p_(t−1) K), as in `filtering.reference`.

Each law is kept only on the window of nodes where it has mass. A step is taken in one of two ways:

- *afresh*, from logarithms, following the mass wherever it goes;
- from a *table* of the kernel, where one kernel serves every step. That is several times quicker,
  and hands over to the first whenever an observation is too surprising for the table's band.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.kernel import LOG_MASS, MEAN, SIGN, Block, Traits, X, kernel_of
from hiddendiff.filtering.quadrature.lanes import BLOCK, Lanes
from hiddendiff.filtering.quadrature.memory import (
    Inputs,
    Ragged,
    Window,
    Work,
    at_time,
    keep,
    whole_blocks,
)
from hiddendiff.model.formulas import (
    Array,
    Formula,
    Real,
    compiled,
    formula,
    largest,
    summed,
    where,
)

TABLE, STEP = 0, 1  # the arrays of sources
_SURPRISE = np.exp(-9.0)  # of a step's constant, beside the most that it could be
_NEARBY = (
    64  # the sources of a block lie within this many nodes of its neighbour's, and their range
)


class Steps(NamedTuple):
    """One model's formulas for the passes. Each is described where `steps_of` defines it."""

    lowest_node: Formula
    load_sources: Formula
    normalised: Formula
    step_afresh: Formula
    start_table: Formula
    fill_table: Formula
    table_block: Formula
    table_product: Formula
    step_by_table: Formula


@formula
def nearby(window: Window, low: int, high: int) -> tuple[int, int]:
    """Where to look for a block's sources, given those of the block beside it."""
    margin = _NEARBY + high - low
    return max(window.low, low - margin), min(window.high, high + margin)


@cache
def steps_of(traits: Traits, lanes: Lanes) -> Steps:
    """The formulas, for blocks of this width."""
    position, block_at, log_weight, log_emission, prepare, _, fill_terms = kernel_of(traits, lanes)
    width, load, store, counting = lanes
    positive = traits.positive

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
        first, last = counting(-window.high, 0.0), counting(window.low, 0.0)  # the first is negated
        for j in range(window.low, window.high, width):
            masses, places = load(law, j) * (1 / total), counting(j, 1.0)
            store(law, j, masses)
            first = np.maximum(first, where(np.abs(masses) > floor, -places, first))
            last = where(np.abs(masses) > floor, places, last)
        return Window(window.origin, int(-largest(first)), int(largest(last)) + 1)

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
        grid, k, noise = inputs.grids[m], at_time(inputs.k[m], t - 1), at_time(inputs.noise[m], t)
        sources, depth, floor = work.sources[STEP], inputs.depth, np.exp(-inputs.depth)
        low, high = load_sources(sources, old, window, h[0], grid)
        prepare(sources, low, high, y[0], k, at_time(inputs.noise[m], t - 1), h[1], grid, True)
        # The law may have two modes. So unless y pins the state down, go wherever any mass lands.
        heaviest, left, right, notable = window.low, np.inf, -np.inf, np.sqrt(floor)
        for i in range(window.low, window.high):
            heaviest = i if old[i] > old[heaviest] else heaviest
            if old[i] > notable:
                left, right = min(left, sources[MEAN, i]), max(right, sources[MEAN, i])
        guess = sources[MEAN, heaviest]
        if grid.precise and not np.isnan(y[1]):
            guess, left, right = (
                max(y[1], min(guess, grid.above)) if positive else y[1],
                np.inf,
                -np.inf,
            )
        lowest, guess = lowest_node(h[1], grid), position(guess, grid) / h[1]
        if not abs(guess) < 1e15:
            return window, -np.inf
        highest = grid.first + grid.count if grid.tabled else 2**62
        start = min(max(int(np.floor(guess / width)) * width, lowest), highest - width)
        origin = grid.first if grid.tabled else start - start % BLOCK - len(new) // 2
        top, best, low, high, j, direction = -np.inf, -np.inf, start, start, start, width
        a, b, first_sources, bottom = window.low, window.high, (window.low, window.high), np.inf
        while True:
            if not 0 <= j - origin < len(new):
                return window, np.nan
            block = block_at(j, h[1], grid)
            log_w, log_g = (
                log_weight(block, lowest, grid.edge_power),
                log_emission(y[1], block, grid, noise),
            )
            a, b = nearby(window, a, b)
            masses, shift, a, b = fill_terms(
                work, sources, a, b, block, log_w, log_g, k, depth, top
            )
            a, b = (a, b) if a < b else (window.low, window.high)
            first_sources = (a, b) if j == start else first_sources
            store(new, j - origin, masses)
            work.shifts[(j - origin) // width] = shift
            top, low, high = (
                max(top, shift + np.log(largest(np.abs(masses)))),
                min(low, j),
                max(high, j + width),
            )
            bottom = min(bottom, -largest(-block.x))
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
        sums = counting(0.0, 0.0)
        for j in range(low - origin, high - origin, width):
            masses = load(new, j) * np.exp(counting(work.shifts[j // width] - top, 0.0))
            store(new, j, masses)
            sums = sums + masses
        total = summed(sums)
        if not 0 < total < np.inf:
            return window, -np.inf
        return normalised(
            new, Window(origin, low - origin, high - origin), total, floor
        ), top + np.log(total)

    @formula
    def start_table(work: Work, sources: Array, inputs: Inputs, m: int, k: Any) -> None:
        """Take every node of the grid as a source of mass 1."""
        grid, spacing = inputs.grids[m], inputs.spacings[m, 0]
        for j in range(0, grid.count, width):
            block = block_at(grid.first + j, spacing, grid)
            store(sources[X], j, block.x)
            store(sources[LOG_MASS], j, counting(0.0, 0.0))
            store(work.weights, j, block.weight)
        prepare(sources, 0, grid.count, np.nan, k, inputs.noise[m, 0], spacing, grid, True)

    @formula
    def fill_table(work: Work, j: int, inputs: Inputs, m: int) -> None:
        """Make the kernel's columns for the block at entry j, which is done when first needed."""
        grid, zero = inputs.grids[m], counting(0.0, 0.0)
        block = block_at(grid.first + j, inputs.spacings[m, 0], grid)
        log_w, k = log_weight(block, grid.first, grid.edge_power), inputs.k[m, 0]
        _, shift, low, high = fill_terms(
            work, work.sources[TABLE], 0, grid.count, block, log_w, zero, k, inputs.depth, -np.inf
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
            counting(grid.first + j, 1.0), load(work.sources[TABLE, X], j), weight, weight, spacing
        )

    @formula
    def table_product(
        work: Work, law: Array, window: Window, j: int, grid: Any
    ) -> tuple[Real, int, int]:
        """Σ_i p_i K[i, j] for the block at entry j, and the range of i."""
        low, high = max(work.bands[j, 0], window.low), min(work.bands[j, 1], window.high)
        rows, masses = work.kernel[j * grid.count + low * width :], law[low:]
        even = odd = counting(0.0, 0.0)  # two sums, so that no addition waits for the one before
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
        grid, noise, y, x = (
            inputs.grids[m],
            at_time(inputs.noise[m], t),
            inputs.y[t],
            work.sources[TABLE, X],
        )
        low, high, left, right = grid.count, 0, y + grid.below, y + grid.above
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
        highest, sums = counting(0.0, 0.0), counting(0.0, 0.0)
        for j in range(low, high, width):
            if grid.group and work.groups[t, grid.offset + j] == grid.group:
                density = load(work.densities[t], grid.offset + j)
            else:
                log_g = log_emission(
                    y, table_block(work, j, inputs.spacings[m, 0], grid), grid, noise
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

    return Steps(
        lowest_node,
        load_sources,
        normalised,
        step_afresh,
        start_table,
        fill_table,
        table_block,
        table_product,
        step_by_table,
    )


@cache
def forward_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass."""
    kernel, steps = kernel_of(traits, lanes), steps_of(traits, lanes)
    block_at, log_weight, log_emission = kernel.block_at, kernel.log_weight, kernel.log_emission
    lowest_node, normalised, start_table = steps.lowest_node, steps.normalised, steps.start_table
    step_afresh, step_by_table = steps.step_afresh, steps.step_by_table
    width, load, store, _ = lanes
    can_table = traits.can_table

    @formula
    def first_law(law: Array, inputs: Inputs, m: int, floor: float) -> tuple[Window, float]:
        grid, spacing, top, total = inputs.grids[m], inputs.spacings[m, 0], -np.inf, 0.0
        for j in range(0, grid.count, width):
            block = block_at(grid.first + j, spacing, grid)
            log_mass = load(inputs.log_initial[m], j) + log_weight(
                block, lowest_node(spacing, grid), grid.edge_power
            )
            store(law, j, log_mass + log_emission(inputs.y[0], block, grid, inputs.noise[m, 0]))
            top = max(top, largest(load(law, j)))
        for j in range(0, grid.count, width):
            store(law, j, np.exp(load(law, j) - top))
            total += summed(load(law, j))
        window = normalised(law, Window(grid.first, 0, grid.count), total, floor)
        return window, top + np.log(total) if total > 0 else -np.inf

    def forward(inputs: Inputs, work: Work, results: Array, filters: Ragged, steps: Array) -> None:
        """Put each point's log-likelihood into `results`; NaN if some array was too short.

        For one point, `filters` may take the law at each time. The rows of `steps` then take each
        log p(y_t | earlier y), and whether the table served.
        """
        y, floor = inputs.y, np.exp(-inputs.depth)
        for m in range(len(results)):
            old, new, tabled = work.laws[0], work.laws[1], inputs.grids[m].tabled
            if can_table and tabled:
                start_table(work, work.sources[TABLE], inputs, m, inputs.k[m, 0])
                for j in range(inputs.grids[m].count):
                    work.bands[j, 0] = -1
            window, constant = first_law(old, inputs, m, floor)
            total, served = 0.0, False
            for t in range(len(y)):
                if t > 0:
                    made, constant = window, np.nan
                    if can_table and tabled:
                        made, constant = step_by_table(work, old, window, new, inputs, m, t, floor)
                    served = not np.isnan(constant)
                    if not served:
                        h = at_time(inputs.spacings[m], t - 1), at_time(inputs.spacings[m], t)
                        made, constant = step_afresh(
                            work, old, window, new, inputs, m, t, (y[t - 1], y[t]), h
                        )
                    window, old, new = made, new, old
                total += constant
                if len(filters.first) and total > -np.inf:
                    steps[0, t], steps[1, t] = constant, served
                    total = total if keep(filters, t, old, window, width) else np.nan
                if not total > -np.inf:
                    break
            results[m] = total

    return compiled(forward, allocates=False)
