"""Maximises a log density inside a box, by damped Newton steps on finite differences.

SciPy's bounded optimisers ask for one point at a time, stumble on -inf, and keep only a running
guess at the Hessian. This one asks for a whole stencil at once, and its Hessian is the true one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hiddendiff.model import Array
from hiddendiff.numerics import differences
from hiddendiff.numerics.differences import Objective, central_differences, derivatives

FAR_BELOW = 30.0  # a peak this far below the highest has no bearing on the answer
_NEGLIGIBLE_GAIN = 0.01  # in the log density: about a seventh of an sd from the peak
_NEAR_SDS = 2.0  # a climb this near a known peak would end on it
_NEAR_STEPS = 200  # the same limit in finite-difference steps, for a peak too flat to have an sd
_FIRST_STEP = 1e-3  # for finite differences, relative to the coordinate; `derivatives` adapts it
_WIDE_STENCIL = 3.0  # in steps: a rough search gives up precision to be less hurt by noise
_LONGEST_MOVE = 1.5  # on a log or logit scale, beyond which a parabola is not trusted
_MOST_MOVES = 60
_PATIENCE = 5  # a climb far below a known peak is given up if so many values show little progress
_PROGRESS = 0.05  # the least share of a gain, promised or still needed, that counts as progress
# Levenberg and Marquardt's dampings, from Newton's own move to a short one along the gradient.
_DAMPINGS = differences.SECOND_DIFFERENCE * np.array([1e-7, 1e-4, 1e-2, 0.1, 1, 10, 100, 1e4])


class Limits(NamedTuple):
    """The box to search; each part (d,). `unitless` marks logs and logits, where 1 is a large move."""

    lower: Array
    upper: Array
    unitless: Array

    def without(self, j: int) -> "Limits":
        """The box of the other coordinates."""
        return Limits(*(np.delete(part, j) for part in self))

    def clip(self, u: Array) -> Array:
        """The nearest points in the box."""
        return np.clip(u, self.lower, self.upper)

    def interior(self, u: Array) -> Array:
        """Which coordinates are not on a limit."""
        return (self.lower < u) & (u < self.upper)

    def free(self, u: Array, gradient: Array) -> Array:
        """Which coordinates can move uphill without leaving the box."""
        return ~(((u <= self.lower) & (gradient < 0)) | ((u >= self.upper) & (gradient > 0)))


@dataclass
class Mode:
    """Where the search ended. `curvature` (d, d) is minus the Hessian; `steps` are the stencil's."""

    u: Array
    value: float
    curvature: Array
    steps: Array
    converged: bool

    def is_near(self, u: Array) -> bool:
        """Whether u lies on this peak."""
        offset = u - self.u
        within_sds = 0 <= offset @ self.curvature @ offset < _NEAR_SDS**2
        return bool(within_sds and np.all(np.abs(offset) < _NEAR_STEPS * self.steps))

    def holds(self, other: "Mode") -> bool:
        """Whether another climb ended on this same peak, and no higher."""
        return other.value < self.value + _NEGLIGIBLE_GAIN and self.is_near(other.u)


def maximise(
    objective: Objective,
    start: Array,
    limits: Limits,
    steps: Array | None = None,
    tolerance: float = 1e-5,
    known: Sequence[Mode] = (),
) -> Mode:
    """Climb from `start` (d,) until a further move promises a gain of less than `tolerance`.

    `steps` are the finite-difference steps of an earlier climb nearby. A climb that comes near a
    `known` peak returns that peak. One that crawls, far below the highest of them, is given up.
    """
    u = limits.clip(start)
    unitless = limits.unitless
    if steps is None:
        steps = _FIRST_STEP * np.where(limits.unitless, 3, np.maximum(np.abs(u), _FIRST_STEP))
    stretch = _WIDE_STENCIL if tolerance > _NEGLIGIBLE_GAIN else 1.0
    values = []
    for _ in range(_MOST_MOVES):
        for peak in known:
            if peak.converged and peak.is_near(u):
                return peak
        value, gradient, curvature, steps = derivatives(objective, u, steps, unitless, stretch)
        values.append(value)
        deficit = max((peak.value for peak in known), default=-np.inf) - value
        slow = len(values) >= _PATIENCE and value - values[-_PATIENCE] < _PROGRESS * deficit
        if (slow and deficit > FAR_BELOW) or not np.isfinite(curvature).all():
            break
        moves = _damped_moves(gradient, curvature, steps, limits.free(u, gradient))
        moves = _shortened(moves, limits, _LONGEST_MOVE)
        promised = gradient @ moves[0] / 2
        candidates = limits.clip(u + moves)
        if promised < tolerance:
            is_short = np.all(np.abs(moves[0]) < _WIDE_STENCIL * steps)  # the parabola holds there
            last = value + promised if is_short else objective(candidates[:1], False)[0]
            if is_short or last > value:
                return Mode(candidates[0], last, curvature, steps, True)
            return Mode(u, value, curvature, steps, True)
        for candidate in candidates:
            wanted = value + _PROGRESS * max(gradient @ (candidate - u), 0)  # Armijo's condition
            reached = _settle(objective, candidate, wanted, curvature, steps, limits)
            if reached is not None:
                u = reached
                break
        else:  # nothing improves: at the peak, to within the objective's own noise, or stuck
            return Mode(u, value, curvature, steps, bool(promised < _NEGLIGIBLE_GAIN))
    return Mode(u, value, curvature, steps, False)


def _settle(
    objective: Objective, u: Array, wanted: float, curvature: Array, steps: Array, limits: Limits
) -> Array | None:
    """The point, if it is higher than `wanted` as it is or after two short moves back onto a ridge.

    A straight move along a curved ridge falls off its side; without this the search would crawl.
    """
    value = objective(u[None], False)[0]
    for _ in range(2 if len(u) > 1 else 0):
        if value > wanted or not np.isfinite(value):
            break
        gradient = central_differences(lambda points: objective(points, True), u, steps)
        if not np.isfinite(gradient).all():
            break
        # The third damping holds back moves along the ridge, and hardly those across it.
        move = _damped_moves(gradient, curvature, steps, limits.interior(u))[2]
        u = limits.clip(u + _shortened(move, limits, _LONGEST_MOVE / 4))
        value = objective(u[None], False)[0]
    return u if value > wanted else None


def _shortened(moves: Array, limits: Limits, most: float) -> Array:
    """Each move, scaled so that no log or logit changes by more than `most`."""
    longest = np.abs(moves * limits.unitless).max(axis=-1, keepdims=True)
    return moves * most / np.maximum(longest, most)


def _damped_moves(gradient: Array, curvature: Array, steps: Array, free: Array) -> Array:
    """A move of the `free` coordinates for each damping; uphill even where there is no concavity."""
    scaled = (curvature * np.outer(steps, steps))[np.ix_(free, free)]
    eigenvalues, axes = np.linalg.eigh(scaled)
    slopes = axes.T @ (gradient * steps)[free]
    moves = np.zeros((len(_DAMPINGS), len(gradient)))
    moves[:, free] = (slopes / (np.abs(eigenvalues) + _DAMPINGS[:, None])) @ axes.T
    return moves * steps
