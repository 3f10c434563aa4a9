"""Forecasts of the state and the observations, and the risk in future returns."""

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.data.continuing import future_index
from hiddendiff.errors import OptionError
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
from hiddendiff.model.states.base import given_shock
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
    seed
        An integer or a NumPy generator, to make the answer repeat.

    Returns
    -------
    pandas.DataFrame
        A row for each step, with the `mean`, `median`, `lower` and `upper` of ``state_*`` and of
        ``y_*``. Returns add `value_at_risk` and `expected_shortfall`, as positive losses, for that
        step's return and, as ``total_*``, for the sum of the returns up to it. The index continues
        the calendar of the data; it knows weekends but not holidays.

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
    futures = fitted.each(points, lambda c: _futures(c, horizon, each, fitted.rng), "forecast")
    x, y = np.concatenate(list(futures), axis=-1)
    columns = {"step": np.arange(1, horizon + 1)}
    for name, values in (("state", x), ("y", y)):
        lower, median, upper = np.quantile(values, [tails[0], 0.5, tails[1]], axis=1)
        figures = {"mean": values.mean(axis=1), "median": median, "lower": lower, "upper": upper}
        columns |= {f"{name}_{key}": figure for key, figure in figures.items()}
    if fitted.model.observation.takes_returns:
        for prefix, losses in (("", -y), ("total_", -np.cumsum(y, axis=0))):
            threshold = np.quantile(losses, risk_level, axis=1)
            columns[f"{prefix}value_at_risk"] = threshold
            beyond = losses >= threshold[:, None]
            columns[f"{prefix}expected_shortfall"] = losses.mean(axis=1, where=beyond)
    series = fitted.series
    steps = None if series.times is None else series.times / fitted.model.state.dt
    table = pd.DataFrame(columns, index=future_index(series.given.index, horizon, steps))
    table.attrs = {"level": level, "risk_level": risk_level}
    return table


def _futures(smoother: Smoother, horizon: int, paths: int, rng: np.random.Generator) -> Array:
    """Future states and observations, with axes (state or observation, step, path)."""
    state, observation = smoother.model.state, smoother.model.observation
    k, noise = state.constants(smoother.values), observation.constants(smoother.values, state.dt)
    x, y = smoother.draw_last(rng, paths), smoother.series.y[-1]
    if np.isnan(y):
        y = observation.draw(x, noise, rng)
    futures = np.empty((2, horizon, paths))
    for step in range(horizon):
        shock = observation.shock(y, x, noise) if observation.leverage else 0.0
        mean, sd = given_shock(state.mean(x, k), state.variance(x, k), noise.rho, shock)
        x = state.draw(x, mean, sd, k, rng, paths)
        y = observation.draw(x, noise, rng)
        futures[:, step] = x, y
    return futures
