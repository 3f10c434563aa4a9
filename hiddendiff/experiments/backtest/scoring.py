"""One period's forecasts, and how each day's observation scored under them.

Each forecast is the predictive law, mixed over some of the period's parameter points. Beyond a
model's shortest lag, the observations in between must be simulated.
"""

from collections import Counter, deque
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from hiddendiff.analysis import futures
from hiddendiff.analysis.predictive import PredictiveLaw, predict
from hiddendiff.errors import ApproximationWarning, FitError, GridError, GridWarning
from hiddendiff.experiments.backtest.rolling_origin import BacktestPlan, Period, View
from hiddendiff.filtering import Accuracy, Smoother, filter_for
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.grid.increments import daily_increments
from hiddendiff.model import Array, Generator
from hiddendiff.numerics.weights import resampled
from hiddendiff.runtime.workers import batches

_POINTS = 32  # parameter points in a forecast's law
_POINTS_FOR_SCORES = 128  # and in its density, whose tail depends far more on them
_DAYS_AT_ONCE, _SIMULATED_DAYS_AT_ONCE = 250, 50  # these keep the laws within 100 MB
_PATHS = 4096  # for each day's law, and at first for its score
_MOST_PATHS = 2**21  # for one score, and in memory at once
_SCORE_ERROR = 0.03  # the Monte Carlo error at which a log score is good enough
_PROBES = 2  # parameter points at which the grid is checked
_TOLERANCE = 0.003  # of one day's log score, on a finer and wider grid


class Days(NamedTuple):
    """Some forecasts of a period, as positions in its view."""

    origins: Array
    targets: Array
    columns: Array  # of the stage's weights, once each origin is known


class Points(NamedTuple):
    """The filter at some parameter points, and their weights with the axes (point, day)."""

    smoothers: list[Smoother]
    weights: Array


class Filters:
    """Chooses parameter points of a period by their weights, and runs the filter at each."""

    def __init__(self, problem: Problem, period: Period, days: Days) -> None:
        self._problem = problem
        self._stage = period.stage
        self._filter = filter_for(period.view.model, period.view.series)
        self.accuracy = period.stage.accuracy
        for point in resampled(period.stage.first_weights, _PROBES, np.random.default_rng(0)):
            with suppress(GridError):  # such a point is reported if a forecast comes to need it
                self.accuracy = _confirmed(self._smoother(point), days).accuracy

    def _smoother(self, point: int) -> Smoother:
        values = self._stage.space.values(self._stage.u[point])
        return self._filter.smoother(values, self.accuracy)

    def points(self, days: Days, count: int, rng: Generator) -> Points:
        """Points drawn by their weights on the first of these days, and reweighted on the others."""
        log_weights = self._stage.log_weights[:, days.columns]
        copies = Counter(resampled(log_weights[:, 0], count, rng).tolist())
        smoothers = {}
        for point in copies:
            with suppress(GridError):
                smoothers[point] = self._smoother(point)
        chosen = list(smoothers)
        shares = np.array([copies[point] for point in chosen]) / count
        self._report_lost(count - round(shares.sum() * count), count, days)
        gained = log_weights[chosen] - log_weights[chosen, :1]
        return Points(list(smoothers.values()), softmax(np.log(shares)[:, None] + gained, axis=0))

    def _report_lost(self, lost: int, count: int, days: Days) -> None:
        where = self._filter.series.describe(days.origins[0])
        message = f"After {where}, {lost} of {count} points were too extreme to filter with"
        if lost > count / 4:
            raise GridError(f"{message}. Fix or bound the parameters, or narrow their priors.")
        if lost:
            self._problem.warn(GridWarning, f"{message}, and are left out of the forecasts.")


def _confirmed(smoother: Smoother, days: Days) -> Smoother:
    """The filter on a grid whose scores a finer and wider one confirms, as far as any can."""
    scores = smoother.log_predictive(days.origins, days.targets)
    while not smoother.accuracy.has_longest_tails:
        finer = smoother.with_accuracy(smoother.accuracy.refined)
        finer_scores = finer.log_predictive(days.origins, days.targets)
        if np.isfinite(scores).all() and np.allclose(scores, finer_scores, 0, _TOLERANCE):
            break
        smoother, scores = finer, finer_scores
    return smoother


