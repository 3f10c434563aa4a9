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

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.nodes import Ragged
from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.filtering.quadrature.log_domain_step import log_domain_step_of
from hiddendiff.filtering.quadrature.memory import Inputs, Window, Work, keep, recall, step_inputs
from hiddendiff.model import Array, Formula, StepInputs, at_time, compiled, formula

# The share of Σ q β that may lie far out in the true filter's tails, where β is rough.
_TAIL_SHARE = 1e-3
_FAR_OUT = 0.7  # of the log cutoff: below this a filter's mass counts as far out


class Routes(NamedTuple):
    """For each route: its origin and target, and at the target the value of y and the spacing."""

    origins: Array
    targets: Array
    y: Array  # NaN if it is not seen
    spacings: Array

    def part(self, rows: slice) -> "Routes":
        """A copy of some of the routes. It is writable, as the pass was compiled to expect."""
        return Routes(*(np.array(field[rows]) for field in self))


@formula
def _log_overlap(
    law: Array, window: Window, filters: Ragged, smoothed: Array, t: int, log_cutoff: float
) -> float:
    """log Σ q β at time t, or -inf if the filter's tails are too short to give it."""
    total = doubtful = 0.0
    tail = np.exp(-_FAR_OUT * log_cutoff)
    for at in range(filters.start[t], filters.start[t + 1]):
        j = filters.first[t] + at - filters.start[t] - window.origin
        mass = filters.masses[at]
        if window.low <= j < window.high and mass != 0:
            term = law[j] * smoothed[at] / mass
            total += term
            doubtful += term if abs(mass) < tail else 0.0
    return np.log(total) if abs(doubtful) < _TAIL_SHARE * total else -np.inf


@cache
def leave_out_pass(traits: Traits, lanes: Lanes) -> Formula:
    """The compiled pass."""
    step = log_domain_step_of(traits, lanes).step
    width = lanes.width

    def leave_out(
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
        grid = inputs.grids[0]
        window = Window(0, 0, 0)
        t = 0
        now = step_inputs(inputs, 0, t)
        spacing = total = 0.0
        for i in range(len(totals)):
            origin, target = routes.origins[i], routes.targets[i]
            extends_last = i > 0 and origin == routes.origins[i - 1] and np.isnan(now.y)
            if not (extends_last and target > t):
                window = recall(filters, origin, old, grid)
                t = origin
                now = step_inputs(inputs, 0, t)
                spacing = at_time(inputs.spacings[0], t)
                total = 0.0
            while t < target and total > -np.inf:
                t += 1
                own = step_inputs(inputs, 0, t)
                y = routes.y[i] if t == target else np.nan
                times = now, StepInputs(y, own.measure, own.state_params, own.obs_params)
                h = spacing, routes.spacings[i] if t == target else spacings[t]
                window, constant = step(work, old, window, new, grid, times, h, inputs.log_cutoff)
                if np.isnan(constant):
                    return False
                old, new = new, old
                now, spacing = times[1], h[1]
                total += constant
            totals[i] = total
            if len(smoothed) and total > -np.inf:
                totals[i] += _log_overlap(old, window, filters, smoothed, target, inputs.log_cutoff)
            if len(ends.first) and not keep(ends, i, old, window, width):
                return False
        return True

    return compiled(leave_out, allocates=False)
