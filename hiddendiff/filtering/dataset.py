"""Pairs a user's data with the model that is to filter them. Every entry point gets its dataset here."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data import rows as user_rows
from hiddendiff.data.appending import appended
from hiddendiff.data.covariates import CovariateColumns, dependent_columns
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.future import continued
from hiddendiff.data.realized import require_log_variance, returns_and_measure
from hiddendiff.data.rows import Rows, matched_rows, observed_columns
from hiddendiff.data.series import FEWEST_OBSERVATIONS, autocorrelation, looks_like_prices
from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.filtering.constants import first_confining
from hiddendiff.model import Model, inputs_of, load_model
from hiddendiff.model.spec import categorised, columns_of
from hiddendiff.runtime.files import PathLike


def model_for(source: Model | PathLike, covariates: Any, y: Any = None) -> Model:
    """A model, loaded if need be, with dummies for the categories that occur where `y` is observed."""
    model = load_model(source)
    if not model.covariates or not model.inputs:
        return model
    table = columns_of(model).table(covariates)
    if y is not None:
        observed = _observed(model, y)
        table = user_rows.covariates_for(observed, user_rows.has_labels(y), table)
        table = table[user_rows.is_observed(observed)]
    return categorised(model, table)


def observe(model: Model, y: Any, times: Any = None, covariates: Any = None) -> Dataset:
    """The dataset of `y`, its `times` and its `covariates`, checked against what the model takes."""
    columns = _columns(model, covariates)
    observed = _observed(model, y)
    labelled, lags = user_rows.has_labels(y), model.covariates.lags
    rows = matched_rows(observed, labelled, times, covariates, columns, lags)
    return _dataset(model, rows)


def with_new_rows(
    model: Model, old: Dataset, y: Any, times: Any, covariates: Any
) -> tuple[Dataset, list[str]]:
    """The dataset with new observations appended, and remarks on how they meet the old."""
    columns = _columns(model, covariates)
    new = _observed(model, [y] if np.isscalar(y) else y, old.source)
    rows, remarks = appended(old.source, new, model.state.dt, times, covariates, columns)
    return _dataset(model, rows), remarks


def with_future(
    model: Model, past: Dataset, horizon: int, times: Any, covariates: Any
) -> tuple[Dataset, list[str]]:
    """The dataset with `horizon` unobserved rows appended, and remarks on their covariates."""
    columns = _columns(model, covariates)
    rows, remarks = continued(past.source, horizon, model.state.dt, times, covariates, columns)
    return _dataset(model, rows), remarks


def _columns(model: Model, covariates: Any) -> CovariateColumns:
    """The columns that the model takes. Covariates for a model that has none are refused."""
    if covariates is not None and not (model.covariates or model.inputs):
        raise DataError(
            f'Model "{model.name}" has no covariates. Name them with model.with_covariates(mean=[...]) '
            "or (level=[...])."
        )
    return columns_of(model)


def _observed(model: Model, y: Any, earlier: Rows | None = None) -> pd.DataFrame:
    if model.observation.measure is None:
        return observed_columns(y)
    plain_returns = not model.covariates.mean
    return observed_columns(*returns_and_measure(y, model.name, plain_returns, earlier))


def _dataset(model: Model, rows: Rows) -> Dataset:
    observation, state = model.observation, model.state
    holds_returns = observation.takes_returns and _are_returns(model, rows)
    # A law that varies in time has an entry for each step of dt, and none for a time between two.
    any_gap = state.any_gap and not (state.time_points or observation.time_points)
    series = Dataset.of(rows, state.dt, holds_returns, any_gap)
    model.require_times(len(series))
    for name in inputs_of(observation):
        if (negative := np.flatnonzero(rows.covariates[name] < 0)).size:
            where = label(rows.index[negative[0]])
            raise DataError(f'"{name}" cannot be negative, as it is at {where}.')
    wrong, takes = observation.refusal(series.lag_values, series.covariates)
    if wrong.any():
        raise DataError(
            f'Model "{model.name}" takes {takes}, but the series has {series.describe(wrong.argmax())} '
            f"({wrong.sum()} such values). Correct them, or mark them missing with NaN."
        )
    if series.gaps is not None and not any_gap:
        raise UnsupportedError(
            f'The state of model "{model.name}" moves in even steps of dt = {state.dt:g}, so times '
            "must be whole steps apart. Uneven times need a state with an exact continuous-time "
            "transition, and laws that do not vary in time."
        )
    return _for_filter(model, series)


def _for_filter(model: Model, series: Dataset) -> Dataset:
    """The dataset as the filter takes it.

    A row with no exposure or no trials says nothing, and becomes missing. A state that starts flat
    begins at the first observation that confines it.
    """
    for name in inputs_of(model.observation):
        series = series.without(series.covariates[name] == 0)
    return series.starting_at(first_confining(model, series)) if model.state.flat else series


def window(model: Model, series: Dataset, start: int, known: int) -> Dataset:
    """The dataset from about the position `start` on, for a filter that must begin before `known`.

    A flat state begins at the first observation that confines it, or further back if there is none.
    """
    while model.state.flat and start > 0:
        try:
            skipped = first_confining(model, series.part(start, known))
            return series.part(start + skipped, len(series))
        except DataError:
            start -= known - start
    return series.part(max(start, 0), len(series))


def _are_returns(model: Model, rows: Rows) -> bool:
    """Whether y are returns, and not levels that the model's mean explains.

    Other levels are refused as prices, and so is a realized measure that is no logarithm.
    """
    deviations = rows.y.dropna().to_numpy()
    if evidence := looks_like_prices(deviations):
        deviations = _less_the_mean(model, rows)
        # Beside a constant alone, only their memory tells prices from returns with a large mean.
        most_memory = 0.95 if model.covariates.mean else 0.5
        if looks_like_prices(deviations) or autocorrelation(deviations) > most_memory:
            what = "The series" if rows.y.name is None else f'Column "{rows.y.name}"'
            raise DataError(
                f'{what} looks like prices ({evidence}), but model "{model.name}" takes returns. '
                "Pass --prices, or call hd.log_returns."
            )
    if rows.measure is not None:
        require_log_variance(deviations, rows.measure, rows.y.name)
    return not evidence


def _less_the_mean(model: Model, rows: Rows) -> Any:
    """The observations less the model's mean: fixed where it is, and otherwise by least squares."""
    complete = rows.y.notna().to_numpy() & rows.covariates.notna().all(axis=1).to_numpy()
    known_mean = float(model.known_obs_params().mean)
    y = rows.y.to_numpy()[complete] - np.nan_to_num(known_mean)
    design = [np.full(len(y), float(np.isnan(known_mean)))]
    for name, column in model.covariates.in_role("mean").items():
        values = rows.covariates[column].to_numpy()[complete]
        if name in model.fixed:
            y = y - model.fixed[name] * values
        else:
            design.append(values / (np.abs(values).max(initial=0.0) or 1.0))
    matrix = np.column_stack(design)
    return y - matrix @ np.linalg.lstsq(matrix, y)[0]