def scored(plan: BacktestPlan, problem: Problem, period: Period) -> pd.DataFrame:
    """A row for each forecast of the period."""
    view = period.view
    origins = plan.origins[period.forecasts] - view.offset
    targets = plan.targets[period.forecasts] - view.offset
    whole = Days(origins, targets, origins + 1 - period.stage.begin)
    filters = Filters(problem, period, whole)
    simulates = futures.needs_paths(view.model, plan.horizon)
    one_step = None
    if plan.horizon == 1 and view.series.measure is None:
        one_step = _one_step_scores(problem, period, whole, filters.accuracy)
    tables = []
    for block in _blocks(whole, simulates):
        days = Days(*(part[block] for part in whole))
        rng = np.random.default_rng([plan.seed, view.offset + days.origins[0], 1])
        points = filters.points(days, _POINTS, rng)
        if simulates:
            law = _simulated_law(points, days, rng)
            scores = _simulated_scores(problem, points, days, rng)
        elif one_step is not None:
            law = _law(points, days)
            scores = one_step[block]
        else:
            law = _law(points, days)
            scores = _scores(filters.points(days, _POINTS_FOR_SCORES, rng), days)
        pit = law.pit(view.series.y[days.targets], rng.uniform(size=len(block)))
        tables.append(_table(plan, view, days, law, scores, pit).set_axis(block))
    return pd.concat(tables).sort_index()


def _table(
    plan: BacktestPlan, view: View, days: Days, law: PredictiveLaw, scores: Array, pit: Array
) -> pd.DataFrame:
    y = view.series.y[days.targets]
    if (failed := ~np.isfinite(scores) & ~np.isnan(y)).any():
        where = view.series.describe(days.targets[failed][0])
        raise FitError(f"No grid gives the forecast of {where}. Check that value, and the units.")
    table = pd.DataFrame({"log_score": np.where(np.isnan(y), np.nan, scores), "pit": pit})
    if view.model.observation.takes_returns:
        risks = np.array(law.risk(plan.risk_level)) - view.mean
        risks[:, ~view.series.has_covariates[days.targets]] = np.nan
        table["value_at_risk"], table["expected_shortfall"] = risks
    return table


def _law(points: Points, days: Days) -> PredictiveLaw:
    parts = [predict(each, days.origins, days.targets)[0] for each in points.smoothers]
    return PredictiveLaw(parts, points.weights)


def _blocks(days: Days, simulates: bool) -> list[Array]:
    """The days that are forecast together. Their paths, if any, must take equally many steps."""
    steps = (days.targets - days.origins) * simulates
    size = _SIMULATED_DAYS_AT_ONCE if simulates else _DAYS_AT_ONCE
    alike = [np.flatnonzero(steps == each) for each in np.unique(steps)]
    return [part for each in alike for part in batches(each, size)]


def _one_step_scores(problem: Problem, period: Period, days: Days, accuracy: Accuracy) -> Array:
    """One step ahead, the density at every point of the stage is the filter's own constant."""
    stage, view = period.stage, period.view
    increments = stage.increments
    if accuracy != stage.accuracy or len(view.series) > len(stage.series):
        own = replace(problem, model=view.model)
        table = daily_increments(own, stage.space, stage.u, view.series, stage.begin, accuracy)
        increments = table[:, 1:]
    before = stage.log_weights[:, days.columns]
    densities = increments[:, days.targets - stage.begin]
    return logsumexp(before + densities, axis=0) - logsumexp(before, axis=0)


def _scores(points: Points, days: Days) -> Array:
    densities = [each.log_predictive(days.origins, days.targets) for each in points.smoothers]
    return logsumexp(densities, axis=0, b=points.weights)


def _simulated_law(points: Points, days: Days, rng: Generator) -> PredictiveLaw:
    """The laws of these days, whose targets must be equally far ahead."""
    count = _PATHS // len(points.smoothers)
    ends = [_at_targets(each, days, count, rng) for each in points.smoothers]
    parts = [futures.as_prediction(points.smoothers[0].model, end) for end in ends]
    return PredictiveLaw(parts, points.weights)


def _simulated_scores(problem: Problem, points: Points, days: Days, rng: Generator) -> Array:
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
    points: Points, days: Days, part: Array, paths: int, rng: Generator
) -> tuple[Array, Array]:
    """The log scores of some of the days, and their Monte Carlo errors."""
    own = Days(*(each[part] for each in days))
    found = []
    for each in points.smoothers:
        step = _at_targets(each, own, paths // len(points.smoothers), rng)
        found.append(futures.log_densities(each.model, step, each.series.y[own.targets]))
    log_means, log_variances = np.swapaxes(found, 0, 1)
    weights = points.weights[:, part]
    scores = logsumexp(log_means, axis=0, b=weights)
    with np.errstate(invalid="ignore"):
        errors = np.exp(logsumexp(log_variances, axis=0, b=weights**2) / 2 - scores)
    return scores, np.nan_to_num(errors, nan=np.inf)


def _at_targets(
    smoother: Smoother, days: Days, count: int, rng: Generator
) -> futures.SimulatedStep:
    """The last step of paths from each origin to its target. These days share one horizon."""
    steps = futures.futures(smoother, days.origins, days.targets[0] - days.origins[0], count, rng)
    return deque(steps, maxlen=1)[0]
