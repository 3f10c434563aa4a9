"""Steps taken as if one observation were missing, from the kept filters. Model checks need them.

One such step gives the predicted law p(x_t | earlier y). A second, to t + 1, gives a filter q that
never saw y_t. With β = γ / p, the smoothed law over the true filter, which is proportional to
p(later y | x_{t+1}), the ratio of the likelihoods without y_t and with it is a constant times Σ q β.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.quadrature.afresh import afresh_of
from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.memory import (
    Inputs,
    Ragged,
    Window,
    Work,
    keep,
    recall,
)
from hiddendiff.model.formulas import Array, Formula, at_time, compiled, formula

# The share of Σ q β that may lie far out in the true filter's tails, where β is rough.
_DOUBT = 1e-3


@formula
def _log_overlap(
    law: Array, window: Window, filters: Ragged, smoothed: Array, t: int, depth: float
) -> float:
    """log Σ q β at time t, or -inf if the filter's tails are too short to give it."""
    total, doubtful, tail = 0.0, 0.0, np.exp(-0.7 * depth)
    for at in range(filters.start[t], filters.start[t + 1]):
        j, mass = filters.first[t] + at - filters.start[t] - window.origin, filters.masses[at]
        if window.low <= j < window.high and mass != 0:
            term = law[j] * smoothed[at] / mass
            total += term
            doubtful += term if abs(mass) < tail else 0.0
    return np.log(total) if abs(doubtful) < _DOUBT * total else -np.inf


@cache
def blind_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass."""
    step_afresh, width = afresh_of(traits, lanes).step, lanes.width

    def blind(
        inputs: Inputs,
        unmeasured: Inputs,
        work: Work,
        filters: Ragged,
        spacings: Array,
        begin: int,
        predicted: Ragged,
        smoothed: Array,
        ratios: Array,
    ) -> bool:
        """Keep the `predicted` laws from time `begin` on, at these spacings; False if out of room.

        `unmeasured` are the inputs without any second series. Given the `smoothed` masses instead,
        `ratios` takes log p(y after t | y before t), less log p(y after t + 1 | y to t + 1).
        """
        y, own = inputs.y, inputs.spacings[0]
        for t in range(begin, len(y) - 1 if len(ratios) else begin + len(predicted.first)):
            old, new, constant = work.laws[0], work.laws[1], 0.0
            window = recall(filters, t - 1, old, inputs.grids[0])
            for later in range(2 if len(ratios) else 1):
                seen = (np.nan, y[t + 1]) if later else (y[t - 1], np.nan)
                h = (
                    (spacings[t], at_time(own, t + 1))
                    if later
                    else (at_time(own, t - 1), spacings[t])
                )
                window, constant = step_afresh(
                    work, old, window, new, inputs if later else unmeasured, 0, t + later, seen, h
                )
                old, new = new, old
                if np.isnan(constant):
                    return False
            if len(ratios):
                ratios[t] = constant + _log_overlap(
                    old, window, filters, smoothed, t + 1, inputs.depth
                )
            elif not keep(predicted, t - begin, old, window, width):
                return False
        return True

    return compiled(blind, allocates=False)
