"""The random walk, or Brownian motion seen every dt."""

from dataclasses import dataclass

from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import POSITIVE
from hiddendiff.model.states.ar1 import constant_variance
from hiddendiff.model.states.base import Stepped
from hiddendiff.model.states.capabilities import FlatStart
from hiddendiff.model.types import Constants, Real, Values


@formula
def unchanged(x: Real, params: Constants) -> Real:
    """b(x) = x."""
    return x


@dataclass(frozen=True)
class RandomWalk(Stepped, FlatStart):
    """The random walk dX = √sigma2 dW.

    It has no stationary law, so it starts flat unless `Model.with_initial` says otherwise.

    Parameters
    ----------
    dt
        The time between observations, in the unit of `sigma2`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Model(hd.RandomWalk(), hd.Additive("gaussian")).free
    ('sigma2', 'noise_variance')
    """

    family = "random-walk"
    supports = {"sigma2": POSITIVE}
    equation = "dX = √sigma2 dW"
    format = 2
    any_gap = True
    mean = staticmethod(unchanged)
    variance = staticmethod(constant_variance)

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        return Constants(step_variance=values["sigma2"] * (self.dt * gap))

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        return {"sigma2": variance * (1 - persistence**2) / self.dt}


FAMILIES = {"random-walk": RandomWalk}
