"""The gradient by Fisher's identity: ∇ log p(y) = E[∇ log p(x, y) | y], summed over the `backward` moves.

That needs the derivatives of the log densities alone. They are differences, between the first
row of the inputs and later rows in which one parameter is *nudged*, up or down. The observation's
and the table's are central. A step made afresh is too costly for that: it is nudged up at even
times and down at odd ones, which cancels most of the error of a one-sided difference.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.cached_kernel import table_of
from hiddendiff.filtering.quadrature.kernel import (
    FIELDS,
    LOG_MASS,
    NARROW,
    SIGN,
    Block,
    Traits,
    X,
    kernel_of,
)
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.log_domain_step import afresh_of
from hiddendiff.filtering.quadrature.memory import (
    STEP,
    TABLE,
    Inputs,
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
    where,
)

NUDGED = STEP + 1  # the first array of sources for nudged parameters
MOVES_STEP, MOVES_OBSERVATION = 0, 1  # the columns that say which laws a parameter enters
_RARE = 1e-11  # a move that adds nothing to the gradient


class Score(NamedTuple):
    """One model's formulas. Each is described where `score_of` defines it."""

    observation: Formula
    nudge_sources: Formula
    moves: Formula
    table: Formula


@cache
def score_of(traits: Traits, lanes: Lanes) -> Score:
    """The formulas, for blocks of this width."""
    _, _, log_weight, log_emission, prepare, log_term, _ = kernel_of(traits, lanes)
    lowest_node, table_block = afresh_of(traits, lanes).lowest_node, table_of(traits, lanes).block
    reflected, (width, load, store, arange) = traits.reflected, lanes
    mixed = traits.formulas.mixed

    @formula
    def score_observation(
        score: Array, enters: Array, inputs: Inputs, t: int, block: Block, mass: Real
    ) -> None:
        """Add Σ_j γ_j ∇ log g_j, and the like for the weight of a positive state's lowest node."""
        lowest = lowest_node(block.spacing, inputs.grids[0])
        for a in range(len(score)):
            if enters[a, MOVES_OBSERVATION] or largest(-block.j) == -lowest:
                for down in range(2):
                    row = 1 + 2 * a + down
                    grid, obs_params = inputs.grids[row], at_time(inputs.obs_params[row], t)
                    log_g = log_emission(inputs.y[t], block, grid, obs_params)
                    log_g = log_g + log_weight(block, lowest, grid.edge_power)
                    value = summed(where(np.abs(mass) > _RARE, mass * log_g, 0.0))
                    score[a] += (0.5 - down) * value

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
                    if mixed:
                        store(sources[FIELDS + NARROW], i, load(given[FIELDS + NARROW], i))
                    store(sources[LOG_MASS], i, arange(0.0, 0.0))
                    store(sources[SIGN], i, arange(1.0, 0.0))
                state_params, obs_params = (
                    at_time(inputs.state_params[row], t - 1),
                    at_time(inputs.obs_params[row], t - 1),
                )
                spacing = at_time(inputs.spacings[0], t)
                prepare(
                    sources,
                    span[0],
                    span[1],
                    y,
                    state_params,
                    obs_params,
                    spacing,
                    inputs.grids[0],
                    False,
                )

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
        base, zero = 0.0, arange(0.0, 0.0)
        for a in range(-1, len(score)):
            if a < 0 or enters[a, MOVES_STEP]:
                sources, total = work.sources[NUDGED + 1 + a], zero
                state_params = at_time(inputs.state_params[max(1 + 2 * a + t % 2, 0)], t - 1)
                for i in range(low, high):
                    log_size, factor = log_term(sources, i, block, zero, zero, state_params)
                    if mixed or (reflected and sources[NARROW, i]):
                        log_size = log_size + np.log(np.abs(factor) + 1e-300)
                    total = total + load(work.terms, i * width) * log_size
                if a < 0:
                    base = summed(total)
                else:
                    score[a] += (1 - 2 * (t % 2)) * (summed(total) - base)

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

    return Score(score_observation, nudge_sources, score_moves, score_table)
