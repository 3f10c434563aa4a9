"""A state family: the log of a population with Ricker's growth, X' = X + r (1 − exp X) + sigma η."""

from dataclasses import dataclass

import numpy as np

from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.states import State
from hiddendiff.model.types import Constants


@formula
def growth(x, params):
    return x + params.r * (1 - np.exp(x))


@formula
def step_variance(x, params):
    return params.sigma**2 + 0 * x  # one value for each x


@dataclass(frozen=True)
class Ricker(State):
    family = "ricker"
    supports = {"r": Interval(0.0, 2.0), "sigma": POSITIVE}
    mean = staticmethod(growth)
    variance = staticmethod(step_variance)

    def constants(self, values, gap=1.0):
        return Constants(r=values["r"], sigma=values["sigma"])

    def initial_moments(self, params):
        return 0.0, 0.25  # the first state is normal, around the carrying capacity
