"""Maximum likelihood, on the exact likelihood.

Standard errors come from the observed information. A profile interval holds the values at which
the likelihood, maximised over the other parameters, is within 1.96²/2 of its peak.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from hiddendiff import progress
from hiddendiff.errors import GridError, GridWarning
from hiddendiff.methods.common import frequentist
from hiddendiff.methods.common.frequentist import Z_95
from hiddendiff.methods.common.modes import separate, warn_of_rivals
from hiddendiff.methods.common.newton import Limits, Mode, maximise, search_limits
from hiddendiff.methods.common.problem import MethodOptions, Problem
from hiddendiff.methods.common.starts import scattered_points, starting_points
from hiddendiff.methods.common.surface import Surface
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.results.answer import Answer


class Options(MethodOptions):
    intervals: Literal["profile", "wald"] = Field(
        "profile",
        description='"profile" follows the likelihood\'s own shape. "wald" takes only its '
        "curvature, and is quicker.",
    )
    tolerance: float = Field(
        1e-3, gt=0, description="The largest error allowed in a log-likelihood."
    )


def run(problem: Problem, options: Options) -> Answer:
    """Search the support for modes, and profile the highest."""
    model, space = problem.model, problem.model.space()
    centred = model.centred(space)
    starts = starting_points(model, problem.series, centred, model.boxes(), thorough=True)
    scattered = scattered_points(model, centred, starts[0], model.boxes())
    limits = search_limits(space, starts[0], model.boxes())
    surface, ends = Surface(problem, centred, options.tolerance), None
    with progress.task("mle"):
        peaks = surface.peaks(starts, scattered, limits)
        close = [peak for peak in peaks if peak.value > peaks[0].value - 1]
        peaks[: len(close)] = [_polished(surface, peak, limits) for peak in close]
        while options.intervals == "profile" and ends is None:
            try:
                ends = _intervals(problem, surface, max(peaks, key=lambda p: p.value), limits)
            except _HigherPointError as higher:
                peaks.append(higher.args[0])
    modes = separate(surface.look, sorted(peaks, key=lambda peak: -peak.value))
    modes = [_moved(mode, centred, space) for mode in modes]
    peak = modes[0]
    frequentist.warn_unless_converged(problem, peak)
    warn_of_rivals(problem, modes)
    answer = frequentist.sampling_answer(
        problem, peak.u, *frequentist.invert(peak.curvature), limits, options.intervals, ends
    )
    answer.statistics = {"log_likelihood": peak.value, "modes": len(modes)}
    return answer


class _HigherPointError(Exception):
    """Profiling has come upon a point above the supposed maximum."""


def _moved(peak: Mode, old: Space, new: Space) -> Mode:
    """The same mode, in the coordinates of a space that is centred differently."""
    if old.centring is new.centring:
        return peak
    nudged = peak.u + np.vstack([0 * peak.u, np.diag(peak.steps), -np.diag(peak.steps)])
    u, ahead, behind = np.split(new.unconstrain(old.constrain(nudged)), [1, 1 + len(peak.u)])
    back = np.linalg.inv((ahead - behind) / (2 * peak.steps[:, None]))
    curvature = back @ peak.curvature @ back.T
    steps = peak.steps * np.sqrt(
        np.minimum(np.abs(np.diag(peak.curvature) / np.diag(curvature)), 1)
    )
    return replace(peak, u=u[0], curvature=curvature, steps=steps)


def _intervals(problem: Problem, surface: Surface, peak: Mode, limits: Limits) -> Array:
    """Each parameter's two ends. The one that centres the space is profiled in the plain space."""
    centred, warned, ends = surface.space, len(problem.warnings), []
    for j, name in enumerate(centred.names):
        if centred.centring and name == centred.centring[0]:
            surface.space = replace(centred, centring=None)
        try:
            own = _moved(peak, centred, surface.space)
            ends.append([_end(problem, surface, own, limits, j, side) for side in (-1, 1)])
        except _HigherPointError as higher:
            del problem.warnings[warned:]  # they were about a point that is not the estimate
            raise _HigherPointError(_moved(higher.args[0], surface.space, centred)) from None
        finally:
            surface.space = centred
    return np.array(ends).T


