"""Starting points, from the data and from what the spec says of each parameter's range."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.stats import qmc

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.methods.starts.state_proxy import read
from hiddendiff.model.formulas import Array, Values
from hiddendiff.model.intervals import REAL, Interval
from hiddendiff.model.observations.base import MomentSummary
from hiddendiff.model.space import Space
from hiddendiff.model.spec import Model
from hiddendiff.numerics.whittle import whittle_profile

_INSET = 0.02  # a start outside its interval is put this share of the width inside
_EVERYWHERE = (-0.98, -0.6, 0.6, 0.98)  # persistences that a thorough search always tries


class Signal(NamedTuple):
    """Rough figures for the hidden part of the additive form z = signal + noise."""

    mean: float
    variance: float
    persistence: float
    noise_sd: float


def known_noise_sd(model: Model) -> float | None:
    """The sd of the additive form's noise, unless it is estimated."""
    noise_sd = getattr(model.known_obs_params(), "noise_sd", np.nan)
    return None if np.isnan(noise_sd) else float(noise_sd)


def _readings(model: Model, series: Dataset) -> Array:
    """For a law that gives none, the observations themselves."""
    z = read(model, series).z
    return series.y if z is None else z


def describe_signal(model: Model, series: Dataset) -> Signal:
    """Fit variance · persistence^lag to the autocovariances of z, by least squares."""
    z = _readings(model, series)
    mean, total = float(np.nanmean(z)), float(np.nanvar(z))
    count = min(max(len(z) // 5, 3), 500)
    pairs = np.maximum(lagged_products(series.seen * 1.0, count), 1)
    covariances = lagged_products(np.nan_to_num(z - mean), count) / pairs
    noise_sd = known_noise_sd(model)
    lags = np.arange(1 if noise_sd is None else 0, count)
    covariances[0] -= (noise_sd or 0) ** 2
    candidates = np.exp(-np.geomspace(2.5, 2 / count, 60))
    shapes = np.exp(np.outer(np.log(candidates), lags))
    matches, norms = shapes @ covariances[lags], (shapes**2).sum(axis=1)
    best = np.argmax(matches / np.sqrt(norms))
    total = max(total, (noise_sd or 0) ** 2)
    variance = float(np.clip(matches[best] / norms[best], 0.01 * total, 0.98 * total))
    persistence = float(np.clip(candidates[best] ** (1 / series.typical_gap), 0.01, 0.9999))
    return Signal(mean, variance, persistence, noise_sd or np.sqrt(total - variance))


def lagged_products(z: Array, count: int) -> Array:
    """Σ z_i z_(i+lag), for `count` lags from 0."""
    size = fft.next_fast_len(len(z) + count, real=True)
    return fft.irfft(np.abs(fft.rfft(z, size)) ** 2, size)[:count]


def matching_values(model: Model, series: Dataset, signal: Signal) -> Values:
    """Parameters under which the model has about these figures."""
    state, observation, sd = model.state, model.observation, np.sqrt(signal.variance)
    offset, readings = signal.mean - 2.5 * sd if state.positive else 0.0, read(model, series)
    rough = MomentSummary(signal.noise_sd, signal.mean, offset, state.dt, series.measure)
    own = {name: _middle(model, name) for name in observation.supports}
    own |= observation.guess(readings.y[series.seen], rough) | readings.coefficients | model.fixed
    unmatched = {name: _middle(model, name) for name in state.supports}
    obs_params = model.obs_params(unmatched | own)
    mean, variance = signal.mean - obs_params.offset, signal.variance
    if observation.log_link:  # from the moments of log x to those of a Gamma-like x
        obs_params = model.obs_params(unmatched | own, series.covariates)
        mean = float(
            np.nanmean(model.additive_form.unbiased_powers(readings.deviations, obs_params)[1])
        )
        variance = mean**2 / (1 / signal.variance + 0.5)
    elif state.positive:
        mean = max(mean, 0.3 * sd)
    matched = state.match_moments(mean, variance, signal.persistence)
    return (matched or unmatched) | own


def _middle(model: Model, name: str) -> float:
    """For a parameter of which the data's moments say nothing: its prior's median, or about 0 or 1."""
    prior = model.parameters[name].prior
    return float(model.supports[name].constrain(0.1) if prior is None else prior.quantile(0.5))


def starting_points(
    model: Model,
    series: Dataset,
    space: Space,
    boxes: tuple[Interval, ...] | None = None,
    signal: Signal | None = None,
    thorough: bool = False,
) -> Array:
    """Unconstrained points inside `boxes`, each matched to one account of the signal.

    The first three have the autocovariances' own persistence, a less and a more. The rest are the
    other peaks of Whittle's likelihood and, if `thorough`, persistences from all over (−1, 1).
    """
    if read(model, series).z is None:
        return _plain_starts(model, space, boxes)
    signal = signal or describe_signal(model, series)
    signals = [signal._replace(persistence=max(signal.persistence**p, 0.02)) for p in (1, 5, 0.2)]
    rows = []
    for each in signals + _spectral_signals(model, series, signal, thorough):
        with np.errstate(all="ignore"):  # NaN, for a state that cannot alternate in sign
            values = matching_values(model, series, each)
        if np.isfinite([values[name] for name in space.names]).all():
            intervals = zip(space.names, boxes or space.intervals, strict=True)
            rows.append([inside(values[name], interval) for name, interval in intervals])
    if not rows:
        advice = " If a covariate lies far from zero, subtract a typical value from it."
        raise StartError(
            "The parameters that match the data's moments are beyond floating point. Check the "
            f"data's units.{advice if model.covariates else ''}"
        )
    return space.unconstrain(np.array(rows))


def _plain_starts(model: Model, space: Space, boxes: tuple[Interval, ...] | None) -> Array:
    """For a model with no moments to match: the middle of the scattered points, and those."""
    scattered = scattered_points(model, space, np.zeros(len(space.names)), boxes)
    return np.vstack([np.median(scattered, axis=0), scattered])


def _spectral_signals(model: Model, series: Dataset, first: Signal, thorough: bool) -> list[Signal]:
    known = known_noise_sd(model)
    profile = whittle_profile(_readings(model, series), known and known**2)
    rungs = profile.peaks()[:3].tolist()
    if thorough:
        rungs += [np.abs(profile.persistence - phi).argmin() for phi in _EVERYWHERE]
    else:
        apart = np.abs(np.arctanh(profile.persistence) - np.arctanh(first.persistence))
        rungs = [rung for rung in rungs if apart[rung] > 0.8]  # beyond the first three
    phi = np.sign(profile.persistence) * np.abs(profile.persistence) ** (1 / series.typical_gap)
    return [
        Signal(first.mean, profile.variance[rung], phi[rung], np.sqrt(profile.noise_variance[rung]))
        for rung in dict.fromkeys(rungs)
    ]


def scattered_points(
    model: Model, space: Space, start: Array, boxes: tuple[Interval, ...] | None = None
) -> Array:
    """Points spread over each prior, or else between the bounds, or else widely around `start`.

    In a space with a basis, the coefficients stay at `start`: their priors say nothing of their
    scale, and modes differ in the state's dynamics.
    """
    size, columns = len(start), []
    order = qmc.Halton(size, scramble=False).random(2 * size + 4).argsort(axis=0).argsort(axis=0)
    levels = 0.02 + 0.96 * order / order.max()
    for j, (name, box) in enumerate(zip(space.names, boxes or space.intervals, strict=True)):
        prior, interval = model.parameters[name].prior, space.intervals[j]
        if prior is not None:
            low, high = prior.cdf(np.array(box))
            x = prior.quantile(low + levels[:, j] * (high - low))
        elif np.isfinite(box).all():
            x = box.lower + levels[:, j] * (box.upper - box.lower)
        else:
            span = 3 * max(abs(start[j]), 1.0) if interval == REAL else 4.0
            x = interval.constrain(start[j] + span * (2 * levels[:, j] - 1))
        columns.append([inside(each, box) for each in x])
    points = np.array(columns).T
    if space.basis is None:
        return space.unconstrain(points)
    coefficient = np.isin(space.names, list(model.covariates.coefficients))
    held = coefficient & [interval == REAL for interval in space.intervals]
    unbounded = held & [box == REAL for box in boxes or space.intervals]
    u = np.where(held, start, space.unconstrain(np.where(held, 0.0, points)))
    u[0, unbounded] = 0.0
    return u


def stationary_starts(model: Model, space: Space, starts: Array) -> Array:
    """The starts at which the state has a stationary law; failing all, such scattered points."""

    def kept(points: Array) -> Array:
        stationary = model.is_defined(space.values(points))
        return points[np.broadcast_to(stationary, len(points))]

    usable = kept(starts)
    if not len(usable):
        usable = kept(scattered_points(model, space, starts[0], model.boxes()))
    if not len(usable):
        raise StartError("The state has no stationary law at any starting point.")
    return usable


def inside(value: float, interval: Interval) -> float:
    """The value, or a point just inside the interval if it lies outside."""
    width = interval.upper - interval.lower
    if interval.holds(value):
        return value
    edge, inward = (interval.lower, 1) if value <= interval.lower else (interval.upper, -1)
    return edge + inward * _INSET * (width if np.isfinite(width) else abs(edge) or 1.0)
