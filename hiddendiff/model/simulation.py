"""Draws a hidden path and its observations."""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model.formulas import Array, Formula, Values, as_records, compiled_with
from hiddendiff.model.observations import Observation, Returns
from hiddendiff.model.states.base import State, leaning


@cache
def _path_sampler(mean: Formula, variance: Formula, draw: Formula) -> Formula:
    def sample_path(start: float, k: Array, rho: float, shocks: Array, rng: Any) -> Array:
        x = np.empty(len(shocks))
        x[0] = start
        for i in range(len(x) - 1):
            centre, sd = leaning(mean(x[i], k[0]), variance(x[i], k[0]), rho, shocks[i])
            x[i + 1] = draw(x[i], centre, sd, k[0], rng, None)
        return x

    return compiled_with(sample_path, mean, variance, draw)


def simulate(
    state: State, observation: Observation, values: Values, n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """n observations y and their states x, the first drawn from the stationary law."""
    k, noise = state.constants(values), observation.constants(values, state.dt)
    sample_path = _path_sampler(state.mean, state.variance, state.draw)
    start = float(state.draw_stationary(k, rng, 1)[0])
    with np.errstate(over="ignore"):
        if isinstance(observation, Returns) and observation.leverage:
            shocks = rng.standard_normal(n)
            x = sample_path(start, as_records(k), noise.rho, shocks, rng)
            y = observation.from_shocks(shocks, x, noise)
        else:
            x = sample_path(start, as_records(k), 0.0, np.zeros(n), rng)
            y = observation.draw(x, noise, rng)
    if not np.isfinite(y).all():
        raise ModelError(f"The simulated series overflows at the parameter values {values}.")
    return y, x
