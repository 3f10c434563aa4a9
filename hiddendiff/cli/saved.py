"""Saved results: loading one series' result, and putting later dates on its clock."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hiddendiff as hd
from hiddendiff.cli.remembering import memory_of
from hiddendiff.data.series import Array
from hiddendiff.errors import DataError, OptionError
from hiddendiff.results.container import SERIES, data_of
from hiddendiff.results.panel import fitted_series

_WHOLE = 1e-6  # a number of steps this near a whole one is whole, but for rounding error


def load_result(file: str | Path, series: str | None) -> Any:
    """A saved result of one series: the file's own, or the one that --series names."""
    result = hd.load(file)
    if SERIES not in result.attrs:
        if series is not None:
            raise OptionError(f'"{file}" holds one series: drop --series.')
        return result
    if series is None:
        first = fitted_series(result)[0]
        raise OptionError(f'"{file}" holds many series. Name one, as in --series "{first}".')
    return hd.select_series(result, series)


def times_after(result: Any, dates: pd.Index, step: str) -> Array:
    """The times of these dates, on the clock of a result that was fitted with this --step."""
    past, past_times = data_of(result)
    assert past_times is not None
    every_date = past.index.union(dates)
    clock = hd.times_from_dates(every_date, hd.model_of(result).state.dt, step)
    origin = clock[every_date.get_loc(past.index[0])] - past_times[0]
    return clock[every_date.get_indexer(dates)] - origin


def future_times(result: Any, covariates: pd.DataFrame | None, horizon: int) -> Array | None:
    """The times of the covariates' next dates, after a fit with --step; otherwise None."""
    memory = memory_of(result)
    step = None if memory is None else memory.reading.step
    if step is None or covariates is None or not isinstance(covariates.index, pd.DatetimeIndex):
        return None
    past, past_times = data_of(result)
    assert past_times is not None
    dates = covariates.index[covariates.index > past.index[-1]]
    if step.upper() == "B":
        dates = dates[dates.day_of_week < 5]  # Monday to Friday
    times = times_after(result, dates, step)

    def is_whole_step(times: Array) -> Array:
        steps = (times - past_times[-1]) / hd.model_of(result).state.dt
        return np.abs(steps - np.rint(steps)) <= _WHOLE

    if is_whole_step(past_times).all():  # a weekly series stays weekly beside daily covariates
        times = times[is_whole_step(times)]
    if len(times) < horizon:
        raise DataError(
            f"The --future file has {len(times)} rows for the steps after the fit, and --horizon is "
            f"{horizon}. Add rows, or lower --horizon."
        )
    return times[:horizon]
