"""A model's constants at every time, as the filters take them; and those of the initial law.

A flat initial law is placed, and normalised, by the first observation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataError
from hiddendiff.model import Model, StepInputs, as_records, located, sizing_of
from hiddendiff.model.states.capabilities import FlatStart
from hiddendiff.model.types import Array, Constants, Generator, Values
from hiddendiff.model.zoom import zoom

_LOG_CUTOFF = 32.0  # g is taken to be nil this far below its peak: eight sds of a normal density
_NODES = 801
_LADDER = np.sinh(np.linspace(-12, 12, 2401))  # places to look for g's peak, of every size
NO_MEASURE = np.full(1, np.nan)  # one entry serves all times


def constants_by_time(model: Model, series: Dataset, values: Values) -> tuple[Constants, Constants]:
    """The constants of the step out of each time, and those of each time's observation.

    Those that vary have time as their last axis. The values may be columns, with a row for each point.
    """
    gaps = 1.0 if series.gaps is None else np.r_[series.gaps, 1.0]
    return model.constants(values, series.covariates, gaps)


def measure_by_time(series: Dataset) -> Array:
    """The realized measure, NaN where it is missing."""
    return NO_MEASURE if series.measure is None else series.measure


def compiled_inputs(model: Model, series: Dataset, values: Values) -> StepInputs:
    """The inputs of all times at one parameter point, from which compiled code takes `inputs_at`."""
    state_params, obs_params = map(as_records, constants_by_time(model, series, values))
    return StepInputs(series.y, measure_by_time(series), state_params, obs_params)


def step_inputs_at(model: Model, series: Dataset, values: Values, t: int) -> StepInputs:
    """The inputs of one time, for NumPy. The values may have an entry for each particle."""
    measure = np.nan if series.measure is None else series.measure[t]
    return StepInputs(series.y[t], measure, *model.constants(values, series.at(t)))


def count_points(columns: Values) -> int:
    """How many parameter points these columns hold."""
    return len(next(iter(columns.values())))


class _FirstLaw(NamedTuple):
    """The first observation's g as a law of x: its range, its moments, and −log ∫ g dx."""

    lower: Array
    upper: Array
    mean: Array
    variance: Array
    log_density: Array


def initial_constants(model: Model, series: Dataset, values: Values) -> Constants:
    """The state's constants, with those of `FlatStart` if it has one. Values may be arrays."""
    state_params = model.state_params(values, series.at(0))
    if not model.state.flat:
        return state_params
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    columns = {name: np.broadcast_to(value, shape).reshape(-1, 1) for name, value in values.items()}
    figures = _given_first(model, step_inputs_at(model, series, columns, 0))
    for name, figure in figures._asdict().items():
        by_point = np.broadcast_to(figure, (math.prod(shape), 1))
        setattr(state_params, f"first_{name}", by_point.reshape(shape)[()])
    return state_params


def draw_first_states(
    model: Model, series: Dataset, values: Values, count: int, rng: Generator
) -> tuple[Array, Array]:
    """A weighted sample of the initial law: its states, and their log weights."""
    state = model.state
    initial = initial_constants(model, series, values)
    log_weight = state.log_draw_weight(initial) if isinstance(state, FlatStart) else 0.0
    return state.draw_initial(initial, rng, count), log_weight + np.zeros(count)


def draw_given_first(model: Model, series: Dataset, values: Values, rng: Generator) -> float:
    """A draw of a flat state from its law given the first observation."""
    state_params, positive = initial_constants(model, series, values), model.state.positive
    ends = np.array([state_params.first_lower, state_params.first_upper])
    low, high = np.log(ends) if positive else ends
    u = np.linspace(low, high, _NODES)
    heights = _log_masses(model, u, step_inputs_at(model, series, values, 0))[0]
    chosen = rng.choice(u, p=softmax(heights))
    return float(np.exp(chosen) if positive else chosen)


def restarted(model: Model) -> Model:
    """The model for a part of a series that begins later, where its initial law does not hold.

    The state then begins from its stationary law if it surely has one, and otherwise flat.
    """
    if model.state.stationary or model.state.flat:
        return model
    own = model.with_initial(None)
    return own if own.state.stationary and own.state.closed_form else model.with_initial("flat")


def first_confining(model: Model, series: Dataset) -> int:
    """The position of the first observation that confines a flat state, as a count of zero does not."""
    # Whether g falls off on both sides depends on y alone, so any parameter values serve.
    values = {name: float(interval.constrain(0.0)) for name, interval in model.supports.items()}
    for position in np.flatnonzero(series.seen).tolist():
        if model.observation.locates_state:
            return position
        at = step_inputs_at(model, series, values, position)._replace(measure=np.nan)
        heights = _log_masses(model, _LADDER, at)[0]
        if max(heights[0], heights[-1]) < heights.max() - _LOG_CUTOFF:
            return position
    raise DataError(
        f'Model "{model.name}" starts flat, and no observation confines its state. Give the state '
        "an initial law with model.with_initial."
    )


def _log_masses(model: Model, u: Array, at: StepInputs) -> Array:
    """log g as a density of u, which is x, or log x for a positive state. Rows are points."""
    with np.errstate(all="ignore"):
        if model.state.positive:
            log_g = model.step.log_emission(np.exp(u), at) + u
        else:
            log_g = model.step.log_emission(u, at)
    return np.atleast_2d(np.fmax(log_g, -np.inf))


def _given_first(model: Model, at: StepInputs) -> _FirstLaw:
    """That law, with a row for each parameter point."""
    positive = model.state.positive
    if model.observation.locates_state and not positive:
        below, above = sizing_of(model.observation).window(at.obs_params, _LOG_CUTOFF)
        mean = located(at.y, at.obs_params)
        return _FirstLaw(mean + below, mean + above, mean, at.obs_params.noise_sd**2, np.zeros(1))

    u, heights = zoom(lambda u: _log_masses(model, u, at), _LADDER[None], _LOG_CUTOFF, _NODES, 3)
    x = np.exp(u) if positive else u
    top = heights.max(axis=1, keepdims=True)
    total = np.exp(heights - top).sum(axis=1, keepdims=True)
    masses = np.exp(heights - top) / total
    mean = (masses * x).sum(axis=1, keepdims=True)
    variance = (masses * (x - mean) ** 2).sum(axis=1, keepdims=True)
    log_density = -top - np.log(total * (u[:, 1:2] - u[:, :1]))
    return _FirstLaw(x[:, :1], x[:, -1:], mean, variance, log_density)