def unidentified(model: Model, series: Dataset) -> dict[str, str]:
    """The estimated coefficients that these data cannot tell from the others, each with the reason."""
    state, observation = model.state, model.observation
    if model.covariates.coefficients.keys().isdisjoint(model.free):
        return {}
    level = state.flat or observation.offset_name in model.free or not state.closed_form
    if state.stationary and not level:  # whether some estimated parameter sets the state's mean
        unknown = dict.fromkeys(model.free, np.nan) | model.fixed
        level = bool(np.isnan(state.initial_moments(state.constants(unknown))[0]))
    groups: list[tuple[tuple[str, ...], bool]] = [(("mean", "level"), level)]
    if not observation.locates_state:
        groups = [(("mean",), observation.mean_name in model.free), (("level",), level)]
    faults = {}
    for roles, intercept in groups:
        columns = {n: c for n, c in model.covariates.in_role(*roles).items() if n in model.free}
        design = pd.DataFrame({n: series.covariates[c][series.seen] for n, c in columns.items()})
        for name, fault in dependent_columns(design, intercept).items() if columns else ():
            for other, column in columns.items():
                fault = fault.replace(f'"{other}"', f'"{column}"')
            faults[name] = f'Covariate "{columns[name]}" {fault}'
    return faults


def require_identified(model: Model, series: Dataset) -> None:
    """Refuse covariates whose coefficients the data cannot tell apart, and an empty second series."""
    if series.measure is not None and np.isfinite(series.measure).sum() < FEWEST_OBSERVATIONS:
        raise DataError(f"A fit needs at least {FEWEST_OBSERVATIONS} values of the measure.")
    for fault in unidentified(model, series).values():
        raise DataError(f"{fault}, so its coefficient cannot be estimated. Drop it.")
