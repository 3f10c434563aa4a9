"""Looks for modes of the posterior that a cloud of points does not hold.

New data can raise a mode where there was no mass. Reweighting never finds it: the weights of the
points in the old mode may stay perfectly even while the posterior moves away.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import FitError
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.starts.candidates import scattered_points, starting_points
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import PriorSpace
from hiddendiff.numerics.importance_sampling import laplace_mixture, prior_spread
from hiddendiff.numerics.modes import separate
from hiddendiff.numerics.optimiser import search_limits
from hiddendiff.numerics.student_mixture import Mixture
from hiddendiff.numerics.weights import normalised

FEWEST_FOR_MODES = 30  # observations; with fewer, a cloud drawn from the prior still covers all
_SEARCH_EVERY = 5  # observations: a search costs half a fit, and a mode takes days to rise
_TOLERANCE = 0.1  # of the log-likelihood, which only has to rank the modes
_NOTABLE = 0.01  # a mode's share of the posterior
_REGION = 0.999  # a mode's region holds this share of its Laplace approximation
_UNDERWEIGHT = 0.05  # a mode is lost if the cloud's weight there is under this share of its mass


def search_is_due(before: int, after: int) -> bool:
    """Whether an update from one length of the series to another should look for lost modes."""
    return before // _SEARCH_EVERY < after // _SEARCH_EVERY


def lost_modes(
    problem: Problem, space: PriorSpace, series: Dataset, u: Array, log_weights: Array
) -> Mixture | None:
    """Laplace approximations of the notable modes, given `series`, that these weighted points miss.

    None if they miss none.
    """
    if series.seen.sum() < FEWEST_FOR_MODES or not np.ptp(series.present):
        return None
    model, weights = problem.model, normalised(log_weights)
    surface = LogLikelihood(replace(problem, series=series, warnings=[]), space, _TOLERANCE)
    held = weights > 0
    centre = weights[held] @ u[held]
    starts = np.vstack([centre, starting_points(model, series, space, thorough=True)])
    scattered = scattered_points(model, space, centre)
    modes = []
    with suppress(FitError):  # no start has a grid, which the cloud's own checks report
        peaks = surface.peaks(starts, scattered, search_limits(space, centre), space.log_prior)
        modes = separate(lambda points: surface.look(points) + space.log_prior(points), peaks)
    if not modes:
        return None
    laplace = laplace_mixture(modes, prior_spread(model, space))
    volumes = np.log(np.einsum("cii->ci", laplace.roots)).sum(axis=1)
    masses = softmax([mode.value for mode in modes] + volumes)
    squared_distances = laplace.terms(u[held])[1]
    in_cloud = (squared_distances < chi2.ppf(_REGION, u.shape[1])) @ weights[held]
    lost = (masses > _NOTABLE) & (in_cloud < _UNDERWEIGHT * masses)
    if not lost.any():
        return None
    return Mixture(np.full(lost.sum(), 1 / lost.sum()), laplace.centres[lost], laplace.roots[lost])
