"""The two sides of the identity that deconvolution rests on.

In the additive form z = signal + ε, the noise is independent of all else, so

    E[φ(Y_(i+1)) exp(i t z_i)] / f*_ε(t)  =  l*_θ(t).

The left side is estimated from the data, once. The right side comes from the model.
"""

from dataclasses import dataclass

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataError
from hiddendiff.methods.starts.candidates import Signal, describe_signal, matching_values
from hiddendiff.methods.starts.state_proxy import Centre
from hiddendiff.model import Array, Constants, Model, Values

_FEWEST_PAIRS = 8  # fewer could not give a mean and its variance


@dataclass(frozen=True)
class Deconvolution:
    """A model with the data's rough figures. `obs_params` holds the constants that φ and f* use."""

    model: Model
    signal: Signal
    obs_params: Constants
    origin: float
    centre: Centre

    @classmethod
    def of(cls, model: Model, series: Dataset, origin: float | None = None) -> "Deconvolution":
        """Set up for a series. φ measures y from `origin`.

        The default is the state's own zero if it has one. Otherwise it is two sds below the
        signal's mean, so that adding a constant to z changes nothing but the location.
        """
        signal = describe_signal(model, series)
        _, obs_params = model.constants(matching_values(model, series, signal))
        if origin is None and model.observation.log_link:
            origin = 0.0
        elif origin is None:
            floating = signal.mean - 2 * signal.sd
            origin = float(obs_params.offset if model.state.positive else floating)
        return cls(model, signal, obs_params, origin, Centre.of(model, series))

    def noise_transform(self, t: Array) -> Array:
        """f*_ε(t)."""
        return self.model.additive_form.noise_law.transform(t * self.obs_params.noise_sd)

    def cutoff(self, widths: float, least_transform: float) -> float:
        """`widths` over the signal's sd, or sooner where |f*_ε| falls to `least_transform`."""
        t = np.linspace(0, widths / self.signal.sd, 2000)
        return float(np.interp(-least_transform, -np.abs(self.noise_transform(t)), t))

    def data(self, y: Array) -> tuple[Array, Array]:
        """z, and the rows φ₀ = 1, φ₁ = y and φ₂ = y² − s²; NaN where y is missing."""
        observation = self.model.additive_form
        y = self.centre.deviations(y)
        powers = observation.unbiased_powers(y, self.obs_params, self.origin)
        return observation.additive(y), np.where(np.isnan(y), np.nan, powers)

    def model_transforms(self, values: Values, t: Array) -> Array:
        """l*_θ(t) at lag 1, with axes (φ, t)."""
        state, observation = self.model.stationary_state, self.model.additive_form
        state_params, obs_params = self.model.constants(values)
        if not self.model.is_defined(values):
            return np.full((3, len(t)), np.nan + 0j)
        moments = state.lagged_transforms(t, np.array([1]), state_params, observation.log_link)[0]
        # The data side removed a noise that knows no parameter: put back what this one has more.
        phase = np.exp(1j * t * obs_params.offset) * observation.noise_transform(t, obs_params)
        shift = observation.signal_shift(obs_params, self.origin)
        surplus = 0.0
        square = 1.0
        if observation.log_link:
            square = observation.kurtosis(obs_params) / 3
        else:
            surplus = observation.noise_moments(obs_params)[1] - self.obs_params.noise_sd**2
        binomial = np.array([[1, 0, 0], [shift, 1, 0], [shift**2 + surplus, 2 * shift, square]])
        return binomial @ moments * (phase / self.noise_transform(t))


def require_pairs(count: int) -> None:
    """Refuse a series whose missing values leave too few pairs of neighbours."""
    if count < _FEWEST_PAIRS:
        raise DataError(f"Only {count} pairs of observations are 1 step(s) apart: too few.")
