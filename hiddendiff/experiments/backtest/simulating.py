"""Forecasts beyond a model's shortest lag, where the observations in between must be simulated."""

import numpy as np
from scipy.special import logsumexp

from hiddendiff.analysis.futures import as_prediction, last_step, log_densities
from hiddendiff.analysis.predictive import PredictiveLaw
from hiddendiff.errors import ApproximationWarning
from hiddendiff.experiments.backtest.filters import Days, Points
from hiddendiff.methods.contract import Problem
from hiddendiff.model.formulas import Array

_PATHS = 4096  # for each day's law, and at first for its score
_MOST_PATHS = 2**21  # for one score, and in memory at once
_SCORE_ERROR = 0.03  # the Monte Carlo error at which a log score is good enough


def simulated_law(points: Points, days: Days, rng: np.random.Generator) -> PredictiveLaw:
    """The laws of these days, whose targets must be equally far ahead."""
    steps, count = days.targets[0] - days.origins[0], _PATHS // len(points.smoothers)
    ends = [last_step(each, days.origins, steps, count, rng) for each in points.smoothers]
    parts = [as_prediction(points.smoothers[0].model, end) for end in ends]
    return PredictiveLaw(parts, points.weights)


def simulated_scores(
    problem: Problem, points: Points, days: Days, rng: np.random.Generator
) -> Array:
    """Log scores from paths. A surprising day gets more of them, until its score is sure."""
    series = points.smoothers[0].series
    scores, errors = np.zeros(len(days.origins)), np.where(series.seen[days.targets], np.inf, 0.0)
    paths = _PATHS
    while paths <= _MOST_PATHS and (errors > _SCORE_ERROR).any():
        unsure = np.flatnonzero(errors > _SCORE_ERROR)
        for part in np.array_split(unsure, -(-len(unsure) * paths // _MOST_PATHS)):
            scores[part], errors[part] = _from_paths(points, days, part, paths, rng)
        paths *= 8
    for day in np.flatnonzero(errors > 3 * _SCORE_ERROR):
        problem.warn(
            ApproximationWarning,
            f"The log score of {series.describe(days.targets[day])} is uncertain, and may be too low. "
            "Beyond a model's shortest lag the forecast is simulated, and few paths came near it.",
        )
    return scores


def _from_paths(
    points: Points, days: Days, part: Array, paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The log scores of some of the days, and their Monte Carlo errors."""
    steps, count = days.targets[0] - days.origins[0], paths // len(points.smoothers)
    found = []
    for each in points.smoothers:
        step = last_step(each, days.origins[part], steps, count, rng)
        found.append(log_densities(each.model, step, each.series.y[days.targets[part]]))
    log_means, log_variances = np.swapaxes(found, 0, 1)
    weights = points.weights[:, part]
    scores = logsumexp(log_means, axis=0, b=weights)
    with np.errstate(invalid="ignore"):
        errors = np.exp(logsumexp(log_variances, axis=0, b=weights**2) / 2 - scores)
    return scores, np.nan_to_num(errors, nan=np.inf)
