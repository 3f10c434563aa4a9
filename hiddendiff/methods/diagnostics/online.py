"""The audit of a filter that learns the parameters in one pass.

Such a filter forgets the early data and the prior, which nothing in its own output shows. So its answer
is held against Laplace's approximation of the exact posterior. The draws are left as they are.
"""

import numpy as np

from hiddendiff.errors import ApproximationWarning, GridError, StartError
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.diagnostics.bayesian import compare_with_prior
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array
from hiddendiff.numerics import invert

_FAR = 1.2  # posterior sds; a skewed posterior's own median may lie some way from its peak
_MOST_SPREAD = 3.0  # over the posterior's, or under it; `apf` is wider by design, up to about twice
_TOLERANCE = 0.1  # of the log-likelihood
_NORMAL_IQR = 1.349  # the distance between the quartiles of a normal law, in its sds
_DRAWS = 2000  # from the approximation, to compare with the prior


def audit_filter(problem: Problem, draws: Array) -> None:
    """Warn if the draws (chain, draw, d) are not the posterior's, and of what the prior decides.

    Whether the data inform a parameter is judged on the exact posterior. A filter that has failed can
    end as wide as the prior, however much they say.
    """
    space = problem.model.prior_space()
    start = space.unconstrain(np.median(draws, axis=(0, 1)))
    with problem.auditing():
        likelihood = LogLikelihood(problem, space, _TOLERANCE)
        try:
            peak = likelihood.peaks(Search(problem.model, space, start[None]), local=True)[0]
        except (GridError, StartError):
            problem.warn(ApproximationWarning, "No exact likelihood could confirm this answer.")
            return
    covariance = invert(peak.curvature)[0]
    sds = np.sqrt(np.diag(covariance))
    quartiles = space.unconstrain(np.quantile(draws, [0.25, 0.75], axis=(0, 1)))
    spreads = (quartiles[1] - quartiles[0]) / _NORMAL_IQR / sds
    if faults := _faults(space.names, np.abs(start - peak.u) / sds, spreads):
        problem.warn(
            ApproximationWarning,
            f"The filter failed, and has drifted from the posterior: {'; '.join(faults)}. "
            "One pass cannot revisit the early data. Use exact or pmmh.",
        )
    approximate = problem.rng.multivariate_normal(peak.u, covariance, _DRAWS)
    compare_with_prior(problem, space.constrain(approximate)[None])


def _faults(names: tuple[str, ...], distances: Array, spreads: Array) -> list[str]:
    """What is wrong with each parameter. Its distance and spread are in the posterior's sds."""
    faults = []
    for name, distance, spread in zip(names, distances, spreads, strict=True):
        if distance > _FAR:
            faults.append(f"{name} is {distance:.1f} sds from the peak")
        elif not 1 / _MOST_SPREAD < spread < _MOST_SPREAD:
            faults.append(f"{name} has {spread:.2g} times the posterior's spread")
    return faults
