"""The functions of one observation whose products `contrast-gmm` averages, and their means.

They are characteristic-function features exp(i t z), where z = signal + ε. The noises of two times
are independent, so

    E[exp(i t z_0) exp(i s z_lag)] = f*_ε(t) f*_ε(s) E[exp(i t X_0 + i s X_lag)].

That is the paper's identity with exp(i s z) for its φ. Features are bounded, so no outlier weighs much.
z has lost the sign of a return. *Odd* features put it back, and carry the mean and the leverage.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from hiddendiff.methods.starts.state_proxy import Centre
from hiddendiff.model import Array, Constants, Model, Values, select
from hiddendiff.model.observations.coupling import Leverage

_ORDERS = 14  # of the series in Hermite's polynomials, whose terms fall at least as ρ^m
_FACTORIALS = factorial(np.arange(_ORDERS))


@dataclass(frozen=True)
class Features:
    """Features at `count` even frequencies up to `cutoff`, with z measured from `middle`.

    As real numbers they come in this order: 1, the cosines, the sines, and then, if the model
    needs odd ones, all of those again times the sign.
    """

    model: Model
    centre: Centre
    middle: float
    cutoff: float
    count: int

    @property
    def t(self) -> Array:
        """The frequencies."""
        return self.cutoff * np.arange(1, self.count + 1) / self.count

    @property
    def even(self) -> int:
        """How many features do not depend on the sign."""
        return 1 + 2 * self.count

    @property
    def signed(self) -> bool:
        """Whether there are odd features."""
        return self.model.observation.leverage or self.centre.estimated

    @property
    def size(self) -> int:
        """How many features there are in all."""
        return 2 * self.even if self.signed else self.even

    def without_rounding(self) -> "Features":
        """The same, for returns that were never rounded."""
        return replace(self, centre=self.centre._replace(tick=0.0))

    def __call__(self, y: Array) -> Array:
        """The features of y, along a new first axis."""
        deviations = self.centre.deviations(y)
        z = self.model.additive_form.additive(deviations)
        rows = np.ones((self.size, *y.shape))
        power = first = np.exp(1j * self.t[0] * (z - self.middle))
        for j in range(1, self.count + 1):
            rows[j], rows[self.count + j] = power.real, power.imag
            power = power * first
        if self.signed:  # a return that was rounded to zero has no sign
            sign = np.sign(deviations) * (np.abs(deviations) > self.centre.tick)
            np.multiply(rows[: self.even], sign, out=rows[self.even :])
        return rows

    def products(self, values: Values, lags: Array, weights: Array) -> Array:
        """E[feature(y_0) · even feature(y_lag)], averaged over lags by each row of `weights`.

        Each value has an entry for each point, and the axes are (point, row, earlier, later). The
        mean return is taken to be the centre.
        """
        observation = self.model.additive_form
        columns = {name: value[:, None, None, None] for name, value in values.items()}
        state_params, obs_params = self.model.constants(columns)
        shift = obs_params.offset - self.middle
        t = np.r_[0.0, self.t]
        s = np.r_[t, -self.t]
        later = np.exp(1j * s * shift) * observation.noise_transform(s, obs_params)
        if observation.leverage:  # the earlier noise then moves the state, and goes into the tilt
            t = np.r_[t, t]
            earlier = np.exp(1j * t[:, None] * shift)
            tilt = self._tilt(obs_params)
        else:
            earlier = np.swapaxes(np.atleast_2d(later)[..., : len(t)], -1, -2)
            tilt = None
        state = self.model.stationary_state
        joint = state.joint_transforms(t, s, lags, state_params, observation.log_link, tilt)
        flat = np.ascontiguousarray(joint).reshape(len(joint), len(lags), -1).view(float)
        joint = (weights @ flat).view(complex).reshape(len(joint), -1, len(t), len(s))
        joint *= earlier * later
        zero, plus, minus = np.split(joint, [1, self.count + 1], axis=-1)
        joint = np.concatenate([zero, (plus + minus) / 2, (plus - minus) / 2j], axis=-1)
        halves = np.split(joint, 1 + observation.leverage, axis=2)
        rows = [part for half in halves for part in (half.real, half.imag[:, :, 1:])]
        if self.signed and not observation.leverage:  # the sign is then a fair coin
            rows += [0 * row for row in rows]
        return np.concatenate(rows, axis=2)

    def _tilt(self, obs_params: Constants) -> Array:
        """E[the noise's part of a feature | η], for the state's shock η, in Hermite's polynomials.

        By Mehler's formula, the m-th coefficient is ρ^m E[that part · He_m(return's shock)] / m!.
        """
        observation = self.model.additive_form
        obs_params = select(obs_params, (slice(None), 0, 0))
        assert isinstance(observation, Leverage)
        xi, chances, shocks = observation.noise_nodes(obs_params)
        even = np.exp(1j * np.outer(observation.additive(xi), np.r_[0.0, self.t]))
        weighted = chances[..., None] * hermevander(shocks, _ORDERS - 1) / _FACTORIALS
        projections = weighted.swapaxes(-1, -2) @ np.hstack([even, np.sign(xi)[:, None] * even])
        return (obs_params.rho ** np.arange(_ORDERS))[..., None] * projections
