"""The constants of the initial law. A flat one is placed, and normalised, by the first observation."""

import numpy as np
from scipy.special import softmax

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataError
from hiddendiff.model.formulas import Array, Constants, Values
from hiddendiff.model.observations.base import located
from hiddendiff.model.spec import Model

_DEPTH, _NODES = 32.0, 801
_LADDER = np.sinh(np.linspace(-12, 12, 2401))


def initial_constants(model: Model, series: Dataset, values: Values) -> Constants:
    """The state's constants, with those of `FlatStart` if it has one. Values may be arrays."""
    if not model.state.flat:
        return model.state.constants(values)
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    columns = {name: np.broadcast_to(value, shape).reshape(-1, 1) for name, value in values.items()}
    figures = _given_first(model, series, model.constants(columns, series.at(0))[1])
    state_params, count = model.state.constants(values), int(np.prod(shape))
    for name, figure in figures.items():
        setattr(
            state_params, f"first_{name}", np.broadcast_to(figure, (count, 1)).reshape(shape)[()]
        )
    return state_params


def draw_given_first(
    model: Model, series: Dataset, values: Values, rng: np.random.Generator
) -> float:
    """A draw of a flat state from its law given the first observation."""
    state_params, positive = initial_constants(model, series, values), model.state.positive
    ends = np.array([state_params.first_lower, state_params.first_upper])
    low, high = np.log(ends) if positive else ends
    u = np.linspace(low, high, _NODES)
    heights = _log_masses(model, series.y[0], u, model.constants(values, series.at(0))[1])[0]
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
        obs_params = model.constants(values, series.at(position))[1]
        heights = _log_masses(model, series.y[position], _LADDER, obs_params)[0]
        if max(heights[0], heights[-1]) < heights.max() - _DEPTH:
            return position
    raise DataError(
        f'Model "{model.name}" starts flat, and no observation confines its state. Give the state '
        "an initial law with model.with_initial."
    )


def _log_masses(model: Model, y: float, u: Array, obs_params: Constants) -> Array:
    """log g(y | x) as a density of u, which is x, or log x for a positive state."""
    observation, positive = model.observation, model.state.positive
    with np.errstate(all="ignore"):
        x = np.exp(u) if positive else u
        log_g = observation.log_density(y, x, obs_params) + u * positive
        if observation.log_measure_density is not None:
            log_g = log_g + observation.log_measure_density(x, obs_params)
    return np.atleast_2d(np.fmax(log_g, -np.inf))


def _given_first(model: Model, series: Dataset, obs_params: Constants) -> dict[str, Array]:
    """The range, the moments and −log ∫ g dx, for the first observation's g as a law of x."""
    observation, y, positive = model.observation, series.y[0], model.state.positive
    if observation.locates_state and not positive:
        (below, above), mean = observation.window(obs_params, _DEPTH), located(y, obs_params)
        ends = {"lower": mean + below, "upper": mean + above}
        return ends | {"mean": mean, "variance": obs_params.noise_sd**2, "log_density": np.zeros(1)}

    u = _LADDER[None]
    for _ in range(3):
        heights = _log_masses(model, y, u, obs_params)
        kept = heights >= heights.max(axis=1, keepdims=True) - _DEPTH
        places = kept.argmax(axis=1) - 1, u.shape[1] - kept[:, ::-1].argmax(axis=1)
        u = np.broadcast_to(u, kept.shape)
        low, high = (u[np.arange(len(u)), at.clip(0, u.shape[1] - 1)] for at in places)
        u = np.linspace(low, high, _NODES, axis=1)
    heights, x = _log_masses(model, y, u, obs_params), np.exp(u) if positive else u
    top = heights.max(axis=1, keepdims=True)
    total = np.exp(heights - top).sum(axis=1, keepdims=True)
    masses = np.exp(heights - top) / total
    mean = (masses * x).sum(axis=1, keepdims=True)
    variance = (masses * (x - mean) ** 2).sum(axis=1, keepdims=True)
    log_density = -top - np.log(total * (u[:, 1:2] - u[:, :1]))
    return {
        "lower": x[:, :1],
        "upper": x[:, -1:],
        "mean": mean,
        "variance": variance,
        "log_density": log_density,
    }
