"""Linear Gaussian states: X' = mu + phi (X − mu) + sigma η, stationary N(mu, sigma²/(1 − phi²))."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander

from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import CORRELATION, POSITIVE, REAL
from hiddendiff.model.states.capabilities import FourierTransforms, polynomial_transforms
from hiddendiff.model.types import Array, Constants, Real, Values


@formula
def reverting_mean(x: Real, params: Constants) -> Real:
    """b(x) = mu + ρ (x − mu), where ρ is the persistence."""
    return params.mu + params.persistence * (x - params.mu)


@formula
def constant_variance(x: Real, params: Constants) -> Real:
    """σ²(x), the same at every x."""
    return params.step_variance + 0 * x


class LinearGaussian(FourierTransforms):
    """Families whose constants are `mu`, `persistence`, `step_variance` and the stationary `sd`."""

    mean = staticmethod(reverting_mean)
    variance = staticmethod(constant_variance)

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        return params.mu, params.sd**2

    def lagged_transforms(self, t: Array, lags: Array, params: Constants, log: bool) -> Array:
        # Weighting a normal law by exp(i t x) moves its mean to mu + i t sd².
        moved = params.mu + 1j * t * params.sd**2
        transform = np.exp(1j * t * params.mu - (t * params.sd) ** 2 / 2)
        weighted = transform * np.array([np.ones_like(moved), moved, moved**2 + params.sd**2])
        return polynomial_transforms(self, lags, params, weighted)

    def joint_transforms(
        self, t: Array, s: Array, lags: Array, params: Constants, log: bool, tilt: Array | None
    ) -> Array:
        t, lags = t[:, None], lags[:, None, None]
        apart = np.exp(1j * (t + s) * params.mu - params.sd**2 * (t**2 + s**2) / 2)
        joint = apart * np.exp(-(params.sd**2) * t * s * params.persistence**lags)
        if tilt is None:
            return joint
        # Weighting η by exp(b η) moves its mean to b, and then E[He_m(η)] = b^m.
        b = 1j * s * np.sqrt(params.step_variance) * params.persistence ** (lags - 1)
        powers = polyvander(b[:, :, 0], tilt.shape[1] - 1)
        return joint * (powers @ tilt[:, None]).swapaxes(2, 3)


@dataclass(frozen=True)
class AR1(LinearGaussian):
    """The first-order autoregression: X' = mu + phi (X − mu) + sigma η, with η standard normal.

    As a log variance, it gives the standard stochastic-volatility model.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('mu', 'phi', 'sigma')
    """

    family = "ar1"
    supports = {"mu": REAL, "phi": CORRELATION, "sigma": POSITIVE}
    equation = "X[t+1] = mu + phi (X[t] − mu) + sigma η[t],  η ~ Normal(0, 1)"

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        phi, sigma = values["phi"], values["sigma"]
        sd = sigma / np.sqrt((1 - phi) * (1 + phi))
        return Constants(mu=values["mu"], persistence=phi, step_variance=sigma**2, sd=sd)

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        return {"mu": mean, "phi": persistence, "sigma": np.sqrt(variance * (1 - persistence**2))}


FAMILIES = {"ar1": AR1}
