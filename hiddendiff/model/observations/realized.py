"""Formulas for a realized measure: its logarithm is bias + log v(x) + measure_sd N(0, 1)."""

import numpy as np

from hiddendiff.model.formulas import Array, Constants, Real, Values, formula, normal_log_density
from hiddendiff.model.intervals import POSITIVE, REAL
from hiddendiff.model.observations.innovations import log_variance

SUPPORTS = {"bias": REAL, "measure_sd": POSITIVE}


@formula
def log_density(x: Real, params: Constants) -> Real:
    """log p(measure | x), or 0 where it is missing."""
    return params.measured * normal_log_density(
        params.measure, params.bias + log_variance(x, params), params.measure_sd
    )


def constants(values: Values) -> Values:
    """Those that the measure adds. Until `Model.constants` gives it, it is missing."""
    return {name: values[name] for name in SUPPORTS} | {"measure": 0.0, "measured": 0.0}


def guess(measure: Array, mean_log_variance: float) -> Values:
    """Most of the measure's change from day to day is taken to be noise."""
    measure = measure[~np.isnan(measure)]
    return {"bias": measure.mean() - mean_log_variance, "measure_sd": 0.6 * np.diff(measure).std()}
