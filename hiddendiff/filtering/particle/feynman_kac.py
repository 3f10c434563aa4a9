"""The adapter to the `particles` library: our models as its Feynman-Kac objects.

A particle is a row whose first column is the state. Subclasses may add columns.
"""

from typing import Any

import numpy as np
import particles

from hiddendiff.data.series import Observed
from hiddendiff.model.formulas import Array, Constants, Values
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_shock

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_DEFENSIVE = 0.3


class Bootstrap(particles.FeynmanKac):
    """Particles take the model's own steps, and are weighted by the observation density."""

    def __init__(
        self, model: Model, series: Observed, values: Values, rng: np.random.Generator
    ) -> None:
        super().__init__(len(series))
        self.model, self.y, self.rng = model, series.y, rng
        self.k, self.noise = model.constants(values)

    def step_law(self, t: int, x: Array, k: Constants, noise: Constants) -> tuple[Array, Array]:
        """The mean and sd of the step from time t."""
        state, observation = self.model.state, self.model.observation
        if not observation.leverage or np.isnan(self.y[t]):
            return state.mean(x, k), np.sqrt(state.variance(x, k))
        shock = observation.shock(self.y[t], x, noise)
        return given_shock(state.mean(x, k), state.variance(x, k), noise.rho, shock)

    def look_ahead(self, t: int, x: Array, k: Constants, noise: Constants, weights: Array) -> Array:
        """log η: a guess at p(y_(t+1) | x_t), to resample by before stepping.

        The usual guess, g at the step's mean, can be far too small, and dividing by it later
        explodes. This one averages g over the step, and is mixed with a constant.
        """
        if np.isnan(self.y[t + 1]):
            return np.zeros(len(x))
        mean, sd = self.step_law(t, x, k, noise)
        points = mean + sd * _POINTS[:, None]
        points = np.abs(points) if self.model.state.positive else points
        log_g = self.model.observation.log_density(self.y[t + 1], points, noise)
        guess = np.sqrt(_WEIGHTS @ np.exp(2 * np.fmax(log_g - np.nanmax(log_g), -300)))
        return np.log(_DEFENSIVE + (1 - _DEFENSIVE) * guess / (weights @ guess))

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        """The first particles."""
        return self.model.state.draw_initial(self.k, self.rng, N)[:, None]

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        """The particles at time t, from their parents."""
        x = xp[:, 0]
        mean, sd = self.step_law(t - 1, x, self.k, self.noise)
        return self.model.state.draw(x, mean, sd, self.k, self.rng, len(x))[:, None]

    def logG(self, t: int, xp: Array, x: Array) -> Array:  # noqa: N802
        """The log weights at time t."""
        if np.isnan(self.y[t]):
            return np.zeros(len(x))
        return np.fmax(self.model.observation.log_density(self.y[t], x[:, 0], self.noise), -np.inf)


class Auxiliary(Bootstrap):
    """Pitt and Shephard's auxiliary particle filter."""

    engine: Any  # set by `sweep`: the look-ahead needs the current weights

    def logeta(self, t: int, x: Array) -> Array:
        """The log look-ahead weights for the step from time t."""
        return self.look_ahead(t, x[:, 0], self.k, self.noise, self.engine.W)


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
