"""Draws a hidden path and its observations."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hiddendiff.data.dataset import TIME
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import ModelError
from hiddendiff.model.compiling import as_records, at_time, compiled
from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.observations.coupling import BothEnds, Leverage
from hiddendiff.model.step import given_shock
from hiddendiff.model.types import Array, Formula, Generator, Values

if TYPE_CHECKING:
    from hiddendiff.model.spec import Model


@cache
def _path_sampler(mean: Formula, variance: Formula, draw: Formula) -> Formula:
    def sample_path(start: float, params: Array, rho: Array, shocks: Array, rng: Any) -> Array:
        """A state for each of the `shocks`, which are correlated with the steps by `rho`."""
        x = np.empty(len(shocks))
        x[0] = start
        for t in range(len(x) - 1):
            own = at_time(params, t)
            centre, sd = given_shock(mean(x[t], own), variance(x[t], own), rho[t], shocks[t], 0.0)
            x[t + 1] = draw(x[t], centre, sd, own, rng, None)
        return x

    return compiled(sample_path)


class Given(NamedTuple):
    """What a replica takes from a series."""

    y: Array  # NaN where it is missing
    drawn: Array  # which of its values are drawn anew
    gaps: Array | None = None  # the steps from each time to the next, if they are uneven
    start: float | None = None  # the first state, if it is not drawn from the initial law


def simulate(
    model: "Model",
    values: Values,
    n: int,
    rng: Generator,
    covariates: CovariateValues,
    given: Given | None = None,
) -> dict[str, Array]:
    """n observations y, a second series if the law has one, and their states x.

    Lags of y are made here, and pass over the gaps of the `given` series. They begin as the
    `covariates` have them, or at zero.
    """
    observation = model.observation
    model.require_times(n)
    lags = {name: np.zeros(n) + covariates.get(name, 0.0) for name in model.covariates.lags}
    covariates = {TIME: np.arange(n), **covariates, **lags}
    given = given or Given(np.full(n, np.nan), np.ones(n, bool))
    x, draw_y = _draw_path(model, values, covariates, given, rng)
    y = given.y.copy()
    earlier: list[float] = []  # the values that lags refer to
    # Without lags, all times are drawn at once.
    spans = [slice(t, t + 1) for t in range(n)] if lags else [slice(0, n)]
    with np.errstate(over="ignore", invalid="ignore"):
        for now in spans:
            for name, lag in model.covariates.lags.items():
                if lag <= len(earlier):
                    covariates[name][now] = earlier[-lag]
            own = {name: column[now] for name, column in covariates.items()}
            y[now] = np.where(given.drawn[now], draw_y(now, own), y[now])
            if not np.isnan(y[now.start]):
                earlier.append(y[now.start])
    if not np.isfinite(y[given.drawn]).all():
        raise ModelError(f"The simulated series overflows at the parameter values {values}.")
    if observation.measure is None:
        return {"y": y, "x": x}
    measure = observation.measure.draw(x, model.obs_params(values, covariates), rng)
    return {"y": y, MEASURE: measure, "x": x}


def _draw_start(model: "Model", values: Values, rng: Generator) -> float:
    """The first state. For a flat law the family's own stands in, or else 0, or 1 if it is positive."""
    own = model.with_initial(None) if model.state.flat else model
    if model.state.flat and (own.state.flat or not own.is_defined(values)):
        return float(model.state.positive)
    return float(own.state.draw_initial(own.state_params(values), rng, 1)[0])


def _draw_path(
    model: "Model", values: Values, covariates: CovariateValues, given: Given, rng: Generator
) -> tuple[Array, Callable[[slice, CovariateValues], Array]]:
    """The states, and a function that draws y given them at a span of times, from its covariates."""
    observation, step = model.observation, model.step
    n = len(covariates[TIME])
    start = _draw_start(model, values, rng) if given.start is None else given.start
    gaps = 1.0 if given.gaps is None else np.r_[given.gaps, 1.0]
    state_params, obs_params = model.constants(values, covariates, gaps)
    rho = np.zeros(n)
    shocks = np.zeros(n + step.both_ends)  # the last y then needs one more state
    if isinstance(observation, Leverage) and step.leverage:
        rho += obs_params.rho
        noises, shocks = observation.draw_noises((n,), obs_params, rng)
    sample_path = _path_sampler(step.mean, step.variance, step.draw_transition)
    x = sample_path(start, as_records(state_params), rho, shocks, rng)

    def draw_y(now: slice, own: CovariateValues) -> Array:
        params = model.obs_params(values, own)
        if isinstance(observation, BothEnds):
            return observation.draw_given_ends(x[now], x[1:][now], params, rng)
        if isinstance(observation, Leverage) and step.leverage:
            return observation.from_noises(noises[now], x[now], params, rng)
        return observation.draw(x[now], params, rng)

    return x[:n], draw_y
