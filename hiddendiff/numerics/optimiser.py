"""Maximises a log-likelihood inside a box, by damped Newton steps on finite differences.

SciPy's bounded optimisers ask for one point at a time, stumble on -inf, and keep only a running
guess at the Hessian. This one asks for a whole stencil at once, and its Hessian is the true one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hiddendiff.model.formulas import Array
from hiddendiff.model.intervals import REAL, Interval
from hiddendiff.model.space import Space

# objective(points, close): `close` says that the points are a stencil, to be differenced.
Objective = Callable[[Array, bool], Array]

_SECOND_DIFFERENCE = 1e-3  # the second difference that each finite-difference step aims at
_LONGEST_MOVE = 1.5  # on a log or logit scale
_CONVERGED = 1e-5  # the gain that one more step promises
_FAR_BELOW = 30.0
_RANGE = 14.0  # how far a log or logit is followed towards the end of its support


class Limits(NamedTuple):
    """The box to search. `unitless` marks logs and logits, on which 1 is a sizeable move."""

    lower: Array
    upper: Array
    unitless: Array

    def without(self, j: int) -> "Limits":
        """The box of the other coordinates."""
        return Limits(*(np.delete(part, j) for part in self))


def search_limits(space: Space, start: Array, boxes: tuple[Interval, ...] | None = None) -> Limits:
    """The `boxes` on the unconstrained scale; an open end is cut off far from `start`."""
    ends = space.plain().unconstrain(np.array(boxes or space.intervals).T)
    lower, upper = ends * np.diag(space.mixing)  # a bounded parameter is scaled, but never mixed
    unitless = np.array([interval != REAL for interval in space.intervals])
    two_sided = np.isfinite(space.intervals).all(axis=1)
    centre, span = np.where(two_sided, 0.0, start), np.where(unitless, _RANGE, np.inf)
    lower = np.where(np.isfinite(lower), lower, np.minimum(centre, start) - span)
    upper = np.where(np.isfinite(upper), upper, np.maximum(centre, start) + span)
    return Limits(lower, upper, unitless)


@dataclass
class Mode:
    """Where the search ended. `curvature` is minus the Hessian; `steps` are the stencil's."""

    u: Array
    value: float
    curvature: Array
    steps: Array
    converged: bool

    def is_near(self, u: Array) -> bool:
        """Whether u is within two sds, and near in plain terms too, since the peak may be flat."""
        offset = u - self.u
        return bool(
            0 <= offset @ self.curvature @ offset < 4 and np.all(np.abs(offset) < 200 * self.steps)
        )

    def holds(self, other: "Mode") -> bool:
        """Whether another climb ended on this same peak, and no higher."""
        return other.value < self.value + 0.01 and self.is_near(other.u)


def derivatives(
    objective: Objective, u: Array, steps: Array, unitless: Array, stretch: float = 1.0
) -> tuple[float, Array, Array, Array]:
    """The value, gradient and curvature at u, and the steps that suited them.

    The stencil spans `stretch` times the steps: a wide one is less precise, but less hurt by noise.
    """
    size, pairs = len(u), list(combinations(range(len(u)), 2))
    axes = np.eye(size)
    directions = stretch * np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    too_long = np.full(size, np.inf)  # the shortest steps that have proved so
    for attempt in range(8):
        values = objective(np.vstack([u, u + directions * steps, u - directions * steps]), True)
        ahead, behind = np.split(values[1:], 2)
        with np.errstate(all="ignore"):
            differences = (2 * values[0] - ahead - behind) / stretch**2
            change = np.clip(np.sqrt(_SECOND_DIFFERENCE / np.abs(differences[:size])), 0.02, 50)
        better = steps * (change if np.isfinite(values).all() else 0.1)
        better = np.where(unitless, np.minimum(better, 0.05), better)
        # On a plateau beside a wall, steps would swing between far too short and far too long.
        too_long = np.where(np.isfinite(differences[:size]) & (change < 0.3), steps, too_long)
        better = np.minimum(better, np.sqrt(steps * too_long))
        if attempt == 7 or np.all(np.abs(np.log(better / steps)) < 1.2):
            break
        steps = better
    with np.errstate(invalid="ignore"):
        curvature = np.diag(differences[:size])
        for (i, j), difference in zip(pairs, differences[size:], strict=True):
            curvature[i, j] = curvature[j, i] = (difference - differences[i] - differences[j]) / 2
        gradient = (ahead - behind)[:size] / (2 * stretch * steps)
    return float(values[0]), gradient, curvature / np.outer(steps, steps), steps


