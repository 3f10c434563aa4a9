"""Draws a hidden path and its observations."""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model.formulas import Array, Formula, Values, as_records, compiled
from hiddendiff.model.observations import Observation, Returns
from hiddendiff.model.states.base import State, given_shock


@cache
def _path_sampler(mean: Formula, variance: Formula, draw: Formula) -> Formula:
    def sample_path(start: float, k: Array, rho: float, shocks: Array, rng: Any) -> Array:
        x = np.empty(len(shocks))
        x[0] = start
        for i in range(len(x) - 1):
            own = k[min(i, len(k) - 1)]  # one record serves all steps, if they are even
            centre, sd = given_shock(mean(x[i], own), variance(x[i], own), rho, shocks[i])
            x[i + 1] = draw(x[i], centre, sd, own, rng, None)
        return x

    return compiled(sample_path)


def simulate(
    state: State,
    observation: Observation,
    values: Values,
    n: int,
    rng: np.random.Generator,
    gaps: Array | None = None,
) -> tuple[Array, Array]:
    """n observations y and their states x, from the stationary law on, `gaps` steps apart."""
    k, noise = state.constants(values), observation.constants(values, state.dt)
    sample_path = _path_sampler(state.mean, state.variance, state.draw)
    start = float(state.draw_initial(k, rng, 1)[0])
    steps = as_records(k) if gaps is None else as_records(state.constants(values, gaps), n - 1)
    with np.errstate(over="ignore"):
        if isinstance(observation, Returns) and observation.leverage:
            xi, shocks = observation.draw_standardised((n,), noise, rng)
            x = sample_path(start, steps, noise.rho, shocks, rng)
            y = observation.from_shocks(xi, x, noise)
        else:
            x = sample_path(start, steps, 0.0, np.zeros(n), rng)
            y = observation.draw(x, noise, rng)
    if not np.isfinite(y).all():
        raise ModelError(f"The simulated series overflows at the parameter values {values}.")
    return y, x
