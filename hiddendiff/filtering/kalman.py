"""Kalman's recursions, linearised where the model is not linear.

They see the state through φ₁, an unbiased measurement of it (`Observation.unbiased_powers`), and
treat the step and the noise as normal. On a linear Gaussian model they are exact. Under leverage
they are taken given each return's sign, as by Harvey and Shephard (1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.model.formulas import (
    Array,
    Constants,
    Formula,
    Values,
    as_records,
    compiled,
    normal_log_density,
    select,
)
from hiddendiff.model.observations.base import AdditiveForm
from hiddendiff.model.spec import Model

_NUDGE = 1e-4  # of a sd, for derivatives
_FLAT = 1e8  # a factor on the first variance that makes the law as good as flat


@cache
def _scalar_filter(mean: Formula, variance: Formula) -> Formula:
    def kalman_filter(
        s: Array,
        signs: Array,
        state_params: Array,
        m: float,
        p: float,
        obs_params: tuple[float, float],
        leverage: tuple[float, float, float],
        positive: bool,
    ) -> Array:
        """The noise's variance is noise[0] + noise[1] E[x²].

        Times the sign, the state's shock has the mean leverage[0], and its covariance with the
        noise is leverage[1] + leverage[2] E[x].
        """
        out = np.zeros((len(s), 3))
        for t in range(len(s)):
            shock, spread, with_state = 0.0, 1.0, 0.0  # its mean, variance and covariance with x
            if not np.isnan(s[t]):
                total, error = p + obs_params[0] + obs_params[1] * (m * m + p), s[t] - m
                out[t, 0] = normal_log_density(s[t], m, np.sqrt(total))
                gain = signs[t] * (leverage[1] + leverage[2] * m) / total
                shock, with_state = signs[t] * leverage[0] + gain * error, -gain * p
                spread -= (signs[t] * leverage[0]) ** 2 + gain**2 * total
                m, p = m + p / total * error, p * (1 - p / total)
            out[t, 1], out[t, 2] = m, p
            at = max(m, 0.0) if positive else m  # a normal law strays below a positive state's zero
            nudge, sd = _NUDGE * np.sqrt(p), np.sqrt(variance(at, state_params[0]))
            slope = (mean(at + nudge, state_params[0]) - mean(at, state_params[0])) / nudge
            m = mean(at, state_params[0]) + slope * (m - at) + sd * shock
            p = slope**2 * p + sd**2 * spread + 2 * slope * sd * with_state
        return out

    return compiled(kalman_filter)


def kalman_filter(
    model: Model, series: Dataset, values: Values, returns: Array | None = None
) -> Array:
    """At each time: the Gaussian log predictive density of φ₁, and the state's mean and variance.

    `returns` stand for the series' own, and have had their mean taken away.
    """
    state, observation = model.state, model.additive_form
    state_params, obs_params = model.constants(values, series.covariates)
    y = series.y - obs_params.mean if returns is None else returns
    s = observation.unbiased_powers(y, obs_params)[1] - observation.signal_shift(obs_params)
    spread = float(observation.signal_noise(1.0, obs_params))
    terms = (0.0, spread) if observation.log_link else (spread, 0.0)
    m, p = map(float, state.initial_moments(initial_constants(model, series, values)))
    signs, leverage = np.sign(y), _given_sign(observation, obs_params)
    run = _scalar_filter(state.mean, state.variance)
    out = run(
        s,
        signs,
        as_records(state_params),
        m,
        p * _FLAT**state.flat,
        terms,
        leverage,
        state.positive,
    )
    if observation.log_link and model.covariates.level:
        # φ₁ is y² over exp(offset). Without that Jacobian, the greater offset would always win.
        out[:, 0] -= np.where(np.isnan(s), 0.0, obs_params.offset - np.log(state.dt))
    out[0, 0] *= not state.flat
    return out


def _given_sign(observation: AdditiveForm, obs_params: Constants) -> tuple[float, float, float]:
    """The `leverage` of the scalar filter. For normal returns and log y² it is ρ (0.80, 1.11, 0)."""
    if not observation.leverage:
        return 0.0, 0.0, 0.0
    xi, chances, shocks = observation.shock_nodes(obs_params)
    errors = xi**2 if observation.log_link else np.log(xi**2)
    mean = float(obs_params.rho * chances @ np.abs(shocks))
    covariance = float(obs_params.rho * chances @ (np.abs(shocks) * (errors - chances @ errors)))
    return (mean, 0.0, covariance) if observation.log_link else (mean, covariance, 0.0)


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
    walk: Callable[[Array], Array],
) -> Track:
    """The extended Kalman filter on (x, u), where `values_at(u)` gives the parameters.

    `prior` is the mean and the sd of u, and `walk(u)` the variances of its random steps.
    """
    state, observation, size = model.state, model.additive_form, 1 + len(prior[0])
    stencil = np.vstack([np.zeros(size), np.eye(size)])
    m, p = np.r_[0.0, prior[0]], np.diag(np.r_[1.0, prior[1] ** 2])
    track = Track(np.empty((len(series), size)), np.empty((len(series), size)), p, 0.0)
    measured = observation.unbiased_powers(series.y, model.constants(values_at(m[1:]))[1])[1]
    for t, s in enumerate(measured):
        nudges = _NUDGE * np.sqrt(np.diag(p))
        at = np.r_[max(m[0], 0.0) if state.positive else m[0], m[1:]]
        points = at + stencil * nudges
        state_params, obs_params = model.constants(values_at(points[:, 1:]))
        if t == 0:  # the first state comes from the stationary law, whatever x was
            ahead, spread = np.broadcast_arrays(*state.initial_moments(state_params), points[:, 0])[
                :2
            ]
        else:
            ahead, spread = (
                state.mean(points[:, 0], state_params),
                state.variance(points[:, 0], state_params),
            )
        jacobian = np.eye(size)
        jacobian[0] = (ahead[1:] - ahead[0]) / nudges
        m = np.r_[ahead[0] + jacobian[0] @ (m - at), m[1:]]
        p = jacobian @ p @ jacobian.T + np.diag(np.r_[spread[0], walk(m[1:])])
        if not np.isnan(s):
            shifts = observation.signal_shift(obs_params) + np.zeros(size + 1)
            row = np.r_[1.0, (shifts[2:] - shifts[0]) / nudges[1:]]
            total = row @ p @ row + observation.signal_noise(
                m[0] ** 2 + p[0, 0], select(obs_params, 0)
            )
            track.log_likelihood += normal_log_density(s, m[0] + shifts[0], np.sqrt(total))
            gain = p @ row / total
            m, p = m + gain * (s - m[0] - shifts[0]), p - np.outer(gain, gain) * total
        track.means[t], track.sds[t], track.covariance = m, np.sqrt(np.diag(p)), p
    return track
