"""One period's forecasts, and how each day's observation scored under them.

Each forecast is the predictive law, mixed over some of the period's parameter points.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from hiddendiff.analysis.futures import needs_paths
from hiddendiff.analysis.predictive import PredictiveLaw, predict
from hiddendiff.errors import FitError
from hiddendiff.experiments.backtest.filters import Days, Filters, Points
from hiddendiff.experiments.backtest.plan import BacktestPlan, View
from hiddendiff.experiments.backtest.rolling_origin import Period
from hiddendiff.experiments.backtest.simulating import simulated_law, simulated_scores
from hiddendiff.filtering import Accuracy
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.grid.increments import daily_increments
from hiddendiff.model.formulas import Array
from hiddendiff.runtime.workers import batches

_POINTS = 32  # parameter points in a forecast's law
_POINTS_FOR_SCORES = 128  # and in its density, whose tail depends far more on them
_DAYS_AT_ONCE, _SIMULATED_DAYS_AT_ONCE = 250, 50  # these keep the laws within 100 MB


def scored(plan: BacktestPlan, problem: Problem, period: Period) -> pd.DataFrame:
    """A row for each forecast of the period."""
    view = period.view
    origins = plan.origins[period.forecasts] - view.offset
    targets = plan.targets[period.forecasts] - view.offset
    whole = Days(origins, targets, origins + 1 - period.stage.begin)
    filters = Filters(problem, period, whole)
    simulates = needs_paths(view.model, plan.horizon)
    one_step = None
    if plan.horizon == 1 and view.series.measure is None:
        one_step = _one_step_scores(problem, period, whole, filters.accuracy)
    tables = []
    for block in _blocks(whole, simulates):
        days = Days(*(part[block] for part in whole))
        rng = np.random.default_rng([plan.seed, view.offset + days.origins[0], 1])
        points = filters.points(days, _POINTS, rng)
        if simulates:
            law = simulated_law(points, days, rng)
            scores = simulated_scores(problem, points, days, rng)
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
