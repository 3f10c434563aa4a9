"""Starting points, from the data's moments alone."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from hiddendiff.data.series import Observed
from hiddendiff.model.formulas import Array, Values
from hiddendiff.model.intervals import Interval
from hiddendiff.model.space import Space
from hiddendiff.model.spec import Model

_INSET = 0.02  # a start outside its interval is put this share of the width inside


class Signal(NamedTuple):
    """Rough figures for the hidden part of the additive form z = signal + noise."""

    mean: float
    variance: float
    persistence: float
    noise_sd: float


def known_noise_sd(model: Model) -> float | None:
    """The sd of the additive form's noise, unless it is estimated."""
    unknown = dict.fromkeys(model.observation.supports, np.nan)
    noise_sd = model.observation.constants(unknown | model.fixed, model.state.dt).noise_sd
    return None if np.isnan(noise_sd) else float(noise_sd)


def describe_signal(model: Model, series: Observed) -> Signal:
    """Fit variance · persistence^lag to the autocovariances of z, by least squares."""
    z = model.observation.additive(series.y)
    mean, total = float(np.nanmean(z)), float(np.nanvar(z))
    count = min(max(len(z) // 5, 3), 500)
    pairs = np.maximum(_lagged_products(series.seen * 1.0, count), 1)
    covariances = _lagged_products(np.nan_to_num(z - mean), count) / pairs
    noise_sd = known_noise_sd(model)
    lags = np.arange(1 if noise_sd is None else 0, count)
    covariances[0] -= (noise_sd or 0) ** 2
    candidates = np.exp(-np.geomspace(2.5, 2 / count, 60))
    shapes = np.exp(np.outer(np.log(candidates), lags))
    matches, norms = shapes @ covariances[lags], (shapes**2).sum(axis=1)
    best = np.argmax(matches / np.sqrt(norms))
    total = max(total, (noise_sd or 0) ** 2)
    variance = float(np.clip(matches[best] / norms[best], 0.01 * total, 0.98 * total))
    typical_gap = 1.0 if series.gaps is None else float(np.median(series.gaps))
    persistence = float(np.clip(candidates[best] ** (1 / typical_gap), 0.01, 0.9999))
    return Signal(mean, variance, persistence, noise_sd or np.sqrt(total - variance))


def _lagged_products(z: Array, count: int) -> Array:
    size = fft.next_fast_len(len(z) + count, real=True)
    return fft.irfft(np.abs(fft.rfft(z, size)) ** 2, size)[:count]


def matching_values(model: Model, series: Observed, signal: Signal) -> Values:
    """Parameters under which the model has about these figures."""
    state, observation, sd = model.state, model.observation, np.sqrt(signal.variance)
    offset = signal.mean - 2.5 * sd if state.positive else 0.0
    own = observation.guess(series.present, signal.noise_sd, offset) | model.fixed
    noise = observation.constants(own, state.dt)
    mean, variance = signal.mean - noise.offset, signal.variance
    if observation.log_link:  # from the moments of log x to those of a Gamma-like x
        mean = float(observation.unbiased_powers(series.present, noise)[1].mean())
        variance = mean**2 / (1 / signal.variance + 0.5)
    elif state.positive:
        mean = max(mean, 0.3 * sd)
    return state.match_moments(mean, variance, signal.persistence) | own


def starting_points(
    model: Model,
    series: Observed,
    space: Space,
    boxes: tuple[Interval, ...] | None = None,
    signal: Signal | None = None,
) -> Array:
    """Three unconstrained points inside `boxes`: the data's own persistence, a less and a more."""
    signal = signal or describe_signal(model, series)
    rows = []
    for power in (1.0, 5.0, 0.2):
        persistence = max(signal.persistence**power, 0.02)
        values = matching_values(model, series, signal._replace(persistence=persistence))
        sides = zip(space.names, boxes or space.intervals, strict=True)
        rows.append([_inside(values[name], side) for name, side in sides])
    return space.to_line(np.array(rows))


def _inside(value: float, side: Interval) -> float:
    width = side.upper - side.lower
    if side.holds(value):
        return value
    edge, inward = (side.lower, 1) if value <= side.lower else (side.upper, -1)
    return edge + inward * _INSET * (width if np.isfinite(width) else abs(edge) or 1.0)
