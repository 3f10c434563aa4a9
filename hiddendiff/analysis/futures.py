"""Carries the filter's states forward by simulation.

Quadrature gives the law of any one future observation, unless observations before it feed back as
lags. That law, and the law of a sum of returns, come from these paths.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hiddendiff.analysis.predictive import Prediction
from hiddendiff.data.covariates import lagged
from hiddendiff.filtering import Smoother
from hiddendiff.model import Array, Constants, Generator, Model, StepInputs, draw_step, located
from hiddendiff.model.formulas import mapped
from hiddendiff.numerics.weights import systematic


class SimulatedStep(NamedTuple):
    """One step of many paths. The arrays have the axes (origin, path)."""

    before: Array  # the state that it left
    state_params: Constants  # of the transition
    x: Array
    obs_params: Constants  # of the observation
    y: Array


def needs_paths(model: Model, horizon: int) -> bool:
    """Whether a forecast so many rows ahead has a lag that is not yet known."""
    return any(lag < horizon for lag in model.covariates.lags.values())


def futures(
    smoother: Smoother, origins: Array, steps: int, count: int, rng: Generator
) -> Iterator[SimulatedStep]:
    """`count` paths from the filter at each origin, one position of its dataset at a time.

    The dataset gives the covariates and the gaps. Lags of y come from the paths themselves.
    """
    model, series, values = smoother.model, smoother.series, smoother.values
    lags = model.covariates.lags
    gaps = np.ones(len(series)) if series.gaps is None else np.r_[series.gaps, 1.0]
    t = origins[:, None]
    before = smoother.draw_filtered(origins, count, rng)
    at = StepInputs(series.y[t], np.nan, *model.constants(values, series.at(t), gaps[t]))
    x = _step_given_y(model, before, at, rng)
    longest = max(lags.values(), default=0)
    recent = [lagged(series.lag_values, lag)[t + 1] for lag in range(1, longest + 1)]
    for _ in range(steps):
        t = t + 1
        state_params = at.state_params
        covariates = series.at(t) | {name: recent[lag - 1] for name, lag in lags.items()}
        at = StepInputs(np.nan, np.nan, *model.constants(values, covariates, gaps[t]))
        y, x_next = draw_step(model.state, model.observation, x, at, rng)
        shifted = zip([y, *recent], recent, strict=False)
        recent = [np.where(series.has_covariates[t], later, same) for later, same in shifted]
        yield SimulatedStep(before, state_params, x, at.obs_params, y)
        before, x = x, x_next


def _step_given_y(model: Model, x: Array, at: StepInputs, rng: Generator) -> Array:
    """The next states, given the observation at each origin where there is one."""
    step = model.step
    missing = np.isnan(at.y)
    if step.depends_on_y and missing.any():
        drawn = model.observation.draw(x, at.obs_params, rng)
        at = at._replace(y=np.where(missing, drawn, at.y))
    x_next = step.propose(x, at, rng)
    if step.both_ends:
        weights = softmax(step.log_coupling(x_next, x, at), axis=1)
        for row, own in zip(x_next, weights, strict=True):
            row[:] = row[systematic(own, rng.uniform(), len(row))]
    return x_next


def as_prediction(model: Model, step: SimulatedStep) -> Prediction:
    """The law of y after this step: its exact law given each path, with equal weights."""
    days, count = step.x.shape
    params = mapped(step.obs_params, lambda value: np.broadcast_to(value, step.x.shape).ravel())
    masses, starts = np.full(step.x.size, 1 / count), count * np.arange(days + 1)
    return Prediction(model.observation, step.x.ravel(), masses, starts, params)


def log_densities(model: Model, step: SimulatedStep, y: Array) -> tuple[Array, Array]:
    """For a value of y at each origin: the logs of the paths' mean density, and of its variance.

    Where the noise is narrower than the state's step, few paths would land near y. Then each keeps
    its noise, and is weighted by the density of the step that would have led to y.
    """
    state, observation, y = model.state, model.observation, y[:, None]
    with np.errstate(all="ignore"):
        terms = observation.log_density(y, step.x, step.obs_params)
        if observation.locates_state:
            mean = state.mean(step.before, step.state_params)
            sd = np.sqrt(state.variance(step.before, step.state_params))
            needed = located(y, step.obs_params) - (located(step.y, step.obs_params) - step.x)
            by_step = state.log_density(needed, step.before, mean, sd, step.state_params)
            by_step = np.where((needed > 0) | (not state.positive), by_step, -np.inf)
            is_precise = step.obs_params.noise_sd < np.median(sd, axis=1, keepdims=True)
            terms = np.where(is_precise, by_step, terms)
        log_count = np.log(terms.shape[1])
        return logsumexp(terms, axis=1) - log_count, logsumexp(2 * terms, axis=1) - 2 * log_count
