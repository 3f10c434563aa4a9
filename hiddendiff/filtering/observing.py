"""Pairs a series with the model that is to filter it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.covariates import as_table, matched, require_independent
from hiddendiff.data.dataset import Dataset, prepare
from hiddendiff.data.series import FEWEST_OBSERVATIONS, MEASURE, as_series
from hiddendiff.data.timeline import label
from hiddendiff.data.zeros import stand_in
from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.model.spec import Model


def observe(model: Model, y: Any, times: Any = None, covariates: Any = None) -> Dataset:
    """Check `y`, its `times` and its `covariates` against what the model takes."""
    observation, state, measure = model.observation, model.state, None
    if observation.log_measure_density is not None:
        y, measure = _two_columns(model, y)
    series = prepare(
        y, model=model.name, returns=observation.takes_returns, dt=state.dt, times=times
    )
    wrong, takes = observation.refusal(series.y)
    if wrong.any():
        raise DataError(
            f'Model "{model.name}" takes {takes}, but the series has {series.describe(wrong.argmax())} '
            f"({wrong.sum()} such values). Correct them, or mark them missing with NaN."
        )
    if covariates is not None and not model.covariates:
        raise DataError(
            f'Model "{model.name}" has no covariates. Name them with model.with_covariates(mean=[...]) '
            "or (level=[...])."
        )
    if model.covariates or measure is not None:
        series = _with_columns(model, series, covariates, measure)
    if state.flat and not series.seen[0]:
        raise DataError(
            f'Model "{model.name}" starts flat, so its first observation must be there. Begin the '
            "series at one, or give the state an initial law with model.with_initial."
        )
    if series.gaps is not None and not state.any_gap:
        raise UnsupportedError(
            f'The state of model "{model.name}" moves in even steps of dt = {state.dt:g}, so times '
            "must be whole steps apart. Uneven times need a state with an exact continuous-time "
            "transition."
        )
    return series


def _two_columns(model: Model, data: Any) -> tuple[pd.Series, pd.Series]:
    """The returns, and the logarithm of their realized variance."""
    named = hasattr(data, "columns") or isinstance(data, Mapping)
    table = as_table(data) if named else pd.DataFrame(data)
    if table.shape[1] != 2:
        raise DataError(
            f'Model "{model.name}" takes a table of two columns, the return and the logarithm of its '
            f"realized variance, but got {table.shape[1]}. On the command line, pass --measure."
        )
    y, measure = (as_series(table.iloc[:, j]) for j in range(2))
    if y.count() > 2 and measure.count() > 2:
        expected = np.log((y**2).mean())
        if (
            y.mean() < -2 * y.std()
            or (measure.min() >= 0 and abs(measure.median() - expected) > 3)
            or (measure.min() >= 0 and measure.skew() > 2)
        ):
            raise DataError(
                f'Column "{measure.name}" does not look like the logarithm of the variance of column '
                f'"{y.name}": it is typically {measure.median():.3g}, and not near {expected:.3g}. '
                "Put the returns first, and take the logarithm of the realized variance."
            )
    return y, measure


def _with_columns(
    model: Model, series: Dataset, covariates: Any, measure: pd.Series | None
) -> Dataset:
    """Add the covariates and the measure. An observation whose lags are unknown is taken as given."""
    own, y, side = model.covariates, series.y.copy(), {}
    columns = matched(covariates, own.columns, own.lags, series.given, model.name)
    y[series.rows[columns.isna().any(axis=1)]] = np.nan
    for name in columns:
        side[name] = np.zeros(len(y))
        side[name][series.rows] = columns[name].fillna(0.0)
    if measure is not None:
        columns = columns.assign(**{MEASURE: measure.to_numpy()})
        side[MEASURE] = np.full(len(y), np.nan)
        side[MEASURE][series.rows] = measure
    return replace(series, y=y, columns=columns, side=side)


def require_identified(model: Model, series: Dataset) -> None:
    """Refuse covariates whose coefficients the data cannot tell apart, and an empty second series."""
    if MEASURE in series.side and np.isfinite(series.side[MEASURE]).sum() < FEWEST_OBSERVATIONS:
        raise DataError(
            f"A fit needs at least {FEWEST_OBSERVATIONS} values of the realized measure."
        )
    state, observation = model.state, model.observation
    free = {
        name: place for name, place in model.covariates.coefficients.items() if name in model.free
    }
    if not free:
        return
    level = state.flat or observation.offset_name in model.free or not state.closed_form
    if state.stationary and not level:  # whether some estimated parameter sets the state's mean
        unknown = dict.fromkeys(model.free, np.nan) | model.fixed
        level = bool(np.isnan(state.initial_moments(state.constants(unknown))[0]))
    groups: list[tuple[tuple[str, ...], bool]] = [(("mean", "level"), level)]
    if not observation.locates_state:
        groups = [(("mean",), observation.mean_name in model.free), (("level",), level)]
    for roles, intercept in groups:
        names = [column for role, column in free.values() if role in roles]
        design = np.array([series.side[name][series.seen] for name in names]).T
        if names:
            require_independent(pd.DataFrame(design, columns=names), intercept)


def zeros_message(series: Dataset) -> str:
    """Tell the user how zero returns were read."""
    zeros, given = series.zeros, series.given
    what = "zero, or zero but for a rounding residue"
    if zeros.value:
        what = f"identical ({zeros.value:.3g}), as zeros are after demeaning"
    found = f"{zeros.total} of {given.count()} returns are {what}."
    if zeros.filled:
        return (
            f"{found} That is more than rounding explains: prices seem to be filled forward over days "
            f"without trading, first at {label(given.index[zeros.where.argmax()])}. They were read as "
            "missing, so each still counts as a step of time. Drop those rows to count trading days."
        )
    return (
        f"{found} They were read as rounded values of size {stand_in(given.to_numpy(), zeros):.3g}. "
        "If they are days without trading, make them NaN."
    )
