"""The adapter to the `particles` library: our models as its Feynman-Kac objects.

A particle is a row whose first column is the state. Subclasses may add columns. The array is stored
column by column, since all arithmetic runs down the columns.
"""

from typing import Any

import numpy as np
import particles
from particles.resampling import Weights

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import draw_first_states, step_inputs_at
from hiddendiff.filtering.particle.look_ahead import log_look_ahead
from hiddendiff.model import Array, Generator, Model, StepInputs, Values
from hiddendiff.numerics.weights import systematic


class Bootstrap(particles.FeynmanKac):
    """Particles take the model's own steps, and are weighted by the observation density."""

    def __init__(self, model: Model, series: Dataset, values: Values, rng: Generator) -> None:
        super().__init__(len(series))
        self.model = model
        self.series = series
        self.rng = rng
        self.use(values)

    def use(self, values: Values) -> None:
        """Take these parameters from now on: one point, or one for each particle."""
        self.values = values
        self._first_inputs = step_inputs_at(self.model, self.series, values, 0)

    def inputs(self, t: int) -> StepInputs:
        """The data and the constants of time t."""
        if self.model.varies_in_time or self.series.measure is not None:
            return step_inputs_at(self.model, self.series, self.values, t)
        return self._first_inputs._replace(y=self.series.y[t])

    def look_ahead(self, t: int, x: Array, weights: Array) -> Array:
        """log η: a guess at p(y_(t+1) | x_t), to resample by before stepping."""
        if not self.series.seen[t + 1]:
            return np.zeros(len(x))
        step = self.model.step
        uniforms = self.rng.uniform(size=len(x)) if step.mixture else 1.0
        mean, sd = step.proposal(x, self.inputs(t), uniforms)
        return log_look_ahead(self.model, mean, sd, self.inputs(t + 1), weights)

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        """The first particles."""
        x, self._first_log_w = draw_first_states(self.model, self.series, self.values, N, self.rng)
        return x[:, None]

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        """The particles at time t, from their parents."""
        return self.model.step.propose(xp[:, 0], self.inputs(t - 1), self.rng)[:, None]

    def logG(self, t: int, xp: Array, x: Array) -> Array:  # noqa: N802
        """The log weights at time t; -inf where a density has overflowed to NaN."""
        step = self.model.step
        log_g = step.log_emission(x[:, 0], self.inputs(t))
        if t == 0:
            log_g = log_g + self._first_log_w
        elif step.both_ends:
            log_g = log_g + step.log_coupling(x[:, 0], xp[:, 0], self.inputs(t - 1))
        return np.fmax(log_g, -np.inf)


class Auxiliary(Bootstrap):
    """Pitt and Shephard's auxiliary particle filter."""

    engine: Any  # set by `sweep`: the look-ahead needs the current weights
    isAPF = True  # noqa: N815 (the library would search for `logeta` again at every step)

    def logeta(self, t: int, x: Array) -> Array:
        """The log look-ahead weights for the step from time t."""
        return self.look_ahead(t, x[:, 0], self.engine.W)


class _Engine(particles.SMC):
    """The library's filter, resampling from the model's own generator.

    The library draws from NumPy's global state, which two threads would share.
    """

    def resample_move(self) -> None:
        self.rs_flag = self.fk.time_to_resample(self)
        self.Xp: Array = self.X
        if self.rs_flag:
            self.A = systematic(self.aux.W, self.fk.rng.uniform(), self.N)
            self.reset_weights()
            self.Xp = self.X.T.take(self.A, axis=1).T
        self.X: Array = self.fk.M(self.t, self.Xp)

    def reset_weights(self) -> None:
        """As in the library, but with the look-ahead's mean taken from sums that are at hand."""
        if not self.fk.isAPF:
            super().reset_weights()
            return
        log_mean = self.aux.log_mean - self.wgts.log_mean
        self.wgts: Any = Weights(lw=log_mean - self.logetat[self.A])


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
