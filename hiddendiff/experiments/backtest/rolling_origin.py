"""The rolling origin of a backtest: which parameter points serve each day, and with what weights."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hiddendiff.data.dataset import require_information
from hiddendiff.data.timeline import label
from hiddendiff.errors import ConvergenceWarning, DataError, FitError, FlatObjectiveWarning
from hiddendiff.experiments.backtest.plan import BacktestPlan, View
from hiddendiff.filtering.dataset import require_identified, unidentified
from hiddendiff.inference.fitting import describe_failure, run_method
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.grid.ibis import Ibis, Stage
from hiddendiff.methods.grid.increments import calibrated, daily_increments
from hiddendiff.model import Array
from hiddendiff.numerics.weights import WeightedSample
from hiddendiff.results.answer import Answer

# Each point costs a filter, and more of them lessen a forecast's Monte Carlo error.
_IBIS_POINTS = 1000  # their ESS may halve between two rejuvenations
_KEPT = 200  # draws of a fit, which keep equal weights until the next
_LONG = 1000  # days in a stage that needs no refit
_UPDATING = ("exact", "sequential")


class Period(NamedTuple):
    """A stage of parameter points, with the numbers of the forecasts that it serves.

    The `view` runs to the last of their targets. The stage counts its days from the view's first.
    """

    forecasts: Array
    stage: Stage
    view: View


def periods(plan: BacktestPlan, problem: Problem, faults: list[Warning]) -> Iterator[Period]:
    """The periods in order. `faults` are the screen's findings, which may explain a failure."""
    if plan.model.free:
        require_identified(plan.model, plan.series)
    updates = plan.method in _UPDATING and plan.window is None and plan.model.free
    return (_updated if updates else _refitted)(plan, problem, faults)


def _updated(plan: BacktestPlan, problem: Problem, faults: list[Warning]) -> Iterator[Period]:
    """Each day's own posterior. A coefficient of which the past says nothing has its prior."""
    first = plan.origins[0] + 1
    past = plan.view(first, first)
    space = posterior_space(plan.model, past.series)
    draws = _fit(plan, problem, past, faults).draws
    u = space.unconstrain(draws.reshape(-1, len(space.names)))
    ibis = Ibis(problem, space, _IBIS_POINTS, lambda known, stop: plan.view(known, stop).series)
    for stage in ibis.stages(WeightedSample.even(u), first):
        served = np.flatnonzero((stage.begin <= plan.origins + 1) & (plan.origins + 1 < stage.end))
        if len(served):
            yield Period(served, stage, plan.view(stage.begin, plan.targets[served[-1]] + 1))
        if stage.end > plan.origins[-1] + 1:
            return


def _refitted(plan: BacktestPlan, problem: Problem, faults: list[Warning]) -> Iterator[Period]:
    """Parameters that stand from one fit to the next."""
    every = plan.refit_every if plan.model.free or plan.window or plan.demean else _LONG
    space = plan.model.space()
    for served in plan.blocks(every):
        known = plan.origins[served[0]] + 1
        try:
            u = space.unconstrain(_standing_points(plan, problem, known, faults))
        except (FitError, DataError) as error:
            if served[0] == 0:
                raise
            where = plan.series.describe(known - 1)
            message = f"The fit up to {where} failed, and the one before it was kept."
            problem.warn(ConvergenceWarning, f"{message} {describe_failure(error)}")
        view = plan.view(known, plan.targets[served[-1]] + 1)
        own = replace(problem, model=view.model)
        begin = known - view.offset
        accuracy = calibrated(own, space, WeightedSample.even(u), view.series)
        table = daily_increments(own, space, u, view.series, begin, accuracy)
        usable = np.where(np.isfinite(table[:, 0]), 0.0, -np.inf)
        stage = Stage(space, u, begin, usable, table[:, 1:], view.series, accuracy, learns=False)
        yield Period(served, stage, view)


def _standing_points(
    plan: BacktestPlan, problem: Problem, known: int, faults: list[Warning]
) -> Array:
    """A point estimate alone, or some of the draws: shape (n, d), in natural units."""
    if not plan.model.free:
        return np.empty((1, 0))
    view = plan.view(known, known)
    model, past = view.model, view.series
    silent = unidentified(model, past)
    for name, fault in silent.items():
        problem.warn(
            FlatObjectiveWarning,
            f"The window that ends at {label(past.given.index[-1])} cannot estimate {name}. {fault}. "
            f"Until the next fit, {name} is held at zero.",
        )
    model = model.fix(**dict.fromkeys(silent, 0.0))
    x = np.empty((1, 0))
    if model.free:
        answer = _fit(plan, problem, view._replace(model=model), faults)
        x = answer.draws.reshape(-1, len(model.free))
        x = x[:: math.ceil(len(x) / _KEPT)] if answer.point is None else answer.point.estimate[None]
    points = np.zeros((len(x), len(plan.model.free)))
    points[:, np.isin(plan.model.free, model.free)] = x
    return points


def _fit(plan: BacktestPlan, problem: Problem, past: View, faults: list[Warning]) -> Answer:
    """The backtest's method, on a view that ends with the last day that is known."""
    model, series, offset, _ = past
    require_information(series)
    seed = int(np.random.default_rng([plan.seed, offset + len(series)]).integers(2**62))
    run = run_method(model, series, plan.method, seed, problem.cores, plan.options, faults=faults)
    problem.warnings += run.warnings[len(faults) :]
    return run.answer
