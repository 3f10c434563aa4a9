"""One step of the filter from logarithms, which follows the mass wherever it goes."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import BLOCK, Lanes
from hiddendiff.filtering.quadrature import kernel
from hiddendiff.filtering.quadrature.kernel import Span, Traits, kernel_of
from hiddendiff.filtering.quadrature.memory import STEP, Window, Work, whole_blocks
from hiddendiff.model import Array, Formula, StepInputs, located
from hiddendiff.model.formulas import formula, largest, summed, where

# The sources of a block lie within this many nodes of its neighbour's, and their range.
_NEARBY = 64
_UNLIMITED = 2**62  # a node's number that is never reached, and whose neighbours do not overflow
_FURTHEST = 1e15  # beyond this, floating point cannot tell one node from the next
_UNDERFLOW = 500  # a block whose masses lie this far below their bound, in logs, has lost them all


class LogDomainStep(NamedTuple):
    """One model's formulas. Each is described where `log_domain_step_of` defines it."""

    lowest_node: Formula
    load_sources: Formula
    normalised: Formula
    step: Formula


@formula
def nearby(window: Window, span: Span) -> Span:
    """Where to look for a block's sources, given those of the block beside it."""
    low, high = span
    margin = _NEARBY + high - low
    return max(window.low, low - margin), min(window.high, high + margin)


