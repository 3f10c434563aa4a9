"""The hidden path as a function of nearly independent standard normals, for NUTS.

Sampling the path itself (centred) fails when the noise is large, and sampling its shocks
(non-centred) fails when the noise is small. This map suits both. In a linear Gaussian imitation
of the model, the path's posterior precision factors as (1 − φ* L)ᵀ (1 − φ* L) / σ*², L being the
lag. The map adds that posterior's mean to its root applied to the normals. It is only a change
of variables: the model's own densities are evaluated on the path that comes out.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.signal import convolve1d

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import step_inputs_at
from hiddendiff.filtering.particle import reference_path
from hiddendiff.filtering.particle.twisting import CENTRE
from hiddendiff.model import Array, Constants, Model, Real, Values
from hiddendiff.model.observations.coupling import Leverage

_LONGEST_MEMORY = 256


def _factors(persistence: Real, variance: Real, precision: Real) -> tuple[Real, Real]:
    """φ* and σ*."""
    total = 1 + persistence**2 + precision * variance
    shrink = 2 / (total + np.sqrt(total**2 - 4 * persistence**2))
    return persistence * shrink, np.sqrt(variance * shrink)


class Shape(NamedTuple):
    """The map at one parameter point: φ*, σ*, the pull of the step's mean and the data's precision."""

    memory: Real
    sd: Real
    pull: Real
    precision: Real

    def log_jacobian(self, length: int) -> Real:
        """Of w(z), for a path of this length."""
        return length * np.log(self.sd) - 0.5 * np.log1p(-(self.memory**2))


class PathMap:
    """Works on w = x, or on w = √x for a positive state, where steps have an even width."""

    def __init__(self, model: Model, series: Dataset, pilot: Values) -> None:
        self.model, self.length = model, len(series)
        path = reference_path(model, series, pilot)[:, CENTRE]
        self.centre, self.x_centre = float(path.mean()), float(path.mean())
        self.slope = 1.0  # dx/dw at the centre
        if model.state.positive:
            self.x_centre, self.slope = self.centre**2, 2 * self.centre
        self.share_seen = float(series.seen.mean())
        state_params, obs_params = model.constants(pilot)  # the first time's stand for all
        states = path**2 if model.state.positive else path
        if isinstance(model.observation, Leverage) and model.observation.leverage:
            by_time = model.obs_params(pilot, series.covariates)
            self.shocks = np.nan_to_num(model.observation.shock(series.y, states, by_time))
        self.nudge = 1e-2 * float(np.sqrt(model.state.variance(self.x_centre, state_params)))
        self.precision = None
        if model.why_no_additive_form:  # the data's precision is then measured at the pilot
            h = self.nudge / 10
            bends = []
            for t, x in enumerate(states):
                at = step_inputs_at(model, series, pilot, t)
                bends.append(model.step.log_emission(x + np.array([-h, 0, h]), at) @ [-1, 2, -1])
            self.precision = max(np.nanmean(bends) / h**2, 1e-3) * self.slope**2
        # Pseudo-observations under which the imitation's posterior mean is the pilot's path.
        persistence, variance, pull, precision = self._imitation(state_params, obs_params)
        self.edge = float(np.sqrt(variance))
        memory = abs(_factors(persistence, variance, precision)[0])
        self.lags = int(min(8 + 12 / (1 - memory), _LONGEST_MEMORY, self.length))
        offsets = path - self.centre
        padded = np.r_[offsets[0], offsets, offsets[-1]]
        bent = (1 + persistence**2) * offsets - persistence * (padded[2:] + padded[:-2])
        self.targets: Array = offsets + (bent / variance - pull) / precision

    def _imitation(self, state_params: Constants, obs_params: Constants) -> tuple[Real, ...]:
        """In w: the step's persistence and variance, its mean's pull, and the data's precision."""
        state, observation, x = self.model.state, self.model.observation, self.x_centre
        rise = state.mean(x + self.nudge, state_params) - state.mean(x, state_params)
        persistence = rise / self.nudge
        variance = state.variance(x, state_params) / self.slope**2
        drift = (1 - persistence) * (state.mean(x, state_params) - x) / self.slope
        # A random walk has none. Under PyMC 5, PyTensor would rewrite 0 / variance without end.
        pull = 0.0 if isinstance(drift, float) and drift == 0 else drift / variance
        if observation.leverage:
            # Each return's shock, taken along the pilot's path, shifts the step that follows it.
            shocks = np.r_[self.shocks[:-1], 0.0]
            shift = obs_params.rho / np.sqrt(variance)
            pull = pull + shift * (np.roll(shocks, 1) - persistence * shocks)
            pull, variance = pull / (1 - obs_params.rho**2), variance * (1 - obs_params.rho**2)
        if self.precision is not None:
            return persistence, variance, pull, self.precision
        gain = self.slope / x if observation.log_link else self.slope
        information = self.share_seen * self.model.additive_form.noise_law.information
        precision = information * (gain / obs_params.noise_sd) ** 2
        return persistence, variance, pull, precision

    def shape(self, state_params: Constants, obs_params: Constants) -> Shape:
        """What the map takes from the parameters."""
        persistence, variance, pull, precision = self._imitation(state_params, obs_params)
        return Shape(*_factors(persistence, variance, precision), pull, precision)

    def __call__(
        self, normals: Real, state_params: Constants, obs_params: Constants
    ) -> tuple[Real, Real]:
        """The path, and the log Jacobian of the map."""
        shape = self.shape(state_params, obs_params)
        memory, sd, pull, precision = shape
        echoes = memory ** np.arange(self.lags)

        def recur(terms: Real) -> Real:
            """x_t = memory · x_(t−1) + terms_t, as a convolution: no loop over time."""
            return convolve1d(terms, echoes, mode="full")[: self.length]

        drive = pt.as_tensor(self.targets) * precision + pull
        # The end terms stand for the series' continuation, which the factorisation assumes.
        drive = pt.set_subtensor(drive[-1], drive[-1] / (1 - memory))
        behind = recur(drive[::-1])[::-1]
        terms = sd * normals + sd**2 * behind
        first = sd * normals[0] / pt.sqrt(1 - memory**2) + sd**2 * behind[0] / (1 - memory)
        w = self.centre + recur(pt.set_subtensor(terms[0], first))
        log_jacobian = shape.log_jacobian(self.length)
        if not self.model.state.positive:
            return w, log_jacobian
        root = self.edge * pt.softplus(w / self.edge)  # √x, bent away from zero
        return root**2, log_jacobian + (pt.log(2 * root) - pt.softplus(-w / self.edge)).sum()
