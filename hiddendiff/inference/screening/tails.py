"""How likely a suspect observation was, by the predictive law at rough parameters."""

from dataclasses import replace

import numpy as np

from hiddendiff.analysis.predictive import Prediction, predict
from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import ModelError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.filtering.dataset import window
from hiddendiff.filtering.first_state import restarted
from hiddendiff.methods.starts.candidates import (
    Signal,
    describe_signal,
    known_noise_sd,
    matching_values,
)
from hiddendiff.methods.starts.state_proxy import state_proxy
from hiddendiff.model import Array, Model, Values

_HISTORY = 60  # positions that the filter sees before a suspect
_MOST_PERSISTENCE = 0.7  # for counts and users' laws, whose readings tell it only roughly
_DRAWS = 1000


def rough_values(model: Model, rest: Dataset) -> Values | None:
    """Parameters that match the moments of unsuspected data, with tails as heavy as is plausible.

    None if those data are constant.
    """
    if len(rest.present) < 3 or not np.ptp(rest.present):
        return None
    signal = describe_signal(model, rest)
    if not (model.observation.takes_returns or model.observation.locates_state):
        # The state gets twice what the law's own noise leaves of the readings' variance.
        total = signal.variance + signal.noise_sd**2
        variance = 2 * max(signal.variance, total - _reading_variance(model, rest, signal))
        persistence = min(signal.persistence, _MOST_PERSISTENCE)
        signal = signal._replace(variance=variance, persistence=persistence)
    elif known_noise_sd(model) is None:  # the noise may be all of the change from day to day
        changes = np.diff(state_proxy(model, rest).z[rest.seen])  # type: ignore[index]
        signal = signal._replace(noise_sd=max(signal.noise_sd, changes.std() / np.sqrt(2)))
    heavy = model.observation.heavy_tails(state_proxy(model, rest).y[rest.seen])
    values = matching_values(model, rest, signal) | heavy | model.fixed
    return {name: values[name] for name in model.supports}


def _reading_variance(model: Model, series: Dataset, signal: Signal) -> float:
    """The variance of an observation's reading when the state is at its mean, by simulation."""
    covariates = series.at(np.resize(np.flatnonzero(series.seen), _DRAWS))
    values = matching_values(model, series, signal) | model.fixed
    obs_params = model.obs_params(values, covariates)
    try:
        at_mean = np.full(_DRAWS, signal.mean)
        y = model.observation.draw(at_mean, obs_params, np.random.default_rng(0))
    except ModelError:  # counts too large to draw have no noise to speak of
        return 0.0
    proxy = model.observation.state_proxy(y, model.state.positive, covariates)
    return 0.0 if proxy is None else float(np.var(proxy - obs_params.offset))


def recent_prediction(model: Model, series: Dataset, values: Values, targets: Array) -> Prediction:
    """The laws at these positions, given the recent data before the first of them.

    Before any observation, a state that starts flat has no law. Time then runs backwards.
    """
    first, last = int(targets[0]), int(targets[-1])
    earlier = np.flatnonzero(series.seen[:first])
    if model.state.flat and not len(earlier):
        backwards = _reversed(series.part(first, min(last + _HISTORY, len(series))))
        return recent_prediction(model, backwards, values, len(backwards) - 1 - targets + first)
    begin = max(min([first, *earlier[-1:]]) - _HISTORY, 0)
    # A later observation, where there is no earlier one, tells the grid where the data lie.
    stop = max(last, np.flatnonzero(series.seen)[0]) + 1
    model = restarted(model) if begin else model
    if model.state.flat:
        begin = max(begin, earlier[0])
    recent = window(model, series.part(0, stop), begin, first)
    own = targets - (stop - len(recent))
    smoother = filter_for(model, recent).smoother(values, Accuracy(tail_level=1))
    return predict(smoother, np.full(len(own), own[0] - 1), own)[0]


def _reversed(series: Dataset) -> Dataset:
    return replace(
        series,
        y=series.y[::-1].copy(),
        gaps=None if series.gaps is None else series.gaps[::-1],
        measure=None if series.measure is None else series.measure[::-1],
        covariates={name: column[::-1] for name, column in series.covariates.items()},
    )
