"""The ends of a profile interval: where the likelihood, maximised over the rest, has fallen by 1.96²/2.

The square root of twice that fall, the *root* for short, is nearly linear in the distance from the
peak. Secant steps go outwards until it passes 1.96, and Brent's method then closes in. An end is
reported only where the root has been seen to be 1.96, or where the model itself ends. Otherwise the
interval is left open.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hiddendiff.errors import ConvergenceWarning, GridError, GridWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.model import Array
from hiddendiff.numerics import Limits, Mode, invert, maximise
from hiddendiff.results.sampling_draws import Z_95

_NEAR = 0.02  # within this of 1.96, one more secant step gives the end without another profile
_NARROWEST = 1e-4  # the relative width of a bracket at which the profile is taken to jump
_MOST_STEPS = 40  # outwards; each may double the distance
_FURTHEST = 1e4  # in units: a profile that is still high there is taken to stay so
_UNIT = 100  # finite-difference steps, or about 3 sds with the other parameters held
_HIGHEST_ROOT = 10.0  # any greater is as good as this to Brent's method, which needs finite values
# Gains over the peak that are worth a climb, and that exceed the grid's error after it.
_SUSPECT_GAIN, _SURE_GAIN = 0.005, 0.002
_POLISHED = 1e-4  # the gain at which the climb to the estimate ends: about 1% of an sd away
_PROFILED = 1e-2  # and a climb over the other coordinates, which moves the root by about 0.005


class HigherPointError(Exception):
    """Profiling has come upon a point above the supposed maximum."""


class _StalledError(Exception):
    """The search has found no place at which the root is 1.96."""


class _Point(NamedTuple):
    """The highest point at some distance from the peak, and the root there."""

    distance: float
    root: float
    mode: Mode


def polished(likelihood: LogLikelihood, rough: Mode, limits: Limits) -> Mode:
    """The peak to full precision, with the longer tails that make the curvature smooth."""
    usual = likelihood.accuracy
    likelihood.accuracy = usual._replace(tail_level=max(usual.tail_level, 1))
    peak = maximise(likelihood, rough.u, limits, rough.steps, _POLISHED)
    likelihood.accuracy = usual
    return peak


def interval_end(
    problem: Problem, likelihood: LogLikelihood, peak: Mode, limits: Limits, j: int, side: int
) -> float:
    """Coordinate j at the interval's end on this `side`, −1 or 1; infinite if it is open."""
    name = likelihood.space.names[j]
    try:
        while (end := _Profile(likelihood, peak, limits, j, side).end()) is not None:
            if likelihood.check(end):  # or else the grid is now finer, and the search begins again
                return float(end[j])
    except GridError:
        problem.warn(GridWarning, f"No grid reaches one end of {name}'s interval: it is left open.")
    except _StalledError:
        problem.warn(
            ConvergenceWarning,
            f"The search for the {'upper' if side > 0 else 'lower'} end of {name}'s interval "
            'stalled, so it is left open. Fix a parameter that is poorly known, or use "exact".',
        )
    return side * np.inf


