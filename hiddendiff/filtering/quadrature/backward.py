"""The backward pass: smoothed laws, paths and the gradient, from the filters of a forward pass.

Given x_t, the state before it has the law p_i K[i, j] / Σ_i p_i K[i, j], whatever the later data.
Times the smoothed mass γ_j, that is the probability of the *move* from i to j. So:

- summing the moves over j gives the smoothed law one step earlier;
- putting all of γ on one drawn node, at each time, gives a path;
- the gradient of log p(y) is a sum over the same moves: see `score`.
"""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.nodes import Ragged
from hiddendiff.filtering.quadrature.cached_kernel import cached_kernel_of
from hiddendiff.filtering.quadrature.kernel import Block, Span, Traits, kernel_of
from hiddendiff.filtering.quadrature.log_domain_step import log_domain_step_of, nearby
from hiddendiff.filtering.quadrature.memory import STEP, Inputs, Window, Work, recall, step_inputs
from hiddendiff.filtering.quadrature.score import score_of
from hiddendiff.model import Array, Formula, Real, at_time, compiled
from hiddendiff.model.formulas import formula, largest, summed, where


@formula
def _collapse(law: Array, uniform: float) -> None:
    """Put all of a law's mass on one node, drawn from it."""
    remaining = 0.0
    for mass in law:
        remaining += max(mass, 0.0) * uniform
    chosen = 0
    for j in range(len(law)):
        if law[j] > 0 and remaining >= 0:
            remaining -= law[j]
            chosen = j
        law[j] = 0.0
    law[chosen] = 1.0


@cache
def backward_pass(traits: Traits, lanes: Lanes, scoring: bool = False) -> Formula:
    """The compiled pass, with the gradient if `scoring`."""
    kernel = kernel_of(traits, lanes)
    block_at, log_weight = kernel.block_at, kernel.log_weight
    log_emission, prepare, fill_terms = kernel.log_emission, kernel.prepare, kernel.fill_terms
    in_logs = log_domain_step_of(traits, lanes)
    lowest_node, load_sources = in_logs.lowest_node, in_logs.load_sources
    cached = cached_kernel_of(traits, lanes)
    table_block, table_product = cached.table_block, cached.product
    scores = score_of(traits, lanes)
    score_observation, score_moves, score_table = scores.observation, scores.moves, scores.table
    nudge_sources = scores.nudge
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange
    can_table = traits.can_table

    @formula
    def tabled_moves(work: Work, old: Array, window: Window, j: int, mass: Real, grid: Any) -> None:
        """Add the moves into the block at entry j, each over its source's mass, to `work.sums`."""
        predicted, (low, high) = table_product(work, old, window, j, grid)
        ratio = where(predicted > 0, mass / predicted, 0.0)
        rows = work.kernel[j * grid.count :]
        for i in range(low * width, high * width, width):
            store(work.sums, i, load(work.sums, i) + ratio * load(rows, i))
        if scoring:
            counts = work.counts[j * grid.count :]
            for i in range(low, high):
                store(counts, i * width, load(counts, i * width) + old[i] * ratio)

    @formula
    def log_moves(work: Work, span: Span, block: Block, mass: Real, inputs: Inputs, t: int) -> Span:
        """Put the moves into a block in `work.terms`, add them to `work.sums`, and give their sources."""
        grid = inputs.grids[0]
        log_w = log_weight(block, lowest_node(block.spacing, grid), grid.edge_power)
        log_g = log_emission(block, grid, step_inputs(inputs, 0, t))
        before = step_inputs(inputs, 0, t - 1)
        total, _, span = fill_terms(
            work, work.sources[STEP], span, block, log_w, log_g, before, inputs.log_cutoff, -np.inf
        )
        ratio = where(np.abs(total) > 0, mass / total, 0.0)
        for i in range(span[0] * width, span[1] * width, width):
            store(work.terms, i, load(work.terms, i) * ratio)
            store(work.sums, i, load(work.sums, i) + load(work.terms, i))
        return span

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
        grid = inputs.grids[0]
        old = work.laws[0]
        for t in range(len(inputs.y) - 1, -1, -1):
            law = smoothed[filters.start[t] : filters.start[t + 1]]
            spacing = at_time(inputs.spacings[0], t)
            if len(uniforms):
                _collapse(law, uniforms[t])
            window = recall(filters, max(t - 1, 0), old, grid)
            by_table = can_table and served[t] > 0
            by_logs = t > 0 and not served[t]
            for i in range(window.low * width, window.high * width, width):
                store(work.sums, i, arange(0.0, 0.0))
            if by_logs:
                sources = work.sources[STEP]
                span = load_sources(sources, old, window, at_time(inputs.spacings[0], t - 1), grid)
                prepare(sources, span, step_inputs(inputs, 0, t - 1), spacing, grid, True)
                if scoring:
                    nudge_sources(work, sources, span, enters, inputs, t)
            span = window.low, window.high
            for j in range(0, len(law), width):
                mass = load(law, j)
                number = filters.first[t] + j
                if not largest(np.abs(mass)) > inputs.floor:
                    span = window.low, window.high
                    continue
                if by_table:
                    block = table_block(work, number - grid.first, spacing, grid)
                    tabled_moves(work, old, window, number - grid.first, mass, grid)
                else:
                    block = block_at(number, spacing, grid)
                if by_logs:
                    span = log_moves(work, nearby(window, span), block, mass, inputs, t)
                    if scoring:
                        score_moves(score, enters, work, inputs, t, block, span)
                if scoring:
                    score_observation(score, enters, inputs, t, block, mass)
            if t > 0:
                earlier = smoothed[filters.start[t - 1] :]
                for i in range(window.low, window.high):
                    moves = summed(load(work.sums, i * width))
                    earlier[i - window.low] = moves * old[i] if by_table else moves
        if scoring and can_table and grid.tabled:
            score_table(score, enters, work, inputs)

    return compiled(backward, allocates=False)
