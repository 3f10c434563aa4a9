"""The adapter to the `particles` library: our models as its Feynman-Kac objects.

A particle is a row whose first column is the state. Subclasses may add columns.
"""

from typing import Any

import numpy as np
import particles

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.model.formulas import Array, Constants, Values
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_shock
from hiddendiff.model.step import Formulas

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_DEFENSIVE = 0.3


class Bootstrap(particles.FeynmanKac):
    """Particles take the model's own steps, and are weighted by the observation density."""

    def __init__(
        self, model: Model, series: Dataset, values: Values, rng: np.random.Generator
    ) -> None:
        super().__init__(len(series))
        self.model, self.series, self.y, self.rng = model, series, series.y, rng
        self.log_emission = Formulas.of(model).log_emission
        self.use(values)

    def use(self, values: Values) -> None:
        """Take these parameters from now on: one point, or one for each particle."""
        self.values, (self.state_params, self._noise) = values, self.model.constants(values)

    def obs_params(self, t: int) -> Constants:
        """The observation law's constants at time t."""
        covariates = self.series.at(t)
        return self.model.constants(self.values, covariates)[1] if covariates else self._noise

    def step_law(self, t: int, x: Array) -> tuple[Array, Array]:
        """The mean and sd of the step from time t."""
        state, observation, state_params = (
            self.model.state,
            self.model.observation,
            self.state_params,
        )
        if not observation.leverage or np.isnan(self.y[t]):
            return state.mean(x, state_params), np.sqrt(state.variance(x, state_params))
        obs_params = self.obs_params(t)
        shock = observation.draw_shock(self.y[t], x, obs_params, self.rng)
        return given_shock(
            state.mean(x, state_params), state.variance(x, state_params), obs_params.rho, shock
        )

    def look_ahead(self, t: int, x: Array, weights: Array) -> Array:
        """log η: a guess at p(y_(t+1) | x_t), to resample by before stepping.

        The usual guess, g at the step's mean, can be far too small, and dividing by it later
        explodes. This one averages g over the step, and is mixed with a constant.
        """
        if np.isnan(self.y[t + 1]):
            return np.zeros(len(x))
        mean, sd = self.step_law(t, x)
        points = mean + sd * _POINTS[:, None]
        points = np.abs(points) if self.model.state.positive else points
        log_g = self.log_emission(self.y[t + 1], points, self.obs_params(t + 1))
        guess = np.sqrt(_WEIGHTS @ np.exp(2 * np.fmax(log_g - np.nanmax(log_g), -300)))
        return np.log(_DEFENSIVE + (1 - _DEFENSIVE) * guess / (weights @ guess))

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        """The first particles."""
        self._initial = initial_constants(self.model, self.series, self.values)
        return self.model.state.draw_initial(self._initial, self.rng, N)[:, None]

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        """The particles at time t, from their parents."""
        x = xp[:, 0]
        mean, sd = self.step_law(t - 1, x)
        return self.model.state.draw(x, mean, sd, self.state_params, self.rng, len(x))[:, None]

    def logG(self, t: int, xp: Array, x: Array) -> Array:  # noqa: N802
        """The log weights at time t."""
        log_g = np.fmax(self.log_emission(self.y[t], x[:, 0], self.obs_params(t)), -np.inf)
        return log_g if t else log_g + self.model.state.log_draw_weight(self._initial)


class Auxiliary(Bootstrap):
    """Pitt and Shephard's auxiliary particle filter."""

    engine: Any  # set by `sweep`: the look-ahead needs the current weights

    def logeta(self, t: int, x: Array) -> Array:
        """The log look-ahead weights for the step from time t."""
        return self.look_ahead(t, x[:, 0], self.engine.W)


class _Engine(particles.SMC):
    """The library's filter, resampling from the model's own generator.

    The library draws from NumPy's global state, which two threads would share.
    """

    def resample_move(self) -> None:
        self.rs_flag, self.A = self.fk.time_to_resample(self), np.arange(self.N)
        if self.rs_flag:  # systematic resampling
            below = np.cumsum(self.aux.W)
            self.A = np.searchsorted(below, (self.A + self.fk.rng.uniform()) * (below[-1] / self.N))
            self.reset_weights()
        self.Xp: Array = self.X[self.A]
        self.X: Array = self.fk.M(self.t, self.Xp)


def sweep(model: Bootstrap, count: int, resample_below: float = 0.5, watch: Any = None) -> Any:
    """Run the library's filter, calling `watch(engine)` after each step.

    It stops at a step whose weights all vanish; `engine.logLt` is then -inf, and `engine.t - 1`
    is that step. The library itself would carry on with NaN.
    """
    engine = _Engine(fk=model, N=count, ESSrmin=resample_below, collect="off")
    model.engine = engine
    with np.errstate(all="ignore"):
        for _ in engine:
            if not np.isfinite(engine.logLt):
                engine.logLt = -np.inf
                break
            if watch is not None:
                watch(engine)
    return engine