class _Profile:
    """The profile of coordinate j, on one side of the peak."""

    def __init__(
        self, likelihood: LogLikelihood, peak: Mode, limits: Limits, j: int, side: int
    ) -> None:
        self._likelihood = likelihood
        self._peak = peak
        self._limits = limits
        self._j = j
        self._side = side
        covariance = invert(peak.curvature)[0]
        unit = 1.0 if limits.unitless[j] else _UNIT * peak.steps[j]
        limit = (limits.upper if side > 0 else limits.lower)[j]
        self._room = abs(limit - peak.u[j]) if np.isfinite(limit) else _FURTHEST * unit
        self._first_distance = min(Z_95 * np.sqrt(covariance[j, j]), unit)
        # How the other coordinates move with this one.
        self._ridge = covariance[j] / covariance[j, j] * (covariance[j, j] < unit**2)
        self._ridge[j] = 1.0
        self._inner = _Point(0.0, 0.0, peak)  # the furthest point known to be inside the interval
        self._outer: _Point | None = None  # the nearest known to be outside
        self._end: Array | None = None

    def end(self) -> Array | None:
        """The point at the interval's end; None if the likelihood stays high up to the limit."""
        distance = self._first_distance
        for _ in range(_MOST_STEPS):
            if self._inner.distance >= self._room:
                return None
            before = self._inner
            self._visit(min(distance, self._room))
            if self._end is None and self._outer is not None:
                self._close_in(self._outer)
            if self._end is not None:
                return self._end
            distance = self._inner.distance
            slope = _slope(before, self._inner)
            distance += min((Z_95 - self._inner.root) / slope, distance) if slope > 0 else distance
        raise _StalledError

    def _close_in(self, outer: _Point) -> None:
        """Find the end before this point, or else find that the point is inside after all."""
        known = {point.distance: _excess(point) for point in (self._inner, outer)}
        optimize.brentq(
            lambda distance: known[distance] if distance in known else self._visit(distance),
            *known,
            rtol=_NARROWEST,
            xtol=_NARROWEST**2 * outer.distance,
            disp=False,
        )
        if self._end is not None:
            return
        # The profile seems to jump. A poor start for the other coordinates may be to blame.
        distance = (self._outer or outer).distance
        self._outer = None
        self._visit(distance)
        if self._end is not None or self._outer is None:
            return
        if np.isnan(self._outer.mode.value):
            raise GridError
        model = self._likelihood.filter.model
        if model.is_defined(self._likelihood.space.values(self._outer.mode.u)):
            raise _StalledError
        self._end = self._inner.mode.u  # the state has no stationary law any further out

    def _visit(self, distance: float) -> float:
        """Profile at this distance and keep what is learnt. Return the root less 1.96; 0 at the end."""
        j = self._j
        mode = self._highest_at(distance)
        fall = self._peak.value - mode.value
        point = _Point(distance, np.sqrt(2 * max(fall, 0)) if fall < np.inf else np.inf, mode)
        error = Z_95 - point.root
        slope = _slope(self._inner, point)
        if abs(error) < _NEAR * min(slope * distance, 1):
            if not mode.converged:  # the profile may be higher, and the end further out
                raise _StalledError
            self._end = mode.u.copy()
            self._end[j] += self._side * error / slope  # a last secant step, too short to check
            return 0.0
        if error < 0:
            self._outer = point
        else:
            if mode.converged:
                move = mode.u - self._inner.mode.u
                self._ridge = move / move[j]
            self._inner = point
        return _excess(point)

    def _highest_at(self, distance: float) -> Mode:
        """The highest point at which coordinate j is this far from the peak's."""
        likelihood, peak, j = self._likelihood, self._peak, self._j
        guess = self._inner.mode.u + self._ridge * self._side * (distance - self._inner.distance)

        def others(points: Array, stencil: bool) -> Array:
            return likelihood(np.insert(points, j, guess[j], axis=1), stencil)

        if len(guess) == 1:
            found = replace(peak, u=guess, value=float(likelihood(guess[None])[0]), converged=True)
        else:
            limits = self._limits.without(j)
            steps = np.delete(peak.steps, j)
            found = maximise(others, np.delete(guess, j), limits, steps, _PROFILED)
            if not found.converged and np.isfinite(found.value):  # its steps may have gone astray
                found = maximise(others, found.u, limits, found.steps / 10, _PROFILED)
            found.u = np.insert(found.u, j, guess[j])
        if found.value > peak.value + _SUSPECT_GAIN:
            higher = polished(likelihood, replace(peak, u=found.u), self._limits)
            if higher.value > peak.value + _SURE_GAIN:
                raise HigherPointError(higher)
        return found


def _excess(point: _Point) -> float:
    """The root less 1.96."""
    return min(point.root, _HIGHEST_ROOT) - Z_95


def _slope(near: _Point, far: _Point) -> float:
    """The root's rise for each unit of distance."""
    return (far.root - near.root) / (far.distance - near.distance)
