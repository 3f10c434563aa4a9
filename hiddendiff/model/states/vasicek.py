"""The Ornstein-Uhlenbeck process dX = kappa (mu − X) dt + √sigma2 dW, with its exact transition.

Finance knows it as Vasicek's model of rates. As the logarithm of a population it is Gompertz growth.
"""

from dataclasses import dataclass

import numpy as np

from hiddendiff.errors import DataError
from hiddendiff.model.intervals import POSITIVE, REAL
from hiddendiff.model.states.ar1 import LinearGaussian
from hiddendiff.model.states.base import Stepped
from hiddendiff.model.types import Constants, Real, Values


@dataclass(frozen=True)
class Vasicek(Stepped, LinearGaussian):
    """The Ornstein-Uhlenbeck process: dX = kappa (mu − X) dt + √sigma2 dW.

    Parameters
    ----------
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.Vasicek(dt=0.25), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('kappa', 'mu', 'sigma2')
    """

    family = "vasicek"
    supports = {"kappa": POSITIVE, "mu": REAL, "sigma2": POSITIVE}
    equation = "dX = kappa (mu − X) dt + √sigma2 dW"
    any_gap = True

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        decay = values["kappa"] * (self.dt * gap)
        variance = values["sigma2"] / (2 * values["kappa"])
        params = Constants(mu=values["mu"], persistence=np.exp(-decay), sd=np.sqrt(variance))
        params.step_variance = -variance * np.expm1(-2 * decay)
        return params

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        kappa = -np.log(persistence) / self.dt
        return {"kappa": kappa, "mu": mean, "sigma2": 2 * kappa * variance}


@dataclass(frozen=True)
class Gompertz(Vasicek):
    """The log of a population N, with d log N = growth · log(capacity / N) dt + √sigma2 dW.

    Parameters
    ----------
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.Gompertz(), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('growth', 'capacity', 'sigma2')
    """

    family = "gompertz"
    supports = {"growth": POSITIVE, "capacity": POSITIVE, "sigma2": POSITIVE}
    equation = "dX = growth (log capacity − X) dt + √sigma2 dW"

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        renamed = {"kappa": values["growth"], "mu": np.log(values["capacity"])}
        return super().constants(values | renamed, gap)

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        if abs(mean) > 100:
            raise DataError(
                f"The series' mean is {mean:.4g}, but a Gompertz state is the logarithm of a "
                "population. Pass --log, or take logs first."
            )
        found = super().match_moments(mean, variance, persistence)
        return {"growth": found["kappa"], "capacity": np.exp(mean), "sigma2": found["sigma2"]}


FAMILIES = {"vasicek": Vasicek, "gompertz": Gompertz}
