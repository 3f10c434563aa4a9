"""The rolling origin of a backtest: what each day may know, and which parameter points serve it.

Days are positions in the dataset. A forecast has an *origin*, the last position that it knows, and
a *target*. `known` counts the positions up to and including an origin.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff import errors
from hiddendiff.data.dataset import Dataset, require_information
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.data.timeline import calendar, label
from hiddendiff.filtering.constants import restarted
from hiddendiff.filtering.dataset import require_identified, unidentified, window
from hiddendiff.inference.fitting import describe_failure, run_method
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.grid.ibis import Ibis, Stage
from hiddendiff.methods.grid.increments import calibrated, daily_increments
from hiddendiff.model import Array, Model
from hiddendiff.numerics.weights import WeightedSample
from hiddendiff.results.answer import Answer
from hiddendiff.runtime.workers import batches

# Each point costs a filter, and more of them lessen a forecast's Monte Carlo error.
_IBIS_POINTS = 1000  # their ESS may halve between two rejuvenations
_KEPT = 200  # draws of a fit, which keep equal weights until the next
_LONG = 1000  # days in a stage that needs no refit
_UPDATING = ("exact", "sequential")


class View(NamedTuple):
    """A window of the data and the days after it, as they are read from within that window."""

    model: Model  # with an initial law that suits the window's first day
    series: Dataset
    offset: int  # the position in the whole series at which it begins
    mean: float  # what has been taken from every value


@dataclass(frozen=True)
class BacktestPlan:
    """The checked arguments of `backtest`. `start` is how many rows the first forecast knows."""

    model: Model
    series: Dataset
    method: str | Estimator
    options: dict[str, Any]
    start: int
    horizon: int
    window: int | None
    refit_every: int
    risk_level: float
    demean: bool
    seed: int

    @cached_property
    def origins(self) -> Array:
        """The last position that each forecast knows, shape (forecasts,)."""
        return self.series.rows[self.start - self.series.first - 1 : -self.horizon]

    @cached_property
    def targets(self) -> Array:
        """The position that each forecast is for, shape (forecasts,)."""
        return self.series.rows[-len(self.origins) :]

    def blocks(self, size: int) -> list[Array]:
        """The indices of the forecasts, in consecutive blocks of `size`."""
        return batches(np.arange(len(self.origins)), size)

    def view(self, known: int, stop: int) -> View:
        """The window that ends with `known` positions, and the later ones up to `stop`.

        Whether zeros are rounded or filled in, their size and the mean come from the window alone.
        """
        model = self.model
        series = self.series.part(0, stop)
        earlier_rows = series.rows_before(known) - (self.window or known)
        if earlier_rows > 0:
            model = restarted(model)
            series = window(model, series, series.rows[earlier_rows], known)
        offset = stop - len(series)
        if series.holds_returns:
            series = series.read(series.rows_before(known - offset))
        mean = float(np.nanmean(series.lag_values[: known - offset])) if self.demean else 0.0
        return View(model, replace(series, y=series.y - mean), offset, mean)


def known_at_start(series: Dataset, start: Any, horizon: int) -> int:
    """How many of the user's rows the first forecast knows."""
    total = len(series.source)
    least = series.first + FEWEST_OBSERVATIONS
    known = start
    if start is None:
        known = total // 2 if total // 2 >= least else (total + series.first) // 2
    elif not isinstance(start, Integral):
        known = _rows_before(series.source.index, start)
    if not least <= known <= total - horizon:
        raise errors.OptionError(
            f"The first forecast must know from {least} to {total - horizon} of the "
            f"{total} observations, and start={start!r} gives it {known}."
        )
    return int(known)


def _rows_before(index: pd.Index, start: Any) -> int:
    """How many rows are dated before `start`."""
    try:
        first = pd.DatetimeIndex([start.to_timestamp() if isinstance(start, pd.Period) else start])
    except (ValueError, TypeError):
        first = None
    dates = calendar(index)
    if dates is None or first is None or isinstance(start, float):
        message = f"start is a number of observations, or a date of a dated series, not {start!r}."
        raise errors.OptionError(message)
    # A date without a zone, or beside dates that have none, is read on their own clock.
    if dates.tz is None or first.tz is None:
        dates = dates.tz_localize(None)
        first = first.tz_localize(None)
    return int((dates < first[0]).sum())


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
            u = space.unconstrain(_refit(plan, problem, known, faults))
        except (errors.FitError, errors.DataError) as error:
            if served[0] == 0:
                raise
            where = plan.series.describe(known - 1)
            message = f"The fit up to {where} failed, and the one before it was kept."
            problem.warn(errors.ConvergenceWarning, f"{message} {describe_failure(error)}")
        view = plan.view(known, plan.targets[served[-1]] + 1)
        own = replace(problem, model=view.model)
        begin = known - view.offset
        accuracy = calibrated(own, space, WeightedSample.even(u), view.series)
        table = daily_increments(own, space, u, view.series, begin, accuracy)
        usable = np.where(np.isfinite(table[:, 0]), 0.0, -np.inf)
        stage = Stage(space, u, begin, usable, table[:, 1:], view.series, accuracy, learns=False)
        yield Period(served, stage, view)


def _refit(plan: BacktestPlan, problem: Problem, known: int, faults: list[Warning]) -> Array:
    """A point estimate alone, or some of the draws: shape (n, d), in natural units."""
    if not plan.model.free:
        return np.empty((1, 0))
    view = plan.view(known, known)
    model, past = view.model, view.series
    silent = unidentified(model, past)
    for name, fault in silent.items():
        problem.warn(
            errors.FlatObjectiveWarning,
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
