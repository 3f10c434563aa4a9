"""One step of the filter, forward or backward, on logarithms: the general path.

It takes a new kernel at every step, which leverage and uneven times need, and nothing underflows.
"""

import numpy as np

from hiddendiff.filtering.kernel import Kernel
from hiddendiff.model.formulas import Array, compiled

_NEGLIGIBLE = -37.0  # adding exp of this to 1 changes nothing


@compiled
def predict(log_p: Array, kernel: Kernel, floor: float) -> Array:
    """log (p K), from the nodes where log p is above `floor`."""
    first, start, log_values = kernel
    tops, sums = np.full(len(log_p), -np.inf), np.zeros(len(log_p))
    for summing in (False, True):  # find each column's largest term, then sum relative to it
        for i in range(len(log_p)):
            if log_p[i] > floor:
                for entry in range(start[i], start[i + 1]):
                    j, term = first[i] + entry - start[i], log_p[i] + log_values[entry]
                    if not summing:
                        tops[j] = max(tops[j], term)
                    elif term - tops[j] > _NEGLIGIBLE:
                        sums[j] += np.exp(term - tops[j])
    for j in range(len(tops)):
        if sums[j] > 0:
            tops[j] += np.log(sums[j])
    return tops


@compiled
def update(log_predicted: Array, log_g: Array) -> tuple[Array, float]:
    """Bayes' rule: the log filter, and the log of the observation's predictive density."""
    log_p = log_predicted + log_g
    top, total = log_p.max(), 0.0
    if not top > -np.inf:
        return log_p, -np.inf
    for value in log_p:
        if value - top > _NEGLIGIBLE:
            total += np.exp(value - top)
    constant = top + np.log(total)
    log_p -= constant
    return log_p, constant


@compiled
def look_back(kernel: Kernel, log_later: Array, wanted: Array) -> Array:
    """log (K b) at the `wanted` nodes, where b is the density of later data given the next state."""
    first, start, log_values = kernel
    result = np.full(len(wanted), -np.inf)
    for i in range(len(wanted)):
        if wanted[i]:
            shift, top, total = first[i] - start[i], -np.inf, 0.0
            for entry in range(start[i], start[i + 1]):
                top = max(top, log_values[entry] + log_later[entry + shift])
            for entry in range(start[i], start[i + 1]):
                term = log_values[entry] + log_later[entry + shift] - top
                if term > _NEGLIGIBLE:
                    total += np.exp(term)
            result[i] = top + np.log(total)
    return result


@compiled
def draw_parent(log_p: Array, kernel: Kernel, floor: float, node: int, uniform: float) -> int:
    """Draw the node at t, given the filter at t and that the state moved to `node`."""
    first, start, log_values = kernel
    terms = np.full(len(log_p), -np.inf)
    for i in range(len(log_p)):
        if log_p[i] > floor and 0 <= node - first[i] < start[i + 1] - start[i]:
            terms[i] = log_p[i] + log_values[start[i] + node - first[i]]
    cumulative = np.cumsum(np.exp(terms - terms.max()))
    return int(np.searchsorted(cumulative, uniform * cumulative[-1], side="right"))
