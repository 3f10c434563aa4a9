"""A dataset and a model's constants at every time, as the filters take them."""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.model import Array, Constants, Model, StepInputs, Values
from hiddendiff.model.compiling import as_records

NO_MEASURE = np.full(1, np.nan)  # one entry serves all times


def constants_by_time(model: Model, series: Dataset, values: Values) -> tuple[Constants, Constants]:
    """The constants of the step out of each time, and those of each time's observation.

    Those that vary have time as their last axis. The values may be columns, with a row for each point.
    """
    gaps = 1.0 if series.gaps is None else np.r_[series.gaps, 1.0]
    return model.constants(values, series.covariates, gaps)


def measure_by_time(series: Dataset) -> Array:
    """The realized measure, NaN where it is missing."""
    return NO_MEASURE if series.measure is None else series.measure


def compiled_inputs(model: Model, series: Dataset, values: Values) -> StepInputs:
    """The inputs of all times at one parameter point, from which compiled code takes `inputs_at`."""
    state_params, obs_params = map(as_records, constants_by_time(model, series, values))
    return StepInputs(series.y, measure_by_time(series), state_params, obs_params)


def step_inputs_at(model: Model, series: Dataset, values: Values, t: int) -> StepInputs:
    """The inputs of one time, for NumPy. The values may have an entry for each particle."""
    measure = np.nan if series.measure is None else series.measure[t]
    return StepInputs(series.y[t], measure, *model.constants(values, series.at(t)))


def count_points(columns: Values) -> int:
    """How many parameter points these columns hold."""
    return len(next(iter(columns.values())))
