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
from hiddendiff.methods.diagnostics.frequentist import sampling_answer, warn_about_peak
from hiddendiff.methods.diagnostics.multimodality import warn_of_rivals
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.grid.profiles import HigherPointError, interval_end, polished
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array
from hiddendiff.numerics import Mode, invert, separate
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress


class Options(MethodOptions):
    intervals: Literal["profile", "wald"] = "profile"
    """ "profile" follows the likelihood's own shape. "wald" takes only its curvature, and is
    quicker."""
    tolerance: float = Field(0.001, gt=0)
    """The largest error allowed in a log-likelihood."""


def run(problem: Problem, options: Options) -> Answer:
    """Search the support for modes, and profile the highest."""
    model = problem.model
    space = standardised(model, problem.series, model.centred(model.space()))
    search = Search.of(model, problem.series, space, thorough=True)
    limits = search.limits
    likelihood = LogLikelihood(problem, space, options.tolerance)
    if space.basis:
        # A coefficient slides each observation across the nodes, so the grid's error ripples with
        # it. Ripples within the tolerance would still swamp the curvature.
        likelihood.accuracy = likelihood.accuracy._replace(grid_level=1)
    ends = None
    with progress.task("mle"):
        peaks = likelihood.peaks(search)
        # Polishing may reorder the peaks that are within 1 of the highest.
        close = [peak for peak in peaks if peak.value > peaks[0].value - 1]
        peaks[: len(close)] = [polished(likelihood, peak, limits) for peak in close]
        while True:
            peak = max(peaks, key=lambda each: each.value)
            if not _grid_held(problem, likelihood, peak):  # polishing may have moved it far
                peaks = [polished(likelihood, each, limits) for each in peaks]
                continue
            try:
                if options.intervals == "profile":
                    ends = _intervals(problem, likelihood, peak, search)
                break
            except HigherPointError as higher:
                peaks.append(higher.args[0])
    modes = separate(likelihood.coarse_log_density, peaks)
    warn_about_peak(problem, peak)
    warn_of_rivals(problem, space, modes)
    peak = moved(peak, space, replace(space, centring=None))
    covariance, flat = invert(peak.curvature)
    answer = sampling_answer(problem, search, peak.u, covariance, flat, options.intervals, ends)
    answer.statistics = {"log_likelihood": peak.value, "modes": len(modes)}
    return answer


def _grid_held(problem: Problem, likelihood: LogLikelihood, peak: Mode) -> bool:
    """False if the grid has had to be refined at this peak. If none will do, that is a warning."""
    try:
        return likelihood.check(peak.u)
    except GridError as error:
        problem.warn(GridWarning, f"The maximum could not be confirmed. {error}")
        return True


def _intervals(problem: Problem, likelihood: LogLikelihood, peak: Mode, search: Search) -> Array:
    """Each parameter's two ends, (2, d) in the plain space. Each is profiled on an axis of its own."""
    space = search.space
    warned = len(problem.warnings)
    ends = []
    for j, name in enumerate(space.names):
        own = standardised(problem.model, problem.series, space, apart=[name])
        if space.centring and name == space.centring[0]:
            own = replace(own, centring=None)
        own_peak = moved(peak, space, own)
        limits = search.limits_in(own)
        likelihood.space = own
        try:
            pair = [interval_end(problem, likelihood, own_peak, limits, j, way) for way in (-1, 1)]
        except HigherPointError as higher:
            del problem.warnings[warned:]  # they were about a point that is not the estimate
            raise HigherPointError(moved(higher.args[0], own, space)) from None
        finally:
            likelihood.space = space
        ends.append(np.array(pair) / own.mixing[j, j])
    return np.array(ends).T
