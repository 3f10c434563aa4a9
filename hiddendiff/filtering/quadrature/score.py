"""The gradient by Fisher's identity: ∇ log p(y) = E[∇ log p(x, y) | y], summed over the `backward` moves.

That needs the derivatives of the log densities alone. They are differences, between the first
row of the inputs and later rows in which one parameter is *nudged*, up or down. The observation's
and the table's are central. A `log_domain_step` is too costly for that: it is nudged up at even
times and down at odd ones, which cancels most of the error of a one-sided difference.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.quadrature import kernel
from hiddendiff.filtering.quadrature.cached_kernel import cached_kernel_of
from hiddendiff.filtering.quadrature.kernel import Block, Span, Traits, kernel_of
from hiddendiff.filtering.quadrature.log_domain_step import log_domain_step_of
from hiddendiff.filtering.quadrature.memory import STEP, TABLE, Inputs, Work, step_inputs
from hiddendiff.model import Array, Formula, Real, at_time
from hiddendiff.model.formulas import formula, largest, summed, where

NUDGED = STEP + 1  # the first array of sources for nudged parameters
MOVES_STEP, MOVES_OBSERVATION = 0, 1  # the columns that say which laws a parameter enters
_RARE = 1e-11  # a move that adds nothing to the gradient


class Score(NamedTuple):
    """One model's formulas. Each is described where `score_of` defines it."""

    observation: Formula
    nudge: Formula
    moves: Formula
    table: Formula


@formula
def _nudged_row(a: int, t: int) -> int:
    """The row of the inputs in which parameter a is nudged for the step into time t; 0 for a = −1."""
    return max(1 + 2 * a + t % 2, 0)


@cache
def score_of(traits: Traits, lanes: Lanes) -> Score:
    """The formulas, for blocks of this width.

    `score` has an entry for each parameter a, and `enters` a row. The number a = −1 stands for the
    point itself, which the nudged ones are set against.
    """
    terms = kernel_of(traits, lanes)
    log_weight, log_emission = terms.log_weight, terms.log_emission
    prepare, log_term = terms.prepare, terms.log_term
    lowest_node = log_domain_step_of(traits, lanes).lowest_node
    table_block = cached_kernel_of(traits, lanes).table_block
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange
    reflected = traits.reflected
    mixture = traits.step.mixture
    rows = 2 * kernel.FIELDS if mixture else kernel.FIELDS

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
                    grid = inputs.grids[row]
                    log_g = log_emission(block, grid, step_inputs(inputs, row, t))
                    log_g = log_g + log_weight(block, lowest, grid.edge_power)
                    value = summed(where(np.abs(mass) > _RARE, mass * log_g, 0.0))
                    score[a] += (0.5 - down) * value

    @formula
    def nudge(work: Work, given: Array, span: Span, enters: Array, inputs: Inputs, t: int) -> None:
        """Describe the steps out of these sources into time t, at each nudged parameter point."""
        spacing = at_time(inputs.spacings[0], t)
        for a in range(-1, len(enters)):
            if a < 0 or enters[a, MOVES_STEP]:
                sources = work.sources[NUDGED + 1 + a]
                for i in range(span[0], span[1], width):
                    store(sources[kernel.X], i, load(given[kernel.X], i))
                    for row in range(kernel.NARROW, rows, kernel.FIELDS):  # of each part
                        store(sources[row], i, load(given[row], i))
                    store(sources[kernel.LOG_MASS], i, arange(0.0, 0.0))
                    store(sources[kernel.SIGN], i, arange(1.0, 0.0))
                before = step_inputs(inputs, _nudged_row(a, t), t - 1)
                prepare(sources, span, before, spacing, inputs.grids[0], False)

    @formula
    def score_moves(
        score: Array, enters: Array, work: Work, inputs: Inputs, t: int, block: Block, span: Span
    ) -> None:
        """Add Σ_ij move_ij ∇ log K[i, j], for the moves into a block that are in `work.terms`."""
        low, high = span
        while low < high and not largest(np.abs(load(work.terms, low * width))) > _RARE:
            low += 1
        while low < high and not largest(np.abs(load(work.terms, (high - 1) * width))) > _RARE:
            high -= 1
        zero = arange(0.0, 0.0)
        at_point = 0.0
        for a in range(-1, len(score)):
            if a < 0 or enters[a, MOVES_STEP]:
                sources = work.sources[NUDGED + 1 + a]
                before = step_inputs(inputs, _nudged_row(a, t), t - 1)
                total = zero
                for i in range(low, high):
                    log_size, factor = log_term(sources, i, block, zero, zero, before)
                    if mixture or (reflected and sources[kernel.NARROW, i]):
                        log_size = log_size + np.log(np.abs(factor) + 1e-300)
                    total = total + load(work.terms, i * width) * log_size
                if a < 0:
                    at_point = summed(total)
                else:
                    score[a] += (1 - 2 * (t % 2)) * (summed(total) - at_point)

    @formula
    def score_table(score: Array, enters: Array, work: Work, inputs: Inputs) -> None:
        """Add the part of all the steps that the table served: half as at an odd time, half at an even."""
        grid = inputs.grids[0]
        for t in range(1, 3):
            nudge(work, work.sources[TABLE], (0, grid.count), enters, inputs, t)
            for j in range(0, grid.count, width):
                low, high = work.bands[j, 0], work.bands[j, 1]
                if low >= 0:
                    column = j * grid.count
                    for i in range(low * width, high * width, width):
                        moves = load(work.counts, column + i) * load(work.kernel, column + i)
                        store(work.terms, i, 0.5 * moves)
                    block = table_block(work, j, inputs.spacings[0, 0], grid)
                    score_moves(score, enters, work, inputs, t, block, (low, high))

    return Score(score_observation, nudge, score_moves, score_table)
