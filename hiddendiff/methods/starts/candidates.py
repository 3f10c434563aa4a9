"""Starting points, from the data and from what the spec says of each parameter's range."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.stats import qmc

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.methods.starts.state_proxy import state_proxy
from hiddendiff.model import REAL, Array, Interval, Model, MomentSummary, Space, Values
from hiddendiff.numerics.whittle import whittle_profile

_INSET = 0.02  # a start outside its interval is put this share of the width inside
_EVERYWHERE = (-0.98, -0.6, 0.6, 0.98)  # persistences that a thorough search always tries
_MOST_LAGS = 500  # of the autocovariances, of which a fifth of the series' length is taken
_FASTEST_DECAY = 2.5  # per lag: the autocorrelation at lag 1 is then under a tenth
_DECAYS = 60  # rates that are tried, evenly in their logarithm
_OFFSET_SDS = 2.5  # a positive state's zero is put so far below the signal's mean
_MEMORY_FACTOR = 5  # the second start forgets so many times faster, and the third slower
_APART = 0.8  # in artanh φ, about the distance that this factor spans


class Signal(NamedTuple):
    """Rough figures for the hidden part of the additive form z = signal + noise."""

    mean: float
    variance: float
    persistence: float
    noise_sd: float

    @property
    def sd(self) -> float:
        """The signal's own."""
        return np.sqrt(self.variance)


def known_noise_sd(model: Model) -> float | None:
    """The sd of the additive form's noise, unless it is estimated."""
    noise_sd = getattr(model.known_obs_params(), "noise_sd", np.nan)
    return None if np.isnan(noise_sd) else float(noise_sd)


def _proxy_or_y(model: Model, series: Dataset) -> Array:
    """The state's proxy z; or, for a law that offers none, the observations themselves."""
    z = state_proxy(model, series).z
    return series.y if z is None else z


