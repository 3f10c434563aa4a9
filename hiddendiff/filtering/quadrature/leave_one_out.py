"""Steps from a kept filter that leave observations out. Forecasts and model checks need them.

A *route* begins at the filter of one time, its origin, and steps to a later one, its target, without
seeing y in between. If y is not seen at the target either, the route ends in the predicted law
p(x_target | y up to the origin). If it is, the route's constants multiply to its predictive density.

A route from t − 1 to t + 1 ends in a filter q that never saw y_t. With β = γ / p, the smoothed law
over the true filter, which is proportional to p(later y | x_{t+1}), the ratio of the likelihoods
without y_t and with it is a constant times Σ q β.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.filtering.quadrature.lanes import Lanes
from hiddendiff.filtering.quadrature.log_domain_step import afresh_of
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


class Routes(NamedTuple):
    """For each route: its origin and target, and at the target the value of y and the spacing."""

    origins: Array
    targets: Array
    y: Array  # NaN if it is not seen
    spacings: Array


@formula
def _log_overlap(
    law: Array, window: Window, filters: Ragged, smoothed: Array, t: int, log_cutoff: float
) -> float:
    """log Σ q β at time t, or -inf if the filter's tails are too short to give it."""
    total, doubtful, tail = 0.0, 0.0, np.exp(-0.7 * log_cutoff)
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
        work: Work,
        filters: Ragged,
        routes: Routes,
        spacings: Array,
        totals: Array,
        ends: Ragged,
        smoothed: Array,
    ) -> bool:
        """Follow each route, at these `spacings` on the way; return False if out of room.

        `totals` takes the sum of each route's log constants, plus log Σ q β if the `smoothed`
        masses are given. `ends` may take each route's last law.
        """
        old, new = work.laws[0], work.laws[1]
        window, now, y_now, spacing_now, total = Window(0, 0, 0), 0, np.nan, 0.0, 0.0
        for i in range(len(totals)):
            origin, target = routes.origins[i], routes.targets[i]
            extends_last = i > 0 and origin == routes.origins[i - 1] and np.isnan(y_now)
            if not (extends_last and target > now):
                window = recall(filters, origin, old, inputs.grids[0])
                now, y_now, total = origin, inputs.y[origin], 0.0
                spacing_now = at_time(inputs.spacings[0], origin)
            while now < target and total > -np.inf:
                now += 1
                y_next = routes.y[i] if now == target else np.nan
                spacing = routes.spacings[i] if now == target else spacings[now]
                window, constant = step_afresh(
                    work, old, window, new, inputs, 0, now, (y_now, y_next), (spacing_now, spacing)
                )
                if np.isnan(constant):
                    return False
                old, new = new, old
                y_now, spacing_now = y_next, spacing
                total += constant
            totals[i] = total
            if len(smoothed) and total > -np.inf:
                totals[i] += _log_overlap(old, window, filters, smoothed, target, inputs.log_cutoff)
            if len(ends.first) and not keep(ends, i, old, window, width):
                return False
        return True

    return compiled(blind, allocates=False)
