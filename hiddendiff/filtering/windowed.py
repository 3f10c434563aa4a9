"""The forward recursion for precise observations.

Where the noise is narrow beside the state's range, the grid is large, but each observation leaves
only a small window of it possible. This pass visits those windows alone, and computes an entry of
the kernel only when it is first needed.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.guide import Formulas
from hiddendiff.filtering.kernel import MOST_ENTRIES, resolved_sd
from hiddendiff.model.formulas import Array, Formula, compiled_with


@cache
def windowed_filter(formulas: Formulas) -> Formula:
    """The compiled pass."""
    mean, variance = formulas.mean, formulas.variance
    log_density, log_emission = formulas.log_density, formulas.log_emission

    def run_windows(
        y: Array,
        windows: Array,
        x: Array,
        log_weights: Array,
        log_initial: Array,
        k: Array,
        noise: Array,
        reach: float,
    ) -> tuple[float, Array]:
        """log p(y) and the last filter. At time t, nodes windows[t, 0] to windows[t, 1] count."""
        count = len(x)
        centres, sds = np.empty(count), np.empty(count)
        for i in range(count):
            centres[i] = mean(x[i], k[0])
            sds[i] = resolved_sd(x, centres[i], np.sqrt(variance(x[i], k[0])), k[0].reflects)[0]
        # Row i of the kernel is needed from column low[i] to high[i]; zero marks an entry not yet known.
        low, high = np.full(count, count), np.zeros(count, np.int64)
        for t in range(1, len(y)):
            a, b = windows[t - 1, 0], windows[t - 1, 1]
            if np.isnan(y[t]):  # then the window is wherever a step can lead
                windows[t, 0] = max(
                    np.searchsorted(x, (centres[a:b] - reach * sds[a:b]).min()) - 1, 0
                )
                windows[t, 1] = min(
                    np.searchsorted(x, (centres[a:b] + reach * sds[a:b]).max()) + 1, count
                )
            for i in range(a, b):
                low[i], high[i] = min(low[i], windows[t, 0]), max(high[i], windows[t, 1])
        ends = np.cumsum(np.maximum(high - low, 0))
        if ends[-1] > MOST_ENTRIES:
            raise MemoryError("the transition matrix is too large")
        kernel, p, ahead = np.zeros(ends[-1]), np.zeros(count), np.exp(log_initial)
        total, floor = 0.0, np.exp(-0.5 * reach**2 - 4)
        for t in range(len(y)):
            a, b = windows[t, 0], windows[t, 1]
            if t > 0:
                ahead[a:b] = 0.0
                for i in range(windows[t - 1, 0], windows[t - 1, 1]):
                    if p[i] > floor:
                        row = ends[i] - high[i]
                        for j in range(a, b):
                            if kernel[row + j] == 0:
                                log_step = log_density(x[j], x[i], centres[i], sds[i], k[0])
                                kernel[row + j] = np.exp(max(log_step + log_weights[j], -700.0))
                            ahead[j] += p[i] * kernel[row + j]
            mass = 0.0
            for j in range(a, b):
                p[j] = ahead[j] * (
                    1.0 if np.isnan(y[t]) else np.exp(log_emission(y[t], x[j], noise[0]))
                )
                mass += p[j]
            if not mass > 1e-250:
                return -np.inf, p
            for j in range(a, b):
                p[j] /= mass
            total += np.log(mass)
        p[: windows[-1, 0]], p[windows[-1, 1] :] = 0.0, 0.0
        return total, p

    return compiled_with(run_windows, *formulas)
