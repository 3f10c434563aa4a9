"""Derivatives by finite differences, of functions that take many points at once."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from hiddendiff.model import Array

# objective(points, stencil): from points (n, d) to values (n,). `stencil` says that the points are
# close together and will be differenced, so that their errors must vary smoothly.
Objective = Callable[[Array, bool], Array]

SECOND_DIFFERENCE = 1e-3  # each step aims at this: 3% of an sd, where a peak is still a parabola
_MOST_RESCALING = 50.0  # of a step in one attempt, since a difference near zero may be mere noise
_RETREAT = 0.1  # the factor on all steps when the stencil meets a value that is not finite
_LONGEST_STEP = 0.05  # on a log or logit scale, however flat the objective
_TOO_LONG = 0.3  # a step that should shrink by more than this factor is not tried again
_CLOSE_ENOUGH = 1.2  # steps within this log ratio of their aim are not worth another stencil
_ATTEMPTS = 8


def central_differences(function: Callable[[Array], Array], u: Array, steps: Array) -> Array:
    """The derivatives at u (d,) of a function from points (n, d) to (n,) or (n, m): (d,) or (m, d)."""
    nudges = np.diag(steps)
    ahead, behind = np.split(function(np.vstack([u + nudges, u - nudges])), 2)
    with np.errstate(invalid="ignore"):
        return (ahead - behind).T / (2 * steps)


def derivatives(
    objective: Objective, u: Array, steps: Array, unitless: Array, stretch: float = 1.0
) -> tuple[float, Array, Array, Array]:
    """The value, the gradient and minus the Hessian at u, and the steps that suited them.

    `steps` (d,) are a first guess, and `unitless` (d,) marks logs and logits. The stencil spans
    `stretch` times the steps: a wide one is less precise, but less hurt by noise.
    """
    size = len(u)
    pairs = list(combinations(range(size), 2))
    axes = np.eye(size)
    directions = stretch * np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    too_long = np.full(size, np.inf)  # the shortest steps that have proved so
    for attempt in range(1, _ATTEMPTS + 1):
        values = objective(np.vstack([u, u + directions * steps, u - directions * steps]), True)
        ahead, behind = np.split(values[1:], 2)
        with np.errstate(all="ignore"):
            differences = (2 * values[0] - ahead - behind) / stretch**2
            change = np.sqrt(SECOND_DIFFERENCE / np.abs(differences[:size]))
        change = np.clip(change, 1 / _MOST_RESCALING, _MOST_RESCALING)
        better = steps * (change if np.isfinite(values).all() else _RETREAT)
        better = np.where(unitless, np.minimum(better, _LONGEST_STEP), better)
        # On a plateau beside a wall, steps would swing between far too short and far too long.
        too_long = np.where(np.isfinite(differences[:size]) & (change < _TOO_LONG), steps, too_long)
        better = np.minimum(better, np.sqrt(steps * too_long))
        if attempt == _ATTEMPTS or np.all(np.abs(np.log(better / steps)) < _CLOSE_ENOUGH):
            break
        steps = better
    with np.errstate(invalid="ignore"):
        curvature = np.diag(differences[:size])
        for (i, j), difference in zip(pairs, differences[size:], strict=True):
            curvature[i, j] = curvature[j, i] = (difference - differences[i] - differences[j]) / 2
        gradient = (ahead - behind)[:size] / (2 * stretch * steps)
    return float(values[0]), gradient, curvature / np.outer(steps, steps), steps
