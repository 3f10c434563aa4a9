"""One period's forecasts, and how each day's observation scored under them.

Each forecast is the predictive law, mixed over some of the period's parameter points.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from hiddendiff.backtesting.plan import Plan
from hiddendiff.backtesting.walking import Period
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import ApproximationWarning, FitError, GridError, GridWarning
from hiddendiff.filtering.futures import as_prediction, last_step, log_densities, needs_paths
from hiddendiff.filtering.predictive import PredictiveLaw, predict
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.methods.common.cloud import evaluated
from hiddendiff.methods.common.problem import Problem
from hiddendiff.methods.common.weights import resampled
from hiddendiff.model.formulas import Array

_POINTS = 32  # parameter points in a forecast's law
_POINTS_FOR_SCORES = 128  # and in its density, whose tail depends far more on them
_PROBES = 2  # parameter points at which the grid is checked
_DAYS_AT_ONCE = 250
_TOLERANCE = 0.003  # of one day's log score, on a finer and wider grid
# Where lags call for simulation: the paths of a law, the most for a score, and that score's error.
_PATHS, _MOST_PATHS, _SCORE_ERROR = 4096, 2**21, 0.03


class _Days(NamedTuple):
    """Some forecasts of a period, as positions in its view."""

    origins: Array
    targets: Array
    columns: Array  # of the stage's weights, once each origin is known


class _Points(NamedTuple):
    """The filter at some parameter points, and their weights with the axes (point, day)."""

    smoothers: list[Smoother]
    weights: Array


def scored(plan: Plan, problem: Problem, period: Period) -> pd.DataFrame:
    """A row for each forecast of the period."""
    stage, view = period.stage, period.view
    quadrature = Quadrature(view.model, view.series)
    origins = plan.origins[period.forecasts] - view.offset
    targets = plan.targets[period.forecasts] - view.offset
    whole = _Days(origins, targets, origins + 1 - stage.begin)
    accuracy = stage.accuracy
    for point in resampled(stage.first_weights, _PROBES, np.random.default_rng(0)):
        with suppress(GridError):  # such a point is reported if a forecast comes to need it
            probe = quadrature.smoother(stage.space.values(stage.u[point]), accuracy)
            accuracy = _confirmed(probe, whole).accuracy

    @cache
    def smoother(point: int) -> Smoother | None:
        with suppress(GridError):
            return quadrature.smoother(stage.space.values(stage.u[point]), accuracy)
        return None

    def points(days: _Days, count: int, rng: np.random.Generator) -> _Points:
        """Chosen by their weights on the first of these days, and reweighted on each later one."""
        log_weights = stage.log_weights[:, days.columns]
        drawn = resampled(log_weights[:, 0], count, rng)
        usable = [point for point in drawn if smoother(point)]
        _report_lost(
            problem, len(drawn) - len(usable), count, view.series.describe(days.origins[0])
        )
        chosen, copies = np.unique(usable, return_counts=True)
        gained = log_weights[chosen] - log_weights[chosen, :1]
        weights = softmax(np.log(copies)[:, None] + gained, axis=0)
        return _Points(list(filter(None, map(smoother, chosen))), weights)

    simulates, tables = needs_paths(view.model, plan.horizon), []
    one_step = None
    if plan.horizon == 1 and MEASURE not in view.series.side:
        one_step = _one_step_scores(problem, period, whole, accuracy)
    for block in _blocks(whole, simulates):
        days = _Days(*(part[block] for part in whole))
        rng = np.random.default_rng([plan.seed, view.offset + days.origins[0], 1])
        few, y = points(days, _POINTS, rng), view.series.y[days.targets]
        if simulates:
            law = _simulated_law(few, days, rng)
            score = _simulated_scores(problem, few, days, rng)
        else:
            parts = [predict(each, days.origins, days.targets)[0] for each in few.smoothers]
            law = PredictiveLaw(parts, few.weights)
            if one_step is not None:
                score = one_step[block]
            else:
                score = _scores(points(days, _POINTS_FOR_SCORES, rng), days)
            smoother.cache_clear()
        if not np.isfinite(score[~np.isnan(y)]).all():
            where = view.series.describe(days.targets[~np.isfinite(score) & ~np.isnan(y)][0])
            raise FitError(
                f"No grid gives the forecast of {where}. Check that value, and the units."
            )
        table = pd.DataFrame({"log_score": np.where(np.isnan(y), np.nan, score)})
        table["pit"] = law.pit(y, rng.uniform(size=len(y)))
        if view.model.observation.takes_returns:
            risks = np.array(law.risk(plan.risk_level)) - view.mean
            risks[:, ~view.series.has_covariates[days.targets]] = np.nan
            table["value_at_risk"], table["expected_shortfall"] = risks
        tables.append(table.set_axis(block))
    return pd.concat(tables).sort_index()


def _report_lost(problem: Problem, lost: int, count: int, where: str) -> None:
    message = f"After {where}, {lost} of {count} parameter points were too extreme to filter with"
    if lost > count / 4:
        raise GridError(f"{message}. Fix or bound the parameters, or give them narrower priors.")
    if lost:
        problem.warn(GridWarning, f"{message}, and are left out of the forecasts.")


def _blocks(days: _Days, simulates: bool) -> list[Array]:
    """The days that are forecast together. Their paths, if any, must take equally many steps."""
    steps = (days.targets - days.origins) * simulates
    size = _DAYS_AT_ONCE // 5 if simulates else _DAYS_AT_ONCE
    alike = [np.flatnonzero(steps == each) for each in np.unique(steps)]
    return [part for each in alike for part in np.split(each, range(size, len(each), size))]


def _confirmed(smoother: Smoother, days: _Days) -> Smoother:
    """The filter on a grid whose scores a finer and wider one confirms, as far as any can."""
    scores = smoother.log_predictive(days.origins, days.targets)
    while smoother.accuracy.refined.extent > smoother.accuracy.extent:
        finer = smoother.with_accuracy(smoother.accuracy.refined)
        finer_scores = finer.log_predictive(days.origins, days.targets)
        if np.isfinite(scores).all() and np.allclose(scores, finer_scores, 0, _TOLERANCE):
            break
        smoother, scores = finer, finer_scores
    return smoother


def _one_step_scores(problem: Problem, period: Period, days: _Days, accuracy: Accuracy) -> Array:
    """One step ahead, the density at every point of the stage is the filter's own constant."""
    stage, view = period.stage, period.view
    increments = stage.increments
    if accuracy != stage.accuracy or len(view.series) > len(stage.series):
        own = replace(problem, model=view.model)
        increments = evaluated(own, stage.space, stage.u, view.series, stage.begin, accuracy)[1]
    before = stage.log_weights[:, days.columns]
    densities = increments[:, days.targets - stage.begin]
    return logsumexp(before + densities, axis=0) - logsumexp(before, axis=0)


def _scores(points: _Points, days: _Days) -> Array:
    densities = [each.log_predictive(days.origins, days.targets) for each in points.smoothers]
    return logsumexp(densities, axis=0, b=points.weights)


def _simulated_law(points: _Points, days: _Days, rng: np.random.Generator) -> PredictiveLaw:
    steps, count = days.targets[0] - days.origins[0], _PATHS // len(points.smoothers)
    parts = [
        as_prediction(each.model, last_step(each, days.origins, steps, count, rng))
        for each in points.smoothers
    ]
    return PredictiveLaw(parts, points.weights)


def _simulated_scores(
    problem: Problem, points: _Points, days: _Days, rng: np.random.Generator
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
    points: _Points, days: _Days, part: Array, paths: int, rng: np.random.Generator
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
