"""Draws a hidden path and its observations."""

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hiddendiff.data.series import MEASURE
from hiddendiff.errors import ModelError
from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.formulas import Array, Formula, Values, as_records, at_time, compiled
from hiddendiff.model.states.base import given_shock

if TYPE_CHECKING:
    from hiddendiff.model.spec import Model


@cache
def _path_sampler(mean: Formula, variance: Formula, draw: Formula) -> Formula:
    def sample_path(
        start: float, state_params: Array, rho: float, shocks: Array, rng: Any
    ) -> Array:
        x = np.empty(len(shocks))
        x[0] = start
        for i in range(len(x) - 1):
            own = at_time(state_params, i)
            centre, sd = given_shock(mean(x[i], own), variance(x[i], own), rho, shocks[i])
            x[i + 1] = draw(x[i], centre, sd, own, rng, None)
        return x

    return compiled(sample_path)


class Given(NamedTuple):
    """For a replica of a series: its values, NaN where missing, and which of them are `drawn` anew."""

    y: Array
    drawn: Array


def simulate(
    model: "Model",
    values: Values,
    n: int,
    rng: np.random.Generator,
    covariates: CovariateValues,
    gaps: Array | None = None,
    start: float | None = None,
    given: Given | None = None,
) -> dict[str, Array]:
    """n observations y, a second series if the law has one, and their states x, `gaps` steps apart.

    `covariates` holds the covariates. Lags of y are made here, and pass over the gaps of the `given`
    series. They begin as `covariates` has them, or at zero.
    """
    state, observation = model.state, model.observation
    state_params, obs_params = model.constants(values)
    sample_path = _path_sampler(state.mean, state.variance, state.draw)
    start = state.draw_start(state_params, rng) if start is None else start
    steps = as_records(state_params if gaps is None else state.constants(values, gaps))
    noises, shocks = None, np.zeros(n)
    if observation.leverage:
        noises, shocks = observation.draw_with_shocks((n,), obs_params, rng)
    x, lags = sample_path(start, steps, obs_params.rho, shocks, rng), model.covariates.lags
    given = given or Given(np.full(n, np.nan), np.ones(n, bool))
    y, covariates = (
        given.y.copy(),
        {**covariates, **{name: np.zeros(n) + covariates.get(name, 0.0) for name in lags}},
    )
    earlier: list[float] = []
    with np.errstate(over="ignore", invalid="ignore"):
        for now in [slice(t, t + 1) for t in range(n)] if lags else [slice(0, n)]:
            for name, lag in lags.items():
                if lag <= len(earlier):
                    covariates[name][now] = earlier[-lag]
            obs_params = model.constants(
                values, {name: column[now] for name, column in covariates.items()}
            )[1]
            if noises is None:
                new = observation.draw(x[now], obs_params, rng)
            else:
                new = observation.from_noises(noises[now], x[now], obs_params, rng)
            y[now] = np.where(given.drawn[now], new, y[now])
            if not np.isnan(y[now.start]):
                earlier.append(y[now.start])
    if not np.isfinite(y[given.drawn]).all():
        raise ModelError(f"The simulated series overflows at the parameter values {values}.")
    if observation.log_measure_density is None:
        return {"y": y, "x": x}
    measure = rng.normal(*observation.measure_law(x, model.constants(values, covariates)[1]))
    return {"y": y, MEASURE: measure, "x": x}