def _polished(surface: Surface, rough: Mode, limits: Limits) -> Mode:
    """The peak to full precision, with the longer tails that make the curvature smooth."""
    usual = surface.accuracy
    surface.accuracy = usual._replace(extent=max(usual.extent, 1))
    peak = maximise(surface, rough.u, limits, rough.steps, 1e-4)
    surface.accuracy = usual
    return peak


def _profile(surface: Surface, guess: Array, j: int, limits: Limits, steps: Array) -> Mode:
    """The highest point at which parameter j equals guess[j]."""
    if len(guess) == 1:
        return Mode(guess, float(surface(guess[None])[0]), np.empty(0), steps, True)

    def others(points: Array, close: bool) -> Array:
        return surface(np.insert(points, j, guess[j], axis=1), close)

    peak = maximise(others, np.delete(guess, j), limits.without(j), np.delete(steps, j), 1e-2)
    peak.u = np.insert(peak.u, j, guess[j])
    return peak


def _end(
    problem: Problem, surface: Surface, peak: Mode, limits: Limits, j: int, side: int
) -> float:
    """One end of a profile interval; infinite if the likelihood stays high up to the limit.

    The root of twice the fall in log-likelihood is nearly linear in the distance from the peak,
    so secant steps find where it is 1.96.
    """
    covariance = frequentist.invert(peak.curvature)[0]
    room = abs((limits.upper if side > 0 else limits.lower)[j] - peak.u[j])
    unit = 1.0 if limits.unitless[j] else 100 * peak.steps[j]
    distance = min(Z_95 * np.sqrt(covariance[j, j]), unit)
    ridge = covariance[j] / covariance[j, j] * (covariance[j, j] < unit**2)
    ridge[j] = 1.0
    near, near_root, far, far_root, u = 0.0, 0.0, np.inf, np.inf, peak.u
    for _ in range(30):
        distance = min(distance, room)
        guess = u + ridge * (peak.u[j] + side * distance - u[j])
        found = _profile(surface, guess, j, limits, peak.steps)
        if found.value > peak.value + 0.005:
            higher = _polished(surface, replace(peak, u=found.u), limits)
            if higher.value > peak.value + 0.002:  # and not just the error of the rougher grid
                raise _HigherPointError(higher)
        root = np.sqrt(2 * max(peak.value - found.value, 0)) if found.value > -np.inf else np.inf
        if root < Z_95 and distance >= room:
            return side * np.inf
        if far - near < 1e-3 * distance:
            break
        slope = (root - near_root) / (distance - near)
        if abs(root - Z_95) < 0.02 and abs(root - Z_95) < 0.02 * slope * distance:
            found.u[j] += side * (Z_95 - root) / slope  # a last secant step, too short to check
            break
        if root < Z_95:
            if found.converged:
                ridge = (found.u - u) / (found.u[j] - u[j])
            near, near_root, u = distance, root, found.u
        else:
            far, far_root = distance, root
        if np.isinf(far):
            distance += min((Z_95 - root) / max(slope, 1e-12), distance)
        elif np.isinf(far_root):
            distance = (near + far) / 2
        else:
            distance = near + (far - near) * (Z_95 - near_root) / (far_root - near_root)
    else:
        if np.isinf(far):
            return side * np.inf
    try:
        if not surface.check(found.u):
            return _end(problem, surface, peak, limits, j, side)
    except GridError:
        name = surface.space.names[j]
        problem.warn(GridWarning, f"No grid reaches one end of {name}'s interval: it is left open.")
        return side * np.inf
    return float(found.u[j])
