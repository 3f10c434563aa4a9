"""The forward recursion p_t ∝ g_t ⊙ (p_(t−1) K) for one constant kernel: the fast path.

The normalising constants of the p_t multiply to the likelihood.
"""

import numpy as np

from hiddendiff.filtering.kernel import Kernel
from hiddendiff.filtering.simd import LANES, update_block
from hiddendiff.model.formulas import Array, compiled

_UNDERFLOW = 1e-130  # a smaller constant would rest on densities that were flushed to zero


@compiled
def _tile(kernel: Kernel, blocks: int) -> tuple[Array, Array, Array, Array]:
    """K by blocks of eight columns: block b has the rows begin[b] to end[b], from offset[b] on."""
    first, start, log_values = kernel
    begin, end = np.full(blocks, len(first)), np.zeros(blocks, np.int64)
    for i in range(len(first)):
        last = first[i] + start[i + 1] - start[i] - 1
        for block in range(first[i] // LANES, last // LANES + 1):
            begin[block], end[block] = min(begin[block], i), i + 1
    offset = np.zeros(blocks + 1, np.int64)
    for block in range(blocks):
        offset[block + 1] = offset[block] + max(end[block] - begin[block], 0)
    tiles = np.zeros((offset[-1], LANES))
    for i in range(len(first)):
        for entry in range(start[i], start[i + 1]):
            j = first[i] + entry - start[i]
            if log_values[entry] > -345:
                tiles[offset[j >> 3] + i - begin[j >> 3], j & 7] = np.exp(log_values[entry])
    return tiles, begin, end, offset


@compiled
def forward(p: Array, kernel: Kernel, g: Array, column: int, fresh: bool, floor: float) -> float:
    """Run through the rows of g, from its `column` on; return the log of their likelihood.

    `p` is padded to whole blocks, and is updated in place. If `fresh` it is the law of the first
    row's state; otherwise it is the filter one step earlier. Blocks whose share of the filter is
    below `floor` are skipped in the next step.
    """
    blocks = len(p) // LANES
    tiles, begin, end, offset = _tile(kernel, blocks)
    # A view whose rows start at `column`, so that one index serves both g and p.
    g = g[:, column:]
    # Two filters lie side by side: the one being read starts at `old`, the next one at `new`.
    both, masses, old, new = np.zeros(2 * len(p)), np.zeros(blocks), 0, len(p)
    both[:new] = p * g[0, :new] if fresh else p
    total = float(both.sum())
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
    p[:] = 0.0
    p[low * LANES : high * LANES] = both[old + low * LANES : old + high * LANES] / total
    return log_likelihood + np.log(product)
