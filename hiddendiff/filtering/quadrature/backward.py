"""The backward pass: smoothed laws, paths and the gradient, from the filters of a forward pass.

Given x_t, the state before it has the law p_i K[i, j] / Σ_i p_i K[i, j], whatever the later data.
Times the smoothed mass γ_j, that is the probability of the *move* from i to j. So:

- summing the moves over j gives the smoothed law one step earlier;
- putting all of γ on one drawn node, at each time, gives a path;
- the gradient of log p(y) is a sum over the same moves: see `score`.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.quadrature.cached_kernel import table_of
from hiddendiff.filtering.quadrature.kernel import (
    Block,
    Traits,
    kernel_of,
)
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.log_domain_step import afresh_of, nearby
from hiddendiff.filtering.quadrature.memory import (
    STEP,
    Inputs,
    Ragged,
    Window,
    Work,
    recall,
)
from hiddendiff.filtering.quadrature.score import score_of
from hiddendiff.model.formulas import (
    Array,
    Formula,
    Real,
    at_time,
    compiled,
    formula,
    largest,
    summed,
    where,
)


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
    _, block_at, log_weight, log_emission, prepare, _, fill_terms = kernel_of(traits, lanes)
    lowest_node, load_sources, *_ = afresh_of(traits, lanes)
    _, table_block, table_product, _ = table_of(traits, lanes)
    score_observation, nudge_sources, score_moves, score_table = score_of(traits, lanes)
    can_table, (width, load, store, arange) = traits.can_table, lanes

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
        grid, state_params = inputs.grids[0], at_time(inputs.state_params[0], t - 1)
        log_w = log_weight(block, lowest_node(block.spacing, grid), grid.edge_power)
        log_g = log_emission(inputs.y[t], block, grid, at_time(inputs.obs_params[0], t))
        total, _, low, high = fill_terms(
            work,
            work.sources[STEP],
            low,
            high,
            block,
            log_w,
            log_g,
            state_params,
            inputs.log_cutoff,
            -np.inf,
        )
        ratio = where(np.abs(total) > 0, mass / total, 0.0)
        for i in range(low * width, high * width, width):
            store(work.terms, i, load(work.terms, i) * ratio)
            store(work.sums, i, load(work.sums, i) + load(work.terms, i))
        return low, high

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
        grid, y, old, floor = inputs.grids[0], inputs.y, work.laws[0], np.exp(-inputs.log_cutoff)
        for t in range(len(y) - 1, -1, -1):
            law = smoothed[filters.start[t] : filters.start[t + 1]]
            spacing = at_time(inputs.spacings[0], t)
            if len(uniforms):
                _collapse(law, uniforms[t])
            window = recall(filters, max(t - 1, 0), old, grid)
            tabled, afresh = can_table and served[t] > 0, t > 0 and not served[t]
            for i in range(window.low * width, window.high * width, width):
                store(work.sums, i, arange(0.0, 0.0))
            if afresh:
                sources = work.sources[STEP]
                span = load_sources(sources, old, window, at_time(inputs.spacings[0], t - 1), grid)
                state_params, obs_params = (
                    at_time(inputs.state_params[0], t - 1),
                    at_time(inputs.obs_params[0], t - 1),
                )
                prepare(
                    sources,
                    span[0],
                    span[1],
                    y[t - 1],
                    state_params,
                    obs_params,
                    spacing,
                    grid,
                    True,
                )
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
