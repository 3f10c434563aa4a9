"""Screens on the values of a series: repeats, and sizes that the model rules out."""

import numpy as np
from scipy.special import gammaincc

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.data.timeline import label
from hiddendiff.data.zeros import find_zeros
from hiddendiff.methods.starts.state_proxy import state_proxy
from hiddendiff.model import Model

FALSE_ALARM = 1e-6  # the most probability of a warning, on a series that the model made


def filled_forward(model: Model, series: Dataset) -> str | None:
    """Levels that repeat the one before more often than rounding explains."""
    observation = model.observation
    explained_by_mean = observation.takes_returns and not series.holds_returns
    are_levels = observation.locates_state or explained_by_mean
    if not are_levels:  # the dataset itself deals with zero returns
        return None
    given = series.given.dropna()
    repeats = find_zeros(np.diff(given), given.index[1:])
    if not repeats.filled:
        return None
    first = label(given.index[1:][repeats.where.argmax()])
    return (
        f"{repeats.total} of {len(given)} values repeat the one before, first at {first}. They seem "
        "to be filled forward, which makes the state look steadier and the noise smaller than they "
        "are. Drop them, or make them NaN."
    )


def unused_start(model: Model, series: Dataset) -> str | None:
    """First observations, such as counts of zero, that cannot tell a flat state where to begin."""
    before = series.source.cut(slice(series.first))
    unused = before.y[before.covariates.notna().all(axis=1).to_numpy()].count()
    if model.observation.takes_returns or not unused:  # only filled returns come before the first
        return None
    return (
        f'Model "{model.name}" starts flat, and the first {unused} observation(s) do not confine its '
        f"state. They are left out, and the filter begins with {series.describe(0)}. To use them, "
        "give the state an initial law with model.with_initial."
    )


def out_of_reach(model: Model, series: Dataset) -> str | None:
    """Observations that stay lower than a positive state and its noise can put them.

    Even with the state at zero, p = P(noise ≤ z) would be uniform, and so −Σ log p over k
    observations a Gamma(k) variable. A state above zero only makes that sum smaller.
    """
    if model.why_no_additive_form or model.covariates or len(series.present) < 3:
        return None  # covariates can shift the observations anywhere
    observation, obs_params = model.additive_form, model.known_obs_params()
    if not model.state.positive or observation.log_link or np.isnan(obs_params.offset):
        return None
    z = observation.additive(series.present) - obs_params.offset
    # Differences hold the state's moves too, so they overstate a noise that is not known.
    sd = np.diff(z).std() / np.sqrt(2) if np.isnan(obs_params.noise_sd) else obs_params.noise_sd
    p = observation.noise_law.cdf(z / (sd or np.abs(z).max()))
    surprise = np.r_[0, np.cumsum(-np.log(np.maximum(p, 1e-300)))]
    for k in 4 ** np.arange(int(np.log(len(z)) / np.log(4)), -1, -1):
        sums = surprise[k:] - surprise[:-k]
        if gammaincc(k, sums.max()) * len(z) < FALSE_ALARM:
            lowest = np.flatnonzero(series.seen)[sums.argmax() + z[sums.argmax() :][:k].argmin()]
            if observation.takes_returns:
                return (
                    f"The returns around {series.describe(lowest)} are smaller than model "
                    f'"{model.name}" allows: its state cannot go below zero, so their variance is '
                    f"at least {np.exp(obs_params.offset):.3g}. Rescale them, or estimate a level."
                )
            return (
                f'The state of model "{model.name}" cannot be negative, but the series lies below '
                f"zero by more than its noise explains: {(z < 0).sum()} values are negative, among "
                f'them {series.describe(lowest)}. Shift the series up, or use a model such as "vasicek".'
            )
    return None


def noise_too_large(model: Model, series: Dataset) -> str | None:
    """A fixed noise that would by itself move the series far more than it moves.

    Successive observations differ by two noises and a move of the state, so half their mean square
    is at least the noise's variance. Its logarithm's error is under √(7 / n) for every noise law.
    """
    if not model.observation.locates_state or len(series.present) < FEWEST_OBSERVATIONS:
        return None
    variance = float(model.known_obs_params().noise_sd) ** 2
    if np.isnan(variance):
        return None
    y = state_proxy(model, series).z[series.seen]  # type: ignore[index]  # less the covariates' effects
    most = np.mean(np.diff(y) ** 2) / 2
    if most >= variance * np.exp(-5 * np.sqrt(7 / len(y))):
        return None
    return (
        f'Model "{model.name}" fixes the variance of the noise at {variance:.3g}, but the series\' '
        f"changes leave room for {most:.3g} at most (its whole variance is {y.var():.3g}). "
        "Check the units, or estimate the noise: leave `variance` out of the observation law."
    )
