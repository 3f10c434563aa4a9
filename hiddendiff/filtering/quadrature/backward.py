"""The backward pass: smoothed laws, paths and the gradient, from the filters of a forward pass.

Given x_t, the state before it has the law p_i K[i, j] / Σ_i p_i K[i, j], whatever the later data.
Times the smoothed mass γ_j, that is the probability of the *move* from i to j. So:

- summing the moves over j gives the smoothed law one step earlier;
- putting all of γ on one drawn node, at each time, gives a path;
- by Fisher's identity, ∇ log p(y) = E[∇ log p(x, y) | y], a sum over the same moves.

The last needs the derivatives of the log densities alone. They are differences, between the first
row of the inputs and later rows in which one parameter is *nudged*: up at even times and down at
odd ones, which cancels the error of a one-sided difference at no cost.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.quadrature.forward import STEP, TABLE, nearby, steps_of
from hiddendiff.filtering.quadrature.kernel import (
    LOG_MASS,
    NARROW,
    SIGN,
    Block,
    Traits,
    X,
    kernel_of,
)
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.memory import Inputs, Ragged, Window, Work, at_time, recall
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

NUDGED = STEP + 1  # the first array of sources for nudged parameters
MOVES_STEP, MOVES_OBSERVATION = 0, 1  # the columns that say which laws a parameter enters
_RARE = 1e-11  # a move that adds nothing to the gradient


@formula
def _collapse(law: Array, uniform: float) -> None:
    """Put all of a law's mass on one node, drawn from it."""
    remaining, chosen = 0.0, 0
    for mass in law:
        remaining += max(mass, 0.0) * uniform
    for j in range(len(law)):
        if law[j] > 0 and remaining >= 0:
            remaining, chosen = remaining - law[j], j
        law[j] = 0.0
    law[chosen] = 1.0


