"""The forward recursion p_t ∝ g_t ⊙ (p_(t−1) K) for one constant kernel: the fast path.

The normalising constants of the p_t multiply to the likelihood.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.kernel import (
    Band,
    Nodes,
    Target,
    band_filler,
    empty_band,
    filter_floor,
    row_depth,
)
from hiddendiff.filtering.simd import LANES, ROWS, update_block
from hiddendiff.filtering.steps import Formulas
from hiddendiff.model.formulas import Array, Formula, compiled, formula

LOG_SMALLEST = -345.0  # exp of this is 1e-150: products of two such numbers are not denormal
_UNDERFLOW = 1e-130  # a smaller constant would rest on densities that were flushed to zero


@formula
def _tile(band: Band, blocks: int) -> tuple[Array, Array, Array, Array]:
    """K by blocks of eight columns: block b has the rows begin[b] to end[b], from offset[b] on."""
    first, start, log_values, _, _ = band
    begin, end = np.full(blocks, blocks * LANES), np.zeros(blocks, np.int64)
    for i in range(len(first)):
        last, group = first[i] + start[i + 1] - start[i] - 1, i - i % ROWS
        for block in range(first[i] // LANES, last // LANES + 1):
            begin[block], end[block] = min(begin[block], group), group + ROWS
    offset = np.zeros(blocks + 1, np.int64)
    for block in range(blocks):
        offset[block + 1] = offset[block] + max(end[block] - begin[block], 0)
    tiles = np.zeros((offset[-1], LANES))
    for i in range(len(first)):
        for entry in range(start[i], start[i + 1]):
            block, lane = divmod(first[i] + entry - start[i], LANES)
            if log_values[entry] > LOG_SMALLEST:
                tiles[offset[block] + i - begin[block], lane] = np.exp(log_values[entry])
    return tiles, begin, end, offset


@formula
def _recur(p: Array, band: Band, g: Array, fresh: bool, floor: float) -> float:
    """Run through the rows of g, and return the log of their likelihood.

    `p` is padded to whole blocks, and is updated in place. If `fresh` it is the law of the first
    row's state; otherwise it is the filter one step earlier. Blocks whose share of the filter is
    below `floor` are skipped in the next step.
    """
    blocks = len(p) // LANES
    tiles, begin, end, offset = _tile(band, blocks)
    # Two filters lie side by side: the one being read starts at `old`, the next one at `new`.
    both, masses, old, new = np.zeros(2 * len(p)), np.zeros(blocks), 0, len(p)
    for j in range(len(p)):
        both[j] = p[j] * g[0, j] if fresh else p[j]
    total = sum(both, 0.0)
    log_likelihood, product = 0.0, total
    low, high = 0, blocks
    for t in range(1 if fresh else 0, len(g)):
        if not total > _UNDERFLOW:
            return -np.inf
        if not 1e-100 < product < 1e100:
            log_likelihood, product = log_likelihood + np.log(product), 1.0
        scale, total, reached_low, reached_high = 1 / total, 0.0, blocks, 0
        for block in range(blocks):
            a, b = max(begin[block], low * LANES), min(end[block], high * LANES)
            if a >= b:
                continue
            for skipped in range(reached_high or block, block):  # a hole in the reached range
                masses[skipped] = 0.0
                for lane in range(LANES):
                    both[new + skipped * LANES + lane] = 0.0
            tile, j = offset[block] + a - begin[block], block * LANES
            sources = (old + a, old + b)
            masses[block] = update_block(both, sources, tiles, tile, g, (t, j), new + j, scale)
            total += masses[block]
            reached_low, reached_high = min(reached_low, block), block + 1
        low, high, old, new, product = reached_low, reached_high, new, old, product * total
        while low < high and masses[low] < floor * total:
            low += 1
        while low < high and masses[high - 1] < floor * total:
            high -= 1
    if not total > _UNDERFLOW:
        return -np.inf
    for j in range(len(p)):
        p[j] = both[old + j] / total if low * LANES <= j < high * LANES else 0.0
    return log_likelihood + np.log(product)


@cache
def fast_filter(formulas: Formulas, costly: bool) -> Formula:
    """The compiled pass."""
    fill_band = band_filler(formulas, costly)

    def run_points(
        nodes: Nodes,
        ends: Array,
        k: Array,
        noise: Array,
        g: Array,
        filters: Array,
        fresh: bool,
        reach: float,
    ) -> Array:
        """The log-likelihood of g's rows at each of some parameter points that share them.

        Point m has row m of `filters` and of the nodes' logs, from ends[m, 0] to ends[m, 1].
        """
        x, spacing, log_weights, log_initials, positive, reversible = nodes
        result = np.empty(len(ends))
        for m in range(len(ends)):
            a, b = ends[m, 0], ends[m, 1]
            log_initial = log_initials[m, a:b]
            own = Nodes(
                x[a:b], spacing[a:b], log_weights[m, a:b], log_initial, positive, reversible
            )
            zeros, depths, top = np.zeros(b - a), np.empty(b - a), max(log_initial)
            for i in range(b - a):
                depths[i] = row_depth(top - log_initial[i], reach)
            band, unseen = empty_band(b - a, costly), Target(np.nan, zeros, zeros, np.nan)
            band = fill_band(band, own, (0, b - a), depths, np.nan, unseen, k[m], noise[0])
            p = filters[m, a : b + (a - b) % LANES]
            result[m] = _recur(p, band, g[:, a:], fresh, np.exp(filter_floor(reach)))
        return result

    return compiled(run_points)
