"""Quasi-maximum likelihood (Harvey, Ruiz and Shephard): Kalman's filter, as if all were normal.

The likelihood is the wrong one, so the standard errors are a sandwich. log y² does not see a mean
return, so one that is estimated adds the likelihood of y itself, as if its variance were constant.
"""

import numpy as np

from hiddendiff.errors import StartError
from hiddendiff.filtering.kalman import kalman_filter
from hiddendiff.methods.common import frequentist, hac
from hiddendiff.methods.common.centring import mean_of
from hiddendiff.methods.common.modes import find_modes, separate, warn_of_rivals
from hiddendiff.methods.common.newton import search_limits
from hiddendiff.methods.common.problem import MethodOptions, Problem
from hiddendiff.methods.common.readings import read
from hiddendiff.methods.common.starts import scattered_points, starting_points, stationary_starts
from hiddendiff.model.formulas import Array, normal_log_density
from hiddendiff.results.answer import Answer


class Options(MethodOptions):
    pass


def run(problem: Problem, options: Options) -> Answer:
    """Maximise the Gaussian likelihood from several starts."""
    model, series, space = problem.model, problem.series, problem.model.space()
    observation, sd = model.observation, series.present.std()
    returns = read(model, series).deviations if observation.takes_returns else None
    with_mean = returns is not None and (
        observation.mean_name in model.free or model.covariates.mean
    )

    def terms(u: Array) -> Array:
        values = space.values(u)
        if not (space.holds(u) and model.state.is_defined(model.state.constants(values))):
            return np.full(len(series), -np.inf)
        own = kalman_filter(model, series, values, returns)[:, 0]
        if with_mean:
            own += np.nan_to_num(
                normal_log_density(series.y, mean_of(model, values, series.side), sd)
            )
        return np.where(np.isnan(own), -np.inf, own)  # y² may have no variance

    def objective(points: Array, close: bool) -> Array:
        return np.array([terms(u).sum() for u in points])

    def look(points: Array) -> Array:
        with np.errstate(all="ignore"):  # scattered points may be absurd
            return np.nan_to_num(objective(points, False), nan=-np.inf, neginf=-np.inf)

    starts = starting_points(model, series, space, model.boxes(), thorough=True)
    scattered = scattered_points(model, space, starts[0], model.boxes())
    limits = search_limits(space, starts[0], model.boxes())
    starts = stationary_starts(model, space, starts)
    peaks = find_modes(objective, look, starts[np.argsort(-look(starts))], scattered, limits, 1e-7)
    if not peaks:
        raise StartError("No starting point has a finite quasi-likelihood.")
    peak = peaks[0]
    warn_of_rivals(problem, separate(look, peaks))
    frequentist.warn_unless_converged(problem, peak)
    with np.errstate(invalid="ignore"):
        changes = [terms(peak.u + nudge) - terms(peak.u - nudge) for nudge in np.diag(peak.steps)]
    scores = np.nan_to_num(np.array(changes).T, posinf=0, neginf=0) / (2 * peak.steps)
    # One-step errors are uncorrelated, so the scores have little memory.
    width = hac.bandwidth(len(scores), 0.0)
    scores -= scores.mean(axis=0)
    covariance, flat = hac.sandwich(scores, peak.curvature / len(scores), width)
    answer = frequentist.sampling_answer(problem, peak.u, covariance, flat, limits, "sandwich")
    answer.statistics["gaussian_log_likelihood"] = peak.value
    return answer
