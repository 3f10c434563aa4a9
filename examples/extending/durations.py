"""An observation law: waiting times that have a Weibull law, with the scale exp(x)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import POSITIVE
from hiddendiff.model.observations import Observation
from hiddendiff.model.types import Constants


@formula
def weibull(y, x, params):
    log_hazard = params.shape * (np.log(y) - x)
    return np.log(params.shape / y) + log_hazard - np.exp(log_hazard)


@dataclass(frozen=True)
class Durations(Observation):
    law = "durations"
    supports = {"shape": POSITIVE}
    log_density = staticmethod(weibull)

    def constants(self, values, dt):
        return Constants(shape=values["shape"])

    def cdf(self, y, x, params):
        return -np.expm1(-((np.maximum(y, 0) / np.exp(x)) ** params.shape))

    def draw(self, x, params, rng):
        return np.exp(x) * rng.weibull(params.shape, x.shape)

    def expected(self, x, params):
        return np.exp(x) * special.gamma(1 + 1 / params.shape)

    def state_proxy(self, y, positive, covariates):
        return np.log(y)  # optional: it gives the search its starting values