def describe_signal(model: Model, series: Dataset) -> Signal:
    """Fit variance · persistence^lag to the autocovariances of z, by least squares."""
    z = _proxy_or_y(model, series)
    mean, total = float(np.nanmean(z)), float(np.nanvar(z))
    count = min(max(len(z) // 5, 3), _MOST_LAGS)
    pairs = np.maximum(lagged_products(series.seen * 1.0, count), 1)
    covariances = lagged_products(np.nan_to_num(z - mean), count) / pairs
    noise_sd = known_noise_sd(model)
    lags = np.arange(1 if noise_sd is None else 0, count)
    covariances[0] -= (noise_sd or 0) ** 2
    candidates = np.exp(-np.geomspace(_FASTEST_DECAY, 2 / count, _DECAYS))
    shapes = np.exp(np.outer(np.log(candidates), lags))
    matches = shapes @ covariances[lags]
    norms = (shapes**2).sum(axis=1)
    best = np.argmax(matches / np.sqrt(norms))
    total = max(total, (noise_sd or 0) ** 2)
    # A start with no signal, no noise, no memory or a unit root would lie at infinity.
    variance = float(np.clip(matches[best] / norms[best], 0.01 * total, 0.98 * total))
    persistence = float(np.clip(candidates[best] ** (1 / series.typical_gap), 0.01, 0.9999))
    return Signal(mean, variance, persistence, noise_sd or np.sqrt(total - variance))


def lagged_products(z: Array, count: int) -> Array:
    """Σ z_i z_(i+lag), for `count` lags from 0."""
    size = fft.next_fast_len(len(z) + count, real=True)
    return fft.irfft(np.abs(fft.rfft(z, size)) ** 2, size)[:count]


def matching_values(model: Model, series: Dataset, signal: Signal) -> Values:
    """Parameters under which the model has about these figures."""
    state, observation = model.state, model.observation
    proxy = state_proxy(model, series)
    offset = signal.mean - _OFFSET_SDS * signal.sd if state.positive else 0.0
    rough = MomentSummary(signal.noise_sd, signal.mean, offset, state.dt, series.measure)
    own = {name: _middle(model, name) for name in observation.supports}
    own |= observation.guess(proxy.y[series.seen], rough) | proxy.coefficients | model.fixed
    unmatched = {name: _middle(model, name) for name in state.supports}
    obs_params = model.obs_params(unmatched | own)
    mean, variance = signal.mean - obs_params.offset, signal.variance
    if observation.log_link:  # from the moments of log x to those of a Gamma-like x
        obs_params = model.obs_params(unmatched | own, series.covariates)
        powers = model.additive_form.unbiased_powers(proxy.deviations, obs_params)
        mean = float(np.nanmean(powers[1]))
        variance = mean**2 / (1 / signal.variance + 0.5)
    elif state.positive:
        mean = max(mean, 0.3 * signal.sd)  # a known offset may leave it at or below zero
    matched = state.match_moments(mean, variance, signal.persistence)
    return (matched or unmatched) | own


def _middle(model: Model, name: str) -> float:
    """For a parameter of which the data's moments say nothing: its prior's median, or about 0 or 1."""
    prior = model.parameters[name].prior
    return float(model.supports[name].constrain(0.1) if prior is None else prior.quantile(0.5))


def boxes_in(model: Model, space: Space) -> list[Interval]:
    """Where each parameter may lie: within its bounds, and within its interval in the space."""
    return list(map(Interval.within, model.boxes(), space.intervals))


def starting_points(model: Model, series: Dataset, space: Space, thorough: bool = False) -> Array:
    """Unconstrained points (n, d) inside the bounds, each matched to one account of the signal.

    The first three have the persistence of `describe_signal`, a lower and a higher one. The rest are the
    other peaks of Whittle's likelihood and, if `thorough`, persistences from all over (−1, 1).
    """
    if state_proxy(model, series).z is None:  # there are no moments to match
        scattered = scattered_points(model, space, np.zeros(len(space.names)))
        return np.vstack([np.median(scattered, axis=0), scattered])
    signal = describe_signal(model, series)
    powers = (1, _MEMORY_FACTOR, 1 / _MEMORY_FACTOR)
    signals = [signal._replace(persistence=max(signal.persistence**p, _INSET)) for p in powers]
    rows = []
    for each in signals + _spectral_signals(model, series, signal, thorough):
        with np.errstate(all="ignore"):  # NaN, for a state that cannot alternate in sign
            values = matching_values(model, series, each)
        x = [values[name] for name in space.names]
        if np.isfinite(x).all():
            rows.append(list(map(inside, x, boxes_in(model, space))))
    if not rows:
        advice = " If a covariate lies far from zero, subtract a typical value from it."
        raise StartError(
            "The parameters that match the data's moments are beyond floating point. Check the "
            f"data's units.{advice if model.covariates else ''}"
        )
    return space.unconstrain(np.array(rows))


def _spectral_signals(model: Model, series: Dataset, first: Signal, thorough: bool) -> list[Signal]:
    """Accounts of the signal from Whittle's likelihood, beside the `first`."""
    known = known_noise_sd(model)
    profile = whittle_profile(_proxy_or_y(model, series), known and known**2)
    rows = profile.peaks()[:3].tolist()
    if thorough:
        rows += [np.abs(profile.persistence - phi).argmin() for phi in _EVERYWHERE]
    else:
        apart = np.abs(np.arctanh(profile.persistence) - np.arctanh(first.persistence))
        rows = [row for row in rows if apart[row] > _APART]
    phi = np.sign(profile.persistence) * np.abs(profile.persistence) ** (1 / series.typical_gap)
    noise_sds = np.sqrt(profile.noise_variance)
    rows = list(dict.fromkeys(rows))
    return [Signal(first.mean, profile.variance[i], phi[i], noise_sds[i]) for i in rows]


def scattered_points(model: Model, space: Space, start: Array) -> Array:
    """Points (2d + 4, d) over each prior, or else between the bounds, or else widely around `start`.

    In a space with a basis, the coefficients stay at `start`: their priors say nothing of their
    scale, and modes differ in the state's dynamics.
    """
    size = len(start)
    boxes = boxes_in(model, space)
    columns = []
    order = qmc.Halton(size, scramble=False).random(2 * size + 4).argsort(axis=0).argsort(axis=0)
    levels = _INSET + (1 - 2 * _INSET) * order / order.max()  # a Latin hypercube
    for j, (name, box) in enumerate(zip(space.names, boxes, strict=True)):
        prior, interval = model.parameters[name].prior, space.intervals[j]
        if prior is not None:
            low, high = prior.cdf(np.array(box))
            x = prior.quantile(low + levels[:, j] * (high - low))
        elif np.isfinite(box).all():
            x = box.lower + levels[:, j] * (box.upper - box.lower)
        else:
            # Three times a location's own size, or a factor of about 50 on a scale.
            span = 3 * max(abs(start[j]), 1.0) if interval == REAL else 4.0
            x = interval.constrain(start[j] + span * (2 * levels[:, j] - 1))
        columns.append([inside(each, box) for each in x])
    points = np.array(columns).T
    if space.basis is None:
        return space.unconstrain(points)
    coefficient = np.isin(space.names, list(model.covariates.coefficients))
    held = coefficient & [interval == REAL for interval in space.intervals]
    unbounded = held & [box == REAL for box in boxes]
    u = np.where(held, start, space.unconstrain(np.where(held, 0.0, points)))
    u[0, unbounded] = 0.0
    return u


def inside(value: float, interval: Interval) -> float:
    """The value, or a point just inside the interval if it lies outside."""
    width = interval.upper - interval.lower
    if interval.holds(value):
        return value
    edge, inward = (interval.lower, 1) if value <= interval.lower else (interval.upper, -1)
    return edge + inward * _INSET * (width if np.isfinite(width) else abs(edge) or 1.0)