def maximise(
    objective: Objective,
    start: Array,
    limits: Limits,
    steps: Array | None = None,
    tolerance: float = _CONVERGED,
    known: Sequence[Mode] = (),
) -> Mode:
    """Climb from `start` until a further step promises less than `tolerance`.

    A climb that comes within a few sds of a `known` peak ends there. One that crawls, far below
    the highest of them, is given up.
    """
    u = np.clip(start, limits.lower, limits.upper)
    if steps is None:
        steps = np.where(limits.unitless, 3e-3, 1e-3 * np.maximum(np.abs(u), 1e-3))
    stretch, values = 3.0 if tolerance > 10 * _SECOND_DIFFERENCE else 1.0, []
    for _ in range(60):
        for peak in known:
            if peak.converged and peak.is_near(u):
                return peak
        value, gradient, curvature, steps = derivatives(
            objective, u, steps, limits.unitless, stretch
        )
        values.append(value)
        below = max((peak.value for peak in known), default=-np.inf) - value
        crawling = len(values) > 4 and below > _FAR_BELOW and value - values[-5] < 0.05 * below
        if crawling or not np.isfinite(curvature).all():
            break
        held = ((u <= limits.lower) & (gradient < 0)) | ((u >= limits.upper) & (gradient > 0))
        moves = _damped_moves(gradient, curvature, steps, ~held)
        moves = _shortened(moves, limits, _LONGEST_MOVE)
        promised = gradient @ moves[0] / 2
        candidates = np.clip(u + moves, limits.lower, limits.upper)
        if promised < tolerance:
            if np.all(np.abs(moves[0]) < 3 * steps):  # close enough to trust without a look
                u, value = candidates[0], value + promised
            elif (log_density := objective(candidates[:1], False)[0]) > value:
                u, value = candidates[0], log_density
            return Mode(u, value, curvature, steps, True)
        for candidate in candidates:
            wanted = value + 0.05 * max(gradient @ (candidate - u), 0)
            reached = _settle(objective, candidate, wanted, curvature, steps, limits)
            if reached is not None:
                u = reached
                break
        else:  # nothing improves: at the peak, to within the objective's own noise, or stuck
            return Mode(u, value, curvature, steps, bool(promised < 0.01))
    return Mode(u, value, curvature, steps, False)


def _settle(
    objective: Objective, u: Array, wanted: float, curvature: Array, steps: Array, limits: Limits
) -> Array | None:
    """The point, if it is higher than `wanted` as it is or after sliding back onto a ridge.

    A straight move along a curved ridge falls off its side; without this the search would crawl.
    """
    log_density = objective(u[None], False)[0]
    for _ in range(2 * (len(u) > 1)):
        if log_density > wanted or not np.isfinite(log_density):
            break
        nudges = np.diag(steps)
        ahead, behind = np.split(objective(np.vstack([u + nudges, u - nudges]), True), 2)
        if not np.isfinite(ahead + behind).all():
            break
        free = (u > limits.lower) & (u < limits.upper)
        move = _damped_moves((ahead - behind) / (2 * steps), curvature, steps, free)[2]
        u = np.clip(u + _shortened(move, limits, _LONGEST_MOVE / 4), limits.lower, limits.upper)
        log_density = objective(u[None], False)[0]
    return u if log_density > wanted else None


def _shortened(moves: Array, limits: Limits, most: float) -> Array:
    longest = np.abs(moves * limits.unitless).max(axis=-1, keepdims=True)
    return moves * most / np.maximum(longest, most)


def _damped_moves(gradient: Array, curvature: Array, steps: Array, free: Array) -> Array:
    """Newton's move and ever more cautious ones, uphill even where the surface is not concave."""
    scaled = (curvature * np.outer(steps, steps))[np.ix_(free, free)]
    eigenvalues, axes = np.linalg.eigh(scaled)
    slopes = axes.T @ (gradient * steps)[free]
    dampings = _SECOND_DIFFERENCE * np.array([1e-7, 1e-4, 1e-2, 0.1, 1, 10, 100, 1e4])[:, None]
    moves = np.zeros((len(dampings), len(gradient)))
    moves[:, free] = (slopes / (np.abs(eigenvalues) + dampings)) @ axes.T
    return moves * steps
