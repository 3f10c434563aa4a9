"""Maximum likelihood, on the exact likelihood.

Standard errors come from the observed information. A profile interval holds the values at which
the likelihood, maximised over the other parameters, is within 1.96²/2 of its peak.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from hiddendiff.errors import GridError, GridWarning
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import moved, standardised
from hiddendiff.methods.diagnostics import frequentist
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.grid.profiles import HigherPointError, interval_end, polished
from hiddendiff.methods.starts.candidates import scattered_points, starting_points
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.modes import separate, warn_of_rivals
from hiddendiff.numerics.optimiser import Mode, search_limits
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress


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
    model = problem.model
    space = standardised(model, problem.series, model.centred(model.space()))
    starts = starting_points(model, problem.series, space, model.boxes(), thorough=True)
    scattered = scattered_points(model, space, starts[0], model.boxes())
    limits = search_limits(space, starts[0], model.boxes())
    surface = LogLikelihood(problem, space, options.tolerance)
    if space.basis:
        # A coefficient slides each observation across the nodes, so the grid's error ripples with
        # it. Ripples within the tolerance would still swamp the curvature.
        surface.accuracy = surface.accuracy._replace(grid_level=1)
    ends = None
    with progress.task("mle"):
        peaks = surface.peaks(starts, scattered, limits)
        close = [peak for peak in peaks if peak.value > peaks[0].value - 1]
        peaks[: len(close)] = [polished(surface, peak, limits) for peak in close]
        while True:
            peak = max(peaks, key=lambda each: each.value)
            if not _grid_held(problem, surface, peak):  # polishing may have moved it far
                peaks = [polished(surface, each, limits) for each in peaks]
                continue
            try:
                if options.intervals == "profile":
                    ends = _intervals(problem, surface, peak, starts[0])
                break
            except HigherPointError as higher:
                peaks.append(higher.args[0])
    modes = separate(surface.look, sorted(peaks, key=lambda each: -each.value))
    frequentist.warn_unless_converged(problem, peak)
    frequentist.warn_if_tangled(problem, peak.curvature)
    warn_of_rivals(problem, space, modes)
    linear = replace(space, centring=None)
    peak = moved(peak, space, linear)
    estimate = frequentist.in_plain_coordinates(linear, peak.u, *frequentist.invert(peak.curvature))
    limits = search_limits(space.plain(), starts[0], model.boxes())
    answer = frequentist.sampling_answer(problem, *estimate, limits, options.intervals, ends)
    answer.statistics = {"log_likelihood": peak.value, "modes": len(modes)}
    return answer


def _grid_held(problem: Problem, surface: LogLikelihood, peak: Mode) -> bool:
    """False if the grid has had to be refined at this peak. If none will do, that is a warning."""
    try:
        return surface.check(peak.u)
    except GridError as error:
        problem.warn(GridWarning, f"The maximum could not be confirmed. {error}")
        return True


def _intervals(problem: Problem, surface: LogLikelihood, peak: Mode, start: Array) -> Array:
    """Each parameter's two ends, in the plain space. Each is profiled where it has its own axis."""
    model = problem.model
    space = surface.space
    warned = len(problem.warnings)
    ends = []
    for j, name in enumerate(space.names):
        own = standardised(model, problem.series, space, apart=[name])
        if space.centring and name == space.centring[0]:
            own = replace(own, centring=None)
        own_peak = moved(peak, space, own)
        limits = search_limits(own, start, model.boxes())
        surface.space = own
        try:
            pair = [interval_end(problem, surface, own_peak, limits, j, side) for side in (-1, 1)]
        except HigherPointError as higher:
            del problem.warnings[warned:]  # they were about a point that is not the estimate
            raise HigherPointError(moved(higher.args[0], own, space)) from None
        finally:
            surface.space = space
        ends.append(np.array(pair) / own.mixing[j, j])
    return np.array(ends).T
