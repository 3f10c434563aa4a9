"""Kalman's recursions, linearised where the model is not linear.

They see the state through φ₁, an unbiased measurement of it (`AdditiveForm.unbiased_powers`), and
treat the step and the noise as normal. On a linear Gaussian model they are exact. Under leverage
they are taken given each return's sign, as by Harvey and Shephard (1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import constants_by_time, initial_constants
from hiddendiff.model import Array, Constants, Formula, Model, Values, as_records, at_time, compiled
from hiddendiff.model.formulas import normal_log_density, select
from hiddendiff.model.observations.additive_form import AdditiveForm
from hiddendiff.model.observations.coupling import Leverage

_NUDGE = 1e-4  # of a sd, for derivatives
_FLAT = 1e8  # a factor on the first variance that makes the law as good as flat


@cache
def _scalar_filter(mean: Formula, variance: Formula) -> Formula:
    def kalman_filter(
        s: Array, state_params: Array, noises: Array, m: float, p: float, positive: bool
    ) -> Array:
        """The filter of the signal s, from the first mean m and variance p. See `_noise_terms`."""
        out = np.zeros((len(s), 3))
        for t in range(len(s)):
            params, noise = at_time(state_params, t), at_time(noises, t)
            # The state's next shock η: its mean, its variance and its covariance with x.
            eta_mean, eta_var, eta_cov = 0.0, 1.0, 0.0
            if not np.isnan(s[t]):
                total = p + noise.variance + noise.variance_slope * (m * m + p)
                error = s[t] - m
                out[t, 0] = normal_log_density(s[t], m, np.sqrt(total))
                gain = (noise.covariance + noise.covariance_slope * m) / total
                eta_mean = noise.shock_mean + gain * error
                eta_var -= noise.shock_mean**2 + gain**2 * total
                eta_cov = -gain * p
                m, p = m + p / total * error, p * (1 - p / total)
            out[t, 1], out[t, 2] = m, p
            x = max(m, 0.0) if positive else m  # a normal law strays below a positive state's zero
            nudge = _NUDGE * np.sqrt(p)
            slope = (mean(x + nudge, params) - mean(x, params)) / nudge
            sd = np.sqrt(variance(x, params))
            m = mean(x, params) + slope * (m - x) + sd * eta_mean
            p = slope**2 * p + sd**2 * eta_var + 2 * slope * sd * eta_cov
        return out

    return compiled(kalman_filter)


def kalman_filter(model: Model, series: Dataset, values: Values, y: Array | None = None) -> Array:
    """A row for each time: the Gaussian log predictive density of φ₁, and the state's mean and variance.

    `y` may stand for the series' own values, with their mean taken away.
    """
    state, observation = model.state, model.additive_form
    state_params, obs_params = constants_by_time(model, series, values)
    y = series.y - obs_params.mean if y is None else y
    s = observation.unbiased_powers(y, obs_params)[1] - observation.signal_shift(obs_params)
    noises = as_records(_noise_terms(observation, obs_params, y))
    m, p = map(float, state.initial_moments(initial_constants(model, series, values)))
    if state.flat:
        p *= _FLAT
    run = _scalar_filter(model.step.mean, model.step.variance)
    out = run(s, as_records(state_params), noises, m, p, state.positive)
    if observation.log_link and model.covariates.level:
        # φ₁ is y² over exp(offset). Without that Jacobian, the greater offset would always win.
        out[:, 0] -= np.where(np.isnan(s), 0.0, obs_params.offset - np.log(state.dt))
    if state.flat:
        out[0, 0] = 0.0
    return out


def _noise_terms(observation: AdditiveForm, obs_params: Constants, y: Array) -> Constants:
    """The noise of φ₁, and under leverage how it goes with the state's shock, given the sign of y.

    Its variance is `variance + variance_slope` E[x²]. The shock has the mean `shock_mean`, and its
    covariance with the noise is `covariance + covariance_slope` E[x]. For normal returns and log y²
    those two are 0.80 ρ and 1.11 ρ, times the sign.
    """
    shock_mean = covariance = 0.0
    if isinstance(observation, Leverage) and observation.leverage:
        xi, chances, shocks = observation.noise_nodes(obs_params)
        errors = xi**2 if observation.log_link else np.log(xi**2)
        signed = obs_params.rho * np.sign(y)
        shock_mean = signed * (chances @ np.abs(shocks))
        covariance = signed * (chances @ (np.abs(shocks) * (errors - chances @ errors)))
    variance = observation.signal_noise(1.0, obs_params)
    in_proportion = observation.log_link  # the noise of y² grows with the state
    return Constants(
        variance=0.0 if in_proportion else variance,
        variance_slope=variance if in_proportion else 0.0,
        shock_mean=shock_mean,
        covariance=0.0 if in_proportion else covariance,
        covariance_slope=covariance if in_proportion else 0.0,
    )


@dataclass
class Track:
    """The augmented filter's means and sds over time; column 0 is the state."""

    means: Array
    sds: Array
    covariance: Array  # at the last time
    log_likelihood: float


def augmented_filter(
    model: Model,
    series: Dataset,
    values_at: Callable[[Array], Values],
    prior: tuple[Array, Array],
    walk_variances: Callable[[Array], Array],
) -> Track:
    """The extended Kalman filter on (x, u), where `values_at(u)` gives the parameters.

    `prior` is the mean and the sd of u, and `walk_variances(u)` gives its random walk's.
    """
    state, observation, size = model.state, model.additive_form, 1 + len(prior[0])
    stencil = np.vstack([np.zeros(size), np.eye(size)])
    m, p = np.r_[0.0, prior[0]], np.diag(np.r_[1.0, prior[1] ** 2])
    track = Track(np.empty((len(series), size)), np.empty((len(series), size)), p, 0.0)
    measured = observation.unbiased_powers(series.y, model.obs_params(values_at(m[1:])))[1]
    for t, s in enumerate(measured):
        nudges = _NUDGE * np.sqrt(np.diag(p))
        centre = np.r_[max(m[0], 0.0) if state.positive else m[0], m[1:]]
        points = centre + stencil * nudges
        params, obs_params = model.constants(values_at(points[:, 1:]))
        if t == 0:  # the first state comes from the stationary law, whatever x was
            means, variances = (each + np.zeros(size + 1) for each in state.initial_moments(params))
        else:
            means = state.mean(points[:, 0], params)
            variances = state.variance(points[:, 0], params)
        jacobian = np.eye(size)
        jacobian[0] = (means[1:] - means[0]) / nudges
        m = np.r_[means[0] + jacobian[0] @ (m - centre), m[1:]]
        p = jacobian @ p @ jacobian.T + np.diag(np.r_[variances[0], walk_variances(m[1:])])
        if not np.isnan(s):
            shifts = observation.signal_shift(obs_params) + np.zeros(size + 1)
            row = np.r_[1.0, (shifts[2:] - shifts[0]) / nudges[1:]]
            noise = observation.signal_noise(m[0] ** 2 + p[0, 0], select(obs_params, 0))
            total = row @ p @ row + noise
            track.log_likelihood += normal_log_density(s, m[0] + shifts[0], np.sqrt(total))
            gain = p @ row / total
            m, p = m + gain * (s - m[0] - shifts[0]), p - np.outer(gain, gain) * total
        track.means[t], track.sds[t], track.covariance = m, np.sqrt(np.diag(p)), p
    return track
