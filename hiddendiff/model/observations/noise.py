"""Noise laws, each standardised to mean 0 and variance 1.

The formulas take an observation y = x + sd·e and the constants `params.noise_sd`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hiddendiff.model.formulas import LOG_2PI, formula, normal_log_density
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real

LOG_CHI2_MEAN = float(special.digamma(0.5) + np.log(2))  # the paper's C, −1.27036
LOG_CHI2_SD = float(np.pi / np.sqrt(2))
_ROOT2 = float(np.sqrt(2))


@dataclass(frozen=True)
class Noise:
    """What is known of a standardised noise e."""

    name: str
    log_density: Formula  # of y given x
    transform: Callable[[Array], Array]  # f*(t) = E[exp(i t e)]
    cdf: Callable[[Array], Array]
    draw: Callable[[Generator, tuple[int, ...]], Array]
    extent: Callable[[float], tuple[float, float]]  # where the log density has fallen by this much
    resolution: float  # the sd of a normal density that is as hard to integrate
    information: float  # Fisher's, about a shift
    kink: float = 0.0  # the jump of the density's slope at zero


@formula
def _gaussian_log_density(y: Real, x: Real, params: Constants) -> Real:
    return normal_log_density(y, x, params.noise_sd)


@formula
def _laplace_log_density(y: Real, x: Real, params: Constants) -> Real:
    return -_ROOT2 * np.abs(y - x) / params.noise_sd - np.log(_ROOT2 * params.noise_sd)


@formula
def _log_chi2_log_density(y: Real, x: Real, params: Constants) -> Real:
    beta = params.noise_sd / LOG_CHI2_SD
    log_chi2 = (y - x) / beta + LOG_CHI2_MEAN
    return 0.5 * (log_chi2 - np.exp(log_chi2) - LOG_2PI) - np.log(beta)


def _log_chi2_transform(t: Array) -> Array:
    """2^(is) Γ(1/2 + is) exp(−iCs) / √π at s = t / sd: it falls like exp(−π |s| / 2)."""
    s = 1j * t / LOG_CHI2_SD
    return np.exp(s * (np.log(2) - LOG_CHI2_MEAN) + special.loggamma(0.5 + s)) / np.sqrt(np.pi)


def _log_chi2_cdf(e: Array) -> Array:
    with np.errstate(over="ignore"):
        return special.erf(np.exp((e * LOG_CHI2_SD + LOG_CHI2_MEAN) / 2) / _ROOT2)


GAUSSIAN = Noise(
    "gaussian",
    _gaussian_log_density,
    transform=lambda t: np.exp(-(t**2) / 2),
    cdf=special.ndtr,
    draw=lambda rng, size: rng.standard_normal(size),
    extent=lambda fall: (-np.sqrt(2 * fall), np.sqrt(2 * fall)),
    resolution=1.0,
    information=1.0,
)
LAPLACE = Noise(
    "laplace",
    _laplace_log_density,
    transform=lambda t: 1 / (1 + t**2 / 2),
    cdf=lambda e: 0.5 - 0.5 * np.sign(e) * np.expm1(-_ROOT2 * np.abs(e)),
    draw=lambda rng, size: rng.laplace(0, 1 / _ROOT2, size),
    extent=lambda fall: (-fall / _ROOT2, fall / _ROOT2),
    resolution=0.15,
    information=2.0,
    kink=-2.0,
)
LOG_CHI2 = Noise(
    "log-chi2",
    _log_chi2_log_density,
    transform=_log_chi2_transform,
    cdf=_log_chi2_cdf,
    draw=lambda rng, size: (np.log(rng.standard_normal(size) ** 2) - LOG_CHI2_MEAN) / LOG_CHI2_SD,
    extent=lambda fall: (-2 * fall / LOG_CHI2_SD, (np.log(3 * fall) - LOG_CHI2_MEAN) / LOG_CHI2_SD),
    resolution=0.25,
    information=LOG_CHI2_SD**2 / 2,
)
NOISES = {noise.name: noise for noise in (LOG_CHI2, GAUSSIAN, LAPLACE)}
