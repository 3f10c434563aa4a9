"""Forecasts of the state and the observations, and the risk in future returns."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.analysis.futures import futures
from hiddendiff.data.continuing import future_index
from hiddendiff.data.series import MEASURE
from hiddendiff.data.tables import as_table
from hiddendiff.data.timeline import calendar, label
from hiddendiff.errors import DataError, OptionError
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
from hiddendiff.model.spec import columns_of
from hiddendiff.results.arviz_versions import Result
from hiddendiff.seeds import Seed

_MOST_VALUES = 20_000_000  # paths times steps


def forecast(
    result: Result,
    horizon: int = 10,
    *,
    level: float = 0.9,
    risk_level: float = 0.99,
    draws: int = 200,
    paths: int = 100_000,
    covariates: Any = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Forecast the hidden state and the observations; for returns, their risk too.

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
        How many futures to simulate in all.
    covariates
        For a model with covariates, their future rows. In a table with dates, those are the rows
        after the last observation. Lags of y need none.
    seed
        An integer or a NumPy generator, to make the answer repeat.

    Returns
    -------
    pandas.DataFrame
        A row for each step, with the `mean`, `median`, `lower` and `upper` of ``state_*``, of
        ``y_*`` and of any ``measure_*``. The quantiles of counts are whole numbers. Returns add
        `value_at_risk` and `expected_shortfall`, as positive losses, for that step's return and, as
        ``total_*``, for the sum of the returns up to it. The index continues the calendar of the
        data; it knows weekends but not holidays.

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
        are left out.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, seed=1, draws=200)
    >>> ahead = hd.forecast(result, horizon=2, draws=20, seed=1)
    >>> print(y.index[-1].date(), *ahead.index.date)
    2019-01-03 2019-01-04 2019-01-07
    """
    tails, fitted = checked_level(level), Fitted(result, seed)
    checked_level(risk_level)
    horizon, points = count("The horizon", horizon, 1), fitted.plausible(count("draws", draws, 1))
    if count("paths", paths, 100) * horizon > _MOST_VALUES:
        raise OptionError(f"A horizon of {horizon} allows at most {_MOST_VALUES // horizon} paths.")
    each = -(-paths // len(points))
    ahead, observation = _future_rows(fitted, covariates, horizon), fitted.model.observation
    parts = fitted.each(
        points, lambda smoother: _paths(smoother, ahead, each, fitted.rng), "forecast"
    )
    simulated = np.concatenate(list(parts), axis=-1)
    columns, y = {"step": np.arange(1, horizon + 1)}, simulated[1]
    for name, values in zip(("state", "y", MEASURE), simulated, strict=False):
        how: Any = "inverted_cdf" if name == "y" and observation.discrete else "linear"
        lower, median, upper = np.quantile(values, [tails[0], 0.5, tails[1]], axis=1, method=how)
        figures = {"mean": values.mean(axis=1), "median": median, "lower": lower, "upper": upper}
        columns |= {f"{name}_{key}": figure for key, figure in figures.items()}
    if observation.takes_returns:
        for prefix, losses in (("", -y), ("total_", -np.cumsum(y, axis=0))):
            threshold = np.quantile(losses, risk_level, axis=1)
            columns[f"{prefix}value_at_risk"] = threshold
            beyond = losses >= threshold[:, None]
            columns[f"{prefix}expected_shortfall"] = losses.mean(axis=1, where=beyond)
    series = fitted.series
    steps = None if series.times is None else series.times / fitted.model.state.dt
    dated = calendar(ahead.index) is not None
    index = ahead.index if dated else future_index(series.given.index, horizon, steps)
    table = pd.DataFrame(columns, index=index)
    table.attrs = {"level": level, "risk_level": risk_level}
    return table


def _future_rows(fitted: Fitted, covariates: Any, horizon: int) -> pd.DataFrame:
    model, index = fitted.model, fitted.series.given.index
    names = [name for name in model.covariates.columns if name not in model.covariates.lags]
    if covariates is not None and not model.covariates:
        raise DataError(f'Model "{model.name}" has no covariates.')
    if names and covariates is not None:
        covariates = as_table(covariates)
        if covariates.index.isin(index[-1:]).any():
            covariates = covariates.iloc[covariates.index.isin(index[-1:]).argmax() + 1 :]
        elif (ours := calendar(index)) is not None and (
            theirs := calendar(covariates.index)
        ) is not None:
            covariates = covariates[theirs.tz_localize(None) > ours.tz_localize(None)[-1]]
    try:
        return columns_of(model).first_rows(covariates, horizon)
    except DataError as error:
        raise DataError(
            f"A forecast needs the covariates after {label(index[-1])}. {error}"
        ) from None


def _paths(smoother: Smoother, ahead: pd.DataFrame, paths: int, rng: np.random.Generator) -> Array:
    """Future states, observations and any second series, with axes (which, step, path)."""
    model, series = smoother.model, smoother.series
    steps: list[Any] = []
    sides = [series.at(-1), *({name: row[name] for name in ahead} for _, row in ahead.iterrows())]
    recent = series.given.dropna().to_numpy()[::-1][
        : max(model.covariates.lags.values(), default=0)
    ]
    last = smoother.draw_last(rng, paths)
    for x, y, noise in futures(model, smoother.values, last, series.y[-1], sides, recent, rng):
        measured = model.observation.log_measure_density is not None
        steps.append(
            [x, y, rng.normal(*model.observation.measure_law(x, noise))] if measured else [x, y]
        )
    return np.swapaxes(steps, 0, 1)
