"""Quasi-maximum likelihood (Harvey, Ruiz and Shephard): Kalman's filter, as if all were normal.

The likelihood is the wrong one, so the standard errors are a sandwich. log y² does not see a mean
return, so one that is estimated adds the likelihood of y itself, as if its variance were constant.
"""

import numpy as np
from scipy import linalg

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.filtering.kalman import kalman_filter
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import regressions, standardised
from hiddendiff.methods.diagnostics.frequentist import sampling_answer, warn_about_peak
from hiddendiff.methods.diagnostics.multimodality import warn_of_rivals
from hiddendiff.methods.starts.search import Search
from hiddendiff.methods.starts.state_proxy import state_proxy
from hiddendiff.model import Array, Model, normal_log_density
from hiddendiff.numerics import central_differences, find_modes, hac, invert, separate
from hiddendiff.results.answer import Answer

_EXACT_FIT = 1 - 1e-9  # the leverage of an observation that least squares fits, but for rounding
_TOLERANCE = 1e-7  # the gain at which a climb ends: Kalman's filter is cheap, and has no noise


class Options(MethodOptions):
    """There are none."""


def run(problem: Problem, options: Options) -> Answer:
    """Maximise the Gaussian likelihood from several starts."""
    model, series = problem.model, problem.series
    observation = model.observation
    space = standardised(model, series, model.space())
    returns = _deviations(model, series) if observation.takes_returns else None
    sd = np.nan if returns is None else np.nanstd(returns)
    has_mean = observation.mean_name in model.free or model.covariates.mean

    def terms(u: Array) -> Array:
        """Each observation's share of the log-likelihood at one point."""
        values = space.values(u)
        if not (space.holds(u) and model.is_defined(values)):
            return np.full(len(series), -np.inf)
        own = kalman_filter(model, series, values, returns)[:, 0]
        if has_mean and returns is not None:
            mean = model.obs_params(values, series.covariates).mean
            own += np.nan_to_num(normal_log_density(series.y, mean, sd))
        return np.fmax(own, -np.inf)  # NaN where y² has no variance

    def objective(points: Array, stencil: bool = False) -> Array:
        with np.errstate(all="ignore"):  # scattered points may be absurd
            return np.fmax([terms(u).sum() for u in points], -np.inf)

    search = Search.of(model, series, space, thorough=True)
    starts = search.stationary_starts()
    starts = starts[np.argsort(-objective(starts))]
    peaks = find_modes(objective, objective, starts, search.scattered, search.limits, _TOLERANCE)
    if not peaks:
        raise StartError("No starting point has a finite quasi-likelihood.")
    peak = peaks[0]
    warn_of_rivals(problem, space, separate(objective, peaks))
    warn_about_peak(problem, peak)
    scores = central_differences(lambda u: np.apply_along_axis(terms, 1, u), peak.u, peak.steps)
    scores = np.nan_to_num(scores, posinf=0, neginf=0)
    # One-step errors are uncorrelated, so the scores have little memory.
    width = hac.bandwidth(len(scores), 0.0)
    scores -= scores.mean(axis=0)
    covariance, flat = hac.sandwich(scores, peak.curvature / len(scores), width)
    coefficients = np.isin(space.names, list(model.covariates.coefficients))
    covariance = _at_least(covariance, invert(peak.curvature)[0], coefficients)
    answer = sampling_answer(problem, search, peak.u, covariance, flat, "sandwich")
    answer.statistics["gaussian_log_likelihood"] = peak.value
    return answer


def _deviations(model: Model, series: Dataset) -> Array:
    """The returns less their fitted mean.

    One that has a dummy of its own is fitted exactly. It says nothing of its variance, so it is NaN.
    """
    deviations = state_proxy(model, series).deviations.copy()
    for columns, _, has_constant in regressions(model, series):
        design = [c for n, c in columns.items() if n in model.covariates.in_role("mean")]
        if design:
            constant = [np.ones(len(design[0]))] if has_constant else []
            axes = np.linalg.qr(np.column_stack(constant + design))[0]
            leverages = (axes**2).sum(axis=1)
            deviations[np.flatnonzero(series.seen)[leverages > _EXACT_FIT]] = np.nan
    return deviations


def _at_least(sandwich: Array, inverse_curvature: Array, coefficients: Array) -> Array:
    """The sandwich, raised until no sum of `coefficients` has less variance than the curvature gives.

    The sandwich learns a coefficient's variance from the residuals of the days on which it acts. If
    those are few, the fit has all but removed them. Prediction errors are linear in a coefficient,
    so there the curvature gives the right variance whatever the law of the noise.
    """
    if not coefficients.any():
        return sandwich
    block = np.ix_(coefficients, coefficients)
    least = inverse_curvature[block]
    ratios, axes = linalg.eigh(sandwich[block], least)
    directions = least @ axes
    raised = sandwich.copy()
    raised[block] += (directions * np.maximum(1 - ratios, 0)) @ directions.T
    return raised
