"""The transition matrix K[i, j] = p(x_j | x_i) w_j, keeping only the band that matters.

Rows are not normalised: that would hide a grid that is too coarse.
"""

from functools import cache

import numpy as np

from hiddendiff.model.formulas import Array, Formula, compiled_with, formula
from hiddendiff.model.states.base import State, leaning

# Row i covers the columns from first[i] on; its logs are log_values[start[i] : start[i + 1]].
Kernel = tuple[Array, Array, Array]  # first, start, log_values
MOST_ENTRIES = 20_000_000
_NARROWEST = 0.7  # in node spacings


@formula
def resolved_sd(x: Array, centre: float, sd: float, reflects: float) -> tuple[float, int]:
    """A step's sd, and the node nearest above its centre.

    An Euler step from next to zero is narrower than any grid. Widening it to the nodes' spacing
    is an error that vanishes as the grid is refined.
    """
    middle = min(int(np.searchsorted(x, abs(centre) if reflects else centre)), len(x) - 1)
    above = max(middle, 1)
    return max(sd, _NARROWEST * (x[above] - x[above - 1])), middle


def kernel_builder(state: State) -> Formula:
    """The compiled function that builds this family's kernel."""
    return _builder(state.mean, state.variance, state.log_density)


@cache
def _builder(mean: Formula, variance: Formula, log_density: Formula) -> Formula:
    def build_kernel(
        x: Array, log_weights: Array, k: Array, floors: Array, pull: Array, rho: float
    ) -> Kernel:
        """Row i keeps the entries above floors[i], and is empty if that is positive.

        With leverage `rho`, pull[i] is the observation's shock if the state was x[i].
        """
        count = len(x)
        first, start = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
        log_values, row = np.empty(32 * count), np.empty(count)
        for i in range(count):
            start[i + 1] = start[i]
            if floors[i] > 0:
                continue
            centre, sd = leaning(mean(x[i], k[0]), variance(x[i], k[0]), rho, pull[i])
            sd, middle = resolved_sd(x, centre, sd, k[0].reflects)
            low = high = middle
            row[middle] = log_density(x[middle], x[i], centre, sd, k[0]) + log_weights[middle]
            while high < count - 1 and (high == middle or row[high] > floors[i]):
                high += 1
                row[high] = log_density(x[high], x[i], centre, sd, k[0]) + log_weights[high]
            while low > 0 and (row[low] > floors[i] or low == high or row[low] > row[low + 1]):
                low -= 1
                row[low] = log_density(x[low], x[i], centre, sd, k[0]) + log_weights[low]
            first[i], start[i + 1] = low, start[i] + high + 1 - low
            if start[i + 1] > MOST_ENTRIES:
                raise MemoryError("the transition matrix is too large")
            if start[i + 1] > len(log_values):
                log_values = np.concatenate((log_values, np.empty(start[i + 1])))
            for j in range(low, high + 1):
                log_values[start[i] + j - low] = row[j]
        return first, start, log_values

    return compiled_with(build_kernel, mean, variance, log_density)
