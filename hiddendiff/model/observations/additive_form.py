"""Observations that can be written as the state plus an independent noise."""

from abc import abstractmethod

import numpy as np

from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.observations.base import Observation
from hiddendiff.model.observations.noise import Noise
from hiddendiff.model.types import Array, Constants, Real


class AdditiveForm(Observation):
    """A capability: the paper's z = offset + x + noise, where log x stands for x if `log_link`.

    For returns, z is taken of y less its `mean`. The moment methods rest on this, and so do
    starting values that match the data's moments.
    """

    discrete = False

    @property
    @abstractmethod
    def noise_law(self) -> Noise:
        """The standardised noise of the additive form."""

    @abstractmethod
    def additive(self, y: Array) -> Array:
        """z."""

    def state_proxy(self, y: Array, positive: bool, covariates: CovariateValues) -> Array | None:
        return self.additive(y)

    @property
    def why_not_additive(self) -> str | None:
        """Why some setting of this law undoes its additive form, or None."""
        return None

    @abstractmethod
    def nodes(self, x: Array, params: Constants, centre: float) -> tuple[Array, Array]:
        """A quadrature rule for y given each x of a column: a row of values, and their chances.

        It suits any function of z, when z is taken of y − `centre`.
        """

    @property
    def plain_noise(self) -> bool:
        """Whether z's noise is exactly `noise_law`, whatever the parameters."""
        return True

    def noise_transform(self, t: Array, params: Constants) -> Array:
        """f*_ε(t) = E[exp(i t ε)]."""
        return self.noise_law.transform(t * params.noise_sd)

    def noise_moments(self, params: Constants) -> tuple[Real, Real]:
        """The mean and the variance of ε."""
        return 0.0, params.noise_sd**2

    def kurtosis(self, params: Constants) -> Real:
        """For returns: E[ξ⁴]."""
        return 3.0

    def unbiased_powers(self, y: Array, params: Constants, origin: float = 0.0) -> Array:
        """The paper's φ: rows with means 1, s and s² given the state, for s = x + `signal_shift`."""
        z = self.additive(y) - origin
        return np.array([np.ones_like(z), z, z**2 - params.noise_sd**2])

    def signal_noise(self, second_moment: Real, params: Constants) -> Real:
        """The variance of φ₁ about the signal, for a state with this second moment."""
        if self.log_link:
            return (self.kurtosis(params) - 1) * second_moment
        return self.noise_moments(params)[1]

    def signal_shift(self, params: Constants, origin: float = 0.0) -> Real:
        """s − x, for the signal s that `unbiased_powers` measures."""
        return -origin if self.log_link else params.offset + self.noise_moments(params)[0] - origin
