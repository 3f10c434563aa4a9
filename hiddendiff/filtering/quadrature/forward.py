"""The forward pass: predict and update, p_t ∝ g_t ⊙ (p_(t−1) K), as in `filtering.reference`.

Each law is kept only on the window of nodes where it has mass. A step uses the `cached_kernel` where
that can serve, and is otherwise a `log_domain_step`.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.nodes import Ragged
from hiddendiff.filtering.quadrature.cached_kernel import cached_kernel_of
from hiddendiff.filtering.quadrature.kernel import Traits, kernel_of
from hiddendiff.filtering.quadrature.log_domain_step import log_domain_step_of
from hiddendiff.filtering.quadrature.memory import Inputs, Window, Work, keep, step_inputs
from hiddendiff.model import Array, Formula, at_time, compiled
from hiddendiff.model.formulas import formula, largest, summed


@cache
def forward_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass."""
    kernel = kernel_of(traits, lanes)
    block_at, log_weight, log_emission = kernel.block_at, kernel.log_weight, kernel.log_emission
    in_logs = log_domain_step_of(traits, lanes)
    lowest_node, normalised, step_in_logs = in_logs.lowest_node, in_logs.normalised, in_logs.step
    cached = cached_kernel_of(traits, lanes)
    start_table, step_by_table = cached.start_table, cached.step
    width, load, store = lanes.width, lanes.load, lanes.store
    can_table = traits.can_table

    @formula
    def first_law(law: Array, inputs: Inputs, m: int) -> tuple[Window, float]:
        """Fill in the filter at time 0. Return its window, and the log of its constant."""
        grid = inputs.grids[m]
        spacing = inputs.spacings[m, 0]
        top = -np.inf
        for j in range(0, grid.count, width):
            block = block_at(grid.first + j, spacing, grid)
            log_w = log_weight(block, lowest_node(spacing, grid), grid.edge_power)
            log_g = log_emission(block, grid, step_inputs(inputs, m, 0))
            store(law, j, load(inputs.log_initial[m], j) + log_w + log_g)
            top = max(top, largest(load(law, j)))
        total = 0.0
        for j in range(0, grid.count, width):
            store(law, j, np.exp(load(law, j) - top))
            total += summed(load(law, j))
        window = normalised(law, Window(grid.first, 0, grid.count), total, inputs.floor)
        return window, top + np.log(total) if total > 0 else -np.inf

    def forward(inputs: Inputs, work: Work, results: Array, filters: Ragged, steps: Array) -> None:
        """Put each point's log-likelihood into `results`; NaN if some array was too short.

        `steps`, with the axes (point, 2, time), may take log p(y_t | earlier y) and whether the
        table served. For one point, `filters` may take the law at each time.
        """
        cutoff = inputs.log_cutoff
        for m in range(len(results)):
            grid = inputs.grids[m]
            if can_table and grid.tabled:
                start_table(work, inputs, m)
            old, new = work.laws[0], work.laws[1]
            window, constant = first_law(old, inputs, m)
            total = 0.0
            served = False
            for t in range(len(inputs.y)):
                if t > 0:
                    made, constant = window, np.nan
                    if can_table and grid.tabled:
                        made, constant = step_by_table(work, old, window, new, inputs, m, t)
                    served = not np.isnan(constant)
                    if not served:
                        at = step_inputs(inputs, m, t - 1), step_inputs(inputs, m, t)
                        h = at_time(inputs.spacings[m], t - 1), at_time(inputs.spacings[m], t)
                        made, constant = step_in_logs(work, old, window, new, grid, at, h, cutoff)
                    window = made
                    old, new = new, old
                total += constant
                if len(steps):
                    steps[m, 0, t], steps[m, 1, t] = constant, served
                if len(filters.first) and total > -np.inf:
                    total = total if keep(filters, t, old, window, width) else np.nan
                if not total > -np.inf:
                    break
            results[m] = total

    return compiled(forward, allocates=False)
