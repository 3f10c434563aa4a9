"""Forecasts of the state and the observations, and the risk in future returns."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff import errors
from hiddendiff.analysis import volatility
from hiddendiff.analysis.fitted import Fitted, checked_level, checked_risk_level
from hiddendiff.analysis.futures import as_prediction, futures, needs_paths
from hiddendiff.analysis.marginals import central_first
from hiddendiff.analysis.predictive import Prediction, PredictiveLaw, predict
from hiddendiff.analysis.state_mixture import StateMixture
from hiddendiff.data.covariates import lagged
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import MEASURE
from hiddendiff.filtering import Smoother
from hiddendiff.filtering.dataset import with_future
from hiddendiff.filtering.nodes import Marginals
from hiddendiff.filtering.translation import state_columns
from hiddendiff.model import Array, Generator, Model, Values
from hiddendiff.model.checks import count
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime import progress
from hiddendiff.runtime.seeds import Seed

_MOST_VALUES = 20_000_000  # paths times steps
_EDGE_SHARE = 1e-5  # of a mean, that may come from the highest node of the state's law
_ROUGH_MEAN = 0.1  # a mean is doubted beyond this relative error, or this share from one path


def forecast(
    result: Result,
    horizon: int = 10,
    *,
    level: float = 0.9,
    risk_level: float = 0.99,
    draws: int = 200,
    paths: int = 100_000,
    covariates: Any = None,
    times: Any = None,
    periods_per_year: float | None = None,
    seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Forecast the hidden state and the observations; for returns, their risk too.

    Each step's law comes from quadrature. Paths are simulated only for the sums of returns, and
    for the steps at which a lag of y is not yet known.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    horizon
        How many steps ahead.
    level
        The probability in each interval.
    risk_level
        The level of the value at risk and the expected shortfall.
    draws
        How many of the result's parameter values to mix.
    paths
        How many futures to simulate in all, where some are needed.
    covariates
        For a model with covariates, a table with their future rows. It is matched by date, and may
        hold other days too. Lags of y need none.
    times
        The time of each step, if the fit had times. By default they are `dt` apart.
    periods_per_year
        How many returns make a year, for the annual volatility. By default the dates tell: 252 for
        weekdays, 365 for all days, 52 for weeks and 12 for months. Without dates, a `dt` such as
        1/252 does. If nothing does, volatility is not annualised.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    pandas.DataFrame
        A row for each step, with the `mean`, `median`, `lower` and `upper` of ``state_*``, of
        ``y_*`` and of any ``measure_*``. The quantiles of counts are whole numbers. Returns add
        `value_at_risk` and `expected_shortfall`, as positive losses, for that step's return and, as
        ``total_*``, for the sum of the returns up to it. Levels have no such sum. The index
        continues the calendar of the data; it knows weekends but not holidays.

        Returns also have the columns of volatility that `states` gives. Each is of that step's own
        return. Where a lag of y shifts the log variance, they are NaN once that lag is unknown.

    Raises
    ------
    GridError
        If many of the result's draws are too extreme to filter with.

    Warns
    -----
    GridWarning
        If a few draws were too extreme to filter with, and are left out.
    ApproximationWarning
        If the standard errors of a frequentist fit do not hold, and draws that the data rule out
        are left out; or if a mean cannot be trusted.
    DataConflictWarning
        If the covariates disagree with those of the fit.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, seed=1, draws=200)
    >>> ahead = hd.forecast(result, horizon=2, draws=20, seed=1)
    >>> print(y.index[-1].date(), *ahead.index.date)
    2019-01-03 2019-01-04 2019-01-07
    """
    levels = [0.5, *checked_level(level)]
    checked_risk_level(risk_level)
    with progress.shown(progressbar):
        fitted, horizon = Fitted(result, seed), count("The horizon", horizon, 1)
        model, points = fitted.model, central_first(fitted.plausible(draws))
        year = volatility.returns_a_year(model, fitted.series, periods_per_year)
        simulates = fitted.series.holds_returns or needs_paths(model, horizon)
        if count("paths", paths, 100) * horizon > _MOST_VALUES and simulates:
            most_paths = _MOST_VALUES // horizon
            raise errors.OptionError(f"A horizon of {horizon} allows at most {most_paths} paths.")
        series, remarks = with_future(model, fitted.series, horizon, times, covariates)
        errors.warn_of(map(errors.DataConflictWarning, remarks))
        fitted.series = _with_known_lags(model, series, horizon)
        each = -(-paths // len(points)) if simulates else 0
        look_ahead = partial(_outlook, horizon=horizon, paths=each, rng=fitted.rng)
        outlooks = list(fitted.each(points, look_ahead, "forecast"))
        columns = _columns(model, fitted.series, outlooks, levels, risk_level)
    index = series.source.index[-horizon:]
    table = pd.DataFrame(columns, index if index.nlevels > 1 else index.infer_objects())
    if table.index.dtype.kind == "M":
        table = table.rename_axis("date")
    table.attrs = {"level": level, "risk_level": risk_level}
    return volatility.with_units(table, result, year)


def _with_known_lags(model: Model, series: Dataset, horizon: int) -> Dataset:
    """The dataset with the lags that the future rows will have, where those are known already.

    Its own lags take the future rows for gaps, and pass over them.
    """
    covariates, future = dict(series.covariates), series.rows[-horizon:]
    for name, lag in model.covariates.lags.items():
        covariates[name] = covariates[name].copy()
        for earlier, target in enumerate(future[:lag]):
            covariates[name][target] = lagged(series.lag_values, lag - earlier)[future[0]]
    return replace(series, covariates=covariates)


class _Outlook(NamedTuple):
    """The future at one parameter point."""

    values: Values
    states: Marginals
    y: list[Prediction]  # for consecutive blocks of steps
    paths: Array  # of y, with the axes (step, path)


def _outlook(smoother: Smoother, horizon: int, paths: int, rng: Generator) -> _Outlook:
    model, rows = smoother.model, smoother.series.rows
    origins, targets = np.full(horizon, rows[-horizon - 1]), rows[-horizon:]
    known = min([horizon, *model.covariates.lags.values()])  # steps whose lags are all known
    prediction, states = _with_whole_mean(smoother, origins[:known], targets[:known])
    if known < horizon:
        states = predict(smoother, origins, targets)[1]
    blocks, simulated = [prediction], np.empty((horizon, paths))
    steps = futures(smoother, origins[:1], targets[-1] - origins[0], paths, rng) if paths else ()
    try:
        for position, step in enumerate(steps, origins[0] + 1):
            for row in np.flatnonzero(targets == position):
                simulated[row] = step.y[0]
                blocks += [as_prediction(model, step)] * int(row >= known)
    except errors.ModelError as error:
        raise errors.OptionError(
            f"The simulated paths explode: shorten the horizon. {error}"
        ) from None
    return _Outlook(smoother.values, states, blocks, simulated)


def _with_whole_mean(
    smoother: Smoother, origins: Array, targets: Array
) -> tuple[Prediction, Marginals]:
    """`predict`, with tails long enough for the mean: that of exp(x) lies far above the bulk of x."""
    while True:
        prediction, states = predict(smoother, origins, targets)
        if smoother.accuracy.has_longest_tails or not (_edge_share(prediction) > _EDGE_SHARE).any():
            return prediction, states
        smoother = smoother.with_longer_tails()


def _edge_share(prediction: Prediction) -> Array:
    highest = np.zeros(len(prediction.x), bool)
    occupied = np.where(prediction.masses != 0, np.arange(len(highest)), 0)
    highest[np.maximum.reduceat(occupied, prediction.starts[:-1])] = True
    return prediction.largest_share(highest)


def _columns(
    model: Model, series: Dataset, outlooks: list[_Outlook], levels: list[float], risk_level: float
) -> dict[str, Array]:
    """The forecast's columns. `levels` are those of the median and of the interval's two ends."""
    horizon = len(outlooks[0].paths)
    future = series.at(series.rows[-horizon:])
    mixture = StateMixture(model, future, [outlook.values for outlook in outlooks])
    for outlook in outlooks:
        mixture.add(outlook.states, outlook.values)
    columns = {"step": np.arange(1, horizon + 1)}
    columns |= _named("state", mixture.state.moments()[0], mixture.state.quantiles(levels))
    blocks = [PredictiveLaw.even(parts) for parts in zip(*(o.y for o in outlooks), strict=True)]
    columns |= _law_columns("y", blocks, levels)
    if series.measure is not None:
        measures = [PredictiveLaw.even([p.of_measure() for p in law.parts]) for law in blocks]
        columns |= _law_columns(MEASURE, measures, levels)
    if not model.observation.takes_returns:
        return columns
    value_at_risk, shortfall = np.hstack([law.risk(risk_level) for law in blocks])
    columns |= {"value_at_risk": value_at_risk, "expected_shortfall": shortfall}
    if series.holds_returns:
        columns |= _total_risk(columns, np.hstack([o.paths for o in outlooks]), risk_level)
    shifting = state_columns(model).values()
    lags = [lag for name, lag in model.covariates.lags.items() if name in shifting]
    is_known = columns["step"] <= min(lags, default=horizon)
    for name, column in mixture.displayed(levels).items():
        columns[name] = np.where(is_known, column, np.nan)
    return columns


def _law_columns(name: str, blocks: list[PredictiveLaw], levels: list[float]) -> dict[str, Array]:
    quantiles = np.hstack([law.quantiles(levels) for law in blocks])
    mean, error = np.hstack([law.mean() for law in blocks])
    # The first block is of quadrature nodes, and the others of paths.
    lopsided = [np.max([_edge_share(part) for part in blocks[0].parts], axis=0) > _EDGE_SHARE]
    for law in blocks[1:]:
        shares = np.mean([part.largest_share() for part in law.parts], axis=0)
        lopsided.append(shares / np.sqrt(len(law.parts)) > _ROUGH_MEAN)
    size = np.maximum(np.abs(mean), quantiles[2] - quantiles[1])
    if (doubtful := np.concatenate(lopsided) | ~(error <= _ROUGH_MEAN * size)).any():
        warnings.warn(
            f"{name}_mean cannot be trusted from step {doubtful.argmax() + 1} on: it rests on a few "
            "extreme states or parameter values, or does not exist. Use the median and the interval.",
            errors.ApproximationWarning,
            stacklevel=4,
        )
    return _named(name, mean, quantiles)


def _named(name: str, mean: Array, quantiles: Array) -> dict[str, Array]:
    figures = zip(("mean", "median", "lower", "upper"), (mean, *quantiles), strict=True)
    return {f"{name}_{key}": figure for key, figure in figures}


def _total_risk(columns: dict[str, Array], paths: Array, level: float) -> dict[str, Array]:
    """The risk of the running sum of the returns. At the first step it is that of the `columns`."""
    losses = -np.cumsum(paths, axis=0)
    value_at_risk = np.quantile(losses, level, axis=1)
    shortfall = losses.mean(axis=1, where=losses >= value_at_risk[:, None])
    value_at_risk[0] = columns["value_at_risk"][0]
    shortfall[0] = columns["expected_shortfall"][0]
    return {"total_value_at_risk": value_at_risk, "total_expected_shortfall": shortfall}
