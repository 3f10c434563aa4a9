"""A last check on a cloud that has not collapsed: it may still have drifted off the posterior."""

import numpy as np

from hiddendiff.errors import ApproximationWarning, GridError, StartError
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.starts.search import Search
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.matrices import invert

_FAR = 1.2  # posterior sds; a skewed posterior's own median may lie some way from its peak
_TOLERANCE = 0.1  # of the log-likelihood


def warn_if_astray(problem: Problem, draws: Array) -> None:
    """Climb the exact posterior from the cloud's median, and say so if the peak is far from it.

    A filter whose parameters move forgets the early data and the prior, which nothing in its own
    output shows. The draws are left as they are.
    """
    space = problem.model.prior_space()
    likelihood = LogLikelihood(problem, space, _TOLERANCE)
    start = space.unconstrain(np.median(draws, axis=(0, 1)))
    try:
        peak = likelihood.peaks(Search(problem.model, space, start[None]), local=True)[0]
    except (GridError, StartError):
        problem.warn(
            ApproximationWarning, "No exact likelihood could confirm this filter's answer."
        )
        return
    distances = np.abs(start - peak.u) / np.sqrt(np.diag(invert(peak.curvature)[0]))
    pairs = zip(space.names, distances, strict=True)
    if far := [f"{name} by {distance:.1f}" for name, distance in pairs if distance > _FAR]:
        problem.warn(
            ApproximationWarning,
            f"The cloud has drifted from the posterior's peak, in its sds: {', '.join(far)}. "
            "One pass cannot revisit the early data. Use exact or pmmh.",
        )
