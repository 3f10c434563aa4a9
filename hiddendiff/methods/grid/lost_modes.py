"""Looks for modes of the posterior that a weighted sample does not hold.

New data can raise a mode where there was no mass. Reweighting never finds it: the weights of the
points in the old mode may stay perfectly even while the posterior moves away.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import FitError
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import prior_spread
from hiddendiff.methods.diagnostics.multimodality import NOTABLE_MASS
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.starts.candidates import starting_points
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import PriorSpace
from hiddendiff.numerics.importance_sampling import laplace_mixture
from hiddendiff.numerics.modes import separate
from hiddendiff.numerics.student_mixture import StudentMixture
from hiddendiff.numerics.weights import WeightedSample, normalised

FEWEST_FOR_MODES = 30  # observations; with fewer, a sample drawn from the prior still covers all
_SEARCH_EVERY = 5  # observations: a search costs half a fit, and a mode takes days to rise
_TOLERANCE = 0.1  # of the log-likelihood, which only has to rank the modes
_REGION = 0.999  # a mode's region holds this share of its Laplace approximation
_UNDERWEIGHT = 0.05  # a mode is lost if the sample's weight there is under this share of its mass


def lost_modes(
    problem: Problem, space: PriorSpace, series: Dataset, sample: WeightedSample, begin: int
) -> StudentMixture | None:
    """Laplace approximations of the notable modes, given `series`, that the sample misses.

    None if it misses none, or if no search has fallen due since the series had the length `begin`.
    """
    is_due = begin // _SEARCH_EVERY < len(series) // _SEARCH_EVERY
    if not is_due or series.seen.sum() < FEWEST_FOR_MODES or not np.ptp(series.present):
        return None
    model = problem.model
    weights = normalised(sample.log_weights)
    u, weights = sample.u[weights > 0], weights[weights > 0]
    likelihood = LogLikelihood(replace(problem, series=series), space, _TOLERANCE)
    starts = np.vstack([weights @ u, starting_points(model, series, space, thorough=True)])
    try:
        peaks = likelihood.peaks(Search(model, space, starts))
    except FitError:  # no start has a grid, which the sample's own checks report
        return None
    modes = separate(likelihood.coarse_log_density, peaks)
    laplace = laplace_mixture(modes, prior_spread(model, space))
    masses = softmax([mode.value for mode in modes] + laplace.log_volumes)
    _, squared_distances = laplace.terms(u)
    held = (squared_distances < chi2.ppf(_REGION, u.shape[1])) @ weights
    lost = (masses > NOTABLE_MASS) & (held < _UNDERWEIGHT * masses)
    if not lost.any():
        return None
    shares = np.full(lost.sum(), 1 / lost.sum())
    return StudentMixture(shares, laplace.centres[lost], laplace.roots[lost])
