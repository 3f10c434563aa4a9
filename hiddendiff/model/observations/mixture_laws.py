"""The laws with log-chi² noise, once more with a normal mixture in its place.

Only the density differs. They serve to sample under the mixture, and are never stored.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hiddendiff.model.formulas import formula
from hiddendiff.model.observations.additive import Additive
from hiddendiff.model.observations.base import Observation, located
from hiddendiff.model.observations.innovations import log_variance
from hiddendiff.model.observations.mixtures import mixture_log_density
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.model.observations.returns import Returns
from hiddendiff.model.types import Constants, Formula, Real


@cache
def _of_additive(log_mixture: Formula) -> Formula:
    def log_density(y: Real, x: Real, params: Constants) -> Real:
        beta = params.noise_sd / LOG_CHI2_SD
        log_chi2 = (located(y, params) - x) * (1 / beta) + LOG_CHI2_MEAN
        return log_mixture(log_chi2) - np.log(beta)

    return formula(log_density)


@cache
def _of_returns(log_mixture: Formula) -> Formula:
    def log_density(y: Real, x: Real, params: Constants) -> Real:
        log_size = np.log(np.abs(y))
        return log_mixture(2 * log_size - log_variance(x, params)) - log_size

    return formula(log_density)


@dataclass(frozen=True)
class _MixtureAdditive(Additive):
    mixture: str = "omori"

    @property
    def log_density(self) -> Formula:
        return _of_additive(mixture_log_density(self.mixture))


@dataclass(frozen=True)
class _MixtureReturns(Returns):
    mixture: str = "omori"

    @property
    def log_density(self) -> Formula:
        return _of_returns(mixture_log_density(self.mixture))


def with_mixture(law: Observation, mixture: str) -> Observation | None:
    """The law with this mixture for its log-chi² noise; None if that is not all that y holds."""
    if type(law) is Additive and law.noise_law is LOG_CHI2:
        return _MixtureAdditive(law.noise, law.variance, mixture)
    if type(law) is Returns and law.plain_noise and not law.leverage:
        return _MixtureReturns(law.state, law.level, mixture=mixture)
    return None
