"""Two diffusions on the line whose stationary tails are heavier than normal, by Euler steps.

Both are centred on `mu`, and bend at a distance of 1 from it, so the data's unit matters.
"""

from dataclasses import dataclass

import numpy as np

from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import POSITIVE, REAL
from hiddendiff.model.states.cir import reverting_drift
from hiddendiff.model.states.euler import EulerState
from hiddendiff.model.types import Constants, Real


@formula
def widening_diffusion(x: Real, params: Constants) -> Real:
    """√(sigma2 (1 + (x − mu)²))."""
    return np.sqrt(params.sigma2 * (1 + (x - params.mu) ** 2))


@formula
def saturating_drift(x: Real, params: Constants) -> Real:
    """kappa (mu − x) / √(1 + (x − mu)²)."""
    return reverting_drift(x, params) / np.sqrt(1 + (x - params.mu) ** 2)


@formula
def even_diffusion(x: Real, params: Constants) -> Real:
    """√sigma2."""
    return np.sqrt(params.sigma2)


@dataclass(frozen=True)
class ModifiedCIR(EulerState):
    """dX = kappa (mu − X) dt + √(sigma2 (1 + (X − mu)²)) dW, by Euler steps.

    The diffusion grows with the distance from mu, which gives Student-like tails.

    Parameters
    ----------
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.ModifiedCIR(), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('kappa', 'mu', 'sigma2')
    """

    family = "modified-cir"
    supports = {"kappa": POSITIVE, "mu": REAL, "sigma2": POSITIVE}
    equation = "dX = kappa (mu − X) dt + √(sigma2 (1 + (X − mu)²)) dW"
    drift = staticmethod(reverting_drift)
    diffusion = staticmethod(widening_diffusion)


@dataclass(frozen=True)
class Hyperbolic(ModifiedCIR):
    """dX = kappa (mu − X) / √(1 + (X − mu)²) dt + √sigma2 dW, by Euler steps.

    The pull levels off far from mu, which gives exponential tails.

    Parameters
    ----------
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.Hyperbolic(), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('kappa', 'mu', 'sigma2')
    """

    family = "hyperbolic"
    equation = "dX = kappa (mu − X) / √(1 + (X − mu)²) dt + √sigma2 dW"
    drift = staticmethod(saturating_drift)
    diffusion = staticmethod(even_diffusion)


FAMILIES = {"modified-cir": ModifiedCIR, "hyperbolic": Hyperbolic}
