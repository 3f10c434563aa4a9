"""The Cox-Ingersoll-Ross process dX = kappa (mu − X) dt + √(sigma2 X) dW.

Its stationary law is Gamma with shape a = 2 kappa mu / sigma2 and rate c = 2 kappa / sigma2.
With ρ = exp(−kappa dt) and q = c / (1 − ρ), the next state is a Poisson mixture of Gamma laws:

    N ~ Poisson(q ρ x),    X' | N ~ Gamma(a + N, rate q).

That holds for every a > 0, so nothing here needs Feller's condition a ≥ 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import loggamma, rgamma

from hiddendiff.model import checks
from hiddendiff.model.bessel import log_reduced_bessel, smooth_log_reduced_bessel
from hiddendiff.model.formulas import formula, log_gamma
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.states.ar1 import reverting_mean
from hiddendiff.model.states.base import State, Stepped
from hiddendiff.model.states.capabilities import FourierTransforms, polynomial_transforms
from hiddendiff.model.states.euler import EulerState
from hiddendiff.model.types import Array, Constants, Generator, Real, Values

_SUPPORTS = {"kappa": POSITIVE, "mu": POSITIVE, "sigma2": POSITIVE}
_EQUATION = "dX = kappa (mu − X) dt + √(sigma2 X) dW"
# Gamma draws of a tiny shape underflow to zero, where no density is defined.
_SMALLEST = 1e-300
_TERMS = 32  # of a series, that are summed one by one


@formula
def cir_variance(x: Real, params: Constants) -> Real:
    """Var[X' | x] = (a + 2 q ρ x) / q²."""
    return (params.shape + 2 * params.step_rate * params.persistence * x) / params.step_rate**2


@formula
def _density_parts(x_next: Real, x: Real, params: Constants) -> tuple[Real, Real]:
    """The mixture summed is q exp(−u − v) v^ν · I_ν(w) / (w/2)^ν; this gives log of the first
    factor, and w². Here u = q ρ x, v = q x', w² = 4uv and ν = a − 1."""
    u, v = params.step_rate * params.persistence * x, params.step_rate * x_next
    return params.log_step_rate - u - v + (params.shape - 1) * np.log(v), 4 * u * v


@formula
def cir_log_density(x_next: float, x: float, mean: float, sd: float, params: Constants) -> float:
    """log p(x' | x), for scalars."""
    elementary, w_squared = _density_parts(x_next, x, params)
    return elementary + log_reduced_bessel(params.shape - 1, w_squared, params.log_gamma)


@formula
def cir_draw(x: Real, mean: Real, sd: Real, params: Constants, rng: Any, size: Any) -> Real:
    """The mixture sampled, as a non-central chi-squared variable over 2q."""
    noncentrality = 2 * params.step_rate * params.persistence * x
    drawn = rng.noncentral_chisquare(2 * params.shape, noncentrality, size)
    return drawn / (2 * params.step_rate) + _SMALLEST


def _joint_powers(t: Array, s: Array, correlation: Array, params: Constants) -> Array:
    """E[X^(it) X'^(is)] = Σ_j c_j(t) c_j(s) correlation^j, with c_j(t) = E[X^(it) L_j(X)].

    The L_j are Laguerre's orthonormal polynomials. Far terms vary slowly, and are integrated.
    """
    points, weights = np.polynomial.legendre.leggauss(40)
    span = np.log(1e6 / (_TERMS - 0.5)) / 2
    far = (_TERMS - 0.5) * np.exp(span * (points + 1))
    j, counts = np.r_[np.arange(_TERMS), far], np.r_[np.ones(_TERMS), span * weights * far]
    a, it = params.shape[:, 0], 1j * np.r_[t, s][:, None]
    rising = np.where(it == 0, j == 0, np.exp(loggamma(j - it + (it == 0)) - loggamma(j + 1)))
    norm = (loggamma(j + 1) - loggamma(a + j) - loggamma(a)) / 2
    mellin = loggamma(a + it) - it * np.log(params.rate[:, 0])
    c = rising * np.where(it == 0, 1, rgamma(-it)) * np.exp(norm + mellin)
    products = c[:, : len(t), None] * c[:, None, len(t) :]
    decay = counts * correlation[:, :, 0] ** j
    return np.moveaxis(products @ decay.swapaxes(1, 2)[:, None], -1, 1)


def _matching(mean: float, variance: float, kappa: float) -> Values:
    return {"kappa": kappa, "mu": mean, "sigma2": 2 * kappa * variance / mean}


@dataclass(frozen=True)
class ExactCIR(Stepped, FourierTransforms):
    """The process itself, seen every `dt`."""

    family = "cir"
    supports = _SUPPORTS
    positive = True
    any_gap = True
    equation = _EQUATION
    smooth_approximation = "the CIR density's Bessel function is approximated, to 1e-4 in its log"
    mean = staticmethod(reverting_mean)
    variance = staticmethod(cir_variance)
    log_density = staticmethod(cir_log_density)
    draw = staticmethod(cir_draw)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "scheme": "exact"}

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        kappa, mu = values["kappa"], values["mu"]
        rate, decay = 2 * kappa / values["sigma2"], kappa * (self.dt * gap)
        params = Constants(mu=mu, shape=rate * mu, rate=rate, persistence=np.exp(-decay))
        params.step_rate = rate / -np.expm1(-decay)
        params.log_gamma, params.log_step_rate = log_gamma(params.shape), np.log(params.step_rate)
        return params

    def smooth_log_density(self, x_next: Real, x: Real, params: Constants) -> Real:
        elementary, w_squared = _density_parts(x_next, x, params)
        return elementary + smooth_log_reduced_bessel(params.shape - 1, w_squared)

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        scaled = params.rate * x
        return params.shape * np.log(scaled) - np.log(x) - scaled - params.log_gamma

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        return params.mu, params.mu / params.rate

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        # Chernoff's bound on the mass beyond mu·exp(s) is exp(−a (exp(s) − 1 − s)).
        level = n_sd**2 / (2 * params.shape)
        root = np.sqrt(2 * level)
        ends = np.array([-root - level, np.log1p(root + level)])
        for _ in range(4):  # Newton's steps approach both roots from outside
            ends = ends - (np.expm1(ends) - ends - level) / np.expm1(ends)
        return params.mu * np.exp(ends[0]) + _SMALLEST, params.mu * np.exp(ends[1])

    def draw_initial(self, params: Constants, rng: Generator, size: int) -> Array:
        return rng.gamma(params.shape, 1 / params.rate, size) + _SMALLEST

    def edge_power(self, params: Constants) -> Real:
        return params.shape

    def lagged_transforms(self, t: Array, lags: Array, params: Constants, log: bool) -> Array:
        a, c = params.shape, params.rate
        if log:  # E[X^(j + it)] = Γ(a + j + it) / (Γ(a) c^(j + it))
            zeroth = np.exp(loggamma(a + 1j * t) - params.log_gamma - 1j * t * np.log(c))
            a = a + 1j * t
        else:  # E[X^j exp(itX)] = a (a + 1)...(a + j − 1) c^−j (1 − it/c)^(−a − j)
            zeroth = np.exp(-a * (np.log1p((t / c) ** 2) / 2 - 1j * np.arctan(t / c)))
            c = c - 1j * t
        weighted = np.array([zeroth, zeroth * a / c, zeroth * a * (a + 1) / c**2])
        return polynomial_transforms(self, lags, params, weighted)

    def joint_transforms(
        self, t: Array, s: Array, lags: Array, params: Constants, log: bool, tilt: Array | None
    ) -> Array:
        correlation = params.persistence ** lags[:, None, None]
        if log:
            return _joint_powers(t, s, correlation, params)
        # The two states have Kibble's bivariate Gamma law.
        t, s = t[:, None] / params.rate, s / params.rate
        real = t * s * (correlation - 1)
        size = np.log1p(real * (2 + real) + (t + s) ** 2) / 2
        return np.exp(-params.shape * (size - 1j * np.arctan2(t + s, 1 + real)))

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        return _matching(mean, variance, -np.log(persistence) / self.dt)