@cache
def backward_pass(traits: Traits, lanes: Lanes, scoring: bool = False) -> Formula:
    """The compiled pass, with the gradient if `scoring`."""
    _, block_at, log_weight, log_emission, prepare, log_term, fill_terms = kernel_of(traits, lanes)
    steps = steps_of(traits, lanes)
    lowest_node, load_sources = steps.lowest_node, steps.load_sources
    table_block, table_product = steps.table_block, steps.table_product
    width, load, store, counting = lanes
    can_table, reflected = traits.can_table, traits.reflected

    @formula
    def score_observation(
        score: Array, enters: Array, inputs: Inputs, t: int, block: Block, mass: Real
    ) -> None:
        """Add Σ_j γ_j ∇ log g_j, and the like for the weight of a positive state's lowest node."""
        lowest, base = lowest_node(block.spacing, inputs.grids[0]), np.nan
        for a in range(len(score)):
            if enters[a, MOVES_OBSERVATION] or largest(-block.j) == -lowest:
                for m in range(0 if np.isnan(base) else 1, 2):
                    row = m * (1 + 2 * a + t % 2)
                    grid, noise = inputs.grids[row], at_time(inputs.noise[row], t)
                    log_g = log_emission(inputs.y[t], block, grid, noise)
                    log_g = log_g + log_weight(block, lowest, grid.edge_power)
                    value = summed(where(np.abs(mass) > _RARE, mass * log_g, 0.0))
                    base = value if m == 0 else base
                    score[a] += (1 - 2 * (t % 2)) * (value - base)

    @formula
    def nudge_sources(
        work: Work,
        given: Array,
        span: tuple[int, int],
        enters: Array,
        inputs: Inputs,
        t: int,
        y: float,
    ) -> None:
        """Describe the steps out of these sources into time t, at each nudged parameter point."""
        for a in range(-1, len(enters)):  # first the point itself, which the others are set against
            if a < 0 or enters[a, MOVES_STEP]:
                sources, row = work.sources[NUDGED + 1 + a], max(1 + 2 * a + t % 2, 0)
                for i in range(span[0], span[1], width):
                    store(sources[X], i, load(given[X], i))
                    store(sources[NARROW], i, load(given[NARROW], i))
                    store(sources[LOG_MASS], i, counting(0.0, 0.0))
                    store(sources[SIGN], i, counting(1.0, 0.0))
                k, noise = at_time(inputs.k[row], t - 1), at_time(inputs.noise[row], t - 1)
                spacing = at_time(inputs.spacings[0], t)
                prepare(sources, span[0], span[1], y, k, noise, spacing, inputs.grids[0], False)

    @formula
    def score_moves(
        score: Array,
        enters: Array,
        work: Work,
        inputs: Inputs,
        t: int,
        block: Block,
        low: int,
        high: int,
    ) -> None:
        """Add Σ_ij move_ij ∇ log K[i, j], for the moves into a block that are in `work.terms`."""
        while low < high and not largest(np.abs(load(work.terms, low * width))) > _RARE:
            low += 1
        while low < high and not largest(np.abs(load(work.terms, (high - 1) * width))) > _RARE:
            high -= 1
        base, zero = 0.0, counting(0.0, 0.0)
        for a in range(-1, len(score)):
            if a < 0 or enters[a, MOVES_STEP]:
                sources, total = work.sources[NUDGED + 1 + a], zero
                k = at_time(inputs.k[max(1 + 2 * a + t % 2, 0)], t - 1)
                for i in range(low, high):
                    log_size, factor = log_term(sources, i, block, zero, zero, k)
                    if reflected and sources[NARROW, i]:
                        log_size = log_size + np.log(np.abs(factor) + 1e-300)
                    total = total + load(work.terms, i * width) * log_size
                if a < 0:
                    base = summed(total)
                else:
                    score[a] += (1 - 2 * (t % 2)) * (summed(total) - base)

    @formula
    def moves_by_table(
        work: Work, old: Array, window: Window, j: int, mass: Real, inputs: Inputs
    ) -> None:
        """Add the moves into the block at entry j, each over its source's mass, to `work.sums`."""
        grid = inputs.grids[0]
        predicted, low, high = table_product(work, old, window, j, grid)
        ratio, rows = where(predicted > 0, mass / predicted, 0.0), work.kernel[j * grid.count :]
        for i in range(low * width, high * width, width):
            store(work.sums, i, load(work.sums, i) + ratio * load(rows, i))
        if scoring:
            counts = work.counts[j * grid.count :]
            for i in range(low, high):
                store(counts, i * width, load(counts, i * width) + old[i] * ratio)

    @formula
    def moves_afresh(
        work: Work, low: int, high: int, block: Block, mass: Real, inputs: Inputs, t: int
    ) -> tuple[int, int]:
        """Put the moves into a block in `work.terms`, add them to `work.sums`, and give their sources."""
        grid, k = inputs.grids[0], at_time(inputs.k[0], t - 1)
        log_w = log_weight(block, lowest_node(block.spacing, grid), grid.edge_power)
        log_g = log_emission(inputs.y[t], block, grid, at_time(inputs.noise[0], t))
        total, _, low, high = fill_terms(
            work, work.sources[STEP], low, high, block, log_w, log_g, k, inputs.depth, -np.inf
        )
        ratio = where(np.abs(total) > 0, mass / total, 0.0)
        for i in range(low * width, high * width, width):
            store(work.terms, i, load(work.terms, i) * ratio)
            store(work.sums, i, load(work.sums, i) + load(work.terms, i))
        return low, high

    @formula
    def score_table(score: Array, enters: Array, work: Work, inputs: Inputs) -> None:
        """Add the part of all the steps that the table served: half as at an odd time, half at an even."""
        grid = inputs.grids[0]
        for t in range(1, 3):
            nudge_sources(work, work.sources[TABLE], (0, grid.count), enters, inputs, t, np.nan)
            for j in range(0, grid.count, width):
                low, high, at = work.bands[j, 0], work.bands[j, 1], j * grid.count
                if low >= 0:
                    for i in range(low * width, high * width, width):
                        store(
                            work.terms,
                            i,
                            0.5 * load(work.counts, at + i) * load(work.kernel, at + i),
                        )
                    block = table_block(work, j, inputs.spacings[0, 0], grid)
                    score_moves(score, enters, work, inputs, t, block, low, high)

    def backward(
        inputs: Inputs,
        work: Work,
        filters: Ragged,
        served: Array,
        smoothed: Array,
        uniforms: Array,
        enters: Array,
        score: Array,
    ) -> None:
        """Turn `smoothed`, a copy of the filters' masses, into the smoothed masses.

        `work` is as the forward pass left it. With a uniform number for each time, the laws are those
        of one path. `score` takes the gradient, times the nudges, without the initial law's part.
        """
        grid, y, old, floor = inputs.grids[0], inputs.y, work.laws[0], np.exp(-inputs.depth)
        for t in range(len(y) - 1, -1, -1):
            law, spacing = (
                smoothed[filters.start[t] : filters.start[t + 1]],
                at_time(inputs.spacings[0], t),
            )
            if len(uniforms):
                _collapse(law, uniforms[t])
            window = recall(filters, max(t - 1, 0), old, grid)
            tabled, afresh = can_table and served[t] > 0, t > 0 and not served[t]
            for i in range(window.low * width, window.high * width, width):
                store(work.sums, i, counting(0.0, 0.0))
            if afresh:
                sources = work.sources[STEP]
                span = load_sources(sources, old, window, at_time(inputs.spacings[0], t - 1), grid)
                k, noise = at_time(inputs.k[0], t - 1), at_time(inputs.noise[0], t - 1)
                prepare(sources, span[0], span[1], y[t - 1], k, noise, spacing, grid, True)
                if scoring:
                    nudge_sources(work, sources, span, enters, inputs, t, y[t - 1])
            low, high = window.low, window.high
            for j in range(0, len(law), width):
                mass, number = load(law, j), filters.first[t] + j
                if not largest(np.abs(mass)) > floor:
                    low, high = window.low, window.high
                    continue
                if tabled:
                    block = table_block(work, number - grid.first, spacing, grid)
                    moves_by_table(work, old, window, number - grid.first, mass, inputs)
                else:
                    block = block_at(number, spacing, grid)
                if afresh:
                    low, high = nearby(window, low, high)
                    low, high = moves_afresh(work, low, high, block, mass, inputs, t)
                    if scoring:
                        score_moves(score, enters, work, inputs, t, block, low, high)
                if scoring:
                    score_observation(score, enters, inputs, t, block, mass)
            if t > 0:
                earlier = smoothed[filters.start[t - 1] :]
                for i in range(window.low, window.high):
                    earlier[i - window.low] = summed(load(work.sums, i * width)) * (
                        old[i] if tabled else 1.0
                    )
        if scoring and can_table and grid.tabled:
            score_table(score, enters, work, inputs)

    return compiled(backward, allocates=False)
