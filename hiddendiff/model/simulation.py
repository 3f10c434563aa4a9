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
from hiddendiff.model.formulas import Array, Formula, Real, Values
from hiddendiff.model.observations.coupling import BothEnds, Leverage
from hiddendiff.model.step import given_shock

if TYPE_CHECKING:
    from hiddendiff.model.spec import Model


@cache
def _path_sampler(mean: Formula, variance: Formula, draw: Formula) -> Formula:
    def sample_path(
        start: float, state_params: Array, rho: Array, shocks: Array, rng: Any
    ) -> Array:
        """A state for each of the `shocks`, which are correlated with the steps by `rho`."""
        x = np.empty(len(shocks))
        x[0] = start
        for t in range(len(x) - 1):
            own = at_time(state_params, t)
            centre, sd = given_shock(mean(x[t], own), variance(x[t], own), rho[t], shocks[t], 0.0)
            x[t + 1] = draw(x[t], centre, sd, own, rng, None)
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

    Lags of y are made here, and pass over the gaps of the `given` series. They begin as the
    `covariates` have them, or at zero.
    """
    observation = model.observation
    model.require_times(n)
    lags = {name: np.zeros(n) + covariates.get(name, 0.0) for name in model.covariates.lags}
    covariates = {TIME: np.arange(n), **covariates, **lags}
    gap = 1.0 if gaps is None else np.r_[gaps, 1.0]
    if start is None:
        start = _draw_start(model, values, rng)
    x, draw_y = _draw_path(model, values, covariates, gap, start, rng)

    given = given or Given(np.full(n, np.nan), np.ones(n, bool))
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


def _draw_start(model: "Model", values: Values, rng: np.random.Generator) -> float:
    """The first state. For a flat law the family's own stands in, or else 0, or 1 if it is positive."""
    own = model.with_initial(None) if model.state.flat else model
    if model.state.flat and (own.state.flat or not own.is_defined(values)):
        return float(model.state.positive)
    return float(own.state.draw_initial(own.state_params(values), rng, 1)[0])


def _draw_path(
    model: "Model",
    values: Values,
    covariates: CovariateValues,
    gap: Real,
    start: float,
    rng: np.random.Generator,
) -> tuple[Array, Callable[[slice, CovariateValues], Array]]:
    """The states, and a function that draws y given them at a span of times, from its covariates."""
    observation, step = model.observation, model.step
    n = len(covariates[TIME])
    state_params, obs_params = model.constants(values, covariates, gap)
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
