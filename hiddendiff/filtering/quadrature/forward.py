"""The forward pass: predict and update, p_t ∝ g_t ⊙ (p_(t−1) K), as in `filtering.reference`.

Each law is kept only on the window of nodes where it has mass. A step is taken from a `table` of the
kernel where that can serve, and otherwise `afresh`.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.quadrature.cached_kernel import table_of
from hiddendiff.filtering.quadrature.kernel import Traits, kernel_of
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.log_domain_step import afresh_of
from hiddendiff.filtering.quadrature.memory import (
    TABLE,
    Inputs,
    Ragged,
    Window,
    Work,
    keep,
)
from hiddendiff.model.formulas import (
    Array,
    Formula,
    at_time,
    compiled,
    formula,
    largest,
    summed,
)


@cache
def forward_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass."""
    _, block_at, log_weight, log_emission, *_ = kernel_of(traits, lanes)
    lowest_node, _, normalised, step_afresh = afresh_of(traits, lanes)
    start_table, _, _, step_by_table = table_of(traits, lanes)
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
            store(
                law, j, log_mass + log_emission(inputs.y[0], block, grid, inputs.obs_params[m, 0])
            )
            top = max(top, largest(load(law, j)))
        for j in range(0, grid.count, width):
            store(law, j, np.exp(load(law, j) - top))
            total += summed(load(law, j))
        window = normalised(law, Window(grid.first, 0, grid.count), total, floor)
        return window, top + np.log(total) if total > 0 else -np.inf

    def forward(inputs: Inputs, work: Work, results: Array, filters: Ragged, steps: Array) -> None:
        """Put each point's log-likelihood into `results`; NaN if some array was too short.

        `steps` may take, for each point and time, log p(y_t | earlier y) and whether the table
        served. For one point, `filters` may take the law at each time.
        """
        y, floor = inputs.y, np.exp(-inputs.log_cutoff)
        for m in range(len(results)):
            old, new, tabled = work.laws[0], work.laws[1], inputs.grids[m].tabled
            if can_table and tabled:
                start_table(work, work.sources[TABLE], inputs, m, inputs.state_params[m, 0])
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
                if len(steps):
                    steps[m, 0, t], steps[m, 1, t] = constant, served
                if len(filters.first) and total > -np.inf:
                    total = total if keep(filters, t, old, window, width) else np.nan
                if not total > -np.inf:
                    break
            results[m] = total

    return compiled(forward, allocates=False)
