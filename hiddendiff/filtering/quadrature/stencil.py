"""The forward pass for a random walk whose step is narrower than the spacing of the nodes.

Sampling such a step's density would take a node for each of its sds, though the filter's law may be
thousands of them wide. But that law is smooth, and a step only spreads it a little. So each mass is
shared among the nine nearest nodes, with the weights w that have the step's first nine moments:

    Σ_d w_d d^m = E[Z^m] for m = 0, ..., 8, where Z ~ N(0, r) and r = step variance / spacing².

The error falls as the eighth power of the spacing, and vanishes with the step. Some weights are
negative, so this gives the likelihood only: paths and smoothed laws need the step's own density.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.lanes import PLAIN, Lanes
from hiddendiff.filtering.nodes import Ragged
from hiddendiff.filtering.quadrature.kernel import Traits, kernel_of
from hiddendiff.filtering.quadrature.memory import Inputs, Work, step_inputs
from hiddendiff.model import Array, Formula, at_time, compiled, formula

_ARM = 4  # nodes on each side of the middle one
_LARGEST_RATIO = 0.5  # r, beyond which nine nodes cut off the step's tails: it is taken in parts
_NORMAL_MOMENTS = np.array([1.0, 1.0, 3.0, 15.0, 105.0])  # the even ones
_DISTANCES = np.arange(_ARM + 1.0)
# Row m gives the moment 2m of the weights at the distances 0 to 4, which count on both sides.
_MOMENTS = np.vander(_DISTANCES**2, increasing=True).T * np.where(_DISTANCES > 0, 2, 1)
# Row d holds w_d's coefficients, in powers of r.
_POLYNOMIALS = np.linalg.inv(_MOMENTS) * _NORMAL_MOMENTS


@formula
def _spread(masses: Array, law: Array, ratio: float) -> None:
    """Put the law one step after `masses` into `law`, which has `_ARM` more nodes on each side."""
    for j in range(len(law)):
        law[j] = 0.0
    for distance in range(-_ARM, _ARM + 1):
        weight = 0.0
        for power in range(_ARM, -1, -1):
            weight = weight * ratio + _POLYNOMIALS[abs(distance), power]
        targets = law[_ARM + distance :]
        for j in range(len(masses)):
            targets[j] += weight * masses[j]


@formula
def _update(law: Array, log_factors: Array) -> float:
    """Multiply the law by these factors and normalise it. Return the log of its constant."""
    top = -np.inf
    for log_factor in log_factors:
        top = max(top, log_factor)
    total = 0.0
    for j in range(len(law)):
        law[j] *= np.exp(log_factors[j] - top)
        total += law[j]
    if not total > 0:
        return -np.inf
    for j in range(len(law)):
        law[j] /= total
    return top + np.log(total)


@formula
def _trim(law: Array, low: int, high: int, floor: float) -> tuple[int, int]:
    """The range without the ends at which the law lies below the floor."""
    while abs(law[low]) < floor:
        low += 1
    while abs(law[high - 1]) < floor:
        high -= 1
    return low, high


@cache
def stencil_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass, with the arguments of `forward_pass`. It keeps no filters."""
    kernel = kernel_of(traits, PLAIN)  # its laws have too few nodes to gain from vectors
    block_at = kernel.block_at
    log_emission = kernel.log_emission
    variance_of = traits.step.variance

    @formula
    def at_point(inputs: Inputs, m: int, law: Array, scratch: Array, steps: Array) -> float:
        grid = inputs.grids[m]
        spacing = inputs.spacings[m, 0]
        width = grid.scale * spacing
        low = (len(law) - grid.count) // 2
        high = low + grid.count
        origin = grid.first - low  # the number of the node at entry 0
        for j in range(low, high):
            law[j] = width
        total = 0.0
        for t in range(len(inputs.y)):
            if t > 0:
                ratio = variance_of(0.0, at_time(inputs.state_params[m], t - 1)) / width**2
                parts = int(ratio / _LARGEST_RATIO) + 1
                for _ in range(parts):
                    if low < _ARM or high + _ARM > len(law):
                        return np.nan
                    _spread(law[low:high], scratch[low - _ARM : high + _ARM], ratio / parts)
                    law, scratch = scratch, law
                    low, high = low - _ARM, high + _ARM
            now = step_inputs(inputs, m, t)
            log_factors = scratch[low:high]
            for j in range(high - low):
                block = block_at(origin + low + j, spacing, grid)
                log_factors[j] = log_emission(block, grid, now)
            if t == 0:
                for j in range(high - low):
                    log_factors[j] += inputs.log_initial[m, j]
            constant = _update(law[low:high], log_factors)
            if len(steps):
                steps[m, 0, t] = constant
            if not constant > -np.inf:
                return -np.inf
            total += constant
            low, high = _trim(law, low, high, inputs.floor)
        return total

    def forward(inputs: Inputs, work: Work, results: Array, filters: Ragged, steps: Array) -> None:
        for m in range(len(results)):
            results[m] = at_point(inputs, m, work.laws[0], work.laws[1], steps)

    return compiled(forward, allocates=False)