@formula
def reverting_drift(x: Real, params: Constants) -> Real:
    """kappa (mu − x)."""
    return params.kappa * (params.mu - x)


@formula
def square_root_diffusion(x: Real, params: Constants) -> Real:
    """√(sigma2 x)."""
    return np.sqrt(params.sigma2 * x)


@dataclass(frozen=True)
class EulerCIR(EulerState):
    """The paper's Euler scheme, reflected at zero. Its stationary law is not quite Gamma."""

    family = "cir"
    positive = True
    equation = _EQUATION
    drift = staticmethod(reverting_drift)
    diffusion = staticmethod(square_root_diffusion)

    @property
    def supports(self) -> dict[str, Interval]:
        return {**_SUPPORTS, "kappa": Interval(0.0, 2 / self.dt)}  # explosive beyond

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "scheme": "euler"}

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        return _matching(mean, variance, (1 - persistence) / self.dt)


def CIR(dt: float = 1.0, scheme: str = "exact") -> State:  # noqa: N802
    """The Cox-Ingersoll-Ross process: dX = kappa (mu − X) dt + √(sigma2 X) dW.

    It is positive, and its stationary law is a gamma. Feller's condition is not needed.

    Parameters
    ----------
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.
    scheme
        "exact" for the noncentral χ² transition, or "euler" for normal steps that are reflected at
        zero. Leverage needs "euler".

    Returns
    -------
    State
        The state of a `Model`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.CIR(dt=1 / 252), hd.Additive("gaussian", 0.1))
    >>> model.free
    ('kappa', 'mu', 'sigma2')
    """
    checks.known("scheme", [scheme], ["exact", "euler"])
    return ExactCIR(dt) if scheme == "exact" else EulerCIR(dt)


FAMILIES = {"cir": CIR}
