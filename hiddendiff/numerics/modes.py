"""Looks for every mode of a log-likelihood, and not only the one above the first start.

Climbing is costly and looking is cheap. So after each climb the search looks along straight lines
from the new mode: to the other starts, to points scattered over the support, and along each axis.
If that mode is the only one, every line leads downhill. Where one rises again, it climbs again.
"""

from collections.abc import Callable

import numpy as np

from hiddendiff.errors import MultimodalityWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.diagnostics.frequentist import invert
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.numerics.optimiser import Limits, Mode, Objective, maximise

Look = Callable[[Array], Array]  # log_densities at any points; NaN where they would cost too much

_ALONG = np.array([0.25, 0.5, 0.75, 1.0])  # where each line is looked at
_VALLEY = 0.3  # the least dip that parts two modes
_FAR_BELOW, _HOPELESS = 30.0, 300.0
_MOST_MODES, _MOST_IN_VAIN = 12, 3
_RIVAL = 3.0  # a mode this near the highest has about 5% of its likelihood


def find_modes(
    objective: Objective,
    look: Look,
    starts: Array,
    scattered: Array,
    limits: Limits,
    tolerance: float,
) -> list[Mode]:
    """The peaks that the search reaches, highest first. `starts` come best first."""
    found: list[Mode] = []

    def climb(start: Array) -> Mode | None:
        peak = maximise(objective, start, limits, tolerance=tolerance, known=found)
        if not np.isfinite(peak.value) or any(peak is old or old.holds(peak) for old in found):
            return None
        found.append(peak)
        found.sort(key=lambda each: -each.value)
        return peak

    climb(starts[0])
    log_densities = look(starts[1:])
    for start, log_density in zip(starts[1:], log_densities, strict=True):
        if log_density > -np.inf and not (found and _towers_over(found[0], log_density, limits)):
            climb(start)
    unexplored, in_vain = found[:1], 0
    while unexplored and len(found) < _MOST_MODES:
        u = unexplored.pop().u
        ends = np.vstack([starts, scattered, _along_axes(u, scattered)])
        # The starts include fits with no dynamics at all. A point worse than they leads nowhere.
        floor = np.min(
            log_densities, where=np.isfinite(log_densities), initial=found[0].value - _HOPELESS
        )
        for start in _beyond_valleys(look, u, np.clip(ends, limits.lower, limits.upper), floor):
            if in_vain == _MOST_IN_VAIN:
                break
            if all(_valley(look, start, old.u) > _VALLEY for old in found):
                peak = climb(start)
                if peak is not None and peak.value > found[0].value - _FAR_BELOW:
                    unexplored.append(peak)
                else:
                    in_vain += 1
    return found


def _towers_over(peak: Mode, log_density: float, limits: Limits) -> bool:
    """Whether a peak is so sharp, and a start so far below it, that a climb is not worth it."""
    if not peak.converged or log_density > peak.value - _FAR_BELOW / 3:
        return False
    if log_density < peak.value - _HOPELESS:
        return True
    free = (limits.lower < peak.u) & (peak.u < limits.upper)
    variances = np.diag(invert(peak.curvature[np.ix_(free, free)])[0])
    return bool(np.all(variances[limits.unitless[free]] < 0.5**2))


def _along_axes(u: Array, scattered: Array) -> Array:
    """u with one coordinate at either end of the scatter, or mirrored if the scatter has both signs."""
    low, high = scattered.min(axis=0), scattered.max(axis=0)
    moves = np.vstack([np.diag(low - u), np.diag(high - u), np.diag(-2 * u)[low * high < 0]])
    return u + moves


def _beyond_valleys(look: Look, u: Array, ends: Array, floor: float) -> Array:
    """The highest point past a dip on each line from u to an end, if above `floor`; highest first."""
    points = u + _ALONG[:, None] * (ends - u)[:, None]
    log_densities = look(points.reshape(-1, len(u))).reshape(len(ends), -1)
    with np.errstate(invalid="ignore"):
        risen = np.where(
            log_densities - np.fmin.accumulate(log_densities, axis=1) > _VALLEY,
            log_densities,
            -np.inf,
        )
    best = risen.max(axis=1)
    lines = np.argsort(-best)[: (best > floor).sum()]
    return points[lines, risen[lines].argmax(axis=1)]


def _valley(look: Look, a: Array, b: Array) -> float:
    """How far the line from a to b dips below its lower end."""
    log_densities = look(np.linspace(a, b, 7))
    with np.errstate(invalid="ignore"):
        return float(np.fmin(log_densities[0], log_densities[-1]) - np.fmin.reduce(log_densities))


def separate(look: Look, peaks: list[Mode]) -> list[Mode]:
    """The peaks that a valley parts from all higher ones; the rest lie on their ridges."""
    modes: list[Mode] = []
    for peak in peaks:
        if all(_valley(look, peak.u, higher.u) > _VALLEY for higher in modes):
            modes.append(peak)
    return modes


def describe_mode(space: Space, u: Array) -> str:
    """A point in natural units, as text."""
    return ", ".join(f"{n} = {x:.3g}" for n, x in zip(space.names, space.constrain(u), strict=True))


def warn_of_rivals(problem: Problem, space: Space, modes: list[Mode]) -> None:
    """Say so if a maximum is not clearly higher than the other modes."""
    top = modes[0].value
    if rivals := [mode for mode in modes[1:] if mode.value > top - _RIVAL]:
        listed = "; ".join(
            f"{describe_mode(space, m.u)} ({top - m.value:.2f} lower)" for m in rivals
        )
        problem.warn(
            MultimodalityWarning,
            f"The likelihood has several modes. The estimate and its intervals describe the highest, "
            f'but the data hardly prefer it to: {listed}. Method "exact" weighs them all; bounds '
            "choose one.",
        )
