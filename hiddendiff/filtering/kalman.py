"""Kalman's recursions, linearised where the model is not linear.

They see the state through φ₁, an unbiased measurement of it (`Observation.unbiased_powers`), and
treat the step and the noise as normal. On a linear Gaussian model they are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hiddendiff.data.series import Observed
from hiddendiff.model.formulas import (
    Array,
    Formula,
    Values,
    as_records,
    compiled,
    normal_log_density,
    select,
)
from hiddendiff.model.spec import Model

_NUDGE = 1e-4  # of a sd, for derivatives


@cache
def _scalar_filter(mean: Formula, variance: Formula) -> Formula:
    def kalman_filter(
        s: Array, k: Array, m: float, p: float, noise: tuple[float, float], positive: bool
    ) -> Array:
        """The noise's variance is noise[0] + noise[1] E[x²]."""
        out = np.zeros((len(s), 3))
        for t in range(len(s)):
            if not np.isnan(s[t]):
                total = p + noise[0] + noise[1] * (m * m + p)
                out[t, 0] = normal_log_density(s[t], m, np.sqrt(total))
                m, p = m + p / total * (s[t] - m), p * (1 - p / total)
            out[t, 1], out[t, 2] = m, p
            at = max(m, 0.0) if positive else m  # a normal law strays below a positive state's zero
            nudge = _NUDGE * np.sqrt(p)
            slope = (mean(at + nudge, k[0]) - mean(at, k[0])) / nudge
            m, p = mean(at, k[0]) + slope * (m - at), slope**2 * p + variance(at, k[0])
        return out

    return compiled(kalman_filter)


def kalman_filter(model: Model, series: Observed, values: Values) -> Array:
    """At each time: the Gaussian log predictive density of φ₁, and the state's mean and variance."""
    state, observation = model.state, model.additive_form
    k, noise = model.constants(values)
    s = observation.unbiased_powers(series.y, noise)[1] - observation.signal_shift(noise)
    base = float(observation.signal_noise(0.0, noise))
    terms = (base, float(observation.signal_noise(1.0, noise)) - base)
    m, p = map(float, state.initial_moments(k))
    return _scalar_filter(state.mean, state.variance)(s, as_records(k), m, p, terms, state.positive)


@dataclass
class Track:
    """The augmented filter's means and sds over time; column 0 is the state."""

    means: Array
    sds: Array
    covariance: Array  # at the last time
    log_likelihood: float


def augmented_filter(
    model: Model,
    series: Observed,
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
        k, noise = model.constants(values_at(points[:, 1:]))
        if t == 0:  # the first state comes from the stationary law, whatever x was
            ahead, spread = np.broadcast_arrays(*state.initial_moments(k), points[:, 0])[:2]
        else:
            ahead, spread = state.mean(points[:, 0], k), state.variance(points[:, 0], k)
        jacobian = np.eye(size)
        jacobian[0] = (ahead[1:] - ahead[0]) / nudges
        m = np.r_[ahead[0] + jacobian[0] @ (m - at), m[1:]]
        p = jacobian @ p @ jacobian.T + np.diag(np.r_[spread[0], walk(m[1:])])
        if not np.isnan(s):
            shifts = observation.signal_shift(noise) + np.zeros(size + 1)
            row = np.r_[1.0, (shifts[2:] - shifts[0]) / nudges[1:]]
            total = row @ p @ row + observation.signal_noise(m[0] ** 2 + p[0, 0], select(noise, 0))
            track.log_likelihood += normal_log_density(s, m[0] + shifts[0], np.sqrt(total))
            gain = p @ row / total
            m, p = m + gain * (s - m[0] - shifts[0]), p - np.outer(gain, gain) * total
        track.means[t], track.sds[t], track.covariance = m, np.sqrt(np.diag(p)), p
    return track