@cache
def log_domain_step_of(traits: Traits, lanes: Lanes) -> LogDomainStep:
    """The formulas, for blocks of this width."""
    terms = kernel_of(traits, lanes)
    position, block_at, log_weight = terms.position, terms.block_at, terms.log_weight
    log_emission, prepare, fill_terms = terms.log_emission, terms.prepare, terms.fill_terms
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange
    positive = traits.positive
    mixture = traits.step.mixture

    @formula
    def lowest_node(spacing: float, grid: Any) -> int:
        """The number of the lowest node, at this spacing."""
        if grid.tabled:
            return grid.first
        return int(np.floor(grid.lowest / spacing / BLOCK)) * BLOCK if positive else -_UNLIMITED

    @formula
    def load_sources(sources: Array, law: Array, window: Window, spacing: float, grid: Any) -> Span:
        """Take a law's nodes and masses as the sources of a step, and return their span."""
        low, high = whole_blocks(window, width)
        for i in range(low, high, width):
            store(sources[kernel.X], i, block_at(window.origin + i, spacing, grid).x)
            store(sources[kernel.LOG_MASS], i, np.log(np.abs(load(law, i))))
            store(sources[kernel.SIGN], i, np.sign(load(law, i)))
        return low, high

    @formula
    def normalised(law: Array, window: Window, total: float, floor: float) -> Window:
        """Divide a law by its total, and drop the ends that lie below the floor."""
        minus_first = arange(-window.high, 0.0)  # negated, so that `largest` finds it
        last = arange(window.low, 0.0)
        for j in range(window.low, window.high, width):
            masses = load(law, j) * (1 / total)
            store(law, j, masses)
            kept = np.abs(masses) > floor
            minus_first = np.maximum(minus_first, where(kept, -arange(j, 1.0), minus_first))
            last = where(kept, arange(j, 1.0), last)
        return Window(window.origin, int(-largest(minus_first)), int(largest(last)) + 1)

    @formula
    def where_to_begin(
        sources: Array, law: Array, window: Window, y: float, grid: Any, floor: float
    ) -> tuple[float, float, float]:
        """A state at which the next law is likely to have mass, and a range that it must cover.

        That law may have two modes. So unless y pins the state down, go wherever any mass lands.
        """
        heaviest, guess = -np.inf, np.nan  # the largest mass, and where it lands
        left, right = np.inf, -np.inf
        notable = np.sqrt(floor)
        for rows in range(0, 2 * kernel.FIELDS if mixture else kernel.FIELDS, kernel.FIELDS):
            for i in range(window.low, window.high):
                mass = law[i] * (sources[rows + kernel.SHARE, i] if mixture else 1.0)
                mean = sources[rows + kernel.MEAN, i]
                if mass > heaviest:
                    heaviest, guess = mass, mean
                if mass > notable:
                    left, right = min(left, mean), max(right, mean)
        if grid.precise and not np.isnan(y):
            return max(y, min(guess, grid.above)) if positive else y, np.inf, -np.inf
        return guess, left, right

    @formula
    def on_one_scale(work: Work, law: Array, made: Window, top: float) -> float:
        """Each block was made over exp(its own shift). Bring all over exp(top), and sum them."""
        sums = arange(0.0, 0.0)
        for j in range(made.low, made.high, width):
            masses = load(law, j) * np.exp(arange(work.shifts[j // width] - top, 0.0))
            store(law, j, masses)
            sums = sums + masses
        return summed(sums)

    @formula
    def step(
        work: Work,
        old: Array,
        window: Window,
        new: Array,
        grid: Any,
        times: tuple[StepInputs, StepInputs],
        spacings: tuple[float, float],
        log_cutoff: float,
    ) -> tuple[Window, float]:
        """Fill in the `new` law from the `old`. Return its window, and the log of its constant.

        `times` and `spacings` are those of the old law and of the new. Blocks are added above a first
        guess and then below it, until the law has fallen by `log_cutoff`. The constant is NaN if the
        arrays are too short for that.
        """
        before, now = times
        old_spacing, spacing = spacings
        sources = work.sources[STEP]
        floor = np.exp(-log_cutoff)
        span = load_sources(sources, old, window, old_spacing, grid)
        prepare(sources, span, before, spacing, grid, True)
        place = located(now.y, now.obs_params)
        guess, left, right = where_to_begin(sources, old, window, place, grid, floor)
        guess = position(guess, grid) / spacing
        if not abs(guess) < _FURTHEST:
            return window, -np.inf
        lowest = lowest_node(spacing, grid)
        highest = grid.first + grid.count if grid.tabled else _UNLIMITED
        start = min(max(int(np.floor(guess / width)) * width, lowest), highest - width)
        origin = grid.first if grid.tabled else start - start % BLOCK - len(new) // 2
        low = high = j = start  # the nodes made so far, and the next
        top = top_shift = -np.inf  # their highest log mass, and their highest shift
        bottom = np.inf  # their lowest x
        upwards = True
        span = first_span = window.low, window.high  # the latest block's sources, and the first's
        while True:
            if not 0 <= j - origin < len(new):
                return window, np.nan
            block = block_at(j, spacing, grid)
            log_w = log_weight(block, lowest, grid.edge_power)
            log_g = log_emission(block, grid, now)
            masses, shift, span = fill_terms(
                work, sources, nearby(window, span), block, log_w, log_g, before, log_cutoff, top
            )
            if span[0] >= span[1]:
                span = window.low, window.high
            if j == start:
                first_span = span
            store(new, j - origin, masses)
            work.shifts[(j - origin) // width] = shift
            top = max(top, shift + np.log(largest(np.abs(masses))))
            low, high = min(low, j), max(high, j + width)
            bottom = min(bottom, -largest(-block.x))
            climbing = shift > top_shift and top < shift - _UNDERFLOW
            top_shift = max(top_shift, shift)
            if upwards:
                edge = abs(new[j - origin + width - 1]) * np.exp(shift - top)
                if high < highest and (edge > floor or climbing or largest(block.x) < right):
                    j += width
                    continue
                upwards = False
                span = first_span
            edge = abs(new[low - origin]) * np.exp(work.shifts[(low - origin) // width] - top)
            if not (low > lowest and (edge > floor or climbing or bottom > left)):
                break
            j = low - width
        made = Window(origin, low - origin, high - origin)
        total = on_one_scale(work, new, made, top)
        if not 0 < total < np.inf:
            return window, -np.inf
        return normalised(new, made, total, floor), top + np.log(total)

    return LogDomainStep(lowest_node, load_sources, normalised, step)
