"""A realized measure of the variance: its logarithm is bias + log v(x) + measure_sd N(0, 1)."""

import numpy as np
from scipy.special import ndtr

from hiddendiff.model.formulas import formula, normal_log_density
from hiddendiff.model.intervals import POSITIVE, REAL
from hiddendiff.model.observations.innovations import log_variance
from hiddendiff.model.types import Array, Constants, Generator, Real, Values

SUPPORTS = {"bias": REAL, "measure_sd": POSITIVE}


@formula
def _log_density(measure: Real, x: Real, params: Constants) -> Real:
    return normal_log_density(measure, params.bias + log_variance(x, params), params.measure_sd)


class RealizedMeasure:
    """The law of the second series given x. Its methods are like those of an `Observation`."""

    discrete = False
    log_density = staticmethod(_log_density)

    def expected(self, x: Array, params: Constants) -> Array:
        """E[measure | x]."""
        return params.bias + log_variance(x, params)

    def cdf(self, measure: Real, x: Real, params: Constants) -> Real:
        """P(Measure ≤ measure | x)."""
        return ndtr((measure - self.expected(x, params)) / params.measure_sd)

    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        """One measure for each state."""
        return rng.normal(self.expected(x, params), params.measure_sd)


def guess(measure: Array, mean_log_variance: float) -> Values:
    """Most of the measure's change from day to day is taken to be noise."""
    measure = measure[~np.isnan(measure)]
    return {"bias": measure.mean() - mean_log_variance, "measure_sd": 0.6 * np.diff(measure).std()}
