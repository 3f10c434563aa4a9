"""Carries states forward by simulation, for forecasts and backtests."""

from collections.abc import Iterator, Sequence

import numpy as np

from hiddendiff.model.covariates import Side
from hiddendiff.model.formulas import Array, Constants, Real, Values
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_shock


def futures(
    model: Model,
    values: Values,
    x: Array,
    y: Real,
    sides: Sequence[Side],
    recent: Sequence[Real],
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Array, Constants]]:
    """From states x, where y was seen: each later step's states, observations and constants.

    `sides` holds the covariates now and at each of those steps. Lags of y come instead from the
    simulated observations, and from the `recent` ones, which are given latest first.
    """
    state, observation, recent = model.state, model.observation, list(recent)
    k, noise = model.constants(values, sides[0])
    if observation.leverage and np.isnan(y).any():
        y = np.where(np.isnan(y), observation.draw(x, noise, rng), y)
    for side in sides[1:]:
        shock = observation.draw_shock(y, x, noise, rng) if observation.leverage else 0.0
        mean, sd = given_shock(state.mean(x, k), state.variance(x, k), noise.rho, shock)
        x = state.draw(x, mean, sd, k, rng, x.shape)
        lagged = {name: recent[lag - 1] for name, lag in model.covariates.lags.items()}
        noise = model.constants(values, {**side, **lagged})[1]
        y = observation.draw(x, noise, rng)
        recent = [y, *recent[:-1]]
        yield x, y, noise
